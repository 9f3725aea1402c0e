//! Lets a backlog fill a batch that no queue was kept for.
//!
//! An item that queues for a batch may wait for a whole call, which halves the time left for its
//! own. So under a backlog, items are let in only as a worker comes free. They come one by one, and
//! the worker must not leave with the first few.
//!
//! Nor must it while a broker pours out a long backlog more slowly than the workers could store it.
//! Small batches would then make no message earlier, and would cost the store many more calls.

use crate::engine::plan::BatchPlan;
use crate::engine::store::Store;
use crate::time::{MILLISECOND, Nanos};

/// A sender that was held back and is silent for this long has run dry. It is one tick of tokio's
/// timers, so less would not end the wait sooner.
const SILENCE: Nanos = MILLISECOND;

#[derive(Debug, Default)]
pub(in crate::engine) struct Refill {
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

    /// The source has more items than it was let bring in. They take `travel` to come.
    pub(crate) fn on_backlog(&mut self, store: &Store, travel: Nanos) {
        // By the time from publishing, the next batch is let in ahead of time, if it fits.
        let is_kept = store.settings.sizes_batches_from_origin()
            && store.call_size() <= store.settings.capacity;
        if is_worth_waiting(store) && !is_kept {
            self.travel = Some(travel);
        }
    }

    /// The source is delivering a backlog.
    pub(crate) fn on_pouring(&mut self, store: &Store) {
        if store.plan.call_time > 0 {
            (self.travel, self.is_pouring) = (self.travel.or(Some(0)), true);
        }
    }

    pub(super) fn on_run_dry(&mut self) {
        (self.travel, self.is_pouring) = (None, false);
    }

    pub(super) fn on_call_end(&mut self, store: &Store, idle_slots: usize) {
        if idle_slots == 1 {
            (self.freed, self.progress) = (store.now, store.now);
        }
        if !is_worth_waiting(store) {
            self.on_run_dry();
        }
    }

    #[inline]
    pub(crate) fn on_admit(&mut self, now: Nanos) {
        self.progress = now;
    }

    /// When a batch stops waiting for the backlog. While one pours in, it may wait for a whole call.
    pub(super) fn ends(&self, oldest: Nanos, call_time: Nanos) -> Nanos {
        let patience =
            if self.is_pouring { call_time } else { call_time / BatchPlan::REFILL_PARTS };
        self.travel.map_or(0, |travel| {
            let silent = self.progress.saturating_add(travel).saturating_add(SILENCE);
            silent.min(oldest.max(self.freed).saturating_add(patience))
        })
    }
}

/// The timer is too coarse for the wait that quicker calls could afford.
fn is_worth_waiting(store: &Store) -> bool {
    store.plan.call_time >= MILLISECOND
}
