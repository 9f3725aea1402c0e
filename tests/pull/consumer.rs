//! One consumer: its window, leases, retries, keys and shutdown.

use std::future::{Ready, ready};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use pushpace::policy::{Fail, Pushback, Reject, Shed};
use pushpace::pull::*;
use pushpace::{Buffer, ErrorKind};
use tokio::time::{Instant, sleep};

use crate::rigged::*;
use crate::support::*;

/// A broker that is close by, with a short lease.
fn nearby(messages: u32) -> Queue {
    backlog(messages).lease(secs(2)).round_trip(ms(2))
}

fn with_cumulative_acks(queue: &Queue, cumulative: bool) -> Queue {
    queue.clone().with_terms(queue.terms().cumulative_acks(cumulative))
}

fn count(queue: &Queue, verdict: Verdict) -> usize {
    given(queue, verdict).len()
}

#[tokio::test(start_paused = true)]
async fn the_window_hides_the_round_trip_and_follows_a_slowdown_without_duplicates() {
    let queue = nearby(4100);
    let source = Rigged::new(&queue.clone().round_trip(ms(20)), Rig::default());
    let consumer = Buffer::builder("b").workers(8).pull(source.clone()).unwrap();
    let (handled, monitor) = (Log::new(), consumer.monitor());
    let log = handled.clone();
    let handler = move |id| {
        log.push(id);
        sleep(if id < 4000 { ms(4) } else { ms(800) })
    };
    let stop = async {
        sleep(ms(1900)).await;
        assert!(monitor.snapshot().counts().handled() > 3500, "{}", monitor.snapshot());
        queue.drained().await;
    };
    let report = consumer.run_until(stop, handler).await.unwrap();
    assert_eq!((handled.len(), report.snapshot().source().unwrap().acked()), (4100, 4100));
    assert_eq!(source.rig.lock().closes, 1);
}

#[tokio::test(start_paused = true)]
async fn a_batch_that_may_linger_goes_back_too_while_all_workers_hang() {
    let queue = nearby(1000).round_trip(ms(20));
    let consumer = Buffer::builder("b").workers(2).pull(queue).unwrap();
    let consumer = consumer.batches(pushpace::Batch::fixed(4).linger(ms(5)));
    let monitor = consumer.monitor();
    let handler = |ids: Vec<u32>| sleep(if ids[0] < 500 { ms(2) } else { secs(3600) });
    let running = tokio::spawn(consumer.run(handler));
    sleep(secs(60)).await;
    let stats = monitor.snapshot().source().unwrap().clone();
    assert!(stats.handed_back() > 10 && stats.held() <= 8, "{stats}");
    running.abort();
}

#[tokio::test(start_paused = true)]
async fn intake_fits_a_lease_that_cannot_be_extended() {
    let queue = nearby(1000);
    let consumer = Buffer::builder("b")
        .workers(4)
        .pull(queue.clone().with_terms(TERMS.lease(secs(10)).extends_leases(false)))
        .unwrap();
    let report = consumer.run_until(queue.drained(), |_| sleep(secs(1))).await.unwrap();
    assert_eq!((report.counts().handled(), queue.deliveries()), (1000, 1000));
}

#[tokio::test(start_paused = true)]
async fn while_all_workers_hang_waiting_messages_go_back_and_running_ones_are_extended() {
    let queue = nearby(1000);
    let consumer = Buffer::builder("b").workers(2).pull(queue.clone().round_trip(ms(20))).unwrap();
    let monitor = consumer.monitor();
    let running = tokio::spawn(consumer.run(|id| sleep(if id < 500 { ms(2) } else { secs(3600) })));
    sleep(secs(60)).await;
    let stats = monitor.snapshot().source().unwrap().clone();
    assert!(stats.handed_back() > 10 && stats.extended() > 100, "{stats}");
    assert_eq!((stats.held(), stats.redelivered(), count(&queue, Verdict::Ack)), (2, 0, 500));
    running.abort();
}

