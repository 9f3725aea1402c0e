//! The settings for telling an outage from bad items.

use std::time::Duration;

use crate::ConfigError;

/// Tunes how an outage of the handler's dependency is told from bad items. Every buffer does that
/// with no setting, apart from a tower layer, whose callers get their errors.
///
/// An item that fails while others succeed is bad, and spends one of its [attempts](crate::Retry).
/// When many different items fail with no success between them, that is an outage. The breaker then
/// *opens*: work pauses, and none of those failures counts against its item. Now and then one item
/// is started as a *probe*, and work resumes when a probe succeeds. With tenants, each tenant is
/// judged on its own.
///
/// Probes take items that have not been tried, since a run of bad ones looks like an outage. Once
/// there has been none to try for 15 minutes, the suspects are given up one by one. If nothing
/// waits behind them, that is 65 minutes.
///
/// ```
/// # use std::time::Duration;
/// use pushpace::{Buffer, CircuitBreaker, Retry};
///
/// // This database may be down for hours, and nothing should be given up meanwhile.
/// let breaker = CircuitBreaker::new().give_up_after(Duration::from_secs(6 * 3600));
/// Buffer::builder::<u32>("rows").retry(Retry::new().attempts(5)).circuit_breaker(breaker).build()?;
/// # Ok::<(), pushpace::ConfigError>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct CircuitBreaker {
    pub(crate) failures: u32,
    pub(crate) patience: Option<Duration>,
    pub(crate) probe_every: Option<Duration>,
    pub(crate) give_up_after: Option<Duration>,
}

impl CircuitBreaker {
    /// The usual rule: it opens after 5 different items, and then [probes](Self::probe_every).
    pub const fn new() -> Self {
        Self {
            // With 5% of items bad, five in a row come once in three million.
            failures: 5,
            patience: None,
            probe_every: None,
            give_up_after: None,
        }
    }

    /// How many different items must fail in a row to open the breaker; 2 to 1,000.
    pub const fn failures(mut self, failures: u32) -> Self {
        self.failures = failures;
        self
    }

    /// How long to wait for another item to show whose fault a failure was, while too few fail to be
    /// an outage; above zero. After that the failures spend attempts. By default they wait as in
    /// an outage.
    pub const fn patience(mut self, patience: Duration) -> Self {
        self.patience = Some(patience);
        self
    }

    /// The gap between probes in a long outage; above zero. By default it is 0.5 s after heavy
    /// traffic, and up to 4 s after light traffic. Tenants that stay down share four probes a second,
    /// so each may then wait up to 30 s.
    pub const fn probe_every(mut self, gap: Duration) -> Self {
        self.probe_every = Some(gap);
        self
    }

    /// Once an outage has lasted this long, each probe that fails spends an attempt, so that items
    /// are given up in the end. That does not hold for an error that [blames the
    /// dependency](crate::HandlerError::unavailable).
    pub const fn give_up_after(mut self, outage: Duration) -> Self {
        self.give_up_after = Some(outage);
        self
    }

    pub(crate) fn validate(&self) -> Result<(), ConfigError> {
        if !(2..=1000).contains(&self.failures) {
            return Err(ConfigError::new("breaker failures", self.failures, "from 2 to 1000"));
        }
        if let Some(patience @ Duration::ZERO) = self.patience {
            return Err(ConfigError::new("breaker patience", patience, "above zero"));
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
