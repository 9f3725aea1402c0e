//! The open fetches: their credit, their timing, and the pause after one fails or finds nothing.

use slab::Slab;

use super::retry::{AFTER_ERROR, Backoff};
use super::timing::RoundTrip;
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
    errors_in_a_row: u32,
    empty_in_a_row: u32,
    not_before: Nanos,
    round_trip: RoundTrip,
    /// The source states the round trip, so fetches are not timed.
    stated: bool,
}

impl Fetches {
    pub(super) fn count(&self) -> usize {
        self.open.len()
    }

    pub(super) fn requested(&self) -> usize {
        self.requested
    }

    pub(super) fn not_before(&self) -> Nanos {
        self.not_before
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

    pub(super) fn open(&mut self, now: Nanos, credit: usize) -> usize {
        self.requested += credit;
        self.open.insert(Open { since: now, credit, first_answer: None, timed: true })
    }

    /// A fetch at an empty broker waits for a publisher, and that wait is no round trip. So the
    /// time to the first answer counts only if the message is not known to be newer than the
    /// fetch, and either there is a backlog or the fetch is filled at once.
    pub(super) fn answer(&mut self, now: Nanos, id: usize, age: Option<Nanos>, backlog: bool) {
        let Some(fetch) = self.open.get_mut(id) else {
            return;
        };
        self.errors_in_a_row = 0;
        self.empty_in_a_row = 0;
        if fetch.credit > 0 {
            fetch.credit -= 1;
            self.requested -= 1;
        }
        let elapsed = now.saturating_sub(fetch.since);
        let is_first = fetch.first_answer.is_none();
        let sample = *fetch.first_answer.get_or_insert(elapsed);
        if self.stated || !fetch.timed {
            return;
        }
        let newer = is_first && age.is_some_and(|age| age < elapsed);
        if newer || elapsed > sample.saturating_add(sample / 2 + MILLISECOND) {
            fetch.timed = false;
            self.round_trip.record_upper_bound(sample);
        } else if backlog || fetch.credit == 0 {
            fetch.timed = false;
            self.round_trip.record(sample);
        }
    }

    /// Returns whether the fetch found the broker empty.
    pub(super) fn close(&mut self, now: Nanos, id: usize, failed: bool) -> bool {
        let fetch = self.open.remove(id);
        self.requested -= fetch.credit;
        let empty = !failed && fetch.first_answer.is_none();
        // Fetches that fail together are one failure.
        if failed && now >= self.not_before {
            self.errors_in_a_row = self.errors_in_a_row.saturating_add(1);
            self.not_before = now.saturating_add(AFTER_ERROR.after(self.errors_in_a_row));
        } else if empty {
            self.errors_in_a_row = 0;
            self.empty_in_a_row = self.empty_in_a_row.saturating_add(1);
            let pause = AFTER_NOTHING.after(self.empty_in_a_row);
            self.not_before = self.not_before.max(fetch.since.saturating_add(pause));
        }
        empty
    }
}
