//! Small cases that once made a consumer lose, repeat, hoard or reorder messages.

use std::ops::Range;
use std::time::Duration;

use parking_lot::Mutex;
use pushpace::policy::{DelayInputRate, Shed};
use pushpace::pull::*;
use pushpace::{Batch, Buffer, ErrorKind, HandlerError};
use tokio::time::{Instant, sleep};

use crate::rigged::*;
use crate::support::*;

/// Scatters the numbers, so that a remainder picks messages as if by chance.
fn scattered(id: u32) -> u32 {
    (u64::from(id).pow(2).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 40) as u32
}

#[tokio::test(start_paused = true)]
async fn a_consumer_fetches_nothing_for_its_own_policy_to_shed() {
    let queue = backlog(12_000).with_terms(TERMS.max_fetches(4));
    let service = |id| if scattered(id).is_multiple_of(50) { ms(400) } else { ms(10) };
    let builder = Buffer::builder("b").workers(8).policy(Shed::new(ms(250)));
    let (consumer, start) = (builder.pull(queue.clone()).unwrap(), Instant::now());
    consumer.run_until(queue.drained(), move |id| sleep(service(id))).await.unwrap();
    assert_eq!((queue.dead_letters().len(), queue.deliveries()), (0, 12_000));
    let ideal = (0..12_000).map(service).sum::<Duration>() / 8;
    assert_near(start.elapsed(), ideal, 0.25);
}

