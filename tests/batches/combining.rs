//! Batches together with every other setting.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use futures::{StreamExt, stream};
use parking_lot::Mutex;
use pushpace::policy::{Pace, Shed};
use pushpace::pull::{
    Delivery, Fetch, MemorySource, Settlement, Source, SourceError, Terms, Verdict,
};
use pushpace::{Batch, DiscardReason, ErrorKind, RateLimit};
use tokio::time::{Instant, sleep};

use crate::forming::{buffer, serve};
use crate::store::{CAP, Feed, Shape, Store};
use crate::support::{Log, POLICIES, assert_adds_up, fill, ms, policy, secs};

/// 10 ms for each call, and 1 ms for each item.
fn insert(items: Vec<u32>) -> tokio::time::Sleep {
    sleep(ms(10 + items.len() as u64))
}

/// `each` items every millisecond.
fn steady(each: u32, millis: u32) -> impl futures::Stream<Item = u32> {
    let burst = move |at| async move {
        sleep(ms(1)).await;
        stream::iter(at * each..(at + 1) * each)
    };
    stream::iter(0..millis).then(burst).flatten()
}

#[tokio::test(start_paused = true)]
async fn under_every_policy_each_item_has_one_fate() {
    let batches = [Batch::up_to(50), Batch::up_to(50).fill(), Batch::fixed(50).linger(ms(20))];
    for (index, batch) in (0..POLICIES).flat_map(|index| batches.map(|batch| (index, batch))) {
        let builder = || buffer().workers(2).capacity(100).target(ms(250)).policy(policy(index));
        let seen = Log::new();
        let (handled, discarded) = (seen.clone(), seen.clone());
        let handler = move |items: Vec<u32>| {
            assert!(items.len() <= 50);
            items.iter().for_each(|&item| handled.push(item));
            insert(items)
        };
        let lossy = builder().on_discard(move |item, _| discarded.push(item));
        let report = match lossy.batches(batch).consume(steady(3, 500), handler.clone()).await {
            Ok(report) => report,
            Err(error) if error.kind() == ErrorKind::Overflowed => error.report().unwrap().clone(),
            Err(error) => panic!("{error}"),
        };
        assert_adds_up(report.counts());
        let mut items = seen.take();
        items.sort_unstable();
        assert!(items.into_iter().eq(0..report.counts().offered() as u32), "{report}");

        let queue = MemorySource::from_iter(0..1500);
        let consumer = builder().pull(queue.clone()).unwrap().batches(batch);
        let report = consumer.run_until(queue.drained(), handler).await.unwrap();
        assert_eq!((queue.acked().len(), seen.len()), (1500, 1500), "{batch:?} {report}");
    }
}

#[tokio::test(start_paused = true)]
async fn shed_holds_the_target_and_keeps_the_workers_useful() {
    // At best 1,920 a second, with calls as long as the target. Twice that arrives.
    let builder = buffer().workers(2).policy(Shed::new(ms(250)));
    let report =
        builder.batches(Batch::up_to(CAP)).consume(steady(4, 20_000), insert).await.unwrap();
    let times = report.snapshot().latencies().system_time();
    let on_time = times.count_at_most(ms(250)) as f64;
    assert!(on_time > 0.985 * times.count() as f64 && on_time > 20.0 * 1700.0, "{report}");
}

#[tokio::test(start_paused = true)]
async fn under_block_the_size_allows_for_the_full_queue() {
    let items = stream::iter(0..).take_until(sleep(secs(60)));
    let builder = buffer().capacity(50).target(ms(250));
    let report = builder.batches(Batch::up_to(CAP)).consume(items, insert).await.unwrap();
    // The queue waits for one call, so calls may take half the target: 115 items in 125 ms.
    let times = report.snapshot().latencies().system_time();
    let on_time = times.count_at_most(ms(250)) as f64;
    assert!(on_time > 0.985 * times.count() as f64 && on_time > 0.95 * 60.0 * 920.0, "{report}");
}

