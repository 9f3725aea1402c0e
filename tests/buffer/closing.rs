//! Closing, draining and shutting down.

use std::sync::Arc;
use std::time::Duration;

use futures::stream;
use pushpace::policy::{DelayInputRate, Pushback};
use pushpace::{Buffer, Outcome, Refusal};
use tokio::time::{Instant, sleep};

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn a_permit_gives_the_item_back_once_the_receiver_is_gone() {
    let (tx, rx) = Buffer::builder("b").build().unwrap();
    let permit = tx.reserve().await.unwrap();
    drop(rx);
    let error = permit.send("mine").unwrap_err();
    assert_eq!((error.reason(), *error.item()), (Refusal::Closed, "mine"));
}

#[tokio::test(start_paused = true)]
async fn senders_waiting_for_room_or_a_delay_get_their_items_back_at_once() {
    for (paced, ending) in
        [false, true].into_iter().flat_map(|paced| [(paced, 0), (paced, 1), (paced, 2)])
    {
        let builder = Buffer::builder("b");
        let (tx, rx) =
            if paced { builder.policy(DelayInputRate::new()) } else { builder.capacity(1) }
                .build()
                .unwrap();
        fill(&tx, [0]);
        let guard = rx.recv().await;
        sleep(secs(60)).await;
        drop(guard);
        fill(&tx, [0]);
        let senders = [1, 2, 3].map(|item| {
            let tx = tx.clone();
            tokio::spawn(async move { tx.send(item).await.unwrap_err() })
        });
        sleep(ms(1)).await;
        let start = Instant::now();
        match ending {
            0 => tx.controller().close(),
            1 => drop(rx),
            _ => assert!(
                tokio::spawn(async move { std::panic::resume_unwind(Box::new(rx.monitor())) })
                    .await
                    .is_err()
            ),
        }
        for (item, sender) in (1..).zip(senders) {
            let error = sender.await.unwrap();
            assert_eq!((error.reason(), error.into_inner()), (Refusal::Closed, item));
        }
        assert_eq!(start.elapsed(), Duration::ZERO);
    }
}

#[tokio::test(start_paused = true)]
async fn closing_a_full_buffer_takes_no_slot_and_evicts_nothing() {
    for index in 0..POLICIES {
        let (tx, rx, discards) =
            build(Buffer::builder("b").workers(4).capacity(3).policy(policy(index)));
        fill(&tx, 0..3);
        tx.controller().close();
        assert!(tx.try_send(3).unwrap_err().is_closed());
        assert_eq!((drain(&rx), discards.len()), (vec![0, 1, 2], 0));
        assert!(rx.finished().await.is_ok());
    }
}

#[tokio::test(start_paused = true)]
async fn a_shutdown_returns_by_its_deadline_and_accounts_for_all() {
    let (tx, rx) = Buffer::builder("b").workers(4).capacity(20).build().unwrap();
    let consumer = serve(rx);
    fill(&tx, [Duration::MAX].into_iter().chain([ms(400); 23]));
    let waiting = [(); 2].map(|()| {
        let tx = tx.clone();
        tokio::spawn(async move { tx.send(ms(1)).await.is_err() })
    });
    sleep(ms(1)).await;
    let start = Instant::now();
    let shutdown = tx.controller().shutdown(secs(1)).await;
    assert_eq!(start.elapsed(), secs(1));
    let counts = shutdown.report().counts();
    let handled = [Outcome::Ok, Outcome::Abandoned].map(|outcome| counts.handled_with(outcome));
    assert_eq!((counts.offered(), handled, counts.returned()), (26, [6, 4], 2));
    assert_eq!((counts.handed_back(), shutdown.unhandled().len()), (14, 14));
    assert_eq!(consumer.await.unwrap().unwrap().counts(), counts);
    for sender in waiting {
        assert!(sender.await.unwrap());
    }
}

#[tokio::test(start_paused = true)]
async fn a_shutdown_ends_early_when_the_buffer_drains() {
    let (tx, rx) = Buffer::builder("b").build().unwrap();
    serve(rx);
    fill(&tx, [ms(10); 3]);
    let shutdown = tx.controller().shutdown(Duration::MAX).await;
    assert_eq!((shutdown.report().elapsed(), shutdown.into_unhandled()), (ms(30), vec![]));
}

#[tokio::test(start_paused = true)]
async fn closing_ends_a_silent_stream_and_a_pushback() {
    let (tx, _rx) = Buffer::builder("b").pushback(Pushback::fixed(Duration::MAX)).build().unwrap();
    let close = async {
        sleep(ms(5)).await;
        tx.controller().close();
    };
    let (silent, pausing, ()) =
        tokio::join!(tx.send_stream(stream::pending()), tx.send_stream(stream::repeat(1)), close);
    assert!(silent.is_ok() && pausing.is_ok());
    assert_eq!(tx.monitor().snapshot().counts().offered(), 1);
}

#[tokio::test(start_paused = true)]
async fn nothing_outlives_an_ended_buffer() {
    let state = Arc::new(());
    let held = state.clone();
    let handler = move |_| sleep(ms(Arc::strong_count(&held) as u64));
    Buffer::builder("b").workers(16).consume(stream::iter(0..100), handler).await.unwrap();
    assert_eq!(Arc::strong_count(&state), 1);
    sleep(ms(1)).await;
    assert_eq!(tokio::runtime::Handle::current().metrics().num_alive_tasks(), 0);
}

#[tokio::test(start_paused = true)]
async fn spare_workers_leave_an_idle_buffer() {
    let (tx, rx) = Buffer::builder("b").workers(200).build().unwrap();
    serve(rx);
    fill(&tx, [ms(10); 200]);
    sleep(secs(120)).await;
    assert_eq!(tokio::runtime::Handle::current().metrics().num_alive_tasks(), 3);
    fill(&tx, [ms(10); 200]);
    sleep(ms(11)).await;
    assert_eq!(tx.monitor().snapshot().counts().handled(), 400);
}

#[tokio::test(start_paused = true)]
async fn a_shutdown_drops_the_handlers_of_a_consumer_that_nobody_polls() {
    let (tx, rx) = Buffer::builder("b").build().unwrap();
    let mut consumer = Box::pin(rx.run(|held: Arc<()>| async move {
        sleep(secs(1000)).await;
        drop(held);
    }));
    let held = Arc::new(());
    fill(&tx, [held.clone()]);
    assert!(poll_once(&mut consumer).is_pending());
    assert!(tx.controller().shutdown(ms(10)).await.unhandled().is_empty());
    sleep(ms(1)).await;
    assert_eq!(Arc::strong_count(&held), 1);
}
