//! How late an item may be.

use std::fmt::{self, Display};
use std::time::Duration;

use crate::ConfigError;

/// How late items may be, such as "99% within 250 ms". It bounds system time, which runs from an
/// item's admission to the end of its service. In a pull consumer, or a stream with an `origin`, it
/// bounds end-to-end time.
///
/// A plain [`Duration`] converts to a target for 99% of the items (p99).
///
/// ```
/// # use std::time::Duration;
/// let target = pushpace::Target::new(Duration::from_millis(250)).at_quantile(0.9);
/// assert_eq!(target.to_string(), "p90 within 250ms");
/// ```
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Target {
    latency: Duration,
    quantile: f64,
}

impl Target {
    /// 99% of handled items finish within `latency`, which must be above zero.
    pub const fn new(latency: Duration) -> Self {
        Self { latency, quantile: 0.99 }
    }

    /// Bounds another quantile than 0.99. It must lie strictly between 0 and 1.
    #[must_use]
    pub const fn at_quantile(self, quantile: f64) -> Self {
        Self { quantile, ..self }
    }

    /// The bound on latency.
    pub const fn latency(&self) -> Duration {
        self.latency
    }

    /// The share of handled items that must finish within the bound.
    pub const fn quantile(&self) -> f64 {
        self.quantile
    }

    pub(crate) fn validate(&self) -> Result<(), ConfigError> {
        if self.latency.is_zero() {
            return Err(ConfigError::new("target", self.latency, "above zero"));
        }
        if !(self.quantile > 0.0 && self.quantile < 1.0) {
            let valid = "strictly between 0 and 1";
            return Err(ConfigError::new("target quantile", self.quantile, valid));
        }
        Ok(())
    }
}

impl From<Duration> for Target {
    fn from(latency: Duration) -> Self {
        Self::new(latency)
    }
}

impl Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let percent = (self.quantile * 1e8).round() / 1e6;
        write!(f, "p{percent} within {:?}", self.latency)
    }
}
