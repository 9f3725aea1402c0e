//! The window under pauses, outages, rate limits and batches.

use std::time::Duration;

use pushpace::policy::Shed;
use pushpace::{Batch, Buffer, HandlerError, RateLimit};
use tokio::time::{Instant, sleep};

use crate::rigged::*;
use crate::support::*;

/// A call of 10 ms, which fails if `is_down`.
async fn call(is_down: bool) -> Result<(), HandlerError> {
    sleep(ms(10)).await;
    if is_down { Err(HandlerError::unavailable("no answer")) } else { Ok(()) }
}

#[tokio::test(start_paused = true)]
async fn while_the_gate_is_shut_little_is_fetched_nothing_is_handed_back_and_no_lease_lapses() {
    for (is_pause, is_keyed, index) in [(true, false, 0), (false, false, 7), (false, true, 8)] {
        let (queue, start) = (backlog(4000).lease(secs(5)), Instant::now());
        let mut builder = Buffer::builder("b").workers(8).policy(policy(index));
        if is_keyed {
            builder = builder.key(|id| id % 50);
        }
        let consumer = builder.pull(queue.clone()).unwrap();
        let controller = consumer.controller();
        let is_down = move || !is_pause && (secs(1)..secs(100)).contains(&start.elapsed());
        let running = tokio::spawn(consumer.run_until(queue.drained(), move |_| call(is_down())));
        sleep(secs(1)).await;
        is_pause.then(|| controller.pause());
        sleep(ms(200)).await;
        let before = (queue.deliveries(), queue.settlements().len());
        sleep(secs(98)).await;
        // Some probes take a message that has not been tried, and with keys that may be far behind.
        let fetched = queue.deliveries() - before.0;
        assert!(is_keyed || fetched <= if is_pause { 0 } else { 30 }, "{fetched}");
        assert_eq!(queue.settlements().len(), before.1);
        controller.resume();
        running.await.unwrap().unwrap();
        assert_eq!((queue.deliveries(), queue.acked().len()), (4000, 4000));
    }
}

#[tokio::test(start_paused = true)]
async fn a_tenant_that_is_down_does_not_stop_the_fetching_for_the_others() {
    // Eight workers at 10 ms could do 800 a second, and the outage leaves them to three tenants.
    let (queue, start) = (backlog(60_000), Instant::now());
    let consumer = Buffer::builder("b").workers(8).tenant(|id| id % 4).pull(queue.clone()).unwrap();
    let handler = move |id: u32| call(id.is_multiple_of(4) && start.elapsed() < secs(50));
    let monitor = consumer.monitor();
    let running = tokio::spawn(consumer.run_until(queue.drained(), handler));
    sleep(secs(50)).await;
    assert!(queue.acked().len() >= 50 * 800 * 95 / 100, "{}", monitor.snapshot());
    running.await.unwrap().unwrap();
    assert_eq!(queue.acked().len(), 60_000);
    assert!(queue.deliveries() < 60_000 + 15_000 * 3, "{}", queue.deliveries());
}

#[tokio::test(start_paused = true)]
async fn under_a_rate_limit_it_holds_little_and_reaches_the_rate() {
    for (rate, sheds) in [(0.5, false), (0.5, true), (50.0, true), (2000.0, false)] {
        let messages = (rate * 400.0_f64).min(6000.0) as u32;
        let (queue, start) = (backlog(messages), Instant::now());
        let source = Rigged::new(&queue, Rig::default());
        let mut builder = Buffer::builder("b").workers(64).rate_limit(RateLimit::per_second(rate));
        if sheds {
            builder = builder.policy(Shed::new(ms(250)));
        }
        let consumer = builder.pull(source.clone()).unwrap();
        consumer.run_until(queue.drained(), |_| sleep(ms(10))).await.unwrap();
        assert_eq!((queue.acked().len(), queue.deliveries()), (messages as usize, messages.into()));
        assert_near(start.elapsed(), Duration::from_secs_f64(f64::from(messages) / rate), 0.04);
        let most_held = source.rig.lock().most_held;
        assert!(most_held as f64 <= 5.0 + rate / 2.0, "{most_held} held at {rate} a second");
    }
}

#[tokio::test(start_paused = true)]
async fn the_window_fills_every_workers_batch() {
    for keys in [None, Some(1000)] {
        let (queue, start) = (backlog(40_000), Instant::now());
        let mut builder = Buffer::builder("b").workers(4);
        if let Some(keys) = keys {
            builder = builder.key(move |id| id % keys);
        }
        let consumer = builder.pull(queue.clone()).unwrap().batches(Batch::fixed(200));
        consumer.run_until(queue.drained(), |_| sleep(ms(100))).await.unwrap();
        assert_near(start.elapsed(), secs(5), 0.1);
    }
}

#[tokio::test(start_paused = true)]
async fn no_policy_loses_a_message_that_waits_for_a_batch_or_has_no_place_to_wait() {
    for index in 0..POLICIES {
        let queue = backlog(300);
        let builder = Buffer::builder("b").workers(2).key(|id| id % 3).policy(policy(index));
        let consumer = builder.pull(queue.clone()).unwrap().batches(Batch::fixed(8));
        consumer.run_until(queue.drained(), |_| sleep(ms(400))).await.unwrap();
        assert_eq!(queue.acked().len(), 300, "policy {index} with batches");

        let (queue, start) = (backlog(200).with_terms(TERMS.extends_leases(false)), Instant::now());
        let builder = Buffer::builder("b").workers(2).capacity(0).policy(policy(index));
        let consumer = builder.rate_limit(RateLimit::per_second(40.0)).pull(queue.clone()).unwrap();
        let handler = move |_| call((secs(4)..secs(9)).contains(&start.elapsed()));
        let stop = async {
            sleep(secs(4)).await;
            assert!(queue.acked().len() >= 140, "policy {index}: {}", queue.acked().len());
            queue.drained().await;
        };
        consumer.run_until(stop, handler).await.unwrap();
        assert_eq!(queue.acked().len(), 200, "policy {index} in an outage");
    }
}