#[tokio::test(start_paused = true)]
async fn failures_back_off_and_are_dead_lettered_as_chosen() {
    let queue = nearby(4);
    let retry = Retry::new().attempts(3).backoff(secs(1), secs(60));
    let consumer = Buffer::builder("b")
        .workers(4)
        .handler_timeout(ms(50))
        .pull(queue.clone())
        .unwrap()
        .retry(retry);
    let start = Instant::now();
    let handler = |id| async move {
        match id {
            0 => Err("bad"),
            1 => std::panic::resume_unwind(Box::new("boom")),
            2 => std::future::pending().await,
            _ => Ok(()),
        }
    };
    consumer.run_until(queue.drained(), handler).await.unwrap();
    assert_eq!(
        [Verdict::Ack, Verdict::Retry, Verdict::DeadLetter].map(|verdict| count(&queue, verdict)),
        [1, 0, 3]
    );
    assert_near(start.elapsed(), secs(3), 0.25);
}

#[tokio::test(start_paused = true)]
async fn a_shutdown_settles_what_finished_and_releases_the_rest() {
    let queue = nearby(100);
    let consumer = Buffer::builder("b").workers(4).pull(queue.clone()).unwrap().grace(secs(1));
    let report = consumer
        .run_until(sleep(ms(250)), |id| sleep(if id == 0 { Duration::MAX } else { ms(100) }))
        .await
        .unwrap();
    let stats = report.snapshot().source().unwrap();
    assert_eq!(stats.delivered(), stats.acked() + stats.handed_back());
    assert_eq!((stats.acked(), stats.held()), (report.counts().handled() - 1, 0));
    assert!(given(&queue, Verdict::HandBack).contains(&0));
}

#[tokio::test(start_paused = true)]
async fn an_outage_is_ridden_out_and_a_fatal_error_ends_the_consumer() {
    let queue = nearby(300);
    let (source, errors) = (Rigged::new(&queue, Rig::default()), Log::new());
    let log = errors.clone();
    let consumer = Buffer::builder("b")
        .pull(source.clone())
        .unwrap()
        .on_source_error(move |error| log.push(error.to_string()));
    let running = tokio::spawn(consumer.run(|_| sleep(ms(10))));
    sleep(secs(1)).await;
    queue.set_reachable(false);
    sleep(secs(20)).await;
    queue.set_reachable(true);
    queue.drained().await;
    assert!((2..40).contains(&errors.len()));
    source.rig.lock().is_deleted = true;
    let error = running.await.unwrap().unwrap_err();
    assert_eq!(
        (error.kind(), error.to_string().as_str()),
        (ErrorKind::Source, "buffer \"b\" closed: its source failed: no such queue")
    );
}

