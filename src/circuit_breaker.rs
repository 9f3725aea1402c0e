//! The settings for telling an outage from bad items.

use std::time::Duration;

use crate::ConfigError;

/// Tells an outage of the handler's dependency from bad items, and pauses work during an outage. It
/// judges the failures that do not [say whose fault they are](crate::HandlerError).
///
/// An item that fails while others succeed is bad, and spends one of its [attempts](crate::Retry).
/// When many different items fail with no success between them, that is an outage. The breaker then
/// *opens*: work pauses, and none of those failures counts against its item. Now and then one item
/// is started as a *probe*, and work resumes when a probe succeeds. With tenants, each tenant is
/// judged on its own.
///
/// If every item is bad, that looks like an outage. The items are kept until one succeeds, or until
/// [`give_up_after`](Self::give_up_after). Only a pull consumer, or a buffer with
/// [`retry`](crate::Builder::retry), can keep a failed item.
///
/// ```
/// # use std::time::Duration;
/// # use tokio::time::Instant;
/// # #[tokio::main(flavor = "current_thread", start_paused = true)]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// use pushpace::{Buffer, CircuitBreaker, Outcome, Retry};
///
/// let builder = Buffer::builder("rows").retry(Retry::new().attempts(2));
/// let (tx, rx) = builder.circuit_breaker(CircuitBreaker::new()).build()?;
/// tx.send_many(0..20_u32).await?;
/// drop(tx);
/// // The database is down for a minute.
/// let back_at = Instant::now() + Duration::from_secs(60);
/// while let Some(row) = rx.recv().await {
///     row.finish(if Instant::now() < back_at { Err("no answer") } else { Ok(()) });
/// }
/// let report = rx.finished().await?;
/// assert_eq!(report.counts().handled_with(Outcome::Ok), 20);
/// assert_eq!(report.counts().given_up(), 0);
/// # Ok(()) }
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

    /// How long the breaker waits, after one item has failed, for another item to show whose fault
    /// that was. If none runs in that time, the failure spends an attempt. The default is 1 s, and
    /// it must be above zero. Where items are rare, set it above the gap between them.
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
