//! When to extend a lease, and when to give a message back.

use super::Terms;
use super::round_trip::RoundTrip;
use crate::time::{self, MILLISECOND, NEVER, Nanos, SECOND};

/// How often held messages are looked over when no lease calls for more.
const LONGEST_SWEEP: Nanos = 100 * MILLISECOND;
/// However long the lease, a message waits no longer than this before another replica gets its
/// chance. It is what the usual lease of 30 s allows.
const LONGEST_PATIENCE: Nanos = 15 * SECOND;

/// Spans counted from a message's delivery, or from its last extension. `NEVER` if they do not apply.
#[derive(Clone, Copy, Debug)]
pub(super) struct LeaseTimes {
    /// The lease, less the time that the message and the answer spend on their way.
    pub(super) usable: Nanos,
    pub(super) extend_after: Nanos,
    /// The longest that a first delivery may wait to start.
    pub(super) patience: Nanos,
    /// The longest that a retry may be held back.
    pub(super) longest_rest: Nanos,
    pub(super) sweep_every: Nanos,
}

impl LeaseTimes {
    /// `slow_service` is the p99 of a call.
    pub(super) fn new(terms: &Terms, slow_service: Nanos, round_trip: &RoundTrip) -> Self {
        let mut times = Self {
            usable: NEVER,
            extend_after: NEVER,
            patience: NEVER,
            longest_rest: NEVER,
            sweep_every: LONGEST_SWEEP,
        };
        let Some(lease) = terms.lease.map(time::nanos) else {
            return times;
        };
        let travel = time::from_seconds(round_trip.high());
        // With less than half, a wrong guess at the round trip would write off leases that were
        // extended on time.
        let usable = lease.saturating_sub(travel).max(lease / 2);
        times.usable = usable;
        times.sweep_every = (usable / 16).clamp(MILLISECOND, LONGEST_SWEEP);
        times.patience = (usable / 2).min(LONGEST_PATIENCE);
        if terms.extends_leases {
            // Early enough that one extension may be lost.
            times.extend_after = usable / 3;
        } else {
            times.longest_rest = usable - usable / 8;
            let fitting = times.longest_rest.saturating_sub(slow_service).max(usable / 8);
            times.patience = times.patience.min(fitting);
        }
        times
    }

    /// Each hand-back uses up one of the broker's deliveries, so a message that has come before
    /// waits longer, if its lease can be kept: 30 s on its second delivery, and 60 s after that.
    pub(super) fn patience_on(&self, attempt: u32) -> Nanos {
        match attempt {
            _ if self.extend_after == NEVER => self.patience,
            1 => self.patience,
            2 => 2 * LONGEST_PATIENCE,
            _ => 4 * LONGEST_PATIENCE,
        }
    }

    /// Whether a lease of this age could be over before the next sweep.
    pub(super) fn lapses(&self, age: Nanos) -> bool {
        age >= self.usable.saturating_sub(self.sweep_every).max(self.usable / 2)
    }
}
