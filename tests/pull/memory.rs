//! `MemorySource` as a broker.

use pushpace::Buffer;
use pushpace::pull::*;
use tokio::time::{Instant, sleep};

use crate::support::*;

type Receipt = <MemorySource<char> as Source>::Receipt;

async fn fetch_one(queue: &MemorySource<char>) -> Delivery<char, Receipt> {
    loop {
        if let Some(delivery) = Fetch::once(queue, 1).await.unwrap().pop() {
            return delivery;
        }
    }
}

fn verdict_on(delivery: &Delivery<char, Receipt>, verdict: Verdict) -> Settlement<Receipt> {
    Settlement::new(*delivery.receipt(), verdict)
}

#[tokio::test(start_paused = true)]
async fn a_message_comes_again_when_its_extended_lease_ends() {
    let (queue, start) = (MemorySource::from_iter(['a']).lease(secs(10)), Instant::now());
    let first = fetch_one(&queue).await;
    sleep(secs(4)).await;
    queue.extend(&[*first.receipt()]).await.unwrap();
    let second = fetch_one(&queue).await;
    assert_eq!((start.elapsed(), second.attempt(), queue.deliveries()), (secs(14), 2, 2));
}

#[tokio::test(start_paused = true)]
async fn after_its_lease_a_delivery_can_be_acknowledged_but_not_released() {
    let queue = MemorySource::from_iter(['a']);
    let (stale, _current) = (fetch_one(&queue).await, fetch_one(&queue).await);
    queue.settle(&[verdict_on(&stale, Verdict::HandBack)]).await.unwrap();
    assert_eq!((queue.backlog().await, queue.settlements().len()), (Some(0), 0));
    sleep(secs(30)).await;
    assert_eq!(queue.backlog().await, Some(1));
    queue.settle(&[Verdict::Ack; 2].map(|ack| verdict_on(&stale, ack))).await.unwrap();
    assert_eq!((queue.acked(), queue.unsettled(), queue.backlog().await), (vec!['a'], 0, Some(0)));
}

#[tokio::test(start_paused = true)]
async fn a_retry_waits_for_its_delay_and_a_hand_back_goes_to_the_front() {
    let (queue, start) = (MemorySource::from_iter(['a', 'b', 'c']), Instant::now());
    let (a, b) = (fetch_one(&queue).await, fetch_one(&queue).await);
    let retry = verdict_on(&a, Verdict::Retry).with_delay(ms(2500));
    queue.settle(&[retry, verdict_on(&b, Verdict::HandBack)]).await.unwrap();
    for (message, at) in [('b', 0), ('c', 0), ('a', 2500)] {
        assert_eq!((*fetch_one(&queue).await.message(), start.elapsed()), (message, ms(at)));
    }
    let retry = &queue.settlements()[0];
    assert_eq!((*retry.receipt(), retry.verdict(), retry.delay()), ('a', Verdict::Retry, ms(2500)));
}

#[tokio::test(start_paused = true)]
async fn a_fetch_takes_the_round_trip_and_waits_for_a_publisher() {
    let (queue, start) = (MemorySource::from_iter(['a']).round_trip(ms(21)), Instant::now());
    assert_eq!((*fetch_one(&queue).await.message(), start.elapsed()), ('a', ms(21)));
    let (delivery, ()) = tokio::join!(fetch_one(&queue), async {
        sleep(ms(100)).await;
        queue.publish('b');
    });
    assert_eq!((*delivery.message(), start.elapsed()), ('b', ms(21 + 100 + 11)));
}

#[tokio::test(start_paused = true)]
async fn replicas_share_a_queue_through_an_outage_and_a_crash() {
    let queue = MemorySource::from_iter(0..300).round_trip(ms(20));
    let replicas = [(); 3].map(|()| {
        let consumer = Buffer::builder("b").workers(2).pull(queue.clone()).unwrap();
        tokio::spawn(consumer.run_until(queue.drained(), |_| sleep(ms(100))))
    });
    sleep(secs(1)).await;
    queue.set_reachable(false);
    let unsettled = queue.unsettled();
    let [crashed, survivors @ ..] = replicas;
    crashed.abort();
    sleep(secs(3)).await;
    assert_eq!(queue.unsettled(), unsettled);
    queue.set_reachable(true);
    for survivor in survivors {
        let report = survivor.await.unwrap().unwrap();
        assert!(report.counts().handled() > 100);
        assert!(report.snapshot().source().unwrap().source_errors() > 0);
    }
    let mut acked = queue.acked();
    acked.sort();
    assert_eq!(acked, Vec::from_iter(0..300));
    assert!(queue.deliveries() > 300);
}

