//! What a pull consumer reports about its broker.

use std::fmt::{self, Display};
use std::time::Duration;

use crate::time::Nanos;

/// The state of a pull source, and counts since the consumer started.
///
/// Every delivery is in exactly one of `held`, `acked`, `retried`, `dead_lettered`, `handed_back`,
/// `revoked` and `settlement_errors`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct SourceStats {
    pub(crate) window: usize,
    pub(crate) held: usize,
    pub(crate) round_trip: Option<Duration>,
    pub(crate) backlog: Option<u64>,
    /// When the broker told that, and how many messages it had delivered by then.
    pub(crate) counted: (Nanos, u64),
    pub(crate) lag: Option<Duration>,
    /// Since when the broker's calls have failed or gone unanswered.
    pub(crate) silent_since: Option<Nanos>,
    /// Whether the backlog is this replica's share alone.
    pub(crate) owns_backlog: bool,
    pub(crate) delivered: u64,
    pub(crate) redeliveries: u64,
    pub(crate) acked: u64,
    pub(crate) retried: u64,
    pub(crate) dead_lettered: u64,
    pub(crate) handed_back: u64,
    pub(crate) revoked: u64,
    pub(crate) settlement_errors: u64,
    pub(crate) extended: u64,
    pub(crate) source_errors: u64,
}

impl SourceStats {
    /// How many messages the consumer wants requested, waiting or running.
    pub fn window(&self) -> usize {
        self.window
    }

    /// Messages delivered and not yet settled.
    pub fn held(&self) -> usize {
        self.held
    }

    /// How long the broker takes to answer a fetch when it has messages.
    pub fn round_trip(&self) -> Option<Duration> {
        self.round_trip
    }

    /// Messages waiting at the broker, if it tells.
    pub fn backlog(&self) -> Option<u64> {
        self.backlog
    }

    /// Whether every replica sees the same [backlog](Self::backlog), and not its own share.
    pub fn is_backlog_shared(&self) -> bool {
        !self.owns_backlog
    }

    /// How far behind the publishers the consumer is: the age of the latest first delivery. It
    /// grows while a backlog goes unfetched, and is zero once a fetch finds nothing.
    pub fn lag(&self) -> Option<Duration> {
        self.lag
    }

    /// Deliveries, first or repeated.
    pub fn delivered(&self) -> u64 {
        self.delivered
    }

    /// Deliveries of a message that had been delivered before, to any consumer.
    pub fn redelivered(&self) -> u64 {
        self.redeliveries
    }

    /// Messages acknowledged.
    pub fn acked(&self) -> u64 {
        self.acked
    }

    /// Messages returned to the broker for a later try: parked ones past their budget, and failed
    /// ones that could not be kept. Retries that are made here count in
    /// [`Counts::retried`](crate::Counts::retried).
    pub fn retried(&self) -> u64 {
        self.retried
    }

    /// Messages given up for good.
    pub fn dead_lettered(&self) -> u64 {
        self.dead_lettered
    }

    /// Messages returned unhandled, because they could not start in time or at shutdown.
    pub fn handed_back(&self) -> u64 {
        self.handed_back
    }

    /// Messages that the broker took back before they were settled.
    pub fn revoked(&self) -> u64 {
        self.revoked
    }

    /// Messages whose settlement was given up. The broker will deliver them again.
    pub fn settlement_errors(&self) -> u64 {
        self.settlement_errors
    }

    /// Lease extensions.
    pub fn extended(&self) -> u64 {
        self.extended
    }

    /// Calls to the source that failed, whether or not a later try succeeded.
    pub fn source_errors(&self) -> u64 {
        self.source_errors
    }
}

impl Display for SourceStats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "window {}, held {}", self.window, self.held)?;
        if let Some(round_trip) = self.round_trip {
            write!(f, ", round trip {round_trip:.1?}")?;
        }
        if let Some(backlog) = self.backlog {
            write!(f, ", backlog {backlog}")?;
        }
        if let Some(lag) = self.lag {
            write!(f, ", lag {lag:.1?}")?;
        }
        write!(f, "; delivered {}, acked {}", self.delivered, self.acked)?;
        let rare = [
            ("redelivered", self.redeliveries),
            ("retried", self.retried),
            ("dead-lettered", self.dead_lettered),
            ("handed back", self.handed_back),
            ("extended", self.extended),
            ("revoked", self.revoked),
            ("settlement errors", self.settlement_errors),
            ("source errors", self.source_errors),
        ];
        rare.iter()
            .filter(|(_, count)| *count > 0)
            .try_for_each(|(name, count)| write!(f, ", {name} {count}"))
    }
}
