//! The promises, through random mixes of failures, retries, batches, pauses and rate limits.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use pushpace::pull::MemorySource;
use pushpace::*;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64;
use tokio::time::{Instant, sleep, timeout};

use crate::support::*;

const ITEMS: u32 = 300;

/// A dependency with some items that it never takes, which is down for a while.
struct Store {
    poison_every: u32,
    outage: std::ops::Range<Instant>,
    labels_poison: bool,
    stored: Vec<u32>,
}

impl Store {
    fn is_poison(&self, item: u32) -> bool {
        item % self.poison_every == 7
    }

    /// All or nothing.
    fn write(&mut self, items: &[u32]) -> Result<(), HandlerError> {
        if self.outage.contains(&Instant::now()) {
            Err(HandlerError::unavailable("down"))
        } else if !items.iter().any(|&item| self.is_poison(item)) {
            self.stored.extend(items);
            Ok(())
        } else if self.labels_poison {
            Err(HandlerError::permanent("bad"))
        } else {
            Err("bad".into())
        }
    }
}

async fn run_case(seed: u64) {
    let mut random = Pcg64::seed_from_u64(seed);
    let (workers, capacity) = (random.random_range(1..6), random.random_range(0..60));
    let (keys, is_pulled) =
        (random.random_bool(0.6).then(|| random.random_range(1..12)), random.random_bool(0.4));
    let down = Instant::now() + ms(random.random_range(0..300));
    let store = Arc::new(Mutex::new(Store {
        poison_every: random.random_range(20..400),
        outage: down..down + ms(random.random_range(0..8000)),
        labels_poison: random.random(),
        stored: Vec::new(),
    }));
    let given_up = Log::new();
    let log = given_up.clone();
    let mut builder = Buffer::builder("b")
        .workers(workers)
        .capacity(capacity)
        .parked_capacity(30)
        .target(ms(200))
        .retry(Retry::new().attempts(3).backoff(ms(20), ms(100)))
        .on_give_up(move |it| log.push(it.into_item().unwrap()));
    if let Some(keys) = keys {
        builder = builder.key(move |item: &u32| item % keys);
    }
    match random.random_range(0..4) {
        0 => builder = builder.tenant(|item| item % 3),
        1 => {
            builder = builder.tenant(|item| item % 3).tenant_rate_limit(RateLimit::per_second(90.0))
        }
        2 => builder = builder.weight(|item| *item as usize % 9).weight_capacity(100),
        _ => {}
    }
    if random.random_bool(0.3) {
        builder = builder.rate_limit(RateLimit::per_second(400.0).burst(10.0));
    }
    if random.random_bool(0.4) {
        builder = builder.circuit_breaker(CircuitBreaker::new());
    }
    let size = random.random_range(1..40);
    let batches = [
        Batch::fixed(1),
        Batch::fixed(size),
        Batch::up_to(size),
        Batch::up_to(size).fill(),
        Batch::fixed(size).linger(ms(30)),
    ];
    let batch = batches[random.random_range(0..batches.len())];
    let (writing, pause_at) = (store.clone(), ms(random.random_range(0..1000)));
    let handler = move |items: Vec<u32>| {
        let store = writing.clone();
        async move {
            sleep(ms(3 + u64::from(items[0] % 5))).await;
            store.lock().write(&items)
        }
    };
    let watch = async |monitor: Monitor, pause: &dyn Fn(bool)| {
        sleep(pause_at).await;
        pause(true);
        sleep(ms(500)).await;
        let counts = monitor.snapshot().counts().clone();
        assert!(
            counts.running() == 0
                && counts.waiting() as usize <= 2 * capacity + 30 + workers * size,
            "{counts}"
        );
        pause(false);
    };
    let report = if is_pulled {
        let queue = MemorySource::from_iter(0..ITEMS).round_trip(ms(4));
        let consumer = builder.pull(queue.clone()).unwrap();
        let (monitor, controller) = (consumer.monitor(), consumer.controller());
        let pause = |on| if on { controller.pause() } else { controller.resume() };
        tokio::join!(
            consumer.batches(batch).run_until(queue.drained(), handler),
            watch(monitor, &pause)
        )
        .0
    } else {
        let (tx, rx) = builder.build().unwrap();
        let (monitor, controller) = (tx.monitor(), tx.controller());
        let pause = |on| if on { controller.pause() } else { controller.resume() };
        let sending = async move { tx.send_many(0..ITEMS).await.unwrap() };
        tokio::join!(rx.batches(batch).run(handler), sending, watch(monitor, &pause)).0
    };
    assert_adds_up(report.unwrap().counts());

    let (store, mut given_up) = (store.lock(), given_up.take());
    let mut last_of_key = HashMap::new();
    for (key, item) in store.stored.iter().filter_map(|item| Some((item % keys?, item))) {
        assert!(last_of_key.insert(key, item) < Some(item), "{item} is out of order");
    }
    let mut stored = store.stored.clone();
    stored.sort();
    given_up.sort();
    assert_eq!((given_up, stored), (0..ITEMS).partition(|&item| store.is_poison(item)));
}

