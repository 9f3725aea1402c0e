//! The order of service, and who loses a place.

use pushpace::policy::{DropOldest, Reject};
use pushpace::{Buffer, DiscardReason, Discipline};
use tokio::time::sleep;

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn lifo_takes_the_newest_and_adaptive_lifo_only_when_behind() {
    let (tx, rx) = Buffer::builder("b").discipline(Discipline::Lifo).build().unwrap();
    fill(&tx, 0..3);
    assert_eq!(drain(&rx), [2, 1, 0]);

    let (tx, rx) =
        Buffer::builder("b").discipline(Discipline::AdaptiveLifo(ms(50))).build().unwrap();
    fill(&tx, 0..4);
    sleep(ms(50)).await;
    assert_eq!(*rx.try_recv().unwrap(), 0);
    sleep(ms(1)).await;
    assert_eq!(drain(&rx), [3, 2, 1]);
}

#[tokio::test(start_paused = true)]
async fn the_highest_class_starts_first_and_the_lowest_is_shed_first() {
    let builder =
        Buffer::builder("b").capacity(4).policy(Reject::new()).priority(|item: &u8| item / 10);
    let (tx, rx, discards) = build(builder);
    fill(&tx, [20, 10, 21, 11, 0]);
    assert!(tx.try_send(22).is_err());
    assert_eq!(
        (drain(&rx), discards.take()),
        (vec![0, 10, 11, 20], vec![(21, DiscardReason::Evicted)])
    );
}

#[tokio::test(start_paused = true)]
async fn a_low_class_cannot_evict_a_higher_one() {
    let (tx, rx, discards) = build(
        Buffer::builder("b").capacity(2).policy(DropOldest::new()).priority(|item: &u8| item / 10),
    );
    fill(&tx, [0, 1, 10, 2]);
    assert_eq!(
        (drain(&rx), discards.take()),
        (vec![1, 2], vec![(10, DiscardReason::Full), (0, DiscardReason::Evicted)])
    );
}

#[tokio::test(start_paused = true)]
async fn ageing_lifts_a_class_for_each_step_waited() {
    let (tx, rx) = Buffer::builder("b")
        .priority(|item: &u8| item / 10)
        .priority_ageing(ms(100))
        .build()
        .unwrap();
    fill(&tx, [20]);
    sleep(ms(150)).await;
    fill(&tx, [10, 0]);
    assert_eq!(drain(&rx), [0, 20, 10]);
}

#[tokio::test(start_paused = true)]
async fn tenants_take_weighted_turns_and_the_surplus_share_one() {
    let tenants = || Buffer::builder("b").tenant(|item: &char| *item);
    let (tx, rx) =
        tenants().tenant_weight(|item| if *item == 'a' { 2 } else { 1 }).build().unwrap();
    fill(&tx, "aaaaabbbc".chars());
    assert_eq!(String::from_iter(drain(&rx)), "abcabaaba");

    let (tx, rx) = tenants().max_tenants(1).build().unwrap();
    fill(&tx, "aaabcd".chars());
    assert_eq!(String::from_iter(drain(&rx)), "abcada");
}

#[tokio::test(start_paused = true)]
async fn the_tenant_with_the_most_waiting_loses_its_places() {
    let (tx, rx) = Buffer::builder("b")
        .capacity(4)
        .policy(Reject::new())
        .tenant(|item: &char| *item)
        .build()
        .unwrap();
    fill(&tx, "aaaabb".chars());
    assert!(tx.try_send('a').is_err() && tx.try_send('b').is_err());
    assert_eq!(String::from_iter(drain(&rx)), "abab");
}

#[tokio::test(start_paused = true)]
async fn a_stuck_key_cannot_fill_the_buffer_and_order_holds_per_key() {
    let (tx, rx) = Buffer::builder("b")
        .workers(4)
        .capacity(40)
        .parked_capacity(200)
        .key(|item: &(u32, u32)| item.0)
        .build()
        .unwrap();
    let handled = Log::new();
    let log = handled.clone();
    let consumer = tokio::spawn(rx.run(move |item| {
        let log = log.clone();
        async move {
            sleep(if item == (0, 0) { secs(60) } else { ms(u64::from(item.1 * 7 % 5)) }).await;
            log.push(item);
        }
    }));
    for (key, count) in [(0, 900), (1, 50), (2, 50)] {
        let tx = tx.clone();
        tokio::spawn(async move {
            tx.send_stream(futures::stream::iter((0..count).map(|index| (key, index)))).await
        });
    }
    sleep(secs(30)).await;
    assert_eq!((handled.len(), tx.monitor().waiting()), (100, 200));
    drop(tx);
    assert_eq!(consumer.await.unwrap().unwrap().counts().handled(), 1000);
    let handled = handled.take();
    assert!((0..3).all(|key| handled.iter().filter(|item| item.0 == key).is_sorted()));
}

#[tokio::test(start_paused = true)]
async fn a_full_key_drops_its_own_oldest() {
    let builder =
        Buffer::builder("b").policy(DropOldest::new()).key(|item: &u8| item / 10).key_capacity(1);
    let (tx, rx, discards) = build(builder);
    fill(&tx, [0, 10, 11, 12]);
    assert_eq!(
        (drain(&rx), discards.take()),
        (vec![0, 10, 12], vec![(11, DiscardReason::Evicted)])
    );
}
