//! Little's law: the time integral of the items inside equals the sum of their system times.

use crate::time::{Nanos, seconds};

/// Both sums forget over five seconds, or over enough items to dwarf those still inside.
const MEMORY_SECONDS: f64 = 5.0;
const MEMORY_ITEMS: f64 = 200.0;
const MEMORY_TURNOVERS: f64 = 10.0;

#[derive(Debug, Default)]
pub(crate) struct LittlesLaw {
    occupancy: f64,
    system_time: f64,
}

impl LittlesLaw {
    /// Takes in an interval, with its two sums in item-nanoseconds.
    pub(super) fn add(&mut self, occupancy: f64, system_time: f64) {
        self.occupancy += occupancy;
        self.system_time += system_time;
    }

    pub(super) fn age(&mut self, span: Nanos, finished: f64, inside: usize) {
        let by_items = finished / (MEMORY_ITEMS + MEMORY_TURNOVERS * inside as f64);
        let keep = (-by_items.min(seconds(span) / MEMORY_SECONDS)).exp();
        self.occupancy *= keep;
        self.system_time *= keep;
    }

    /// L ÷ λW: the mean number of items inside, over throughput × mean system time.
    pub(crate) fn ratio(&self) -> Option<f64> {
        (self.system_time >= 1.0).then(|| self.occupancy / self.system_time)
    }
}
