//! Puts the buffer's ticks off, so that a run's cost follows its events and not its length.
//!
//! An event is any step but a bare tick. Each also runs a tick that is due.

use crate::time::Nanos;

/// After this many ticks with nothing else, they thin out, so that a job of a year costs little.
const PATIENT_TICKS: u64 = 64;
/// A run is sparse once it has had this many ticks, and this many more for each event. So no run
/// of under two hours is, and none with five events a second.
const FREE_TICKS: u64 = 100_000;
const TICKS_PER_EVENT: u64 = 2;

#[derive(Default)]
pub(super) struct Thinning {
    events: u64,
    ticks: u64,
    last_event: Nanos,
    /// The last event, and the ticks since.
    steps_in_lull: u64,
    is_sparse: bool,
}

impl Thinning {
    /// By how much to put the next tick off. A sparse run has about one for each event.
    pub(super) fn delay(&self, now: Nanos) -> Nanos {
        let lull = if self.steps_in_lull > PATIENT_TICKS { now - self.last_event } else { 0 };
        let mean_gap = if self.is_sparse { now / self.events.max(1) } else { 0 };
        (lull / 16).max(mean_gap)
    }

    pub(super) fn on_step(&mut self, now: Nanos, is_event: bool) {
        if is_event {
            self.events += 1;
            (self.last_event, self.steps_in_lull) = (now, 0);
        } else {
            self.ticks += 1;
            self.is_sparse |= self.ticks > FREE_TICKS + TICKS_PER_EVENT * self.events;
        }
        self.steps_in_lull += 1;
    }
}
