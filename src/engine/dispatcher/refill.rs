//! Lets a backlog fill a batch that no queue was kept for.
//!
//! An item that queues for a batch may wait for a whole call, which halves the time left for its
//! own. So under a backlog, items are let in only as a worker comes free. They come one by one, and
//! the worker must not leave with the first few.

use crate::time::{MILLISECOND, Nanos};

/// A sender that was held back and is silent for this long has run dry. It is one tick of tokio's
/// timers, so less would not end the wait sooner.
const SILENCE: Nanos = MILLISECOND;

#[derive(Debug, Default)]
pub(super) struct Refill {
    /// Set while there is a backlog: how long its items may take to come.
    travel: Option<Nanos>,
    /// When a worker came free while all were busy.
    freed: Nanos,
    /// When that happened, or an item was admitted.
    progress: Nanos,
}

impl Refill {
    pub(super) fn has_backlog(&self) -> bool {
        self.travel.is_some()
    }

    pub(super) fn on_backlog(&mut self, travel: Nanos) {
        self.travel = Some(travel);
    }

    pub(super) fn on_run_dry(&mut self) {
        self.travel = None;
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
        self.travel.map_or(0, |travel| {
            let silent = self.progress.saturating_add(travel).saturating_add(SILENCE);
            silent.min(oldest.max(self.freed).saturating_add(patience))
        })
    }
}
