//! The monitor's figures for a consumer, each held against what then happens.

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use parking_lot::Mutex;
use pushpace::forecast::Health;
use pushpace::pull::MemorySource;
use pushpace::{Buffer, Builder, HandlerError, Monitor, RateLimit, Retry};
use tokio::time::{Instant, sleep, sleep_until};

use crate::case::Case;
use crate::consumer::{self, Row};
use crate::model::{Day, Store, Trouble};

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

#[track_caller]
fn assert_near(found: Duration, right: Duration, share: f64) {
    assert!(found.abs_diff(right) <= right.mul_f64(share), "{found:?} is not near {right:?}");
}

/// Keys, batches and a close target, with no trouble.
fn busy_day() -> Case {
    let day = Day {
        length: secs(15),
        rate: 1100.0,
        keys: Some(500),
        hot_share: 0.0,
        bad_share: 0.0,
        round_trip: Duration::ZERO,
        fixed: ms(80),
        each: ms(1),
        doubles_at: f64::INFINITY,
        has_labels: true,
        troubles: Vec::new(),
    };
    Case { seed: 1, day, workers: 4, target: ms(250), cap: 1000 }
}

#[test]
fn the_figures_are_true_with_keys_and_batches() {
    let (case, mut last) = (busy_day(), None);
    let store = consumer::run(&case, |at, monitor| {
        last = (at == secs(14)).then(|| monitor.snapshot()).or(last.take());
    });
    let snapshot = last.unwrap();
    let calls = store.calls.iter().map(|call| call.took);
    let call = calls.sum::<Duration>() / store.calls.len() as u32;
    assert_near(snapshot.load().mean_service_time().unwrap(), call, 0.2);
    // Four workers with full batches can do between 2,200 and 3,700 a second.
    assert!((0.45..0.75).contains(&snapshot.forecast().headroom().unwrap()), "{snapshot}");
    assert!(matches!(snapshot.forecast().workers_needed(), Some(4 | 5)), "{snapshot}");
    let on_time = store.times().filter(|&time| time <= case.target).count() as f64;
    let told = snapshot.latencies().on_time_ratio().unwrap();
    assert!((told - on_time / store.messages.len() as f64).abs() < 0.03, "{snapshot}");
}

#[test]
fn a_wrong_clock_changes_no_call_and_neither_hides_nor_feigns_lateness() {
    let mut case = Case { target: secs(1), ..busy_day() };
    (case.day.rate, case.day.length) = (100.0, secs(25));
    case.day.troubles.push((secs(6)..secs(9), Trouble::Outage));
    let run = |stamp: fn(Instant, &Row) -> Instant| {
        let (case, mut seen) = (case.clone(), Vec::new());
        let settings = move |buffer: Builder<Row>| {
            let start = Instant::now();
            buffer.origin(move |row| Some(stamp(start + row.1.published, row)))
        };
        // The jitter of a buffer's back-off goes by how many its thread has built.
        let run = move || {
            let store = consumer::run_with(&case, settings, |_, it| seen.push(it.snapshot()));
            (store, seen)
        };
        std::thread::spawn(run).join().unwrap()
    };
    let calls = |store: &Store| Vec::from_iter(store.calls.iter().map(|it| (it.began, it.rows)));
    let (right, truth) = run(|published, _| published);
    let wrong: [fn(Instant, &Row) -> Instant; 4] = [
        |published, _| published - ms(1200),
        |published, _| published - secs(3600),
        |published, _| published + secs(3600),
        |published, row| published - secs(row.0 as u64 * 7919 % 300_000),
    ];
    for stamp in wrong {
        let (store, seen) = run(stamp);
        assert_eq!(calls(&store), calls(&right));
        let (last, true_last) = (&seen[23], &truth[23]);
        assert_eq!(last.health(), Health::Healthy, "{last}");
        let [told, true_share] =
            [last, true_last].map(|it| it.latencies().on_time_ratio().unwrap());
        assert!(true_share < 0.95 && (told - true_share).abs() < 0.06, "{told} for {true_share}");
        assert!(last.oldest_unfinished() < Some(secs(1)), "{last}");
        assert!(last.forecast().next_item().unwrap().p90() < secs(1), "{last}");
    }
}

