//! Above 100,000 items a second, when only a sample is timed.

use std::time::Duration;

use pushpace::policy::Shed;
use pushpace::{Buffer, Receiver, Sender};
use tokio::time::{advance, sleep, timeout};

use crate::support::*;

/// Passes a million items a second. One in eight takes 8 µs, and the rest no time.
async fn flood(tx: &Sender<u32>, rx: &Receiver<u32>, items: u32) {
    for item in 1..=items {
        tx.try_send(item).unwrap();
        let guard = rx.try_recv().unwrap();
        if item % 8 == 0 {
            advance(Duration::from_micros(8)).await;
        }
        drop(guard);
    }
}

#[tokio::test(start_paused = true)]
async fn counts_stay_exact_and_the_sample_is_unbiased() {
    let (tx, rx) = Buffer::builder("b").build().unwrap();
    flood(&tx, &rx, 400_000).await;
    let snapshot = tx.monitor().snapshot();
    let service = snapshot.latencies().service_time();
    assert_eq!(snapshot.counts().handled(), 400_000);
    assert!(
        service.count() != 400_000 && service.count().abs_diff(400_000) < 12_000,
        "{service:?}"
    );
    assert_near(service.mean(), Duration::from_micros(1), 0.07);
}

#[tokio::test(start_paused = true)]
async fn a_sender_is_woken_when_a_flood_stops_short() {
    let (tx, rx) = Buffer::builder("b").capacity(64).build().unwrap();
    flood(&tx, &rx, 20_000).await;
    fill(&tx, 0..64);
    let mut waiting = std::pin::pin!(timeout(ms(12), tx.send(64)));
    assert!(futures::poll!(&mut waiting).is_pending());
    let (_running, start) = (rx.try_recv(), tokio::time::Instant::now());
    waiting.await.unwrap().unwrap();
    assert!(start.elapsed() < ms(12));
}

#[tokio::test(start_paused = true)]
async fn untimed_items_expire_too_but_not_early() {
    let (tx, rx, discards) = build(Buffer::builder("b").policy(Shed::new(ms(50))));
    flood(&tx, &rx, 20_000).await;
    // The clock moves, and the timer has not run yet.
    assert!(poll_once(&mut Box::pin(advance(secs(1)))).is_pending());
    fill(&tx, 0..100);
    sleep(ms(40)).await;
    assert_eq!(discards.len(), 0);
    sleep(ms(20)).await;
    assert_eq!(discards.len(), 100);
}

#[tokio::test(start_paused = true)]
async fn soon_after_a_flood_every_item_is_timed_again() {
    let (tx, rx) = Buffer::builder("b").build().unwrap();
    flood(&tx, &rx, 20_000).await;
    sleep(ms(50)).await;
    fill(&tx, [0]);
    let guard = rx.try_recv();
    sleep(ms(700)).await;
    drop(guard);
    assert_eq!(tx.monitor().snapshot().latencies().service_time().max(), Some(ms(700)));
}
