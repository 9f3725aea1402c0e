//! What the core writes down for the tuner, which reads many records at a time, off the lock.

use super::plan::Departure;
use super::{Outcome, Settings};
use crate::forecast::{Situation, Survey};
use crate::time::{MILLISECOND, Nanos};

/// The first calls of each millisecond are read at once, so that at ordinary rates every estimate
/// is up to date before the next item.
const PROMPT_CALLS: u32 = 16;
/// Later ones are read when the log holds this many records, which is about 64 items.
const BULK: usize = 128;
/// With this many calls in a millisecond, a wake costs more than the work that it hastens.
const FLOOD_CALLS: u32 = 64;

/// What an item finds inside as it is admitted. Times are in nanoseconds.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Depth {
    /// Those on their way to a free worker count as running.
    pub(crate) running: u32,
    pub(crate) waiting: u32,
    /// How long the items in service have run, all together.
    pub(crate) running_ages: f32,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Record {
    /// An offer that was not admitted at once.
    Offered { at: Nanos },
    Admitted {
        token: u32,
        at: Nanos,
        upstream_wait: Nanos,
        found: Depth,
        is_new_offer: bool,
        /// Itself, and the items before it that have no such record.
        stands_for: u32,
    },
    /// An item has left service. A retry has another such record, and no admission before it.
    Served {
        /// `None` if its admission has no record.
        token: Option<u32>,
        upstream_wait: Nanos,
        admitted: Nanos,
        started: Nanos,
        finished: Nanos,
        concurrency: u32,
        outcome: Outcome,
    },
    /// An item has left unserved, this long after its origin. It is written only for a trace.
    Unserved { at: Nanos, age: Nanos },
    /// A batch has started that is no part of a search.
    Departed { at: Nanos, size: u32, why: Departure },
    /// A call of a handler of batches has ended.
    Called {
        started: Nanos,
        finished: Nanos,
        /// The queue wait of its oldest item.
        waited: Nanos,
        size: u32,
        /// How many items wait in a queue that stays full whatever the target is.
        standing_queue: u32,
        outcome: Outcome,
        /// It is no part of a search, and failed as a bad row would make it.
        has_bad_row: bool,
    },
}

/// What comes with the records.
pub(crate) struct Reading {
    pub(crate) situation: Situation,
    /// The integrals of the items running and inside since the last reading, in nanoseconds.
    pub(crate) busy: f64,
    pub(crate) occupancy: f64,
    /// If a tick is due.
    pub(crate) survey: Option<Survey>,
    /// If they have changed.
    pub(crate) settings: Option<Box<Settings>>,
}

#[derive(Debug, Default)]
pub(super) struct Log {
    records: Vec<Record>,
    /// The present millisecond, and the calls that have ended in it and in the one before.
    since: Nanos,
    calls: u32,
    calls_before: u32,
    /// The short cut is open, so the items that it does not time have no records.
    pub(super) skips_untimed: bool,
    pub(super) has_ticked: bool,
    pub(super) has_new_settings: bool,
    pub(super) busy: f64,
    pub(super) occupancy: f64,
}

impl Log {
    #[inline]
    pub(super) fn push(&mut self, record: Record) {
        self.records.push(record);
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.records.is_empty()
    }

    pub(super) fn shrink(&mut self) {
        self.records.shrink_to_fit();
    }

    #[inline]
    pub(super) fn is_due(&self) -> bool {
        self.records.len() >= BULK || self.has_ticked || self.has_new_settings
    }

    /// Returns whether the log should be read now.
    #[inline]
    pub(super) fn on_call_end(&mut self, now: Nanos) -> bool {
        if now - self.since >= MILLISECOND {
            let is_next = now - self.since < 2 * MILLISECOND;
            (self.calls_before, self.calls) = (if is_next { self.calls } else { 0 }, 0);
            self.since = now;
        }
        self.calls += 1;
        let prompt_calls = if self.calls_before >= FLOOD_CALLS { 1 } else { PROMPT_CALLS };
        self.calls <= prompt_calls
    }

    /// Whether calls end so fast that nothing but the buffer's own speed matters.
    #[inline]
    pub(super) fn is_flooded(&self, now: Nanos) -> bool {
        self.calls.max(self.calls_before) >= FLOOD_CALLS && now - self.since < 2 * MILLISECOND
    }

    /// Exchanges the records for an empty list, which the reader brings so that none is allocated.
    pub(super) fn exchange(&mut self, records: &mut Vec<Record>) {
        std::mem::swap(&mut self.records, records);
    }
}