/// Publishes each message's own time, 100 times a second.
fn publish_steadily(queue: &MemorySource<Instant>) {
    let queue = queue.clone();
    tokio::spawn(async move {
        loop {
            queue.publish(Instant::now());
            sleep(ms(10)).await;
        }
    });
}

/// When each message was published, and how long it took.
type Times = Arc<Mutex<Vec<(Instant, Duration)>>>;

/// Calls take 20 ms, and fail while the store is `down`.
fn consume(
    buffer: Builder<Instant>,
    queue: &MemorySource<Instant>,
    down: std::ops::Range<Instant>,
    times: &Times,
) -> Monitor {
    let (consumer, times) = (buffer.pull(queue.clone()).unwrap(), Arc::clone(times));
    let monitor = consumer.monitor();
    tokio::spawn(consumer.run_until(pending::<()>(), move |published: Instant| {
        let (times, is_down) = (Arc::clone(&times), down.contains(&Instant::now()));
        async move {
            sleep(ms(20)).await;
            if is_down {
                return Err(HandlerError::unavailable("down"));
            }
            times.lock().push((published, published.elapsed()));
            Ok(())
        }
    }));
    monitor
}

fn time_of_first_after(times: &Times, at: Instant) -> Duration {
    times.lock().iter().filter(|it| it.0 >= at).min().unwrap().1
}

/// When the first message was published that did not have to wait.
fn caught_up_after(times: &Times, at: Instant) -> Duration {
    times.lock().iter().find(|it| it.0 >= at && it.1 < ms(100)).unwrap().0 - at
}

#[tokio::test(start_paused = true)]
async fn a_backlog_goes_when_it_was_said_to() {
    // Each can do 200 a second.
    let four = || Buffer::builder::<Instant>("b").workers(4);
    let start = Instant::now();
    let number = move |at: &Instant| (*at - start).as_millis() / 10;
    let limited = Buffer::builder("b").workers(16).rate_limit(RateLimit::per_second(200.0));
    let buffers = [
        four(),
        four().key(move |at| number(at) % 97),
        four().tenant(move |at| number(at) % 3),
        limited,
    ];
    for (index, buffer) in buffers.into_iter().enumerate() {
        let (queue, times) = (MemorySource::new(), Times::default());
        publish_steadily(&queue);
        sleep(secs(15)).await;
        let monitor = consume(buffer, &queue, start..start, &times);
        sleep(ms(4500)).await;
        let (at, snapshot) = (Instant::now(), monitor.snapshot());
        let forecast = snapshot.forecast();
        sleep(secs(14)).await;
        assert_near(forecast.next_item().unwrap().p50(), time_of_first_after(&times, at), 0.1);
        assert_near(forecast.time_to_catch_up().unwrap(), caught_up_after(&times, at), 0.15);
        assert!((forecast.demand_rate() - 100.0).abs() < 5.0, "{snapshot}");
        // 1,050 messages in 4 s, and 100 more each second, at 50 a second for each worker.
        assert_eq!(forecast.workers_to_catch_up(secs(4)), (index < 3).then_some(8), "{snapshot}");
        assert_eq!(monitor.snapshot().forecast().time_to_catch_up(), Some(Duration::ZERO));
    }
}

#[tokio::test(start_paused = true)]
async fn in_an_outage_the_time_to_catch_up_is_as_if_it_ended_now() {
    let (queue, times, start) = (MemorySource::new(), Times::default(), Instant::now());
    publish_steadily(&queue);
    let down = start + secs(5)..start + secs(35);
    let monitor = consume(Buffer::builder("b").workers(4), &queue, down, &times);
    sleep(secs(25)).await;
    let snapshot = monitor.snapshot();
    assert_eq!(snapshot.health(), Health::CircuitOpen);
    assert_near(snapshot.forecast().time_to_catch_up().unwrap(), secs(20), 0.1);
    assert_near(snapshot.forecast().next_item().unwrap().p50(), secs(10), 0.1);
    assert_near(snapshot.oldest_unfinished().unwrap(), secs(20), 0.05);
    assert!(snapshot.to_string().contains("if work resumed now"), "{snapshot}");
    sleep(secs(9)).await;
    assert!(monitor.diagnosis().is_live());
}