#[tokio::test(start_paused = true)]
async fn a_key_is_in_one_batch_at_a_time_and_in_order() {
    let key = |item: &u32| if item.is_multiple_of(5) { 0 } else { item % 701 };
    // For each key: its last item, and when the call with it ends.
    let last: Arc<Mutex<HashMap<u32, (u32, Instant)>>> = Arc::default();
    let handler = move |items: Vec<u32>| {
        let (mut last, ends) = (last.lock(), Instant::now() + ms(10 + items.len() as u64));
        let is_free = |item| last.get(&key(item)).is_none_or(|it| it.1 <= Instant::now());
        assert!(items.iter().all(is_free));
        for item in &items {
            assert!(last.insert(key(item), (*item, ends)).is_none_or(|it| it.0 < *item));
        }
        insert(items)
    };
    let builder = || buffer().workers(4).key(key).stop_on_failure(true);
    let (queue, start) = (MemorySource::from_iter(0..20_000), Instant::now());
    let consumer = builder().pull(queue.clone()).unwrap().batches(Batch::up_to(100));
    consumer.run_until(queue.drained(), handler.clone()).await.unwrap();
    // Full batches on every worker would take 5.5 s.
    assert!(start.elapsed() < ms(6100), "{:?}", start.elapsed());
    let (items, start) = (stream::iter(20_000..40_000), Instant::now());
    builder().batches(Batch::up_to(100)).consume(items, handler).await.unwrap();
    assert!(start.elapsed() < ms(6100), "{:?}", start.elapsed());
}

