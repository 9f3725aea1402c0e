//! The path of untimed items.

use super::*;

fn flooded(settings: Settings) -> Core {
    let mut engine = blocking(settings);
    engine.pretend_flood(u32::MAX);
    engine
}

impl Core {
    fn finishes_untimed(&mut self, slot: SlotId) -> bool {
        let mut done = Some((slot, Ending::OK));
        self.finish_untimed(&mut done);
        done.is_none()
    }

    #[track_caller]
    fn pour(&mut self, items: impl IntoIterator<Item = u32>) {
        assert!(items.into_iter().all(|item| self.offer_untimed(item).is_ok()));
    }
}

#[test]
fn it_keeps_the_bounds_the_order_and_the_counts() {
    let mut engine = flooded(sized(2, 4));
    engine.pour(1..=4);
    assert_eq!(engine.offer_untimed(5), Err(5));
    let [(first, slot), (second, _)] = [(); 2].map(|()| engine.take_untimed(&mut None).unwrap());
    assert!(engine.take_untimed(&mut None).is_none());
    assert_eq!([first, second, engine.exchange_untimed().unwrap()], [1, 2, 3]);
    assert!(engine.finishes_untimed(slot));
    assert_eq!(
        engine.view().counts().to_string(),
        "4 offered: 2 handled, 0 returned, 0 discarded, 1 running, 1 waiting"
    );
    assert_eq!(engine.counts.admitted(), 4);
}

#[test]
fn a_timed_item_takes_the_general_path() {
    let mut engine = blocking(sized(2, 4));
    engine.pretend_flood(1);
    engine.fill([1, 2]);
    let (_, untimed) = engine.start();
    assert!(engine.take_untimed(&mut None).is_none());
    let (_, timed) = engine.start();
    assert!(!untimed.is_timed() && !engine.finishes_untimed(timed));
}

#[test]
fn a_close_a_watch_or_newest_first_shuts_it() {
    let watch = Watch { least_waiting: 0, most_waiting: 9, window: None };
    let changes: [&dyn Fn(&mut Core); 3] =
        [&Core::close, &|engine| _ = engine.watch(watch), &|engine| {
            let newest_first = Fixed(|cx| cx.set_newest_first(true));
            engine.policy = PolicyHost::new(Box::new(newest_first), &engine.settings);
            engine.configure().unwrap();
        }];
    for change in changes {
        let mut engine = flooded(sized(2, 4));
        engine.pour([1, 2]);
        let (_, slot) = engine.take_untimed(&mut None).unwrap();
        change(&mut engine);
        assert!(engine.offer_untimed(3).is_err() && engine.take_untimed(&mut None).is_none());
        assert!(!engine.finishes_untimed(slot));
    }
}

#[test]
fn it_wakes_receivers_and_arms_the_timer_for_their_claims() {
    let mut engine = flooded(sized(4, 4));
    let mut tickets = [1, 2, 3, 4].map(|name| engine.receiver(name));
    engine.pour(0..4);
    let effects = engine.take_effects();
    assert_eq!((&effects.wakers.to_wake[..], effects.rearm), (&[1, 2][..], true));
    engine.take_untimed(&mut tickets[0]).unwrap();
    assert_eq!(engine.woken(), [3]);
}

/// How many items leave a full queue of 40 before the first of three senders is woken.
fn departures_before_a_wake(engine: &mut Core) -> (usize, Vec<u32>) {
    engine.pour(0..40);
    let _tickets = [1, 2, 3].map(|item| engine.sender(item));
    engine.take_untimed(&mut None).unwrap();
    let mut departures = 1;
    while engine.effects.wakers.to_wake.is_empty() {
        engine.exchange_untimed().unwrap();
        departures += 1;
    }
    (departures, engine.effects.wakers.to_wake.to_vec())
}

#[test]
fn two_senders_are_woken_once_a_quarter_of_the_queue_has_gone() {
    let mut engine = flooded(sized(1, 40));
    assert_eq!(departures_before_a_wake(&mut engine), (10, vec![1, 2]));
    assert!(engine.take_effects().rearm);
    // A newcomer may pass the line, but not take the places of those that are coming.
    engine.pour(0..8);
    assert!(engine.offer_untimed(8).is_err());
}

#[test]
fn with_no_timer_to_fall_back_on_senders_are_woken_at_once() {
    let mut engine = flooded(sized(1, 40));
    engine.set_has_timer(false);
    assert_eq!(departures_before_a_wake(&mut engine).0, 1);
}

#[test]
fn once_the_flood_is_over_the_items_that_are_left_are_timed() {
    let mut engine = flooded(sized(1, 4));
    engine.pour([1]);
    assert_eq!(engine.next_deadline(), 10 * MS);
    engine.on_timer(20 * MS);
    assert!(!engine.is_sampling() && engine.start().1.is_timed());
}

#[test]
fn the_gaps_between_sampled_arrivals_are_not_taken_for_their_variability() {
    let mut engine = blocking(sized(1, 4));
    for item in 0..1000 {
        engine.advance(u64::from(item) * MS);
        engine.fill([item]);
        engine.serve(1);
    }
    assert!(engine.view().load().arrival_scv().is_some());
    engine.pretend_flood(1);
    engine.on_timer(SECOND);
    assert_eq!(engine.view().load().arrival_scv(), None);
}

#[test]
fn an_untimed_item_is_not_dated_by_a_stale_clock_reading() {
    for (pause, wait) in [(MS, MS), (MS + 1, 0)] {
        let mut engine = blocking(sized(1, 4));
        engine.advance(2 * MS);
        engine.pretend_flood(1);
        engine.pour([1]);
        engine.advance(2 * MS + pause);
        assert_eq!(engine.view().oldest_wait(), Some(duration(wait)));
    }
}
