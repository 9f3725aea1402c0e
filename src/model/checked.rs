//! A queue as the solvers take it.

use super::error::{ModelError, within};
use super::law::Stream;

/// The limit on the mean number of busy workers.
const MOST_BUSY_WORKERS: f64 = 1e9;

/// The order in which waiting items are served: the last field of Kendall's notation.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ServiceOrder {
    /// First in, first out.
    #[default]
    Fifo,
    /// Last in, first out. An item in service is not interrupted.
    Lifo,
    /// Any waiting item, with equal chance.
    Random,
    /// All items are served at once, and share the workers' speed equally. An item's wait is the
    /// time that this adds to its service.
    ProcessorSharing,
}

/// A queue whose parameters are valid and whose length is bounded or stable.
#[derive(Clone, Debug)]
pub(super) struct Checked {
    pub(super) arrival_rate: f64,
    pub(super) arrivals: Stream,
    pub(super) mean_service: f64,
    pub(super) service: Stream,
    pub(super) workers: usize,
    pub(super) capacity: Option<usize>,
}

impl Checked {
    /// The mean number of workers that all arrivals would keep busy.
    pub(super) fn offered_load(&self) -> f64 {
        self.arrival_rate * self.mean_service
    }

    /// The waiting places, which may be infinite.
    pub(super) fn places(&self) -> f64 {
        self.capacity.map_or(f64::INFINITY, |places| places as f64)
    }
}

pub(super) fn check_busy_workers(offered_load: f64, workers: f64) -> Result<(), ModelError> {
    within("busy workers", offered_load.min(workers), 0.0, MOST_BUSY_WORKERS).map(drop)
}
