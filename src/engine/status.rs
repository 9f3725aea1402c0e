//! The core's state as plain values, for those that must not hold its lock.

use super::Counts;
use super::lifecycle::Phase;
use super::log::Depth;
use super::tags::Token;
use crate::forecast::{GateState, Situation};
use crate::time::Nanos;

/// For a snapshot.
#[derive(Clone, Debug)]
pub(crate) struct Status {
    pub(crate) situation: Situation,
    pub(crate) depth: Depth,
    /// The item that has been inside for longest, and the time since its origin.
    pub(crate) oldest: Option<(Token, Nanos)>,
    pub(crate) phase: Phase,
    pub(crate) has_fault: bool,
    pub(crate) counts: Counts,
    pub(crate) workers: usize,
    pub(crate) window: usize,
    pub(crate) weight: Option<u64>,
    /// How long the spacing keeps the next item out.
    pub(crate) paced_for: Nanos,
    pub(crate) rate_limit: Option<f64>,
    pub(crate) learnt_rate: Option<f64>,
    pub(crate) tenants_held_back: usize,
}

/// For a source that sends only what it is asked for.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Intake {
    pub(crate) phase: Phase,
    /// With batches, one for each item that the workers can hold.
    pub(crate) workers: usize,
    pub(crate) capacity: usize,
    /// The policy's limit on items waiting or running.
    pub(crate) limit: usize,
    /// The maximum wait that the builder set.
    pub(crate) max_wait: Nanos,
    pub(crate) gate: GateState,
    /// Whether an item may be waiting for the gate or for its batch to fill, not for a worker.
    pub(crate) holds_back: bool,
    pub(crate) running: usize,
    /// The items inside that are not parked, and those of them that no free worker could take.
    pub(crate) unparked: usize,
    pub(crate) out_of_reach: usize,
    pub(crate) parked: usize,
    pub(crate) parked_capacity: usize,
    /// The items that may start each second, if that is limited.
    pub(crate) rate: Option<f64>,
    pub(crate) weight_capacity: Option<u64>,
    /// With batches, how many items to have inside or on their way.
    pub(crate) batch_window: Option<usize>,
    /// The mean service time in nanoseconds, and its p99.
    pub(crate) service: Option<(f64, Nanos)>,
    /// How many items have left service so far.
    pub(crate) finished: u64,
}
