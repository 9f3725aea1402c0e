//! What a broker can do.

use std::time::Duration;

use crate::ConfigError;

/// What a [`Source`](crate::pull::Source)'s broker can do. The consumer plans its fetches and
/// retries by these, and refuses terms that are out of range.
///
/// ```
/// # use std::time::Duration;
/// use pushpace::{Buffer, pull::{MemorySource, Terms}};
///
/// let sqs = Terms::new()
///     .lease(Duration::from_secs(30))
///     .extends_leases(true)
///     .delays_retries(true)
///     .max_credit(10)
///     .max_fetches(16);
/// let consumer = |terms| Buffer::builder("orders").pull(MemorySource::<u32>::new().with_terms(terms));
/// assert!(consumer(sqs).is_ok());
/// assert!(consumer(sqs.max_credit(0)).is_err());
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct Terms {
    pub(crate) lease: Option<Duration>,
    pub(crate) extends_leases: bool,
    pub(crate) delays_retries: bool,
    pub(crate) retries_in_place: bool,
    pub(crate) cumulative_acks: bool,
    pub(crate) own_backlog: bool,
    pub(crate) max_credit: usize,
    pub(crate) max_fetches: usize,
}

impl Terms {
    /// No lease, no delayed retries, and one fetch at a time, of any size.
    pub const fn new() -> Self {
        Self {
            lease: None,
            extends_leases: false,
            delays_retries: false,
            retries_in_place: false,
            cumulative_acks: false,
            own_backlog: false,
            max_credit: usize::MAX,
            max_fetches: 1,
        }
    }

    /// The broker delivers a message again if it is not settled within this time, which must be
    /// above zero: an ack wait, or a visibility timeout.
    pub const fn lease(mut self, lease: Duration) -> Self {
        self.lease = Some(lease);
        self
    }

    /// Whether [`Source::extend`](crate::pull::Source::extend) is implemented.
    pub const fn extends_leases(mut self, extends: bool) -> Self {
        self.extends_leases = extends;
        self
    }

    /// Whether the broker can wait out [`Settlement::delay`](super::Settlement::delay) itself.
    /// If not, the consumer holds a retry back until it is due, or until shutdown, and the delay
    /// that the source sees is zero.
    pub const fn delays_retries(mut self, delays: bool) -> Self {
        self.delays_retries = delays;
        self
    }

    /// Whether the consumer should retry a failed message itself, from a
    /// [`Source::copy`](crate::pull::Source::copy), as it does for any message with a key. It is
    /// for a broker that cannot deliver one message again, or does not count the attempts.
    pub const fn retries_in_place(mut self, in_place: bool) -> Self {
        self.retries_in_place = in_place;
        self
    }

    /// Whether the broker keeps only a position, so that handing a message back repeats all that
    /// finished after it. A shutdown then finishes every message that is held, if there is time.
    pub const fn cumulative_acks(mut self, cumulative: bool) -> Self {
        self.cumulative_acks = cumulative;
        self
    }

    /// The most messages that one fetch may ask for; at least 1.
    pub const fn max_credit(mut self, messages: usize) -> Self {
        self.max_credit = messages;
        self
    }

    /// The most fetches that may be open at once; at least 1. Overlapping fetches hide the round
    /// trip. A buffer with keys makes one at a time, since two could arrive out of order.
    pub const fn max_fetches(mut self, fetches: usize) -> Self {
        self.max_fetches = fetches;
        self
    }

    /// Whether [`Source::backlog`](crate::pull::Source::backlog) counts only this consumer's share
    /// of the messages, as with Kafka's partitions. The backlogs of replicas can then be added up.
    /// By default every replica is taken to see the same backlog.
    pub const fn own_backlog(mut self, own: bool) -> Self {
        self.own_backlog = own;
        self
    }

    pub(crate) fn validate(&self) -> Result<(), ConfigError> {
        if self.lease == Some(Duration::ZERO) {
            return Err(ConfigError::new("lease", Duration::ZERO, "above zero"));
        }
        if self.max_credit == 0 {
            return Err(ConfigError::new("max_credit", 0, "at least 1"));
        }
        if self.max_fetches == 0 {
            return Err(ConfigError::new("max_fetches", 0, "at least 1"));
        }
        Ok(())
    }
}

impl Default for Terms {
    fn default() -> Self {
        Self::new()
    }
}