#[tokio::test(start_paused = true)]
async fn no_policy_sheds_by_redelivery() {
    for index in 0..POLICIES {
        let queue = nearby(600);
        let builder = Buffer::builder("b").workers(2).capacity(4).policy(policy(index));
        let consumer = builder.pull(queue.clone().round_trip(ms(20))).unwrap();
        let result = consumer
            .run_until(queue.drained(), |id| sleep(if id < 300 { ms(2) } else { ms(150) }))
            .await;
        assert!(result.is_ok() && queue.deliveries() == 600, "policy {index}: {result:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn discards_are_dead_lettered_or_acked_and_refusals_are_offered_again() {
    for (ack, verdict) in [(false, Verdict::DeadLetter), (true, Verdict::Ack)] {
        let queue = nearby(1);
        let seen = Log::new();
        let log = seen.clone();
        let builder = Buffer::builder("b").policy(Shed::new(secs(1))).deadline(|_| Duration::ZERO);
        let consumer = builder
            .on_discard(move |id, _| log.push(id))
            .pull(queue.clone())
            .unwrap()
            .ack_discarded(ack);
        consumer.run_until(queue.drained(), |_| async {}).await.unwrap();
        assert_eq!((seen.take(), count(&queue, verdict)), (vec![0], 1));
    }
    let queue = nearby(40);
    let builder =
        Buffer::builder("b").workers(4).policy(Reject::new()).weight(|_| 2).weight_capacity(3);
    let report = builder
        .pull(queue.clone())
        .unwrap()
        .run_until(queue.drained(), |_| sleep(ms(10)))
        .await
        .unwrap();
    assert_eq!((report.counts().handled(), queue.deliveries()), (40, 40));
}

#[tokio::test(start_paused = true)]
async fn keys_keep_their_order_and_flow_past_a_stuck_one() {
    let queue = nearby(200);
    let key = |id: &u32| if id.is_multiple_of(10) { 1 + id % 3 } else { 0 };
    let started = Log::new();
    let log = started.clone();
    let handler = move |id| {
        log.push(id);
        sleep(if id == 1 { secs(30) } else { ms(5) })
    };
    let stop = async {
        sleep(secs(20)).await;
        assert_eq!(count(&queue, Verdict::Ack), 20);
        queue.drained().await;
    };
    Buffer::builder("b")
        .workers(4)
        .key(key)
        .pull(queue.clone())
        .unwrap()
        .run_until(stop, handler)
        .await
        .unwrap();
    let started = started.take();
    assert!(
        started.len() == 200
            && (0..4).all(|lane| started.iter().filter(|id| key(id) == lane).is_sorted())
    );
}

/// Notes each start, and fails message 1 for as long as it has been started at most `failures` times.
fn failing(started: &Log<u32>, failures: u32) -> impl Fn(u32) -> Ready<Attempt> + use<> {
    let (log, tries) = (started.clone(), AtomicU32::new(0));
    move |id| {
        log.push(id);
        let fails = id == 1 && tries.fetch_add(1, Ordering::Relaxed) < failures;
        ready(if fails { Err("not yet") } else { Ok(()) })
    }
}

type Attempt = Result<(), &'static str>;

#[tokio::test(start_paused = true)]
async fn a_failed_message_holds_its_key_and_its_lease_until_it_succeeds_or_is_given_up() {
    for (failures, dead) in [(3, 0), (u32::MAX, 1)] {
        let queue = nearby(6);
        let consumer = Buffer::builder("b").key(|id| id % 2).pull(queue.clone()).unwrap();
        let started = Log::new();
        let running = consumer.retry(Retry::new().attempts(4));
        running.run_until(queue.drained(), failing(&started, failures)).await.unwrap();
        assert_eq!(started.take(), [0, 1, 2, 4, 1, 1, 1, 3, 5]);
        assert_eq!((count(&queue, Verdict::DeadLetter), count(&queue, Verdict::Retry)), (dead, 0));
        assert_eq!(queue.deliveries(), 6);
    }
}

#[tokio::test(start_paused = true)]
async fn a_shutdown_lets_nothing_overtake_a_failed_message() {
    for cumulative in [false, true] {
        let queue = nearby(6);
        let consumer =
            Buffer::builder("b").key(|id| id % 2).pull(with_cumulative_acks(&queue, cumulative));
        let started = Log::new();
        consumer.unwrap().run_until(sleep(ms(500)), failing(&started, u32::MAX)).await.unwrap();
        assert_eq!(started.take(), [0, 1, 2, 4]);
        let returned = [(1, Verdict::Retry), (3, Verdict::HandBack), (5, Verdict::HandBack)];
        let verdicts = queue.settlements().into_iter().map(|one| (*one.receipt(), one.verdict()));
        assert_eq!(verdicts.skip(3).collect::<Vec<_>>(), returned);
    }
}

#[tokio::test(start_paused = true)]
async fn under_cumulative_acks_a_shutdown_finishes_what_waits_behind_a_key_within_the_grace() {
    for (cumulative, grace, acked) in [(false, 60, 1), (true, 60, 20), (true, 5, 5)] {
        let queue = nearby(20);
        let consumer = Buffer::builder("b")
            .workers(2)
            .key(|_| 0)
            .pull(with_cumulative_acks(&queue, cumulative));
        let consumer = consumer.unwrap().grace(secs(grace));
        consumer.run_until(sleep(ms(500)), |_| sleep(secs(1))).await.unwrap();
        assert_eq!(
            [Verdict::Ack, Verdict::HandBack].map(|v| count(&queue, v)),
            [acked, 20 - acked]
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_slow_first_answer_is_not_taken_for_the_round_trip() {
    let queue = nearby(2000);
    let source = Rigged::new(&queue, Rig { joining: secs(3), ..Rig::default() });
    let consumer = Buffer::builder("b").workers(4).pull(source).unwrap();
    consumer.run_until(sleep(ms(3050)), |_| sleep(ms(20))).await.unwrap();
    assert!((8..30).contains(&queue.deliveries()));
}

#[tokio::test(start_paused = true)]
async fn closing_the_controller_also_finishes_what_is_held_under_cumulative_acks() {
    let queue = nearby(20);
    let builder = Buffer::builder("b").workers(2).key(|_| 0);
    let consumer = builder.pull(with_cumulative_acks(&queue, true)).unwrap();
    let controller = consumer.controller();
    let running = tokio::spawn(consumer.run(|_| sleep(secs(1))));
    sleep(ms(500)).await;
    controller.close();
    running.await.unwrap().unwrap();
    assert_eq!([Verdict::Ack, Verdict::HandBack].map(|v| count(&queue, v)), [20, 0]);
}

#[tokio::test(start_paused = true)]
async fn messages_that_a_shutdown_returns_go_back_to_the_broker_while_the_caller_keeps_them() {
    let queue = nearby(1000);
    let consumer = Buffer::builder("b").pull(queue.clone().round_trip(ms(20))).unwrap();
    let controller = consumer.controller();
    let running = tokio::spawn(consumer.run(|id| sleep(if id < 100 { ms(2) } else { secs(60) })));
    sleep(ms(700)).await;
    let (shutdown, start) = (controller.shutdown(ms(10)).await, Instant::now());
    running.await.unwrap().unwrap();
    assert!(start.elapsed() < ms(100) && !shutdown.unhandled().is_empty());
    let handed_back = |id| given(&queue, Verdict::HandBack).contains(&id);
    assert!(shutdown.unhandled().iter().all(|&id| handed_back(id)));
}

#[tokio::test(start_paused = true)]
async fn verdicts_that_are_lost_at_shutdown_are_an_error() {
    let queue = nearby(3);
    let consumer = Buffer::builder("b").workers(3).pull(queue.clone()).unwrap();
    let stop = async {
        sleep(ms(50)).await;
        queue.set_reachable(false);
    };
    let error = consumer.run_until(stop, |_| sleep(ms(100))).await.unwrap_err();
    assert!(error.to_string().ends_with("did not take 3 of the verdicts at shutdown"), "{error}");
}

#[tokio::test(start_paused = true)]
async fn retries_that_come_due_together_are_not_shed() {
    for (service, round_trip, target) in [(100, 2, 500), (4, 20, 20)] {
        let queue = nearby(200);
        let builder = Buffer::builder("b").workers(4).key(|id| *id).policy(Shed::new(ms(target)));
        let consumer = builder.pull(queue.clone().round_trip(ms(round_trip))).unwrap();
        let (recovery, failed) = (Instant::now() + ms(800), Log::new());
        let log = failed.clone();
        let handler = move |id| {
            let fails = id >= 20 && Instant::now() < recovery;
            fails.then(|| log.push(id));
            async move {
                sleep(ms(if fails { 0 } else { service })).await;
                if fails { Err("down") } else { Ok(()) }
            }
        };
        consumer.run_until(queue.drained(), handler).await.unwrap();
        let is_acked = |id| queue.acked().contains(&id);
        let failed = failed.take();
        assert!(
            failed.len() > 4 && failed.iter().copied().all(is_acked),
            "{failed:?} {:?}",
            queue.dead_letters()
        );
    }
}

#[tokio::test(start_paused = true)]
async fn extensions_on_a_slow_link_leave_the_verdicts_their_turn() {
    let queue = nearby(600);
    let consumer = Buffer::builder("b").workers(64).capacity(0);
    let consumer = consumer.pull(queue.clone().round_trip(ms(150))).unwrap();
    let handler = |id| sleep(ms(3000 + u64::from(id) * 379 % 1000));
    consumer.run_until(queue.drained(), handler).await.unwrap();
    assert_eq!(queue.deliveries(), 600);
}

#[tokio::test(start_paused = true)]
async fn a_pushback_under_a_timer_tick_is_right_on_average() {
    let queue = nearby(4000);
    let builder = Buffer::builder("b").workers(64).pushback(Pushback::fixed(ms(1) / 4));
    let start = Instant::now();
    builder.pull(queue.clone()).unwrap().run_until(queue.drained(), |_| async {}).await.unwrap();
    assert_near(start.elapsed(), secs(1), 0.05);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_message_is_settled_only_once_its_slot_is_free() {
    let queue = nearby(3);
    let (seen, at_broker) = (Log::new(), queue.clone());
    let log = seen.clone();
    let builder = Buffer::builder("b").capacity(0).policy(Fail::new()).on_failure(move |_| {
        // The driver has the time to send a verdict, if it has one.
        tokio::task::block_in_place(|| std::thread::sleep(ms(30)));
        log.push(at_broker.settlements().len());
    });
    let consumer = builder.pull(queue.clone().lease(secs(3600))).unwrap();
    let running = consumer.retry(Retry::never());
    running.run_until(queue.drained(), |_| async { Err::<(), _>("bad") }).await.unwrap();
    assert!(seen.take().into_iter().enumerate().all(|(id, settled)| settled <= id));
}