fn with_limits(messages: &str, terms: Terms) -> MemorySource<char> {
    MemorySource::from_iter(messages.chars()).with_terms(terms)
}

#[tokio::test(start_paused = true)]
async fn a_message_is_lost_when_its_last_delivery_is_released_or_lapses() {
    let queue = with_limits("ab", Terms::new().lease(secs(10)).delivery_limit(2));
    for attempt in [1, 2] {
        let a = fetch_one(&queue).await;
        assert_eq!((*a.message(), a.attempt(), queue.lost()), ('a', attempt, vec![]));
        queue.settle(&[verdict_on(&a, Verdict::HandBack)]).await.unwrap();
    }
    let b = [fetch_one(&queue).await, fetch_one(&queue).await];
    assert_eq!(queue.position(b[1].receipt()).unwrap(), "memory@1");
    assert_eq!(queue.lost(), ['a']);
    sleep(secs(10)).await;
    assert_eq!((queue.backlog().await, queue.lost()), (Some(0), vec!['a', 'b']));
    queue.drained().await;
}

#[tokio::test(start_paused = true)]
async fn a_dead_letter_that_is_not_kept_is_lost() {
    for dead_letters in [DeadLetters::Discarded, DeadLetters::Nowhere] {
        let queue = with_limits("a", Terms::new().dead_letters(dead_letters));
        let a = fetch_one(&queue).await;
        queue.settle(&[verdict_on(&a, Verdict::DeadLetter)]).await.unwrap();
        assert_eq!((queue.lost(), queue.dead_letters(), queue.unsettled()), (vec!['a'], vec![], 0));
    }
}

#[tokio::test(start_paused = true)]
async fn no_new_message_comes_while_the_most_are_unsettled() {
    let queue = with_limits("abc", Terms::new().max_unsettled(2));
    let held = Fetch::once(&queue, 10).await.unwrap();
    assert_eq!(held.len(), 2);
    queue.settle(&[verdict_on(&held[0], Verdict::Retry).with_delay(secs(60))]).await.unwrap();
    assert!(Fetch::once(&queue, 10).await.unwrap().is_empty());
    queue.settle(&[verdict_on(&held[1], Verdict::Ack)]).await.unwrap();
    assert_eq!(*fetch_one(&queue).await.message(), 'c');
}

#[tokio::test(start_paused = true)]
async fn no_extension_keeps_a_message_past_the_longest_hold() {
    let queue = with_limits("a", Terms::new().lease(secs(10)).max_hold(secs(15)));
    let (start, first) = (Instant::now(), fetch_one(&queue).await);
    sleep(secs(9)).await;
    queue.extend(&[*first.receipt()]).await.unwrap();
    assert_eq!((fetch_one(&queue).await.attempt(), start.elapsed()), (2, secs(15)));
}

#[tokio::test(start_paused = true)]
async fn the_retention_deletes_held_and_waiting_messages_and_says_so() {
    let queue = with_limits("abc", Terms::new().retention(secs(60)));
    let (a, _b) = (fetch_one(&queue).await, fetch_one(&queue).await);
    queue.settle(&[verdict_on(&a, Verdict::Ack)]).await.unwrap();
    sleep(secs(30)).await;
    queue.publish('d');
    sleep(secs(30)).await;
    assert_eq!((*fetch_one(&queue).await.message(), queue.lost()), ('d', vec!['b', 'c']));
    assert!(matches!(queue.notices()[..], [Notice::Lost { reason: "retention", count: 2, .. }]));
    assert_eq!(queue.notices(), []);
}
