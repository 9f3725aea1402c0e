//! A consumer's decisions, one step at a time.

use super::offering::Exit;
use super::*;
use crate::engine::{Retry, Tags};
use crate::time::{MILLISECOND as MS, NEVER, Nanos, SECOND, duration};

/// A message is its own receipt.
type Consumer = Puller<u32, u32>;

const LIMITS: Limits = Limits {
    workers: 2,
    capacity: 8,
    limit: usize::MAX,
    target: None,
    max_wait: NEVER,
    gate: crate::forecast::GateState::Open,
    holds_back: false,
    to_probe_with: 0,
    parked: 0,
    rate: None,
    batch_window: None,
    key_depth: 1,
    sheds_by_wait: false,
    weight_capacity: None,
};
const LEASED: Terms = Terms::new().lease(std::time::Duration::from_millis(2400));
const EXTENDING: Terms = LEASED.extends_leases(true);

fn consumer(terms: Terms) -> Consumer {
    Puller::new(Rules::new(terms, false), LIMITS)
}

fn fresh(id: u32) -> Incoming<u32, u32> {
    Incoming { message: Ok(id), receipt: id, age: None, attempt: 1, tags: Tags::NONE }
}

fn of_key(key: u64, id: u32) -> Incoming<u32, u32> {
    Incoming { tags: Tags { key: Some(key), ..Tags::NONE }, ..fresh(id) }
}

const KEPT: fn(&u32) -> bool = |_| false;

impl Consumer {
    fn offer(&mut self) -> Option<(ItemId, u32)> {
        self.take_stock(0);
        self.next_offer(0, |_| true).map(|(message, tags)| (tags.id, message))
    }

    /// Without a fetch, as a broker that pushes might.
    fn push(&mut self, now: Nanos, messages: impl IntoIterator<Item = Incoming<u32, u32>>) {
        messages.into_iter().for_each(|message| self.delivered(now, usize::MAX, message));
    }

    #[track_caller]
    fn start_next(&mut self, now: Nanos) -> ItemId {
        let (id, _) = self.offer().unwrap();
        self.started(now, id);
        id
    }

    fn serve(&mut self, now: Nanos, message: Incoming<u32, u32>, exit: Exit) {
        self.push(now, [message]);
        let id = self.start_next(now);
        self.ended(now, id, exit);
    }

    /// Sweeps, and returns what must leave the buffer.
    fn look_over(&mut self, now: Nanos, is_revoked: fn(&u32) -> bool) -> Vec<ItemId> {
        let leaving = self.sweep(now, is_revoked);
        self.hand_back(leaving.others);
        self.hand_back_if_closing();
        Vec::from_iter(leaving.from_buffer)
    }

    /// Sweeps, and makes the next call.
    fn says(&mut self, now: Nanos) -> String {
        self.look_over(now, KEPT);
        let Some(call) = self.next_call(now, KEPT) else { return String::new() };
        let said = match &call {
            Call::Extend(ids) => format!("Extend {ids:?}"),
            Call::Settle(batch) => {
                let one = |it: &Settlement<u32>| format!("{:?} {}", it.verdict(), it.receipt());
                batch.iter().map(one).collect::<Vec<_>>().join(", ")
            }
        };
        self.call_succeeded(now, call);
        said
    }

    fn credit(&mut self, now: Nanos) -> Option<usize> {
        self.take_stock(now);
        let request = self.next_fetch(now)?;
        self.fetch_ended(0, request.id, false);
        Some(request.credit)
    }
}

#[test]
fn a_lease_is_extended_each_third_and_verdicts_get_every_other_turn() {
    let mut consumer = consumer(EXTENDING);
    consumer.push(0, [fresh(1)]);
    consumer.start_next(0);
    assert_eq!(consumer.next_deadline(0), 100 * MS);
    let said = [700, 800, 1500].map(|millis| consumer.says(millis * MS));
    assert_eq!(said, ["", "Extend [1]", ""]);
    consumer.serve(1600 * MS, fresh(2), Exit::Handled);
    assert_eq!([(); 2].map(|()| consumer.says(1600 * MS)), ["Ack 2", "Extend [1]"]);

    consumer.serve(1600 * MS, fresh(3), Exit::Handled);
    assert_eq!(consumer.says(1600 * MS), "Ack 3");
    consumer.serve(2400 * MS, fresh(4), Exit::Handled);
    assert_eq!([(); 2].map(|()| consumer.says(2400 * MS)), ["Extend [1]", "Ack 4"]);
}

