//! What the monitor says on a bad day, and how many workers it then asks for.

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use pushpace::forecast::Health;
use pushpace::policy::{Block, Fail, Policy, Reject, Shed};
use pushpace::pull::{Fetch, MemorySource, Settlement, Source, SourceError, Terms};
use pushpace::{Buffer, HandlerError, Monitor, RateLimit};
use tokio::time::{Instant, sleep, timeout};
use tower::{Layer, ServiceExt, service_fn};

use crate::support::*;

/// Holds at each of the next seconds. The answers are for liveness and readiness.
async fn assert_stays(
    monitor: &Monitor,
    seconds: u64,
    state: Health,
    reason: &str,
    answers: [bool; 2],
) {
    for _ in 0..seconds {
        let snapshot = monitor.snapshot();
        let diagnosis = snapshot.diagnosis();
        assert!(diagnosis.health() == state && diagnosis.reason().contains(reason), "{snapshot}");
        assert_eq!([diagnosis.is_live(), diagnosis.is_ready()], answers, "{snapshot}");
        assert!(snapshot.forecast().workers_needed() <= Some(snapshot.workers()), "{snapshot}");
        sleep(secs(1)).await;
    }
}

fn needed(monitor: &Monitor) -> Option<usize> {
    monitor.snapshot().forecast().workers_needed()
}

#[tokio::test(start_paused = true)]
async fn an_outage_is_named_and_asks_for_no_workers() {
    let (tx, rx) = Buffer::builder("b").workers(4).build().unwrap();
    let (monitor, start) = (tx.monitor(), Instant::now());
    tokio::spawn(rx.run(move |service| async move {
        if (secs(5)..secs(20)).contains(&start.elapsed()) {
            return Err("down");
        }
        sleep(service).await;
        Ok(())
    }));
    tokio::spawn(async move { send_steadily(&tx, 12_000, ms(5), ms(10)).await });
    sleep(secs(7)).await;
    assert_stays(&monitor, 12, Health::CircuitOpen, "is down", [true, false]).await;
    sleep(secs(25)).await;
    assert_stays(&monitor, 3, Health::Healthy, "keep up", [true, true]).await;
}

#[tokio::test(start_paused = true)]
async fn a_few_bad_items_are_no_alarm_and_readiness_returns_without_traffic() {
    let (tx, rx) = Buffer::builder("b").workers(4).build().unwrap();
    tokio::spawn(rx.run(|is_bad: bool| async move { if is_bad { Err("bad") } else { Ok(()) } }));
    for index in 0..1000 {
        tx.send(index % 10 == 9).await.unwrap();
        sleep(ms(20)).await;
    }
    assert_eq!(tx.monitor().snapshot().time_in(Health::Failing), Duration::ZERO);
    fill(&tx, [true; 30]);
    fill(&tx, [false]);
    sleep(secs(1)).await;
    assert!(!tx.monitor().diagnosis().is_ready());
    sleep(secs(60)).await;
    assert!(tx.monitor().diagnosis().is_ready());
}

#[tokio::test(start_paused = true)]
async fn a_hang_ends_readiness_at_once_and_liveness_only_past_the_timeout() {
    let (tx, rx) = Buffer::builder("b").workers(4).build().unwrap();
    serve(rx);
    send_steadily(&tx, 100, ms(5), ms(10)).await;
    fill(&tx, [Duration::MAX; 500]);
    sleep(secs(4)).await;
    assert_stays(&tx.monitor(), 50, Health::Stalled, "4 in service", [true, false]).await;
    sleep(secs(500)).await;
    assert_stays(&tx.monitor(), 2, Health::Stalled, "none returns", [true, false]).await;

    // Nothing can take a guard away from its holder.
    let (tx, rx) = Buffer::builder("b").build().unwrap();
    fill(&tx, [(); 3]);
    drop(rx.recv().await);
    let _held = rx.recv().await;
    sleep(secs(670)).await;
    assert!(!tx.monitor().diagnosis().is_live(), "{}", tx.monitor().snapshot());
}

#[tokio::test(start_paused = true)]
async fn long_first_jobs_keep_their_workers_and_their_process() {
    let (tx, rx) = Buffer::builder("b").workers(8).build().unwrap();
    serve(rx);
    for _ in 0..2 {
        fill(&tx, [secs(600); 6]);
        for _ in 0..6 {
            sleep(secs(99)).await;
            assert!(needed(&tx.monitor()) >= Some(6), "{}", tx.monitor().snapshot());
            assert!(tx.monitor().diagnosis().is_live());
        }
        sleep(secs(7200)).await;
        assert_eq!(needed(&tx.monitor()), Some(1));
    }
}

#[tokio::test(start_paused = true)]
async fn a_closed_buffer_is_not_ready_and_a_broken_one_is_not_live() {
    let answers =
        |monitor: Monitor| [monitor.diagnosis().is_live(), monitor.diagnosis().is_ready()];
    let (tx, _rx) = Buffer::builder::<()>("b").build().unwrap();
    tx.controller().close();
    assert_eq!(answers(tx.monitor()), [true, false]);
    let (tx, _rx) = Buffer::builder("b").capacity(0).policy(Fail::new()).build().unwrap();
    tx.try_send(()).unwrap_err();
    assert_eq!(answers(tx.monitor()), [false, false]);
}

