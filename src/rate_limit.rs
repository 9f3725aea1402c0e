//! The settings for a limit on how fast calls start.

use crate::ConfigError;
use crate::time::{Nanos, SECOND};

/// A limit on how fast calls of the handler start, retries included.
///
/// It counts items, or their cost if the buffer has a `cost` closure. Starts are evenly spaced, and
/// neither a rest nor a stall earns a burst unless [`burst`](Self::burst) allows one. A
/// [`throttled`](crate::HandlerError::throttled) error lowers the rate below the limit for as long
/// as the dependency needs.
///
/// ```
/// use pushpace::RateLimit;
///
/// let calls = RateLimit::per_second(50.0).burst(10.0);
/// let tokens = RateLimit::per_minute(90_000.0);
/// ```
#[derive(Clone, Copy, Debug, PartialEq)]
#[must_use]
pub struct RateLimit {
    /// What may start in one period, unless the rate is only learnt.
    pub(crate) amount: Option<f64>,
    pub(crate) period: Nanos,
    pub(crate) burst: f64,
}

impl RateLimit {
    /// At most `amount`, rounded up, starts in any second. It must be finite and above zero.
    ///
    /// An item that alone costs more starts alone, and the next waits until it is paid for.
    pub const fn per_second(amount: f64) -> Self {
        Self { amount: Some(amount), period: SECOND, burst: 1.0 }
    }

    /// As [`per_second`](Self::per_second), for any minute.
    pub const fn per_minute(amount: f64) -> Self {
        Self { amount: Some(amount), period: 60 * SECOND, burst: 1.0 }
    }

    /// States no rate, but says whose quota a `throttled` error is about.
    ///
    /// A buffer learns a rate with no setting, and with tenants it learns one for each. Give this
    /// to `rate_limit` if all tenants share one quota.
    pub const fn learnt() -> Self {
        Self { amount: None, period: SECOND, burst: 1.0 }
    }

    /// Lets this much start at once after a rest, on top of the stated rate; at least 1.
    pub const fn burst(mut self, burst: f64) -> Self {
        self.burst = burst;
        self
    }

    pub(crate) fn validate(&self) -> Result<(), ConfigError> {
        if let Some(amount) = self.amount.filter(|amount| !(amount.is_finite() && *amount > 0.0)) {
            return Err(ConfigError::new("rate limit", amount, "finite and above zero"));
        }
        if !(self.burst.is_finite() && self.burst >= 1.0) {
            return Err(ConfigError::new("burst", self.burst, "finite and at least 1"));
        }
        if self.amount.is_none() && self.burst > 1.0 {
            return Err(ConfigError::new("burst", self.burst, "1, since no rate is stated"));
        }
        Ok(())
    }
}
