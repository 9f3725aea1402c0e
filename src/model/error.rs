//! Why a model has no answer, and the checks on its inputs.

use std::fmt::{self, Debug, Display};

use crate::ConfigError;

/// Rates and times lie in this range, so that no product of a few of them overflows.
pub(super) const SMALLEST: f64 = 1e-30;
pub(super) const LARGEST: f64 = 1e30;
/// How far a load of exactly 1 can move when it is worked out from rates and times.
pub(super) const ROUNDING: f64 = 4.0 * f64::EPSILON;

/// Why a model has no answer.
///
/// ```
/// use pushpace::model::{ModelError, Queue, ServiceTime};
///
/// let error = Queue::new(12.0, ServiceTime::exponential(0.1)).solve().unwrap_err();
/// assert!(matches!(error, ModelError::Unstable { .. }));
/// ```
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum ModelError {
    /// An input is outside its valid range, or past one of the model's limits.
    Invalid(ConfigError),
    /// Work arrives at least as fast as it can be served, and nothing bounds the queue.
    #[non_exhaustive]
    Unstable {
        /// The work offered, as a share of what the workers can do: 1 or more.
        load: f64,
    },
    /// The inputs are valid, but the question has no answer. The text says why.
    #[non_exhaustive]
    Unsolvable {
        /// Why.
        reason: String,
    },
}

impl ModelError {
    pub(super) fn invalid(input: &str, value: impl Debug, valid: impl Into<String>) -> Self {
        Self::Invalid(ConfigError::new(input, value, valid))
    }

    pub(super) fn unsolvable(reason: impl Into<String>) -> Self {
        Self::Unsolvable { reason: reason.into() }
    }
}

impl Display for ModelError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Invalid(error) => Display::fmt(error, f),
            Self::Unstable { load } => write!(
                f,
                "the queue is unstable: the load is {:.1}% of what the workers can serve, so it \
                 grows without bound; add workers, serve faster or bound the queue",
                load * 100.0
            ),
            Self::Unsolvable { reason } => f.write_str(reason),
        }
    }
}

impl std::error::Error for ModelError {}

/// Checks a rate, a time or another magnitude that must be above zero.
pub(super) fn positive(input: &str, value: f64) -> Result<f64, ModelError> {
    if (SMALLEST..=LARGEST).contains(&value) {
        return Ok(value);
    }
    let valid = format!("above zero (from {SMALLEST:e} to {LARGEST:e})");
    Err(ModelError::invalid(input, value, valid))
}

/// Checks a magnitude that may be zero.
pub(super) fn not_negative(input: &str, value: f64) -> Result<f64, ModelError> {
    within(input, value, 0.0, LARGEST)
}

pub(super) fn within(input: &str, value: f64, low: f64, high: f64) -> Result<f64, ModelError> {
    if (low..=high).contains(&value) {
        return Ok(value);
    }
    let valid = if high < 1e7 {
        format!("from {low} to {high}")
    } else {
        format!("from {low} to {high:e}")
    };
    Err(ModelError::invalid(input, value, valid))
}

/// Checks a count against a limit on the work or memory that it costs.
pub(super) fn count_up_to(input: &str, count: usize, most: usize) -> Result<usize, ModelError> {
    if (1..=most).contains(&count) {
        return Ok(count);
    }
    Err(ModelError::invalid(input, count, format!("from 1 to {most}")))
}

pub(super) fn at_least(input: &str, count: usize, fewest: usize) -> Result<usize, ModelError> {
    if count >= fewest {
        return Ok(count);
    }
    Err(ModelError::invalid(input, count, format!("at least {fewest}")))
}

/// Checks observed times, and returns them in rising order with their mean.
pub(super) fn sample(
    input: &str,
    times: impl IntoIterator<Item = f64>,
    fewest: usize,
) -> Result<(Vec<f64>, f64), ModelError> {
    let checked = times.into_iter().map(|time| not_negative(input, time));
    let mut times = checked.collect::<Result<Vec<_>, _>>()?;
    let count = at_least(&format!("number of {input}s"), times.len(), fewest)?;
    let mean = positive(&format!("mean {input}"), times.iter().sum::<f64>() / count as f64)?;
    times.sort_unstable_by(f64::total_cmp);
    Ok((times, mean))
}

/// Checks the load on a queue that has no bound.
pub(super) fn stable(load: f64) -> Result<f64, ModelError> {
    if load < 1.0 - ROUNDING { Ok(load) } else { Err(ModelError::Unstable { load: load.max(1.0) }) }
}