/// A call every `gap`. Each caller waits for a second, and tries this many times.
fn call_steadily(
    builder: pushpace::Builder<()>,
    gap: Duration,
    tries: u32,
    service: impl Fn(Duration) -> Duration + Copy + Send + Sync + 'static,
) -> Monitor {
    let (layer, start) = (builder.layer().unwrap(), Instant::now());
    let monitor = layer.monitor();
    let work = layer.layer(service_fn(move |()| async move {
        sleep(service(start.elapsed())).await;
        Ok::<_, ()>(())
    }));
    tokio::spawn(async move {
        loop {
            let work = work.clone();
            tokio::spawn(async move {
                for _ in 0..tries {
                    if let Ok(Ok(())) = timeout(secs(1), work.clone().oneshot(())).await {
                        break;
                    }
                }
            });
            sleep(gap).await;
        }
    });
    monitor
}

#[tokio::test(start_paused = true)]
async fn abandoned_calls_are_no_progress() {
    for workers in [4, 64] {
        let hangs = |now| if now < secs(5) { ms(10) } else { Duration::MAX };
        let monitor = call_steadily(Buffer::builder("b").workers(workers), ms(43), 1, hangs);
        sleep(secs(10)).await;
        assert_stays(&monitor, 70, Health::Stalled, "abandoned", [true, false]).await;
    }
}

#[test]
fn a_retry_storm_that_outlasts_its_cause_is_named_and_shed_ends_it() {
    let policies: [(Box<dyn Policy>, bool); 3] = [
        (Box::new(Block::new()), false),
        (Box::new(Reject::new()), false),
        (Box::new(Shed::new(ms(500))), true),
    ];
    for (policy, recovers) in policies {
        paused(async {
            let brownout = |now| if (secs(5)..secs(15)).contains(&now) { ms(400) } else { ms(100) };
            let builder = Buffer::builder("b").workers(8).policy(policy);
            let monitor = call_steadily(builder, ms(16), 4, brownout);
            sleep(secs(30)).await;
            match recovers {
                true => assert_stays(&monitor, 5, Health::Healthy, "", [true, true]).await,
                false => {
                    assert_stays(&monitor, 5, Health::Stalled, "abandoned", [true, false]).await
                }
            }
        });
    }
}

