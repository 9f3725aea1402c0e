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
    /// Those that are stated come first.
    quotas: [Quota; MOST_QUOTAS],
    stated: usize,
}

/// More than any dependency is known to have: by the second, minute, hour and day, or of two kinds
/// by the minute and the day.
const MOST_QUOTAS: usize = 6;

/// What may start in one period.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Quota {
    pub(crate) amount: f64,
    pub(crate) period: Nanos,
    pub(crate) burst: f64,
    pub(crate) counts_calls: bool,
}

impl Quota {
    /// A long period's quota is a budget, which nobody wants spread evenly.
    pub(crate) fn is_spaced(&self) -> bool {
        self.period <= 60 * SECOND
    }
}

impl RateLimit {
    pub(crate) const fn per(period: Nanos, amount: f64) -> Self {
        Self {
            quotas: [Quota { amount, period, burst: 1.0, counts_calls: false }; MOST_QUOTAS],
            stated: 1,
        }
    }

    /// Lets at most `amount`, rounded up, start in any second. It must be finite and above zero.
    ///
    /// An item that costs more than that starts alone, and the next one waits until the rate has
    /// made up for it.
    pub const fn per_second(amount: f64) -> Self {
        Self::per(SECOND, amount)
    }

    /// As [`per_second`](Self::per_second), for any minute.
    pub const fn per_minute(amount: f64) -> Self {
        Self::per(60 * SECOND, amount)
    }

    /// Lets at most `amount` start in any hour. The starts are not spaced, so all may come at once
    /// unless [`and`](Self::and) adds a limit for a shorter period.
    pub const fn per_hour(amount: f64) -> Self {
        Self::per(3600 * SECOND, amount)
    }

    /// As [`per_hour`](Self::per_hour), for any 24 hours.
    pub const fn per_day(amount: f64) -> Self {
        Self::per(86_400 * SECOND, amount)
    }

    /// Keeps to both limits, and to at most six in all.
    ///
    /// ```
    /// use pushpace::RateLimit;
    ///
    /// let tokens = RateLimit::per_minute(90_000.0);
    /// let requests = RateLimit::per_minute(500.0).and(RateLimit::per_day(10_000.0)).of_calls();
    /// pushpace::Buffer::builder::<u32>("prompts").rate_limit(tokens.and(requests)).build()?;
    /// # Ok::<(), pushpace::ConfigError>(())
    /// ```
    pub fn and(mut self, other: Self) -> Self {
        let free = self.quotas.iter_mut().skip(self.stated);
        free.zip(other.quotas()).for_each(|(place, quota)| *place = quota);
        Self { stated: self.stated + other.stated, ..self }
    }

    /// Counts calls of the handler, so that a whole batch counts as one.
    pub fn of_calls(self) -> Self {
        Self { quotas: self.quotas.map(|quota| Quota { counts_calls: true, ..quota }), ..self }
    }

    /// Sets no rate, and leaves it to be learnt from [`throttled`](crate::HandlerError::throttled)
    /// errors.
    ///
    /// A buffer does that without any setting, but if it has tenants it learns a rate for each. If
    /// all tenants share one quota, give this to
    /// [`Builder::rate_limit`](crate::Builder::rate_limit), and one rate is learnt for them all.
    pub const fn learnt() -> Self {
        Self { stated: 0, ..Self::per_second(1.0) }
    }

    /// Lets this much start at once after a time without work, on top of the stated rate. It must
    /// be at least 1. Of several limits, it applies to the one that was added last.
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
        if self.stated <= MOST_QUOTAS {
            self.quotas[self.stated.saturating_sub(1)].burst = burst;
        }
        self
    }

    pub(crate) fn quotas(&self) -> impl Iterator<Item = Quota> {
        self.quotas.into_iter().take(self.stated)
    }

    /// Changes the part that has this period, or else the first.
    #[cfg(feature = "serde")]
    pub(crate) fn with(mut self, period: Nanos, amount: f64) -> Self {
        let at = self.quotas().position(|quota| quota.period == period).unwrap_or(0);
        self.quotas[at] = Quota { amount, period, ..self.quotas[at] };
        Self { stated: self.stated.max(1), ..self }
    }

    pub(crate) fn is_stated(&self) -> bool {
        self.stated > 0
    }

    pub(crate) fn validate(&self) -> Result<(), ConfigError> {
        if self.stated > MOST_QUOTAS {
            return Err(ConfigError::new(
                "rate limits",
                self.stated,
                format!("at most {MOST_QUOTAS}"),
            ));
        }
        for Quota { amount, burst, .. } in self.quotas.into_iter().take(self.stated.max(1)) {
            if !(amount.is_finite() && amount > 0.0) {
                return Err(ConfigError::new("rate limit", amount, "finite and above zero"));
            }
            if !(burst.is_finite() && burst >= 1.0) {
                return Err(ConfigError::new("burst", burst, "finite and at least 1"));
            }
        }
        match self.quotas[0] {
            _ if self.is_stated() => Ok(()),
            Quota { counts_calls: true, .. } => {
                Err(ConfigError::new("of_calls", true, "unset, since no rate is stated"))
            }
            Quota { burst, .. } if burst > 1.0 => {
                Err(ConfigError::new("burst", burst, "1, since no rate is stated"))
            }
            Quota { .. } => Ok(()),
        }
    }
}
