//! What the engine tells the forecaster.

use crate::Target;
use crate::measure::{Level, Totals};
use crate::time::Nanos;

/// What holds back the starts of the whole buffer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum GateState {
    #[default]
    Open,
    /// By the controller.
    Paused,
    /// The dependency is down, and only probes start.
    Outage,
    /// The dependency has refused calls, and they start at a learnt rate.
    Throttled,
}

/// The buffer's state and settings at one moment.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Situation {
    pub(crate) now: Nanos,
    pub(crate) level: Level,
    pub(crate) totals: Totals,
    /// Room for waiting items under both the capacity and the policy's limit. It may be huge.
    pub(crate) room: usize,
    /// Waiting items are discarded after this long; `NEVER` if they are not.
    pub(crate) max_wait: Nanos,
    /// How long the oldest waiting item has waited.
    pub(crate) oldest_wait: Option<Nanos>,
    pub(crate) target: Option<Target>,
    /// False under any other discipline, and with keys: no formula for FIFO waits holds then.
    pub(crate) fifo: bool,
    pub(crate) gate: GateState,
    /// The items that may start each second, if that is limited.
    pub(crate) rate_limit: Option<f64>,
    /// The items for each worker's slot. The level shows one worker for each of them.
    pub(crate) batch: f64,
}
