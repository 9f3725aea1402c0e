//! A simulated broker: it keeps jobs until they are acknowledged, and delivers one again when its
//! lease runs out.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use super::Job;
use crate::puller::{Terms, Verdict};
use crate::time::{NEVER, Nanos, nanos};

/// A broker some way off.
///
/// ```
/// # use std::time::Duration;
/// use pushpace::sim::{Broker, Source};
///
/// let far = Broker::new(Duration::from_millis(20)).lease(Duration::from_secs(2));
/// let source = Source::Pull(far.extends_leases(false));
/// ```
#[derive(Clone, Copy, Debug, PartialEq)]
#[must_use]
pub struct Broker {
    pub(super) round_trip: Nanos,
    pub(super) terms: Terms,
}

impl Broker {
    /// A broker with no lease, which allows overlapping fetches.
    pub fn new(round_trip: Duration) -> Self {
        Self {
            round_trip: nanos(round_trip),
            terms: Terms::new().max_fetches(64).extends_leases(true),
        }
    }

    /// Delivers a job again if it is not settled within this time.
    pub fn lease(mut self, lease: Duration) -> Self {
        self.terms = self.terms.lease(lease);
        self
    }

    /// Whether a lease can be extended, as it can by default.
    pub fn extends_leases(mut self, extends: bool) -> Self {
        self.terms = self.terms.extends_leases(extends);
        self
    }
}

struct Stored {
    job: Job,
    attempts: u32,
    /// Set while it is out.
    lease_ends: Option<Nanos>,
    completed: bool,
}

/// The jobs that are published and not yet acknowledged, by their index.
#[derive(Default)]
pub(super) struct Store {
    stored: HashMap<u64, Stored>,
    available: BTreeSet<u64>,
    leases: BTreeSet<(Nanos, u64)>,
}

impl Store {
    pub(super) fn is_empty(&self) -> bool {
        self.stored.is_empty()
    }

    pub(super) fn backlog(&self) -> u64 {
        self.available.len() as u64
    }

    pub(super) fn next_expiry(&self) -> Nanos {
        self.leases.first().map_or(NEVER, |lease| lease.0)
    }

    pub(super) fn publish(&mut self, index: u64, job: Job) {
        let stored = Stored { job, attempts: 0, lease_ends: None, completed: false };
        self.stored.insert(index, stored);
        self.available.insert(index);
    }

    /// The oldest job, with its index and which delivery of it this is.
    pub(super) fn lend(&mut self, until: Nanos) -> Option<(u64, Job, u32)> {
        let index = self.available.pop_first()?;
        self.set_lease(index, Some(until));
        let stored = self.stored.get_mut(&index)?;
        stored.attempts += 1;
        Some((index, stored.job, stored.attempts))
    }

    pub(super) fn extend(&mut self, index: u64, until: Nanos) {
        if !self.available.contains(&index) {
            self.set_lease(index, Some(until));
        }
    }

    pub(super) fn settle(&mut self, index: u64, verdict: Verdict) {
        self.set_lease(index, None);
        if matches!(verdict, Verdict::Ack | Verdict::DeadLetter) {
            self.stored.remove(&index);
            self.available.remove(&index);
        } else if self.stored.contains_key(&index) {
            self.available.insert(index);
        }
    }

    pub(super) fn expire(&mut self, now: Nanos) {
        while let Some(&(_, index)) = self.leases.first().filter(|lease| lease.0 <= now) {
            self.settle(index, Verdict::HandBack);
        }
    }

    /// Whether this is the first time.
    pub(super) fn complete(&mut self, index: u64) -> bool {
        (self.stored.get_mut(&index))
            .is_some_and(|stored| !std::mem::replace(&mut stored.completed, true))
    }

    fn set_lease(&mut self, index: u64, until: Option<Nanos>) {
        let Some(stored) = self.stored.get_mut(&index) else {
            return;
        };
        if let Some(former) = std::mem::replace(&mut stored.lease_ends, until) {
            self.leases.remove(&(former, index));
        }
        self.leases.extend(until.map(|until| (until, index)));
    }
}
