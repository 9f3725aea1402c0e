//! The numbers that the tuner publishes, and that the core then keeps to.

use super::Settings;
use crate::Batch;
use crate::batch::Cost;
use crate::measure::{Completion, Load};
use crate::time::{NEVER, Nanos, nanos, nearest};

/// The tuner's answer to a reading of the log.
pub(crate) struct Tuning<'a> {
    pub(crate) load: &'a Load,
    /// The most workers to use.
    pub(crate) workers: usize,
    pub(crate) batch: Option<BatchPlan>,
    /// For the policy's hooks.
    pub(crate) finished: &'a [Completion],
    pub(crate) has_ticked: bool,
    /// Whether it looks at only a sample of the items.
    pub(crate) is_sampling: bool,
    /// Whether further ticks would change nothing while the buffer stays empty.
    pub(crate) is_at_rest: bool,
}

/// Why a batch left.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Departure {
    Full,
    Time,
    Idle,
    Shutdown,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct BatchPlan {
    /// The size that suits the costs and the target.
    pub(crate) chosen: usize,
    /// The size of the next batch: the chosen one, or a probe.
    pub(crate) size: usize,
    /// How many items may queue for a busy worker, and be on time if they wait for its whole call.
    pub(crate) may_queue: usize,
    /// How long a call of the chosen size takes; zero if no worker should wait for a backlog.
    pub(crate) call_time: Nanos,
    /// How long a batch that fills waits while nothing is known of calls.
    pub(crate) first_wait: Nanos,
    /// Once a call has been timed, if there is a target.
    pub(crate) timing: Option<Timing>,
}

/// What a call costs, beside the target. Times are in nanoseconds.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Timing {
    pub(crate) cost: Cost,
    /// The largest size that has been timed.
    pub(crate) reach: f64,
    pub(crate) latency: f64,
    /// The factor by which the target's quantile of a call's time exceeds its typical value.
    pub(crate) margin: f64,
    /// For a batch that fills: the same factor, and how much longer than that allows it may wait.
    pub(crate) fill_margin: f64,
    pub(crate) fill_bonus: f64,
}

/// By the time from publishing, the first batch has this size: large enough for a short run to lose
/// little to it, and small enough to end soon whatever a row costs.
const FIRST_SIZE: usize = 64;
/// tokio's timers fire up to this late.
const TIMER_SLACK: f64 = 1e6;

impl BatchPlan {
    /// A free worker waits for a call's time over this, for items that are known to be on their way.
    pub(crate) const REFILL_PARTS: u64 = 10;
    pub(crate) const SINGLE: Self = Self {
        chosen: 1,
        size: 1,
        may_queue: usize::MAX,
        call_time: 0,
        first_wait: 0,
        timing: None,
    };

    /// Before any call has been timed.
    pub(crate) fn first(batch: Batch, settings: &Settings) -> Self {
        let (size, may_queue) = match settings.target {
            None => (batch.cap(), usize::MAX),
            Some(_) if settings.sizes_batches_from_origin() => (FIRST_SIZE, usize::MAX),
            Some(_) => (1, 0),
        };
        let size = if batch.is_tuned { size.min(batch.cap()) } else { batch.cap() };
        let first_wait = Self::first_wait(batch, settings.target);
        Self { chosen: size, size, may_queue, call_time: 0, first_wait, timing: None }
    }

    /// A size that is tuned may turn out far too large, so less is staked on its first call.
    pub(crate) fn first_wait(batch: Batch, target: Option<crate::Target>) -> Nanos {
        target.map_or(0, |target| nanos(target.latency()) / if batch.is_tuned { 4 } else { 2 })
    }

    /// How long a batch that is not full waits, if so many items are ready.
    pub(crate) fn linger(&self, batch: &Batch, ready: usize) -> Nanos {
        let linger = batch.linger.map(nanos);
        match self.timing {
            Some(it) if batch.fills => {
                let cost = it.cost.cautious(ready.saturating_add(1), it.reach);
                let wait =
                    (it.latency - cost * it.fill_margin + it.fill_bonus).min(it.latency - cost);
                nearest(wait - TIMER_SLACK).min(linger.unwrap_or(NEVER))
            }
            None if batch.fills => self.first_wait.min(linger.unwrap_or(NEVER)),
            _ => linger.unwrap_or(0),
        }
    }

    /// How long an item can wait for a call of this size and be on time, if at all.
    pub(crate) fn affordable_wait(&self, items: usize) -> Option<Nanos> {
        let timing = self.timing?;
        let wait = timing.latency - timing.margin * timing.cost.cautious(items, timing.reach);
        (wait >= 0.0).then_some(wait as Nanos)
    }
}
