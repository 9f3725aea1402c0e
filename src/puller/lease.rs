//! When to extend a lease, and when to give a message back.

use super::terms::Terms;
use super::timing::{RoundTrip, ServiceTime};
use crate::time::{self, MILLISECOND, NEVER, Nanos};

/// How often held messages are looked over when no lease calls for more.
const LONGEST_SWEEP: Nanos = 100 * MILLISECOND;

/// Spans counted from a message's delivery, or from its last extension. `NEVER` if they do not apply.
#[derive(Clone, Copy, Debug)]
pub(super) struct LeaseTimes {
    pub(super) extend_after: Nanos,
    /// The longest that a message may wait to start.
    pub(super) patience: Nanos,
    /// The longest that a retry may be held back.
    pub(super) longest_rest: Nanos,
    pub(super) sweep_every: Nanos,
}

impl LeaseTimes {
    pub(super) fn new(terms: &Terms, service: &ServiceTime, round_trip: &RoundTrip) -> Self {
        let mut times = Self {
            extend_after: NEVER,
            patience: NEVER,
            longest_rest: NEVER,
            sweep_every: LONGEST_SWEEP,
        };
        let Some(lease) = terms.lease.map(time::nanos) else {
            return times;
        };
        // The broker's clock ran while the message came, and runs while the answer goes.
        let travel = time::from_seconds(round_trip.high());
        let usable = lease.saturating_sub(travel).max(lease / 4);
        times.sweep_every = (usable / 16).clamp(MILLISECOND, LONGEST_SWEEP);
        if terms.extends_leases {
            // Early enough that one extension may be lost.
            times.extend_after = usable / 3;
            times.patience = usable / 2;
        } else {
            let service = time::from_seconds(service.quantile(0.99).unwrap_or(0.0));
            times.longest_rest = usable - usable / 8;
            times.patience =
                (times.longest_rest.saturating_sub(service)).clamp(usable / 8, usable / 2);
        }
        times
    }
}
