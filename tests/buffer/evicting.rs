//! An arrival evicts no more than it needs, and nothing in vain.

use pushpace::policy::{DropOldest, Reject};
use pushpace::{Buffer, DiscardReason};

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn a_lower_class_is_evicted_only_if_that_makes_room() {
    let builder = Buffer::builder("b").policy(Reject::new()).priority(|item: &(u8, usize)| item.0);
    let (tx, _rx, discards) = build(builder.weight(|item| item.1).weight_capacity(100));
    fill(&tx, [(1, 10), (0, 85)]);
    assert!(tx.try_send((0, 16)).is_err() && discards.len() == 0);
    fill(&tx, [(0, 15)]);
    assert_eq!(discards.take(), [((1, 10), DiscardReason::Evicted)]);
}

#[tokio::test(start_paused = true)]
async fn an_item_on_its_way_to_a_worker_is_not_evicted() {
    let builder = Buffer::builder("b").workers(2).capacity(2).policy(DropOldest::new());
    let (tx, rx, discards) = build(builder.key(|item: &u8| item / 10).key_capacity(2));
    let _consumer = rx.run(|_| async {});
    fill(&tx, [1, 11, 2, 3, 12]);
    assert_eq!(discards.take(), [(2, DiscardReason::Evicted)]);
}

#[tokio::test(start_paused = true)]
async fn a_cut_in_capacity_brings_no_mass_eviction() {
    let (tx, _rx, discards) = build(Buffer::builder("b").policy(DropOldest::new()).key(|_: &u8| 0));
    fill(&tx, 0..200);
    tx.controller().set_capacity(8).unwrap();
    fill(&tx, [200]);
    assert_eq!(discards.take(), [(1, DiscardReason::Evicted)]);
}

#[tokio::test(start_paused = true)]
async fn an_item_that_waits_for_its_key_gives_up_its_weight() {
    let builder = Buffer::builder("b").policy(DropOldest::new()).key(|item: &(u8, usize)| item.0);
    let (tx, rx, discards) = build(builder.weight(|item| item.1).weight_capacity(100));
    fill(&tx, [(1, 10), (1, 50)]);
    let _running = rx.try_recv();
    fill(&tx, [(2, 60)]);
    assert_eq!(discards.take(), [((1, 50), DiscardReason::Evicted)]);
}

#[tokio::test(start_paused = true)]
async fn tenants_give_up_weight_only_down_to_the_arrivals_share() {
    let builder = Buffer::builder("b").policy(Reject::new()).tenant(|item: &(char, usize)| item.0);
    let (tx, _rx, discards) = build(builder.weight(|item| item.1).weight_capacity(100));
    fill(&tx, [('c', 10), ('a', 30), ('b', 30), ('a', 11), ('b', 12), ('a', 7)]);
    assert!(tx.try_send(('d', 31)).is_err() && discards.len() == 0);
    fill(&tx, [('d', 30)]);
    let mut evicted: Vec<_> = discards.take().into_iter().map(|(item, _)| item).collect();
    evicted.sort();
    assert_eq!(evicted, [('a', 7), ('a', 11), ('b', 12)]);
}
