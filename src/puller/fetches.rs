//! The open fetches: their credit, their timing, and the pause after one fails or finds nothing.

use slab::Slab;

use super::pause::{Jitter, Pause};
use super::round_trip::RoundTrip;
use crate::retry::Backoff;
use crate::time::{MILLISECOND, Nanos};

/// Counted from the start of the empty fetch, so that it slows only a source that does not wait.
const AFTER_NOTHING: Backoff = Backoff { first: MILLISECOND, longest: 100 * MILLISECOND };

#[derive(Debug)]
struct Open {
    since: Nanos,
    credit: usize,
    first_answer: Option<Nanos>,
    /// Its first answer may yet prove to be a round trip.
    timed: bool,
}

#[derive(Debug, Default)]
pub(super) struct Fetches {
    open: Slab<Open>,
    requested: usize,
    after_error: Pause,
    jitter: Jitter,
    empty_in_a_row: u32,
    after_nothing: Nanos,
    round_trip: RoundTrip,
    /// The source states the round trip, so fetches are not timed.
    stated: bool,
    /// A fetch has got all that it asked for, so the broker may have more.
    was_filled: bool,
}

impl Fetches {
    pub(super) fn new(jitter: Jitter) -> Self {
        Self { jitter, ..Self::default() }
    }

    pub(super) fn count(&self) -> usize {
        self.open.len()
    }

    pub(super) fn requested(&self) -> usize {
        self.requested
    }

    pub(super) fn not_before(&self) -> Nanos {
        self.after_nothing.max(self.after_error.until())
    }

    /// Whether the last fetch that came to anything failed.
    pub(super) fn is_failing(&self) -> bool {
        self.after_error.is_failing()
    }

    pub(super) fn round_trip(&self) -> &RoundTrip {
        &self.round_trip
    }

    pub(super) fn state_round_trip(&mut self, round_trip: Nanos) {
        if !self.stated {
            self.stated = true;
            self.round_trip = RoundTrip::default();
        }
        self.round_trip.record_stated(round_trip);
    }

    /// How long more messages take to come, once after each sign of a backlog.
    pub(super) fn take_backlog_sign(&mut self) -> Option<Nanos> {
        std::mem::take(&mut self.was_filled)
            .then(|| crate::time::from_seconds(self.round_trip.high()))
    }

    pub(super) fn open(&mut self, now: Nanos, credit: usize) -> usize {
        self.requested += credit;
        self.open.insert(Open { since: now, credit, first_answer: None, timed: true })
    }

    /// A fetch at an empty broker waits for a publisher, and that wait is no round trip. So the
    /// time to the first answer counts only if there is a backlog or the fetch is filled at once,
    /// and never for a repeat, which may have come due at any moment. While the broker says that it
    /// is empty, such a time can only lower a round trip that is known. The message's age would tell
    /// more, but a publisher's wrong clock must not change the window.
    pub(super) fn answer(&mut self, now: Nanos, id: usize, is_repeat: bool, backlog: Option<u64>) {
        let Some(fetch) = self.open.get_mut(id) else {
            return;
        };
        self.after_error.on_success();
        self.empty_in_a_row = 0;
        if fetch.credit > 0 {
            fetch.credit -= 1;
            self.requested -= 1;
            self.was_filled |= fetch.credit == 0;
        }
        let elapsed = now.saturating_sub(fetch.since);
        let is_first = fetch.first_answer.is_none();
        let sample = *fetch.first_answer.get_or_insert(elapsed);
        if self.stated || !fetch.timed {
            return;
        }
        let may_have_waited =
            (is_first && is_repeat) || (backlog == Some(0) && self.round_trip.mean().is_some());
        if may_have_waited || elapsed > sample.saturating_add(sample / 2 + MILLISECOND) {
            fetch.timed = false;
            self.round_trip.record_upper_bound(sample);
        } else if backlog > Some(0) || fetch.credit == 0 {
            fetch.timed = false;
            self.round_trip.record(sample);
        }
    }

    /// Returns whether the fetch found the broker empty.
    pub(super) fn close(&mut self, now: Nanos, id: usize, failed: bool) -> bool {
        let fetch = self.open.remove(id);
        self.requested -= fetch.credit;
        let empty = !failed && fetch.first_answer.is_none();
        if failed {
            self.after_error.on_failure(now, self.jitter);
        } else if empty {
            self.after_error.on_success();
            self.empty_in_a_row = self.empty_in_a_row.saturating_add(1);
            let pause = AFTER_NOTHING.after(self.empty_in_a_row);
            self.after_nothing = self.after_nothing.max(fetch.since.saturating_add(pause));
        }
        empty
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::{self, MILLISECOND as MS};

    /// The round trip in milliseconds that repeated fetches of two messages give, if any. Each
    /// answer has its time, and whether it is a repeat.
    fn round_trip(answers: &[(Nanos, bool)], backlog: bool) -> Option<Nanos> {
        let mut fetches = Fetches::default();
        for _ in 0..2 {
            let id = fetches.open(0, 2);
            for &(at, is_repeat) in answers {
                fetches.answer(at * MS, id, is_repeat, backlog.then_some(1));
            }
            fetches.close(100 * MS, id, false);
        }
        fetches.round_trip().mean().map(|mean| time::from_seconds(mean) / MS)
    }

    #[test]
    fn a_wait_for_a_publisher_is_no_round_trip() {
        assert_eq!(round_trip(&[(20, false)], true), Some(20));
        assert_eq!(round_trip(&[(20, false)], false), None);
        assert_eq!(round_trip(&[(20, true)], true), None);
        assert_eq!(round_trip(&[(20, false), (31, false)], false), Some(20));
        assert_eq!(round_trip(&[(20, false), (32, false)], false), None);
    }

    #[test]
    fn a_fetch_that_an_empty_broker_fills_does_not_raise_the_round_trip() {
        let mut fetches = Fetches::default();
        for millis in [20, 20, 3000, 3000, 12] {
            let id = fetches.open(0, 1);
            fetches.answer(millis * MS, id, false, Some(0));
        }
        assert_eq!(fetches.round_trip().mean().map(time::from_seconds), Some(19 * MS));
    }

    #[test]
    fn a_stated_round_trip_replaces_the_measured_one() {
        let mut fetches = Fetches::default();
        for stated in [None, None, Some(8), None, Some(16)] {
            let id = fetches.open(0, 1);
            fetches.answer(MS, id, false, Some(1));
            stated.into_iter().for_each(|millis| fetches.state_round_trip(millis * MS));
        }
        assert_eq!(fetches.round_trip().mean().map(time::from_seconds), Some(9 * MS));
    }

    #[test]
    fn messages_beyond_the_credit_use_up_no_other_fetchs() {
        let mut fetches = Fetches::default();
        let (id, _other) = (fetches.open(0, 1), fetches.open(0, 5));
        (0..3).for_each(|_| fetches.answer(MS, id, false, Some(1)));
        assert_eq!((fetches.requested(), fetches.count()), (5, 2));
        assert!(!fetches.close(MS, id, false));
        assert_eq!((fetches.requested(), fetches.not_before()), (5, 0));
    }

    #[test]
    fn empty_fetches_bring_growing_pauses() {
        let mut fetches = Fetches::default();
        for pause in [1, 2, 4, 8, 16, 32, 64, 100] {
            let now = fetches.not_before();
            let id = fetches.open(now, 1);
            assert!(fetches.close(now, id, false));
            assert_eq!(fetches.not_before() - now, pause * MS);
        }
    }
}