#[tokio::test(start_paused = true)]
async fn no_policy_loses_a_message_to_a_slowdown_or_to_its_weight() {
    for (index, weight) in (0..POLICIES).flat_map(|index| [(index, 0), (index, 10)]) {
        let queue = backlog(600);
        let builder = Buffer::builder("b").workers(4).policy(policy(index));
        let consumer = builder.weight(move |_| weight).weight_capacity(30).pull(queue.clone());
        let handler = |id| sleep(if id < 500 { ms(2) } else { ms(300) });
        consumer.unwrap().run_until(queue.drained(), handler).await.unwrap();
        assert_eq!((queue.acked().len(), queue.deliveries()), (600, 600), "policy {index}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_weight_bound_covers_all_that_is_held_within_a_factor_of_two() {
    for (workers, keys, service) in [(8, None, 4), (8, Some(4), 100), (64, None, 4)] {
        let queue = backlog(2000);
        let source = Rigged::new(&queue, Rig::default());
        let mut builder = Buffer::builder("b").workers(workers);
        if let Some(keys) = keys {
            builder = builder.key(move |id| id % keys);
        }
        let consumer = builder.weight(|_| 1 << 20).weight_capacity(16 << 20).pull(source.clone());
        consumer.unwrap().run_until(queue.drained(), move |_| sleep(ms(service))).await.unwrap();
        let most_held = source.rig.lock().most_held;
        assert!((16..=32).contains(&most_held), "{most_held} MB with {workers} workers");
    }
}

#[tokio::test(start_paused = true)]
async fn verdicts_that_go_slowly_do_not_outlive_their_leases() {
    let queue = backlog(10_000).lease(secs(10)).round_trip(ms(50));
    let source = Rigged::new(&queue, Rig { verdicts_per_request: Some(10), ..Rig::default() });
    let (consumer, start) = (Buffer::builder("b").workers(64).pull(source), Instant::now());
    consumer.unwrap().run_until(queue.drained(), |_| sleep(ms(10))).await.unwrap();
    assert_eq!(queue.deliveries(), 10_000);
    // The broker takes 200 verdicts a second.
    assert_near(start.elapsed(), secs(50), 0.05);
}

#[tokio::test(start_paused = true)]
async fn a_verdict_is_tried_for_as_long_as_it_can_count() {
    for stop_at in [secs(400), secs(5)] {
        let queue = backlog(8).lease(secs(300));
        let consumer = Buffer::builder("b").workers(8).pull(queue.clone()).unwrap();
        let running = tokio::spawn(consumer.run_until(sleep(stop_at), |_| sleep(secs(10))));
        sleep(secs(9)).await;
        queue.set_reachable(false);
        sleep(secs(15)).await;
        queue.set_reachable(true);
        running.await.unwrap().unwrap();
        assert_eq!((queue.acked().len(), queue.deliveries()), (8, 8));
    }
}

#[tokio::test(start_paused = true)]
async fn long_jobs_after_quick_ones_spread_over_the_replicas() {
    for (idle, within) in [(secs(60), secs(1)), (ms(1), secs(120))] {
        let (queue, long_jobs) = (backlog(3000), Log::new());
        let replicas = [(); 4].map(|()| {
            let consumer = Buffer::builder("b").workers(4).pull(queue.clone()).unwrap();
            let log = long_jobs.clone();
            tokio::spawn(consumer.run(move |id| {
                (id >= 3000).then(|| log.push(id));
                sleep(if id < 3000 { ms(10) } else { secs(600) })
            }))
        });
        queue.drained().await;
        sleep(idle).await;
        (3000..3016).for_each(|id| queue.publish(id));
        sleep(within).await;
        assert_eq!(long_jobs.len(), 16, "after {idle:?} of rest");
        replicas.iter().for_each(|replica| replica.abort());
    }
}

#[tokio::test(start_paused = true)]
async fn a_message_that_makes_a_closure_panic_fails_alone() {
    fn read(id: &u32) -> usize {
        if *id == 50 { std::panic::resume_unwind(Box::new("no customer")) } else { 1 }
    }
    for terms in [TERMS, Terms::new().retries_in_place(true)] {
        for builder in
            [Buffer::builder("b").key(read), Buffer::builder("b").weight(read).weight_capacity(9)]
        {
            let queue = backlog(200).with_terms(terms);
            let consumer = builder.pull(queue.clone()).unwrap().retry(Retry::new().attempts(3));
            consumer.run_until(queue.drained(), |_| sleep(ms(1))).await.unwrap();
            assert_eq!((queue.acked().len(), queue.dead_letters()), (199, vec![50]));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn the_source_is_closed_even_if_its_last_verdicts_time_out() {
    let source = Rigged::new(&backlog(100), Rig::default());
    let stop = async {
        sleep(ms(500)).await;
        source.rig.lock().settle_timeout = Some(secs(10));
    };
    let consumer = Buffer::builder("b").workers(4).pull(source.clone()).unwrap();
    let error = consumer.run_until(stop, |_| sleep(ms(100))).await.unwrap_err();
    assert_eq!((error.kind(), source.rig.lock().closes), (ErrorKind::Source, 1));
}

/// Each key's verdicts must reach the broker in the order of its messages.
#[track_caller]
fn assert_settled_in_order(queue: &Queue, keys: u32) {
    let settled: Vec<u32> = queue.settlements().iter().map(|one| *one.receipt()).collect();
    for key in 0..keys {
        let of_key: Vec<_> = settled.iter().filter(|&id| id % keys == key).collect();
        assert!(of_key.is_sorted(), "{of_key:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn at_a_stop_no_message_goes_back_before_an_earlier_one_of_its_key_has_ended() {
    let queue = backlog(200);
    let consumer = Buffer::builder("b").workers(8).key(|id| id % 4).pull(queue.clone()).unwrap();
    let handler = |id| sleep(if id == 1 { Duration::MAX } else { ms(300) });
    consumer.grace(secs(60)).run_until(sleep(secs(1)), handler).await.unwrap();
    assert_eq!(queue.deliveries(), queue.settlements().len() as u64);
    assert_settled_in_order(&queue, 4);
}

#[tokio::test(start_paused = true)]
async fn a_batch_that_outlasts_the_grace_goes_back_before_the_rest_of_its_key() {
    for is_paused in [false, true] {
        let queue = backlog(40);
        let consumer = Buffer::builder("b").workers(2).key(|_| 0).pull(queue.clone()).unwrap();
        let controller = consumer.controller();
        let stop = async {
            sleep(secs(1)).await;
            (40..44).for_each(|id| queue.publish(id));
            sleep(secs(1)).await;
            is_paused.then(|| controller.pause());
        };
        let handler = |batch: Vec<u32>| sleep(if batch.contains(&39) { secs(99) } else { ms(1) });
        consumer.batches(Batch::fixed(16)).run_until(stop, handler).await.unwrap();
        assert!(given(&queue, Verdict::HandBack).ends_with(&[39, 40, 41, 42, 43]));
        assert_settled_in_order(&queue, 1);
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn hand_backs_keep_each_keys_order_on_two_threads() {
    for round in 0..30 {
        let queue = Queue::from_iter(0..20_000).lease(secs(3600));
        let consumer = Buffer::builder("b").workers(500).key(|id| id % 100).pull(queue.clone());
        consumer.unwrap().run_until(sleep(ms(5 + round % 7)), |_| sleep(ms(2))).await.unwrap();
        assert_settled_in_order(&queue, 100);
    }
}

#[tokio::test(start_paused = true)]
async fn a_stop_hands_back_no_message_while_an_earlier_one_of_its_key_runs() {
    let queue = Queue::from_iter(0..4);
    let builder = Buffer::builder("b").workers(4).key(|id: &u32| id % 2).stop_on_failure(true);
    let running = builder.pull(queue.clone()).unwrap().run(|id| async move {
        sleep(if id == 0 { secs(5) } else { secs(1) }).await;
        if id == 1 { Err("no") } else { Ok(()) }
    });
    let running = tokio::spawn(running);
    sleep(secs(4)).await;
    assert!(!given(&queue, Verdict::HandBack).contains(&2));
    running.await.unwrap().unwrap_err();
    assert!(queue.acked() == [0] && given(&queue, Verdict::HandBack).contains(&2));
}

/// Its receipts are its messages, and it can make no copy. Each call takes 20 ms.
struct Restoring {
    left: Mutex<Range<u32>>,
    calls: Log<Vec<(u32, Verdict)>>,
}

impl Source for Restoring {
    type Message = u32;
    type Receipt = u32;

    fn terms(&self) -> Terms {
        TERMS
    }

    async fn fetch(&self, fetch: &Fetch<u32, u32>) -> Result<(), SourceError> {
        let credit = fetch.credit();
        self.left.lock().by_ref().take(credit).for_each(|id| fetch.deliver(Delivery::new(id, id)));
        Ok(())
    }

    async fn settle(&self, batch: &[Settlement<u32>]) -> Result<(), SourceError> {
        sleep(ms(20)).await;
        self.calls.push(batch.iter().map(|it| (*it.receipt(), it.verdict())).collect());
        Ok(())
    }

    fn restore(&self, id: &u32) -> Option<u32> {
        Some(*id)
    }

    fn has_ended(&self) -> bool {
        self.left.lock().is_empty()
    }
}

#[tokio::test(start_paused = true)]
async fn a_source_that_restores_its_messages_has_them_searched_in_order() {
    let (calls, stored) = (Log::new(), Log::new());
    let (source, log) =
        (Restoring { left: Mutex::new(0..100), calls: calls.clone() }, stored.clone());
    let consumer = Buffer::builder("b").key(|_| 0).pull(source).unwrap().batches(Batch::fixed(16));
    let store = move |ids: Vec<u32>| {
        let is_bad = ids.contains(&37);
        ids.into_iter().filter(|_| !is_bad).for_each(|id| log.push(id));
        async move { if is_bad { Err(HandlerError::permanent("bad row")) } else { Ok(()) } }
    };
    consumer.run(store).await.unwrap();
    assert_eq!(stored.take(), Vec::from_iter((0..100).filter(|&id| id != 37)));
    let unacked = calls.take().concat().into_iter().filter(|it| it.1 != Verdict::Ack);
    assert_eq!(Vec::from_iter(unacked), [(37, Verdict::DeadLetter)]);
}

#[tokio::test(start_paused = true)]
async fn the_size_of_a_call_to_the_broker_does_not_limit_the_rate() {
    let calls = Log::new();
    let source = Restoring { left: Mutex::new(0..20_000), calls: calls.clone() };
    let consumer = Buffer::builder("b").workers(4).capacity(4000).pull(source).unwrap();
    consumer.batches(Batch::fixed(500)).run(|_| sleep(ms(5))).await.unwrap();
    let sizes = Vec::from_iter(calls.take().iter().map(Vec::len));
    assert!(sizes.iter().sum::<usize>() == 20_000 && sizes.len() < 10, "{sizes:?}");
}

#[tokio::test(start_paused = true)]
async fn a_spacing_holds_few_messages() {
    let queue = backlog(600);
    let builder = Buffer::builder("b").workers(4).policy(DelayInputRate::new());
    let consumer = builder.pull(queue.clone()).unwrap().batches(Batch::fixed(20));
    let running = tokio::spawn(consumer.run_until(queue.drained(), |_| sleep(secs(1))));
    sleep(secs(60)).await;
    let held = queue.deliveries() - queue.acked().len() as u64;
    assert!(held < 20, "{held}");
    running.await.unwrap().unwrap();
}
