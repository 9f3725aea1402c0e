//! The distribution of a wait or a system time.

use std::fmt::Debug;
use std::panic::RefUnwindSafe;
use std::sync::Arc;

use super::error::ModelError;
use super::root::time_of_level;
use super::table::Table;

const OBSERVED_POINTS: usize = 4096;

/// What a model knows of a random time.
pub(super) trait Tail: Debug + Send + Sync + RefUnwindSafe {
    fn mean(&self) -> f64;

    /// The probability of exceeding `time`, which is finite and not negative.
    fn survival(&self, time: f64) -> f64;

    fn quantile(&self, quantile: f64) -> f64 {
        time_of_level(|time| self.survival(time), 1.0 - quantile, self.mean())
    }
}

/// The distribution of a wait or a system time, in the unit of the model's inputs.
///
/// ```
/// use pushpace::model::{Queue, ServiceTime};
///
/// let state = Queue::new(1200.0 / 3600.0, ServiceTime::exponential(1.0)).solve()?;
/// let time = state.system_time();
/// assert!((time.mean() - 1.5).abs() < 1e-9);
/// assert!((time.quantile(0.9)? - 3.4539).abs() < 1e-4);
/// assert!((time.probability_over(3.4539) - 0.1).abs() < 1e-4);
/// # Ok::<(), pushpace::model::ModelError>(())
/// ```
#[derive(Clone, Debug)]
pub struct TimeDistribution(Arc<dyn Tail>);

impl TimeDistribution {
    pub(super) fn new(tail: impl Tail + 'static) -> Self {
        Self(Arc::new(tail))
    }

    /// The distribution of these multiples of `unit`, of which there is at least one.
    pub(super) fn observed(mut times: Vec<f64>, unit: f64) -> Self {
        times.sort_unstable_by_key(|time| time.to_bits());
        let mean = times.iter().sum::<f64>() / times.len() as f64;
        Self::new(Observed { mean, unit, table: Table::of_sorted(&times, OBSERVED_POINTS) })
    }

    /// The mean time.
    pub fn mean(&self) -> f64 {
        self.0.mean()
    }

    /// The time within which this share of items fall: 0.99 gives p99.
    ///
    /// # Errors
    ///
    /// If `quantile` is not strictly between 0 and 1.
    pub fn quantile(&self, quantile: f64) -> Result<f64, ModelError> {
        if quantile > 0.0 && quantile < 1.0 {
            return Ok(self.0.quantile(quantile));
        }
        Err(ModelError::invalid("quantile", quantile, "strictly between 0 and 1"))
    }

    /// The share of items that take longer than `time`. No item takes longer than NaN.
    pub fn probability_over(&self, time: f64) -> f64 {
        if time < 0.0 {
            1.0
        } else if time < f64::MAX {
            self.0.survival(time).clamp(0.0, 1.0)
        } else {
            0.0
        }
    }
}

#[derive(Debug)]
struct Observed {
    mean: f64,
    unit: f64,
    table: Table,
}

impl Tail for Observed {
    fn mean(&self) -> f64 {
        self.mean * self.unit
    }

    fn survival(&self, time: f64) -> f64 {
        self.table.survival(time / self.unit)
    }

    fn quantile(&self, quantile: f64) -> f64 {
        self.table.time_exceeded_by(1.0 - quantile) * self.unit
    }
}