#[test]
fn a_waiting_message_goes_back_after_half_its_lease_and_later_if_it_has_come_before() {
    let mut consumer = consumer(EXTENDING);
    consumer.push(0, [fresh(1), Incoming { attempt: 2, ..fresh(2) }]);
    let said = [800, 1100, 1200, 1600].map(|millis| consumer.says(millis * MS));
    assert_eq!(said, ["Extend [1, 2]", "", "HandBack 1", "Extend [2]"]);
    let went_back = (17..400).find(|tenths| consumer.says(tenths * 100 * MS) == "HandBack 2");
    assert_eq!(went_back, Some(300));
}

#[test]
fn under_a_fixed_lease_the_successors_of_a_late_message_go_back_with_it() {
    let mut consumer = consumer(LEASED);
    consumer.push(0, [of_key(7, 1)]);
    consumer.push(SECOND, [of_key(7, 2), of_key(8, 3)]);
    assert_eq!(consumer.says(1200 * MS), "HandBack 1, HandBack 2");
}

#[test]
fn a_retry_that_the_broker_cannot_delay_is_held_back_within_its_lease() {
    for (terms, delay, due) in [(Terms::new(), SECOND, 1000), (LEASED, 60 * SECOND, 2100)] {
        let mut consumer = consumer(terms);
        consumer.serve(0, fresh(1), Exit::Retry { delay });
        assert_eq!([due - 1, due].map(|millis| consumer.says(millis * MS)), ["", "Retry 1"]);
        assert_eq!(consumer.stats(0).retried(), 1);
    }
    let mut consumer = consumer(Terms::new().delays_retries(true));
    consumer.serve(0, fresh(1), Exit::Retry { delay: SECOND });
    assert_eq!(consumer.says(0), "Retry 1");
}

#[test]
fn retries_run_in_place_only_if_the_lease_can_be_kept() {
    let in_place = |terms: Terms| {
        let mut settings = Settings::default();
        prepare_buffer(&terms.retries_in_place(true), &mut settings);
        settings.in_place == InPlace::Always
    };
    assert_eq!([Terms::new(), EXTENDING, LEASED].map(in_place), [true, true, false]);
}

#[test]
fn revoked_messages_are_dropped_unsettled() {
    let mut consumer = consumer(Terms::new());
    consumer.serve(0, fresh(1), Exit::Retry { delay: SECOND });
    consumer.push(0, [fresh(2), fresh(3), fresh(4)]);
    let (admitted, _) = consumer.offer().unwrap();
    let is_revoked = |id: &u32| *id < 4;
    assert_eq!(consumer.look_over(100 * MS, is_revoked), [admitted]);
    consumer.ended(100 * MS, admitted, Exit::Unhandled);
    assert!(consumer.next_call(100 * MS, is_revoked).is_none());
    assert_eq!((consumer.stats(0).revoked(), consumer.stats(0).held()), (3, 1));
}

#[test]
fn a_verdict_is_tried_while_it_can_count_and_once_if_the_error_is_fatal() {
    let minute = Terms::new().lease(duration(60 * SECOND));
    let cases = [(LEASED, false, 2..6), (minute, false, 60..62), (Terms::new(), false, 300..302)];
    for (terms, is_fatal, seconds) in cases.into_iter().chain([(minute, true, 0..1)]) {
        let (mut consumer, mut now) = (consumer(terms), 0);
        consumer.serve(0, fresh(1), Exit::Handled);
        while !consumer.is_settled() {
            now = consumer.outbox.due();
            assert!(now == 0 || consumer.next_call(now - 1, KEPT).is_none());
            let call = consumer.next_call(now, KEPT).unwrap();
            consumer.call_failed(now, call, is_fatal);
        }
        assert!(seconds.contains(&(now / SECOND)), "{now}");
        assert_eq!(consumer.stats(now).settlement_errors(), 1);
    }
}

