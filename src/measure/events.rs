//! What the engine tells the meter.

use crate::time::Nanos;

/// How much is in the buffer at one moment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Level {
    /// Items in service. It exceeds `workers` for a while after the workers are cut.
    pub(crate) running: usize,
    /// Admitted items that have not started.
    pub(crate) waiting: usize,
    /// Senders being held back.
    pub(crate) upstream: usize,
    pub(crate) workers: usize,
}

/// Exact counts since the buffer was built, whether or not the items were timed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Totals {
    pub(crate) offered: u64,
    pub(crate) admitted: u64,
    /// Items that left service, with any outcome.
    pub(crate) finished: u64,
    /// Those of them that succeeded, and those whose handler was dropped before its end.
    pub(crate) succeeded: u64,
    pub(crate) abandoned: u64,
    /// Items refused or discarded for want of room or time.
    pub(crate) lost: u64,
    /// Sends that had to wait.
    pub(crate) delayed: u64,
}

/// A timed item that has left service.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Completion {
    /// From the item's origin to its admission. The origin may precede the buffer.
    pub(crate) upstream_wait: Nanos,
    pub(crate) admitted: Nanos,
    pub(crate) started: Nanos,
    pub(crate) finished: Nanos,
    /// Busy workers when the item started, itself included.
    pub(crate) concurrency: usize,
    /// False after an error, a panic or a timeout.
    pub(crate) succeeded: bool,
    /// How many items this one stands for: 1 unless only a sample is timed.
    pub(crate) weight: u32,
}

impl Completion {
    /// A lone item that was admitted at time zero, and succeeded.
    #[cfg(test)]
    pub(crate) fn of(started: Nanos, finished: Nanos) -> Self {
        let (concurrency, succeeded, weight) = (1, true, 1);
        Self { upstream_wait: 0, admitted: 0, started, finished, concurrency, succeeded, weight }
    }

    pub(crate) fn queue_wait(&self) -> Nanos {
        self.started.saturating_sub(self.admitted)
    }

    pub(crate) fn service_time(&self) -> Nanos {
        self.finished.saturating_sub(self.started)
    }

    pub(crate) fn system_time(&self) -> Nanos {
        self.finished.saturating_sub(self.admitted)
    }
}

/// The periodic reading: at least every 100 ms while the buffer is in use and the runtime is
/// running, and before every snapshot that is due one. An idle buffer may skip hours.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Tick<'a> {
    pub(crate) now: Nanos,
    pub(crate) level: Level,
    pub(crate) totals: Totals,
    /// Whether only a sample of the items has been shown since the last tick.
    pub(crate) sampled: bool,
    /// When each running call started, in no order.
    pub(crate) running_since: &'a [Nanos],
}
