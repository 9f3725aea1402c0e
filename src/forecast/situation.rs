//! What the engine tells the forecaster.

use crate::Target;
use crate::measure::{Level, Totals};
use crate::time::Nanos;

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
}