#[test]
fn a_message_whose_lease_has_run_out_is_neither_started_nor_released() {
    let mut consumer = consumer(EXTENDING);
    consumer.push(0, [of_key(7, 1)]);
    consumer.push(2000 * MS, [of_key(7, 2)]);
    assert_eq!(consumer.says(2300 * MS), "HandBack 2");
    assert_eq!((consumer.offer(), consumer.stats(0).revoked()), (None, 1));
}

#[test]
fn verdicts_that_pile_up_stop_the_fetching_and_go_in_batches() {
    let mut consumer = consumer(Terms::new());
    (0..64).for_each(|id| consumer.serve(0, fresh(id), Exit::Handled));
    let request = consumer.next_fetch(0).unwrap();
    assert_eq!((request.credit, request.unsettled), (2, 66));
    consumer.fetch_ended(0, request.id, false);
    (64..1025).for_each(|id| consumer.serve(0, fresh(id), Exit::Handled));
    assert_eq!(consumer.credit(SECOND), None);
    consumer.says(SECOND);
    assert_eq!((consumer.credit(SECOND), consumer.says(SECOND)), (Some(2), "Ack 1024".into()));
}

#[test]
fn as_many_as_the_capacity_may_wait_outside_the_window() {
    let mut consumer = consumer(Terms::new());
    (0..4).for_each(|id| consumer.serve(0, fresh(id), Exit::Retry { delay: SECOND }));
    consumer.push(0, (4..9).map(|id| of_key(7, id)));
    assert_eq!(consumer.credit(0), Some(1));
    consumer.push(0, [of_key(7, 9)]);
    assert_eq!(consumer.credit(SECOND), None);
    consumer.limits = Limits { capacity: 9, ..LIMITS };
    assert_eq!(consumer.credit(SECOND), Some(1));
}

#[test]
fn no_more_than_the_window_is_offered() {
    let mut consumer = consumer(Terms::new());
    consumer.push(0, (0..5).map(fresh));
    let first = consumer.start_next(0);
    assert!(consumer.offer().is_some() && consumer.offer().is_none());
    consumer.ended(MS, first, Exit::Handled);
    assert!(consumer.offer().is_some() && consumer.offer().is_none());
}

#[test]
fn retries_do_not_take_the_share_of_the_window_that_is_for_the_wire() {
    for (attempt, offered) in [(1, 10 + 40), (2, 10)] {
        let mut consumer = consumer(Terms::new());
        consumer.limits = Limits { workers: 8, capacity: 1024, limit: 10, ..LIMITS };
        consumer.fetches.state_round_trip(20_100_000);
        consumer.push(0, [fresh(0)]);
        let id = consumer.start_next(0);
        consumer.ended(4 * MS, id, Exit::Handled);
        consumer.push(4 * MS, (0..100).map(|id| Incoming { attempt, ..fresh(id) }));
        assert_eq!(std::iter::from_fn(|| consumer.offer()).count(), offered);
    }
}

#[test]
fn beside_an_open_fetch_only_a_batch_is_worth_another() {
    for (max_credit, held, credits) in [(30, 0, vec![30, 30, 30]), (30, 70, vec![21])] {
        let mut consumer = consumer(Terms::new().max_fetches(16).max_credit(max_credit));
        consumer.limits = Limits { workers: 8, capacity: 1024, ..LIMITS };
        consumer.fetches.state_round_trip(20 * MS);
        consumer.push(0, [fresh(0)]);
        let id = consumer.start_next(0);
        consumer.ended(4 * MS, id, Exit::Handled);
        consumer.push(4 * MS, (0..held).map(fresh));
        consumer.take_stock(4 * MS);
        let requests = std::iter::from_fn(|| consumer.next_fetch(4 * MS));
        assert_eq!(requests.map(|request| request.credit).collect::<Vec<_>>(), credits);
        let stats = consumer.stats(0);
        assert_eq!((stats.window(), stats.round_trip()), (91, Some(duration(20 * MS))));
    }
}

