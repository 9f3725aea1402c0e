//! Whose turn it is, and who is woken.

use super::*;

#[test]
fn a_claim_holds_a_place_for_five_milliseconds() {
    let mut engine = blocking(sized(1, 1));
    engine.fill([0]);
    let (idle, next) = (engine.sender(1), engine.sender(2));
    assert_eq!(engine.firm_deadline(), NEVER);
    engine.serve(1);
    assert_eq!((engine.woken(), engine.next_deadline()), (vec![1], 5 * MS));
    let next = engine.retried(2, next).unwrap();
    engine.on_timer(5 * MS);
    assert_eq!((engine.woken(), engine.firm_deadline()), (vec![2], NEVER));
    assert!(engine.retried(1, idle).is_some());
    assert_eq!(engine.retried(2, next), None);
}

#[test]
fn the_claim_of_a_thread_needs_no_timer() {
    let mut engine = blocking(sized(1, 1));
    engine.fill([0]);
    let future = engine.sender(1);
    engine.line_up(2, Tags::NONE, Waiter::Dedicated);
    engine.line_up(3, Tags::NONE, Waiter::Dedicated);
    engine.serve(1);
    engine.retried(1, future);
    engine.serve(1);
    engine.set_has_timer(false);
    assert_eq!((engine.woken(), engine.firm_deadline()), (vec![1, 2], NEVER));
}

#[test]
fn without_a_timer_a_future_holds_up_nobody() {
    let mut engine = blocking(sized(1, 1));
    let _receivers = [engine.receiver(1), engine.receiver(2), engine.receiver(3)];
    engine.fill([0]);
    assert_eq!(engine.woken(), [1]);
    engine.set_has_timer(false);
    assert_eq!(engine.woken(), [2, 3]);
}

#[test]
fn at_most_two_receivers_are_woken_at_once() {
    let mut engine = blocking(sized(8, 8));
    let mut tickets = [1, 2, 3, 4].map(|name| engine.receiver(name));
    engine.fill(0..4);
    assert_eq!(engine.woken(), [1, 2]);
    engine.take(&mut tickets[0]);
    assert_eq!(engine.woken(), [3]);
}

#[test]
fn every_sender_that_fits_is_woken() {
    let mut engine = blocking(sized(1, 0));
    let _tickets = [1, 2, 3, 4].map(|item| engine.sender(item));
    engine.reconfigure(|settings| settings.capacity = 3).unwrap();
    assert_eq!(engine.woken(), [1, 2, 3]);
}

#[test]
fn only_the_first_in_line_may_go_before_it_is_woken() {
    let mut engine = under(PACED, sized(1, 8));
    engine.fill([0]);
    let (first, second) = (engine.sender(1), engine.sender(2));
    engine.advance(10 * MS);
    assert!(engine.retried(2, second).is_some());
    assert_eq!(engine.retried(1, first), None);
}

#[test]
fn a_reservation_waits_for_its_turn_or_for_the_close() {
    let mut engine = blocking(sized(1, 0));
    let Reserve::Wait(waiter_id) = engine.reserve(Some(Waiter::Future)) else { panic!() };
    let Reserve::Wait(waiter_id) = engine.retry_reservation(waiter_id) else { panic!() };
    engine.close();
    let Reserve::Refused(refused) = engine.retry_reservation(waiter_id) else { panic!() };
    assert_eq!(refused.refusal, Refusal::Closed);
}

#[test]
fn a_place_does_not_let_an_item_past_its_keys_capacity() {
    let mut engine = blocking(keyed(1, 8, 0));
    engine.fill_with(key(1), [1]);
    let Reserve::Granted(place) = engine.reserve(None) else { panic!() };
    assert!(matches!(engine.redeem(place, 2, key(1)), Offer::Refused(2, _)));
}

#[test]
fn the_last_place_may_be_a_reserved_one() {
    let mut engine = blocking(keyed(4, 1, 8));
    engine.add_pool();
    engine.fill_with(key(1), [1]);
    let Reserve::Granted(place) = engine.reserve(None) else { panic!() };
    engine.line_up(2, key(1), Waiter::Future);
    engine.fill_with(key(2), [3]);
    assert_eq!(engine.woken(), []);
    engine.release_place(place);
    assert_eq!(engine.woken(), [2]);
}

#[test]
fn the_senders_of_a_full_key_keep_their_order_and_let_other_keys_pass() {
    let mut engine = blocking(keyed(1, 8, 1));
    engine.fill_with(key(1), [1, 2]);
    let first = engine.line_up(3, key(1), Waiter::Future);
    engine.line_up(4, key(1), Waiter::Future);
    engine.fill_with(key(2), [9]);
    engine.serve(1);
    assert_eq!((engine.woken(), engine.firm_deadline()), (vec![3], 5 * MS));
    assert!(!engine.admits(5, key(1)));
    engine.retried(3, first);
    engine.serve(1);
    assert_eq!(engine.woken(), [4]);
}

#[test]
fn the_senders_of_several_keys_are_recalled_in_their_turn() {
    let mut engine = blocking(keyed(1, 64, 0));
    (0..20).for_each(|item| engine.fill_with(key(item.into()), [item]));
    (0..20).for_each(|item| _ = engine.line_up(item, key(item.into()), Waiter::Future));
    engine.close();
    assert_eq!(engine.woken(), Vec::from_iter(0..20));
}

#[test]
fn a_waker_that_is_replaced_or_not_needed_is_dropped_outside_the_lock() {
    let mut engine = blocking(sized(1, 1));
    let mut waiter_id = engine.receiver(1);
    engine.park_receiver(&mut waiter_id, Waiter::Future, 2);
    engine.stop_receiving(&mut waiter_id);
    assert_eq!(engine.take_effects().wakers.to_drop[..], [1, 2]);
}

#[test]
fn free_workers_are_room_only_while_their_pool_lasts() {
    let mut engine = blocking(sized(2, 0));
    engine.add_pool();
    engine.fill([1]);
    assert_eq!((engine.view().counts().running(), engine.view().oldest_wait()), (1, None));
    engine.remove_pool();
    assert!(!engine.admits(2, Tags::NONE));
}
