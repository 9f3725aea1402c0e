//! What the engine tells the forecaster.

use crate::Target;
use crate::measure::{Level, Load, Totals};
use crate::time::{Nanos, SECOND};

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
#[derive(Clone, Copy, Debug, Default)]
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
    /// Whether the number of workers is chosen automatically, and so keeps moving.
    pub(crate) has_auto_workers: bool,
    pub(crate) source: Option<SourceCondition>,
    pub(crate) gate: GateState,
    /// Whether the gate holds back anything: the buffer, or only some tenants.
    pub(crate) holds_back: bool,
    /// Waiting items that have failed, and rest until their next attempt.
    pub(crate) resting: usize,
    /// Waiting items that trouble keeps from starting: their own, their key's or their tenant's.
    pub(crate) parked: usize,
    /// As the last [`Survey`] found it. Only the tuner knows it.
    pub(crate) stuck_for: Nanos,
    /// So many items in a row have been given up that the rest go slowly.
    pub(crate) is_braked: bool,
    /// In nanoseconds, and known only to the tuner: how long the items in service have run.
    pub(crate) running_ages: f64,
    /// The most items that may start in a second.
    pub(crate) rate_limit: Option<f64>,
    /// The items for each worker's slot. The level shows one worker for each of them.
    pub(crate) batch: f64,
    /// How many calls may run at once.
    pub(crate) slots: usize,
    /// With batches, once one has been timed.
    pub(crate) batch_costs: Option<BatchCosts>,
}

/// What takes too long to find at every step, and so is found at each tick.
#[derive(Clone, Debug, Default)]
pub(crate) struct Survey {
    /// When each running call started.
    pub(crate) running_since: Vec<Nanos>,
    /// The longest that an item has been failing, or that a slow call has kept its key waiting.
    pub(crate) stuck_for: Nanos,
    /// The longest that a call has run on past its timeout.
    pub(crate) overdue_for: Nanos,
}

/// What batches cost, in nanoseconds.
#[derive(Clone, Copy, Debug)]
pub(crate) struct BatchCosts {
    /// A call for one item, and what each further item adds on the way to a full batch.
    pub(crate) first: f64,
    pub(crate) further: f64,
    /// A worker's time for each item of a full batch, with the searches for bad rows counted in.
    pub(crate) each: f64,
}

impl BatchCosts {
    #[inline]
    pub(crate) fn call(&self, items: f64) -> f64 {
        self.first + self.further * (items - 1.0).max(0.0)
    }
}

/// How things stand at a pull source's broker.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct SourceCondition {
    pub(crate) backlog: Option<u64>,
    /// When the broker told that, and how many messages it had delivered by then.
    pub(crate) counted: (Nanos, u64),
    /// Whether other replicas may take from the same backlog.
    pub(crate) is_shared: bool,
    pub(crate) delivered: u64,
    pub(crate) round_trip: Nanos,
    pub(crate) lag: Option<Nanos>,
    /// How long the broker's calls have failed or hung; zero if it answers.
    pub(crate) silent_for: Nanos,
}

/// The messages that waited outside at one moment, and those that had been taken by then.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Count {
    pub(crate) at: Nanos,
    pub(crate) waiting: f64,
    pub(crate) taken: u64,
}

impl Situation {
    /// With batches, the seconds that a full one takes. Idle workers make small, quick calls, which
    /// would make it seem that fewer of them could do.
    pub(crate) fn full_call(&self) -> Option<f64> {
        self.batch_costs.map(|costs| costs.call(self.batch) * crate::time::seconds(1))
    }

    /// A worker's nanoseconds for each item, when there is no lack of items.
    #[inline]
    pub(crate) fn item_time(&self, load: &Load) -> Option<f64> {
        let for_each = |service| service * self.slots as f64 / self.level.workers.max(1) as f64;
        self.batch_costs.map(|costs| costs.each).or_else(|| load.service_nanos().map(for_each))
    }

    /// The waiting items that go at the workers' pace. Parked ones do so too, unless they have
    /// something longer to wait for than the search for a bad row.
    #[inline]
    pub(crate) fn in_line(&self) -> usize {
        let is_lasting = (self.stuck_for >= SECOND || self.holds_back) && !self.is_halted();
        self.level.waiting.saturating_sub(if is_lasting { self.parked } else { 0 })
    }

    /// How many items have come in so far.
    pub(crate) fn taken(&self) -> u64 {
        self.source.map_or(self.totals.admitted, |source| source.delivered)
    }

    /// The broker's last count, if it tells its backlog.
    pub(crate) fn count(&self) -> Option<Count> {
        let SourceCondition { backlog, counted: (at, taken), .. } = self.source?;
        Some(Count { at, waiting: backlog? as f64, taken })
    }

    pub(crate) fn round_trip(&self) -> Nanos {
        self.source.map_or(0, |source| source.round_trip)
    }

    #[inline]
    pub(crate) fn servers(&self) -> Servers {
        let start_gap = self.rate_limit.map_or(0.0, |rate| SECOND as f64 / rate);
        Servers { workers: self.level.workers, start_gap }
    }

    /// Whether nothing but a probe may start, so that waiting says nothing of the workers.
    #[inline]
    pub(crate) fn is_halted(&self) -> bool {
        matches!(self.gate, GateState::Paused | GateState::Outage)
    }

    /// Messages that are known to wait at the broker.
    pub(crate) fn backlog(&self) -> u64 {
        self.source.and_then(|source| source.backlog).unwrap_or(0)
    }
}

/// What serves the queue: the workers, and any limit on how often they may start.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Servers {
    pub(crate) workers: usize,
    /// The least mean time between starts, in nanoseconds; zero without a rate limit.
    pub(crate) start_gap: f64,
}

impl Servers {
    /// Whether the rate limit, and not the workers, sets the capacity for this service time.
    #[inline]
    pub(crate) fn is_rate_bound(&self, service: f64) -> bool {
        self.start_gap * self.workers as f64 > service
    }

    /// The nanoseconds between starts while items wait.
    #[inline]
    pub(crate) fn gap(&self, service: f64) -> f64 {
        (service / self.workers.max(1) as f64).max(self.start_gap)
    }

    /// How many items run at once while items wait.
    #[inline]
    pub(crate) fn busy(&self, service: f64) -> usize {
        match self.is_rate_bound(service) {
            true => (service / self.start_gap).ceil() as usize,
            false => self.workers,
        }
    }
}