#[tokio::test(start_paused = true)]
async fn a_higher_class_goes_first_and_tenants_take_turns_in_batches_of_their_own() {
    let cases = [
        (
            buffer().priority(|&item| (item % 2) as u8),
            [[0, 2, 4], [6, 8, 10], [1, 3, 5], [7, 9, 11]],
        ),
        (buffer().tenant(|item| item % 2), [[0, 2, 4], [1, 3, 5], [6, 8, 10], [7, 9, 11]]),
    ];
    for (builder, expected) in cases {
        let (tx, calls, done) = serve(builder, Batch::fixed(3));
        fill(&tx, 0..12);
        drop(tx);
        done.await.unwrap();
        assert_eq!(calls.take().into_iter().map(|call| call.1).collect::<Vec<_>>(), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn lingering_misses_no_deadline_and_an_expired_item_joins_no_batch() {
    let (start, discards) = (Instant::now(), Log::new());
    let log = discards.clone();
    let builder = buffer().deadline(move |&item| start + ms(item.into()));
    let builder = builder.on_discard(move |item, reason| log.push((item, reason)));
    let (tx, calls, _done) = serve(builder, Batch::fixed(10).linger(secs(60)));
    fill(&tx, [100, 9000]);
    sleep(ms(51)).await;
    fill(&tx, [55]);
    sleep(secs(1)).await;
    assert_eq!(calls.take(), [(50, vec![100, 9000])]);
    assert_eq!(discards.take(), [(55, DiscardReason::Deadline)]);
}

#[tokio::test(start_paused = true)]
async fn neither_a_long_linger_nor_a_long_call_outlasts_a_lease() {
    let queue = MemorySource::from_iter(0..25).lease(secs(2));
    let consumer = buffer().pull(queue.clone()).unwrap().batches(Batch::fixed(10).linger(secs(30)));
    consumer.run_until(queue.drained(), |_| sleep(secs(5))).await.unwrap();
    assert_eq!((queue.acked().len(), queue.deliveries()), (25, 25));
}

/// A broker that can neither copy a message nor count its deliveries.
struct Forgetful {
    queue: Mutex<VecDeque<u32>>,
    acked: Log<u32>,
}

impl Source for Forgetful {
    type Message = u32;
    type Receipt = u32;

    fn terms(&self) -> Terms {
        Terms::new()
    }

    async fn fetch(&self, fetch: &Fetch<u32, u32>) -> Result<(), SourceError> {
        sleep(ms(1)).await;
        let mut queue = self.queue.lock();
        let count = fetch.credit().min(queue.len());
        queue.drain(..count).for_each(|item| fetch.deliver(Delivery::new(item, item)));
        Ok(())
    }

    async fn settle(&self, batch: &[Settlement<u32>]) -> Result<(), SourceError> {
        for settlement in batch {
            match settlement.verdict() {
                Verdict::Ack => self.acked.push(*settlement.receipt()),
                _ => self.queue.lock().push_back(*settlement.receipt()),
            }
        }
        Ok(())
    }
}

#[tokio::test(start_paused = true)]
async fn poison_that_cannot_be_halved_out_neither_spins_nor_holds_up_the_rest() {
    let (acked, calls) = (Log::new(), Log::new());
    let source = Forgetful { queue: Mutex::new((0..20).collect()), acked: acked.clone() };
    let log = calls.clone();
    let handler = move |items: Vec<u32>| {
        log.push(());
        async move { if items.contains(&7) { Err("poison") } else { Ok(()) } }
    };
    let consumer = buffer().pull(source).unwrap().batches(Batch::fixed(20));
    consumer.run_until(sleep(secs(10)), handler).await.unwrap();
    assert_eq!(acked.len(), 19);
    assert!(calls.len() < 300, "{} calls", calls.len());
}

#[tokio::test(start_paused = true)]
async fn a_rate_limit_counts_items_and_pace_holds_the_target_under_it() {
    let builder = buffer().workers(4).policy(Pace::new().target(ms(250)));
    let builder = builder.rate_limit(RateLimit::per_second(500.0)).batches(Batch::up_to(CAP));
    let items = stream::iter(0..).take_until(sleep(secs(20)));
    let report = builder.consume(items, insert).await.unwrap();
    assert!((9500..10_300).contains(&report.counts().handled()), "{report}");
    assert!(
        report.snapshot().latencies().system_time().quantile(0.985) <= Some(ms(250)),
        "{report}"
    );
}

#[tokio::test(start_paused = true)]
async fn automatic_workers_count_calls_and_not_items() {
    // A worker serves 833 a second in batches of 50, so 2,000 need three.
    let builder = buffer().auto_workers(1..=64).target(ms(250)).batches(Batch::up_to(50));
    let (running, most) = (Arc::new(()), Log::new());
    let (start, log) = (Instant::now(), most.clone());
    let handler = move |items| {
        let call = Arc::clone(&running);
        if start.elapsed() > secs(20) {
            log.push(Arc::strong_count(&call) - 1);
        }
        async move {
            insert(items).await;
            drop(call);
        }
    };
    let report = builder.consume(steady(2, 30_000), handler).await.unwrap();
    assert!(start.elapsed() < secs(31), "{report}");
    let most = most.take().into_iter().max().unwrap();
    assert!((3..=8).contains(&most), "{most} calls at once: {report}");
    assert!((3..=8).contains(&report.snapshot().workers()), "{report}");
}

#[tokio::test(start_paused = true)]
#[ignore = "tests/goals.sh runs it"]
async fn the_forecast_is_calibrated() {
    let mut misses = Vec::new();
    for seed in 0..3 {
        let store = Store::random(seed, Shape::Linear);
        let (batch, light) = (Batch::up_to(CAP), Feed::Poisson(0.4 * store.best_throughput(0.01)));
        for (batch, feed) in [(batch, Feed::Stream), (batch, light), (batch.fill(), light)] {
            let run = store.run(batch, feed).await;
            let covered = run.report.snapshot().forecast().score().coverage().unwrap();
            // With no noise, every item may take exactly as long as predicted.
            let most = if store.noise > 0.0 { 0.96 } else { 1.0 };
            println!("{covered:.3?} for {batch:?}, {feed:.0?}");
            if !(0.85..=most).contains(&covered.p90()) || covered.p99() < 0.97 {
                misses.push(format!("{covered:.3?} for {batch:?}, {feed:.0?}, {store:.3?}"));
            }
        }
    }
    assert!(misses.is_empty(), "{}", misses.join("\n"));
}