#[test]
fn every_good_item_is_stored_once_and_in_order_and_every_bad_one_is_given_up() {
    let cases = std::env::var("PUSHPACE_CASES").map_or(10, |cases| cases.parse().unwrap());
    for seed in 0..cases {
        let case =
            || paused(async { timeout(secs(12 * 3600), run_case(seed)).await.expect("a hang") });
        assert!(std::panic::catch_unwind(case).is_ok(), "seed {seed}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_shutdown_hands_back_resting_items_in_their_keys_order() {
    let (tx, rx) = Buffer::builder("b").key(|_| 0).retry(Retry::new()).build().unwrap();
    fill(&tx, 0..4);
    tokio::spawn(rx.run(|item| async move { if item == 1 { Err("no") } else { Ok(()) } }));
    let shutdown = tx.controller().shutdown(ms(1500)).await;
    assert_eq!(shutdown.unhandled(), [1, 2, 3]);
    assert_adds_up(shutdown.report().counts());
}

#[tokio::test(start_paused = true)]
async fn a_guard_that_fails_comes_again_and_tells_its_attempt() {
    let (tx, rx) = Buffer::builder("b").retry(Retry::new().attempts(3)).build().unwrap();
    fill(&tx, [5, 6]);
    drop(tx);
    let mut attempts = Vec::new();
    while let Some(guard) = rx.recv().await {
        let result = if *guard == 5 { Err("no") } else { Ok(()) };
        attempts.extend(result.is_err().then(|| guard.attempt()));
        guard.finish(result);
    }
    assert_eq!((attempts, rx.finished().await.unwrap().counts().given_up()), (vec![1, 2, 3], 1));
}

#[tokio::test(start_paused = true)]
async fn a_bulk_send_that_is_dropped_gives_the_rest_to_the_hook() {
    let (tx, _rx, discards) = build(Buffer::builder("b").capacity(2));
    assert!(timeout(ms(1), tx.send_many(0..4)).await.is_err());
    assert_eq!(discards.take(), [2, 3].map(|item| (item, DiscardReason::Cancelled)));
}

#[tokio::test(start_paused = true)]
async fn items_taken_together_come_again_when_their_slot_fails() {
    let (tx, rx) = Buffer::builder("b").retry(Retry::new()).build().unwrap();
    fill(&tx, 0..3);
    rx.recv_many(8).await.unwrap().1.finish(Err::<(), _>(HandlerError::throttled("slow down")));
    drop(tx);
    let mut again = Vec::new();
    while let Some((items, slot)) = rx.recv_many(8).await {
        again.extend(items);
        slot.finish(());
    }
    assert_eq!(again, [0, 1, 2]);
}

#[tokio::test(start_paused = true)]
async fn the_item_that_stops_the_buffer_reaches_the_hook() {
    let given_up = Log::new();
    let log = given_up.clone();
    let builder = Buffer::builder("b").retry(Retry::new()).stop_on_failure(true);
    let builder = builder.on_give_up(move |it| log.push(it.into_item()));
    builder
        .consume(futures::stream::iter([4]), |_| async { Err::<(), _>("no") })
        .await
        .unwrap_err();
    assert_eq!(given_up.take(), [Some(4)]);
}

#[tokio::test(start_paused = true)]
async fn a_kept_item_does_not_start_past_its_deadline() {
    let (tx, rx, discards) = build(Buffer::builder("b").retry(Retry::new()).deadline(|_| ms(50)));
    fill(&tx, [1]);
    drop(tx);
    let down = |_| async {
        sleep(ms(60)).await;
        Err::<(), _>(HandlerError::unavailable("down"))
    };
    assert_eq!(rx.run(down).await.unwrap().counts().handled(), 1);
    assert_eq!(discards.take(), [(1, DiscardReason::Deadline)]);
}
