//! The settings for a limit on how fast calls start.

use crate::ConfigError;
use crate::time::{Nanos, SECOND};

/// A limit on how fast items start, retries included.
///
/// It counts items, even in batches, or their [cost](crate::Builder::cost) if they have one. Starts
/// are evenly spaced. Time without work is not saved up for later, unless [`burst`](Self::burst)
/// allows that. A [`throttled`](crate::HandlerError::throttled) error lowers the rate below the
/// limit for as long as the dependency needs.
///
/// ```
/// # #[tokio::main(flavor = "current_thread", start_paused = true)]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// use pushpace::{Buffer, RateLimit};
///
/// let (tx, rx) = Buffer::builder("calls").rate_limit(RateLimit::per_second(10.0)).build()?;
/// tx.send_many(0..31_u32).await?;
/// drop(tx);
/// while let Some(_call) = rx.recv().await {}
/// assert_eq!(rx.finished().await?.elapsed().as_secs(), 3);
/// # Ok(()) }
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
    /// Lets at most `amount`, rounded up, start in any second. It must be finite and above zero.
    ///
    /// An item that costs more than that starts alone, and the next one waits until the rate has
    /// made up for it.
    pub const fn per_second(amount: f64) -> Self {
        Self { amount: Some(amount), period: SECOND, burst: 1.0 }
    }

    /// As [`per_second`](Self::per_second), for any minute.
    pub const fn per_minute(amount: f64) -> Self {
        Self { amount: Some(amount), period: 60 * SECOND, burst: 1.0 }
    }

    /// Sets no rate, and leaves it to be learnt from [`throttled`](crate::HandlerError::throttled)
    /// errors.
    ///
    /// A buffer does that without any setting, but if it has tenants it learns a rate for each. If
    /// all tenants share one quota, give this to
    /// [`Builder::rate_limit`](crate::Builder::rate_limit), and one rate is learnt for them all.
    pub const fn learnt() -> Self {
        Self { amount: None, period: SECOND, burst: 1.0 }
    }

    /// Lets this much start at once after a time without work, on top of the stated rate. It must
    /// be at least 1.
    ///
    /// ```
    /// use pushpace::{Buffer, RateLimit};
    ///
    /// let limit = RateLimit::per_minute(1.0).burst(3.0);
    /// let (tx, rx) = Buffer::builder("calls").rate_limit(limit).build()?;
    /// for call in 0..10_u32 {
    ///     tx.try_send(call)?;
    /// }
    /// assert_eq!(std::iter::from_fn(|| rx.try_recv()).count(), 3);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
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