#[tokio::test(start_paused = true)]
async fn growing_lag_is_not_healthy_however_idle_the_workers_and_steady_lag_is() {
    for growth in [0.5, 0.0] {
        let builder = Buffer::builder("b").workers(64).policy(Shed::new(ms(100)));
        let (tx, rx) = builder.origin(|born: &Instant| Some(*born)).build().unwrap();
        tokio::spawn(rx.run(|_| sleep(ms(5))));
        sleep(secs(10)).await;
        let (monitor, start) = (tx.monitor(), Instant::now());
        tokio::spawn(async move {
            while tx.send(Instant::now() - secs(2) - start.elapsed().mul_f64(growth)).await.is_ok()
            {
                sleep(ms(10)).await;
            }
        });
        sleep(secs(5)).await;
        match growth > 0.0 {
            true => assert_stays(&monitor, 9, Health::FallingBehind, "age", [true, true]).await,
            false => assert_stays(&monitor, 9, Health::Healthy, "", [true, true]).await,
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_backlog_asks_for_more_workers_but_at_most_as_many_again() {
    for (messages, expected) in [(700, 5..=6), (20_000, 8..=8)] {
        let consumer =
            Buffer::builder("b").workers(4).pull(MemorySource::from_iter(0..messages)).unwrap();
        let monitor = consumer.monitor();
        tokio::spawn(consumer.run_until(pending::<()>(), |_| sleep(ms(200))));
        sleep(secs(15)).await;
        let snapshot = monitor.snapshot();
        assert_eq!(snapshot.health(), Health::Saturated);
        assert!(expected.contains(&needed(&monitor).unwrap()), "{snapshot}");
    }
}

#[tokio::test(start_paused = true)]
async fn one_busy_key_asks_for_no_more_workers() {
    let builder = Buffer::builder("b").workers(4).key(|_| 0).policy(Shed::new(secs(1)));
    let (tx, rx) = builder.build().unwrap();
    serve(rx);
    send_steadily(&tx, 2000, ms(5), ms(100)).await;
    assert!(needed(&tx.monitor()) <= Some(4), "{}", tx.monitor().snapshot());
}

#[tokio::test(start_paused = true)]
async fn a_pause_is_no_stall_and_no_reason_for_more_workers() {
    let (tx, rx) = Buffer::builder("b").auto_workers(2..=64).build().unwrap();
    serve(rx);
    send_steadily(&tx, 200, ms(20), ms(10)).await;
    tx.controller().pause();
    fill(&tx, [ms(10); 50]);
    sleep(ms(200)).await;
    assert_stays(&tx.monitor(), 70, Health::Paused, "controller", [true, false]).await;
    let snapshot = tx.monitor().snapshot();
    assert_eq!((snapshot.workers(), snapshot.load().mean_service_time()), (2, Some(ms(10))));
    tx.controller().resume();
    sleep(ms(200)).await;
    assert!(tx.monitor().diagnosis().is_ready());
    assert_eq!(tx.monitor().snapshot().time_in(Health::Stalled), Duration::ZERO);
}

#[tokio::test(start_paused = true)]
async fn an_outage_and_a_quota_have_states_of_their_own() {
    for state in [Health::CircuitOpen, Health::Throttled] {
        let queue = MemorySource::from_iter(0..5000);
        let consumer = Buffer::builder("b").workers(8).pull(queue).unwrap();
        let (monitor, next_turn) = (consumer.monitor(), Arc::new(Mutex::new(Instant::now())));
        tokio::spawn(consumer.run(move |_: u32| {
            // Twenty calls a second, with a second's worth to spare.
            let (mut turn, now) = (next_turn.lock(), Instant::now());
            let is_allowed = *turn <= now + secs(1);
            *turn = (*turn).max(now) + ms(50) * u32::from(is_allowed);
            async move {
                sleep(ms(20)).await;
                match state {
                    Health::CircuitOpen => Err(HandlerError::unavailable("down")),
                    _ if is_allowed => Ok(()),
                    _ => Err(HandlerError::throttled("too many")),
                }
            }
        }));
        sleep(secs(10)).await;
        assert_stays(&monitor, 60, state, "dependency", [true, state == Health::Throttled]).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_rate_limit_sets_the_capacity() {
    let builder = Buffer::builder("b").workers(64).rate_limit(RateLimit::per_second(50.0));
    let (tx, rx) = builder.policy(Shed::new(ms(500))).build().unwrap();
    serve(rx);
    send_steadily(&tx, 3000, ms(10), ms(100)).await;
    let snapshot = tx.monitor().snapshot();
    assert_stays(&tx.monitor(), 1, Health::Saturated, "rate limit of 50", [true, true]).await;
    assert!(snapshot.forecast().workers_needed() <= Some(7), "{snapshot}");
    assert!((snapshot.forecast().headroom().unwrap() + 1.0).abs() < 0.05, "{snapshot}");
    assert!(snapshot.load().throughput() > 49.0 && snapshot.window() < 32, "{snapshot}");
    let observed = snapshot.recent_latencies().system_time().quantile(0.5).unwrap();
    assert!(snapshot.latencies().system_time().quantile(0.99) <= Some(ms(500)), "{snapshot}");
    assert!(snapshot.forecast().next_item().unwrap().p50() > observed / 2, "{snapshot}");
}

#[tokio::test(start_paused = true)]
async fn a_broker_that_refuses_calls_is_named_whether_the_consumer_is_busy_or_idle() {
    for messages in [0, 2000] {
        let queue = MemorySource::from_iter(0..messages);
        let consumer = Buffer::builder("b").workers(4).pull(queue.clone()).unwrap();
        let monitor = consumer.monitor();
        tokio::spawn(consumer.run(|_: u32| sleep(ms(400))));
        sleep(secs(100)).await;
        assert_eq!(monitor.snapshot().time_in(Health::SourceUnreachable), Duration::ZERO);
        queue.set_reachable(false);
        sleep(secs(8)).await;
        assert_stays(&monitor, 300, Health::SourceUnreachable, "source", [true, false]).await;
        queue.set_reachable(true);
        sleep(secs(15)).await;
        assert!(monitor.diagnosis().is_ready(), "{}", monitor.snapshot());
    }
}

/// Answers no call that is made after an instant.
struct Hanging(MemorySource<u32>, Instant);

impl Hanging {
    async fn hang_if_due(&self) {
        if Instant::now() >= self.1 {
            pending().await
        }
    }
}

impl Source for Hanging {
    type Message = u32;
    type Receipt = <MemorySource<u32> as Source>::Receipt;

    fn terms(&self) -> Terms {
        Terms::new()
    }

    async fn fetch(&self, fetch: &Fetch<u32, Self::Receipt>) -> Result<(), SourceError> {
        self.hang_if_due().await;
        self.0.fetch(fetch).await
    }

    async fn settle(&self, batch: &[Settlement<Self::Receipt>]) -> Result<(), SourceError> {
        self.hang_if_due().await;
        self.0.settle(batch).await
    }

    async fn backlog(&self) -> Option<u64> {
        self.hang_if_due().await;
        self.0.backlog().await
    }
}

#[tokio::test(start_paused = true)]
async fn a_broker_whose_calls_hang_is_named_whether_the_consumer_is_busy_or_idle() {
    for messages in [0, 2000] {
        let source = Hanging(MemorySource::from_iter(0..messages), Instant::now() + secs(100));
        let consumer = Buffer::builder("b").workers(4).pull(source).unwrap();
        let monitor = consumer.monitor();
        tokio::spawn(consumer.run(|_| sleep(ms(400))));
        sleep(secs(108)).await;
        assert_stays(&monitor, 300, Health::SourceUnreachable, "source", [true, false]).await;
    }
}
