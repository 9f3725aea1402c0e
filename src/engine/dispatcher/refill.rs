//! Lets a backlog fill a batch that no queue was kept for.
//!
//! An item that queues for a batch may wait for a whole call, which halves the time left for its
//! own. So under a backlog, items are let in only as a worker comes free. They come one by one, and
//! the worker must not leave with the first few.
//!
//! Nor must it while a broker pours out a long backlog more slowly than the workers could store it.
//! Small batches would then make no message earlier, and would cost the store many more calls.

use crate::time::{MILLISECOND, Nanos};

/// A sender that was held back and is silent for this long has run dry. It is one tick of tokio's
/// timers, so less would not end the wait sooner.
const SILENCE: Nanos = MILLISECOND;
/// While a backlog pours in, a worker may wait this many times as long, which is a whole call.
const POURING: u64 = 10;

#[derive(Debug, Default)]
pub(super) struct Refill {
    /// Set while there is a backlog: how long its items may take to come.
    travel: Option<Nanos>,
    is_pouring: bool,
    /// When a worker came free while all were busy.
    freed: Nanos,
    /// When that happened, or an item was admitted.
    progress: Nanos,
}

impl Refill {
    pub(super) fn has_backlog(&self) -> bool {
        self.travel.is_some()
    }

    pub(super) fn is_pouring(&self) -> bool {
        self.is_pouring
    }

    pub(super) fn on_backlog(&mut self, travel: Nanos) {
        self.travel = Some(travel);
    }

    pub(super) fn on_pouring(&mut self) {
        (self.travel, self.is_pouring) = (self.travel.or(Some(0)), true);
    }

    pub(super) fn on_run_dry(&mut self) {
        (self.travel, self.is_pouring) = (None, false);
    }

    pub(super) fn on_free_worker(&mut self, now: Nanos) {
        (self.freed, self.progress) = (now, now);
    }

    #[inline]
    pub(super) fn on_admit(&mut self, now: Nanos) {
        self.progress = now;
    }

    /// When a batch stops waiting for the backlog, if it may wait for `patience` in all.
    pub(super) fn ends(&self, oldest: Nanos, patience: Nanos) -> Nanos {
        let patience = patience.saturating_mul(if self.is_pouring { POURING } else { 1 });
        self.travel.map_or(0, |travel| {
            let silent = self.progress.saturating_add(travel).saturating_add(SILENCE);
            silent.min(oldest.max(self.freed).saturating_add(patience))
        })
    }
}