#[test]
fn a_stopping_consumer_releases_nothing_while_a_fetch_is_open() {
    let mut consumer = consumer(Terms::new());
    let fetch = consumer.next_fetch(0).unwrap();
    consumer.serve(0, fresh(1), Exit::Handled);
    consumer.push(0, [fresh(2)]);
    consumer.stop_fetching(0);
    assert!(consumer.stop_offering());
    assert_eq!([(); 2].map(|()| consumer.says(0)), ["Ack 1", ""]);
    consumer.fetch_ended(0, fetch.id, false);
    assert_eq!(consumer.says(0), "HandBack 2");
    assert!(consumer.is_done());
}

#[test]
fn under_cumulative_acks_the_buffer_stays_open_for_an_open_fetch() {
    let mut consumer = consumer(Terms::new().cumulative_acks(true));
    let fetch = consumer.next_fetch(0).unwrap();
    consumer.stop_fetching(0);
    assert!(!consumer.stop_offering());
    consumer.fetch_ended(0, fetch.id, false);
    assert!(consumer.stop_offering());
}

#[test]
fn the_lag_grows_while_a_backlog_goes_unfetched_and_ends_with_it() {
    let mut consumer = consumer(Terms::new());
    let lag = |consumer: &Consumer, at| consumer.stats(at * SECOND).lag().map(|lag| lag.as_secs());
    let aged = |age, attempt| [Incoming { age: Some(age * SECOND), attempt, ..fresh(1) }];
    consumer.limits = Limits { workers: 9, ..LIMITS };
    assert_eq!(lag(&consumer, 0), None);
    consumer.push(SECOND, aged(3, 1));
    consumer.push(SECOND, aged(60, 2));
    assert_eq!(lag(&consumer, 5), Some(3));
    consumer.lag.set_backlog(5 * SECOND, Some(2), Jitter(0));
    consumer.credit(5 * SECOND);
    assert_eq!((lag(&consumer, 5), consumer.stats(0).backlog()), (Some(7), Some(2)));
    consumer.lag.set_backlog(6 * SECOND, Some(0), Jitter(0));
    assert_eq!(lag(&consumer, 9), Some(0));
    consumer.push(9 * SECOND, aged(3, 1));
    consumer.credit(9 * SECOND);
    assert_eq!(lag(&consumer, 9), Some(0));
}

#[test]
fn the_last_stats_account_for_every_delivery() {
    let mut consumer = consumer(Terms::new());
    consumer.fetches.state_round_trip(3 * MS);
    let fetch = consumer.next_fetch(0).unwrap();
    consumer.fetch_ended(0, fetch.id, true);
    for exit in [Exit::Handled, Exit::Discarded, Exit::Discarded, Exit::Unhandled] {
        consumer.serve(0, fresh(1), exit);
    }
    consumer.says(0);
    consumer.push(0, [2, 3].map(|id| Incoming { attempt: 2, ..fresh(id) }));
    consumer.take_stock(0);
    let stats = consumer.last_stats(0);
    assert_eq!((stats.redelivered(), stats.dead_lettered(), stats.retried()), (2, 2, 0));
    assert_eq!((stats.revoked(), stats.settlement_errors()), (0, 2));
    assert_eq!(
        stats.to_string(),
        "window 10, held 0, round trip 3.0ms; delivered 6, acked 1, redelivered 2, \
         dead-lettered 2, handed back 1, settlement errors 2, source errors 1"
    );
}

#[test]
fn terms_and_retries_that_could_not_work_are_named() {
    let second = duration(SECOND);
    let verdicts = [
        ("lease", Terms::new().lease(duration(0)).validate()),
        ("max_credit", Terms::new().max_credit(0).validate()),
        ("max_fetches", Terms::new().max_fetches(0).validate()),
        ("attempts", Retry::new().attempts(0).validate()),
        ("first back-off", Retry::new().backoff(2 * second, second).validate()),
    ];
    for (setting, verdict) in verdicts {
        assert!(verdict.unwrap_err().to_string().contains(setting));
    }
    assert!(Retry::never().backoff(second, second).validate().is_ok());
    assert_eq!(Retry::never().delay(1, 0), None);
}
