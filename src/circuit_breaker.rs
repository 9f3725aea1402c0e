//! The settings for telling an outage from bad items.

use std::time::Duration;

use crate::ConfigError;

/// Decides from evidence whose fault a failure is, when its error has no
/// [class](crate::HandlerError).
///
/// An item that fails while others succeed is bad, and spends an attempt. Many different items
/// failing with no success between them is an outage: work pauses, a probe is sent now and then,
/// and none of those failures counts against its item. With tenants, each is judged on its own.
///
/// If every item is bad, that looks like an outage. The items are kept until one succeeds, or
/// until [`give_up_after`](Self::give_up_after).
///
/// ```
/// # use std::time::Duration;
/// let breaker = pushpace::CircuitBreaker::new().give_up_after(Duration::from_secs(3600));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct CircuitBreaker {
    pub(crate) failures: u32,
    pub(crate) patience: Duration,
    pub(crate) probe_every: Option<Duration>,
    pub(crate) give_up_after: Option<Duration>,
}

impl CircuitBreaker {
    /// Opens after 5 different items, probes every 1 to 4 s, and never gives up.
    pub const fn new() -> Self {
        Self {
            // With 5% of items bad, five in a row come once in three million.
            failures: 5,
            // The first back-off of `Retry::new`, during which the item rests anyway.
            patience: Duration::from_secs(1),
            probe_every: None,
            give_up_after: None,
        }
    }

    /// How many different items must fail in a row to open the breaker; 2 to 1,000.
    pub const fn failures(mut self, failures: u32) -> Self {
        self.failures = failures;
        self
    }

    /// How long a lone failure waits for another item to show whose fault it was, before it
    /// spends an attempt; above zero. Where items are rare, set it above the gap between them.
    pub const fn patience(mut self, patience: Duration) -> Self {
        self.patience = patience;
        self
    }

    /// The gap between probes in a long outage; above zero. By default it is 1 s after heavy
    /// traffic, and up to 4 s after light traffic.
    pub const fn probe_every(mut self, gap: Duration) -> Self {
        self.probe_every = Some(gap);
        self
    }

    /// Once an outage has lasted this long, a probe that fails with no class spends an attempt.
    pub const fn give_up_after(mut self, outage: Duration) -> Self {
        self.give_up_after = Some(outage);
        self
    }

    pub(crate) fn validate(&self) -> Result<(), ConfigError> {
        if !(2..=1000).contains(&self.failures) {
            return Err(ConfigError::new("breaker failures", self.failures, "from 2 to 1000"));
        }
        if self.patience.is_zero() {
            return Err(ConfigError::new("breaker patience", self.patience, "above zero"));
        }
        if let Some(gap @ Duration::ZERO) = self.probe_every {
            return Err(ConfigError::new("breaker probe_every", gap, "above zero"));
        }
        Ok(())
    }
}

impl Default for CircuitBreaker {
    fn default() -> Self {
        Self::new()
    }
}
