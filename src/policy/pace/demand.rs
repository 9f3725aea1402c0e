//! The rate at which the source sends while it is not being held back.

use crate::time::Nanos;

/// It is averaged over this many offers.
const MEMORY: f64 = 32.0;
/// In nanoseconds. A source this quick had its next item ready.
const NO_GAP: f64 = 2000.0;
/// A longer run of ready items is a backlog. It is twice the default capacity.
const LONGEST_BURST: u64 = 2048;

#[derive(Clone, Debug, Default)]
pub(super) struct Demand {
    offers: f64,
    free_time: f64,
    offered_before: u64,
    free_since: Option<Nanos>,
    /// Offers since the source last paused.
    without_pause: u64,
}

impl Demand {
    pub(super) fn on_offer(&mut self, now: Nanos, offered: u64) {
        let offers = offered.saturating_sub(std::mem::replace(&mut self.offered_before, offered));
        let free_time = self.free_since.take().map_or(0, |since| now - since);
        let is_ready = (free_time as f64) < offers as f64 * NO_GAP;
        self.without_pause = if is_ready { self.without_pause + offers } else { 0 };
        let keep = 1.0 - 1.0 / MEMORY;
        self.offers = self.offers * keep + offers as f64;
        self.free_time = self.free_time * keep + free_time as f64;
    }

    pub(super) fn on_admit(&mut self, now: Nanos) {
        self.free_since = Some(now);
    }

    /// A source that always has its next item ready loses nothing by being held back.
    pub(super) fn is_backlog(&self) -> bool {
        self.without_pause > LONGEST_BURST
    }

    pub(super) fn per_nanosecond(&self) -> f64 {
        self.offers / self.free_time.max(1.0)
    }
}
