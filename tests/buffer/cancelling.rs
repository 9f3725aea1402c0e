//! Futures that are dropped, or kept and not polled.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use futures::future::poll_fn;
use futures::{FutureExt, stream};
use pushpace::{Buffer, DiscardReason, Outcome, Refusal};
use tokio::time::{Instant, sleep, timeout};

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn handlers_go_on_while_the_consumer_is_not_polled() {
    let mut consuming =
        pin!(Buffer::builder("b").workers(4).consume(stream::iter(0..4), |_| sleep(ms(10))));
    assert!(poll_once(&mut consuming).is_pending());
    sleep(secs(5)).await;
    assert_eq!(consuming.await.unwrap().latencies().service_time().max(), Some(ms(10)));
}

#[tokio::test(start_paused = true)]
async fn an_unpolled_send_blocks_no_other() {
    let (tx, rx) = Buffer::builder("b").capacity(1).build().unwrap();
    fill(&tx, ["first"]);
    let (mut forgotten, mut live) = (tx.send("forgotten"), tx.send("live"));
    assert!(poll_once(&mut forgotten).is_pending() && poll_once(&mut live).is_pending());
    assert_eq!(drain(&rx), ["first"]);
    timeout(ms(6), live).await.unwrap().unwrap();
    assert_eq!(drain(&rx), ["live"]);
    forgotten.await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_send_that_is_polled_late_is_passed_only_by_other_keys() {
    let (tx, rx) = Buffer::builder("b").capacity(1).key(|n| n / 10).build().unwrap();
    fill(&tx, [0]);
    let [mut late, mut next, mut other] = [10, 11, 20].map(|item| tx.send(item));
    assert!([&mut late, &mut next, &mut other].into_iter().all(|it| poll_once(it).is_pending()));
    assert_eq!(drain(&rx), [0]);
    sleep(ms(20)).await;
    assert!(poll_once(&mut next).is_pending() && poll_once(&mut other).is_ready());
    for (send, before) in [(late, 20), (next, 10)] {
        assert_eq!(drain(&rx), [before]);
        timeout(ms(20), send).await.unwrap().unwrap();
    }
    assert_eq!(drain(&rx), [11]);
}

#[tokio::test(start_paused = true)]
async fn an_unpolled_recv_blocks_no_other() {
    let (tx, rx) = Buffer::builder("b").build().unwrap();
    let (mut forgotten, mut live) = (rx.recv(), rx.recv());
    assert!(poll_once(&mut forgotten).is_pending() && poll_once(&mut live).is_pending());
    fill(&tx, [7]);
    assert_eq!(*timeout(ms(6), live).await.unwrap().unwrap(), 7);
}

#[test]
fn an_unpolled_send_blocks_no_other_without_a_runtime() {
    let (tx, rx) = Buffer::builder("b").capacity(1).build().unwrap();
    fill(&tx, [0]);
    let (mut forgotten, mut live) = (tx.send(1), tx.send(2));
    assert!(poll_once(&mut forgotten).is_pending() && poll_once(&mut live).is_pending());
    drain(&rx);
    assert!(poll_once(&mut live).is_ready());
}

#[tokio::test(start_paused = true)]
async fn a_dropped_send_gives_its_item_to_the_hook_and_its_turn_to_the_next() {
    let (tx, rx, discards) = build(Buffer::builder("b").capacity(1));
    fill(&tx, [0]);
    let (mut first, mut second) = (tx.send(1), tx.send(2));
    assert!(poll_once(&mut first).is_pending() && poll_once(&mut second).is_pending());
    drain(&rx);
    drop((first, tx.send(3)));
    assert!(poll_once(&mut second).is_ready());
    assert_eq!(discards.take(), [(1, DiscardReason::Cancelled), (3, DiscardReason::Cancelled)]);
}

#[tokio::test(start_paused = true)]
async fn a_hundred_senders_cancelled_at_every_await_leak_no_slot_and_never_spin() {
    let (tx, rx, discards) = build(Buffer::builder("b").workers(3).capacity(2));
    let consumer = tokio::spawn(rx.run(|item: u64| async move {
        sleep(ms(item % 7)).await;
        if item.is_multiple_of(13) {
            std::panic::resume_unwind(Box::new("unlucky"));
        }
    }));
    let polls = Arc::new(AtomicUsize::new(0));
    for sender in 0..100 {
        let (tx, polls) = (tx.clone(), polls.clone());
        tokio::spawn(async move {
            for item in sender * 20..(sender + 1) * 20 {
                let mut send = tx.send(item);
                let counted = poll_fn(|cx| {
                    polls.fetch_add(1, Ordering::Relaxed);
                    send.poll_unpin(cx)
                });
                timeout(ms(item * 7 % 150), counted).await.ok();
            }
        });
    }
    drop(tx);
    let lost = consumer.await.unwrap().unwrap_err();
    let counts = lost.report().unwrap().counts().clone();
    assert_eq!(counts.handled() + discards.len() as u64, 2000);
    assert!(counts.handled_with(Outcome::Panicked) > 10 && discards.len() > 100);
    assert!(polls.load(Ordering::Relaxed) < 3 * 2000);
}

#[tokio::test(start_paused = true)]
async fn both_ends_race_timeouts_and_lose_nothing() {
    let (tx, rx) = Buffer::builder("b").capacity(0).build().unwrap();
    let producer = tokio::spawn(async move {
        for mut item in 0..200 {
            if item % 2 == 0 {
                while let Err(error) = tx.send_timeout(item, ms(2)).await {
                    assert_eq!(error.reason(), Refusal::TimedOut);
                    item = error.into_inner();
                }
                continue;
            }
            let permit = loop {
                if let Ok(permit) = timeout(ms(3), tx.reserve()).await {
                    break permit.unwrap();
                }
            };
            permit.send(item).unwrap();
        }
    });
    let mut received = Vec::new();
    for round in 0.. {
        match timeout(ms(round % 3), rx.recv()).await {
            Ok(Some(item)) => received.push(item.into_inner()),
            Ok(None) => break,
            Err(_) => {}
        }
        sleep(ms(round % 5)).await;
    }
    producer.await.unwrap();
    assert!(received.into_iter().eq(0..200));
}

#[tokio::test(start_paused = true)]
async fn a_timed_send_returns_its_item_on_time() {
    let (tx, _rx) = Buffer::builder("b").capacity(0).build().unwrap();
    let start = Instant::now();
    assert_eq!(tx.send_timeout("mine", ms(40)).await.unwrap_err().into_inner(), "mine");
    assert_eq!(start.elapsed(), ms(40));
}

#[tokio::test(start_paused = true)]
async fn a_permit_holds_its_place_until_it_is_dropped() {
    let (tx, _rx) = Buffer::builder("b").capacity(1).build().unwrap();
    let permit = tx.reserve().await.unwrap();
    assert_eq!(tx.try_reserve().unwrap_err().reason(), Refusal::Full);
    let mut send = tx.send(1);
    assert!(poll_once(&mut send).is_pending());
    drop(permit);
    assert!(send.await.unwrap().is_admitted());
}

#[tokio::test(start_paused = true)]
async fn dropping_the_consumer_accounts_for_everything() {
    let (tx, rx, discards) = build(Buffer::builder("b").workers(2));
    fill(&tx, [secs(9); 5]);
    assert!(timeout(secs(1), rx.run(sleep)).await.is_err());
    sleep(ms(1)).await;
    assert_eq!(discards.take(), [(secs(9), DiscardReason::Closed); 3]);
    assert_eq!(tx.monitor().snapshot().counts().handled_with(Outcome::Abandoned), 2);
}
