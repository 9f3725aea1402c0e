//! The variability of the gaps between offers.

use super::ring::Ring;
use crate::time::Nanos;

/// The moments forget with this many gaps as their time constant.
const MEMORY: f64 = 1024.0;
const FEWEST_GAPS: f64 = 8.0;

#[derive(Debug, Default)]
pub(crate) struct Arrivals {
    last_offer: Option<Nanos>,
    count: f64,
    sum: f64,
    sum_of_squares: f64,
    latest: Ring<f32, 128>,
}

impl Arrivals {
    #[inline]
    pub(super) fn record(&mut self, now: Nanos) {
        const KEEP: f64 = 1.0 - 1.0 / MEMORY;
        if let Some(last) = self.last_offer.replace(now) {
            let gap = now.saturating_sub(last) as f64;
            self.count = self.count * KEEP + 1.0;
            self.sum = self.sum * KEEP + gap;
            self.sum_of_squares = self.sum_of_squares * KEEP + gap * gap;
            self.latest.push(gap as f32);
        }
    }

    /// The next offer does not follow the last one recorded, so the time between is not a gap.
    #[inline]
    pub(super) fn interrupt(&mut self) {
        self.last_offer = None;
    }

    pub(super) fn scv(&self) -> Option<f64> {
        (self.count >= FEWEST_GAPS && self.sum >= 1.0)
            .then(|| (self.sum_of_squares * self.count / (self.sum * self.sum) - 1.0).max(0.0))
    }

    /// The latest gaps, in nanoseconds.
    pub(crate) fn latest(&self) -> Vec<f64> {
        self.latest.newest_first().map(f64::from).collect()
    }
}