#[tokio::test(start_paused = true)]
async fn replicas_that_share_a_backlog_allow_for_each_other() {
    let (queue, times, start) = (MemorySource::new(), Times::default(), Instant::now());
    publish_steadily(&queue);
    sleep(secs(10)).await;
    let replicas = [(); 3].map(|()| consume(Buffer::builder("b"), &queue, start..start, &times));
    sleep(ms(10_500)).await;
    let (at, predicted) = (Instant::now(), replicas[0].predict().unwrap());
    sleep(secs(10)).await;
    assert_near(predicted.p50(), time_of_first_after(&times, at), 0.15);
}

#[tokio::test(start_paused = true)]
async fn a_stream_with_origins_is_timed_from_them() {
    let start = Instant::now();
    // Twice what the worker can do, so that an item made at some time waits as long again.
    let items = futures::stream::iter(0..2000).then(move |index| async move {
        sleep_until(start + ms(10) * index).await;
        start + ms(10) * index
    });
    let buffer = Buffer::builder("b").target(ms(200)).origin(|made: &Instant| Some(*made));
    let consumer = buffer.stream(items).unwrap();
    let monitor = consumer.monitor();
    tokio::spawn(consumer.run(|_| sleep(ms(20))));
    sleep(secs(10)).await;
    let snapshot = monitor.snapshot();
    assert!(snapshot.is_timed_from_origin() && snapshot.health() != Health::Healthy);
    assert_eq!(snapshot.recent_latencies().on_time_ratio(), Some(0.0));
    assert_eq!(snapshot.forecast().time_to_catch_up(), None);
    assert_near(snapshot.forecast().next_item().unwrap().p50(), secs(10), 0.15);
}

#[tokio::test(start_paused = true)]
async fn senders_with_keys_or_tenants_have_a_forecast() {
    let four = || Buffer::builder::<u64>("b").workers(4);
    for buffer in [four().key(|n| n * n % 7), four().tenant(|n| n % 3)] {
        let (tx, rx) = buffer.build().unwrap();
        tokio::spawn(rx.run(|n| sleep(ms(10 + n * 7919 % 41))));
        for n in 0..2000 {
            tx.send(n).await.unwrap();
            sleep(ms(n * 104_729 % 29)).await;
        }
        let snapshot = tx.monitor().snapshot();
        let covered = snapshot.forecast().score().coverage().unwrap();
        assert!((0.85..0.96).contains(&covered.p90()) && covered.p99() > 0.97, "{snapshot}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_key_that_is_long_stuck_is_not_healthy_and_no_reason_to_restart() {
    for hangs in [false, true] {
        let (queue, start) = (MemorySource::new(), Instant::now());
        let number = move |at: &Instant| (*at - start).as_millis() / 10;
        let buffer = Buffer::builder("b").workers(4).key(move |at| number(at) % 50);
        let consumer = buffer.retry(Retry::forever()).pull(queue.clone()).unwrap();
        let monitor = consumer.monitor();
        publish_steadily(&queue);
        tokio::spawn(consumer.run(move |at: Instant| async move {
            let is_bad = number(&at) == 500;
            sleep(if is_bad && hangs { secs(500) } else { ms(10) }).await;
            if is_bad { Err("bad") } else { Ok(()) }
        }));
        sleep(secs(95)).await;
        let snapshot = monitor.snapshot();
        assert!(snapshot.health() == Health::Stuck && snapshot.diagnosis().is_live(), "{snapshot}");
        assert_near(snapshot.oldest_unfinished().unwrap(), secs(90), 0.01);
        assert_near(snapshot.stuck_for(), secs(90), 0.02);
    }
}

#[tokio::test(start_paused = true)]
async fn the_brake_is_failing_for_as_long_as_it_is_on() {
    let queue = MemorySource::from_iter([false; 110]);
    let consumer = Buffer::builder("b").pull(queue.clone()).unwrap();
    let monitor = consumer.monitor();
    tokio::spawn(consumer.run(|is_good: bool| async move {
        if is_good { Ok(()) } else { Err(HandlerError::permanent("no such column")) }
    }));
    for wait in [5, 300] {
        sleep(secs(wait)).await;
        let diagnosis = monitor.diagnosis();
        assert!(diagnosis.health() == Health::Failing && diagnosis.is_live(), "{diagnosis}");
        assert!(diagnosis.reason().contains("given up"), "{diagnosis}");
    }
    queue.publish(true);
    sleep(secs(5)).await;
    assert_eq!(monitor.health(), Health::Healthy);
}
