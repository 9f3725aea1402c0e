//! Queue, admission and accounting. The engine is synchronous: its driver tells it the time with
//! `advance`, and asks for its `next_deadline`. Tokio and the simulator drive the same code.
//!
//! Each part keeps its fields to itself. The methods of `Engine` are the steps that pass an item
//! from one part to the next, and each file holds one kind of step.
//!
//! Invariants, after every step (debug builds check them in `invariants.rs`):
//! - Each offered item is counted in exactly one place.
//! - No waiter sleeps while it could go on, unless one ahead of it holds a claim that will lapse.
//! - No user code has run but the policy's. The rest is left to the driver, as `Effects`.

mod admission;
mod batching;
mod clock;
mod counts;
mod deadlines;
mod dispatcher;
mod effects;
mod eviction;
mod failure;
mod fate;
mod finishing;
mod gate;
mod halving;
mod invariants;
mod journal;
mod lifecycle;
mod list;
mod observe;
mod pacer;
mod policy_host;
mod queue;
mod refill;
mod removal;
mod reservation;
mod retries;
mod retry;
mod room;
mod sampler;
mod settings;
mod sizer;
mod snapshot;
mod source_stats;
mod spans;
mod starting;
mod tags;
#[cfg(test)]
mod tests;
mod untimed;
mod waiters;
mod wakeups;

pub(crate) use admission::{Offer, Refused};
pub use counts::Counts;
pub(crate) use dispatcher::SlotId;
pub(crate) use effects::{Effects, Leftover};
pub(crate) use failure::{Ending, Failed, panic_message};
pub use failure::{Failure, GivenUp};
pub use fate::{DiscardReason, Outcome, Refusal};
pub(crate) use journal::{Entry, Progress};
pub(crate) use lifecycle::{Fault, Phase};
pub(crate) use queue::QueuedId;
pub(crate) use reservation::{Place, Reserve};
pub(crate) use retry::Backoff;
pub use retry::Retry;
pub(crate) use room::ITEMS_TO_PROBE_WITH;
pub(crate) use settings::{InPlace, Limits, Settings};
pub use snapshot::Snapshot;
pub use source_stats::SourceStats;
pub(crate) use starting::Take;
pub(crate) use tags::{ItemId, Tags};
pub(crate) use waiters::{Waiter, WaiterId};
pub(crate) use wakeups::Watch;

use crate::ConfigError;
use crate::forecast::Forecaster;
use crate::measure::Meter;
use crate::policy::Policy;
use crate::time::{Nanos, nanos};
use deadlines::Deadlines;
use dispatcher::Dispatcher;
use halving::Halving;
use journal::Journal;
use lifecycle::Lifecycle;
use pacer::Pacer;
use policy_host::PolicyHost;
use queue::Queue;
use refill::Refill;
use retries::Retries;
use room::Occupancy;
use sampler::Sampler;
use spans::Spans;
use tags::Arrival;
use waiters::Waiters;

/// Told of each item whose stay has ended: its origin in nanoseconds, which may precede the
/// buffer, and its service time if it was handled.
pub(crate) type TraceHook = Box<dyn FnMut(i128, Option<Nanos>) + Send>;

/// `T` is the item, and `W` whatever wakes a waiter. The fields keep their order, so that those
/// which every item touches share a few cache lines.
#[repr(C)]
pub(crate) struct Engine<T, W> {
    queue: Queue<T>,
    dispatcher: Dispatcher,
    occupancy: Occupancy,
    now: Nanos,
    sampler: Sampler,
    counts: Counts,
    /// A reservation waits with no arrival.
    senders: Waiters<W, Option<Arrival>>,
    receivers: Waiters<W, ()>,
    effects: Effects<T, W>,
    deadlines: Deadlines,
    lifecycle: Lifecycle,
    settings: Settings,
    policy: PolicyHost,
    pacer: Pacer,
    refill: Refill,
    watch: Option<Watch>,
    trace_hook: Option<TraceHook>,
    /// Kept only for a pull consumer.
    journal: Option<Box<Journal<W>>>,
    retries: Retries<T>,
    halving: Halving<T>,
    spans: Spans,
    meter: Meter,
    forecaster: Forecaster,
}

impl<T, W> Engine<T, W> {
    pub(crate) fn new(
        mut settings: Settings,
        policy: Box<dyn Policy>,
        trace_hook: Option<TraceHook>,
    ) -> Result<Self, ConfigError> {
        settings.target = settings.target.or_else(|| policy.initial_target());
        settings.validate()?;
        let mut engine = Self {
            queue: Queue::new(&settings),
            dispatcher: Dispatcher::new(&settings),
            occupancy: Occupancy::default(),
            now: 0,
            sampler: Sampler::new(),
            counts: Counts::default(),
            senders: Waiters::new(),
            receivers: Waiters::new(),
            effects: Effects::default(),
            deadlines: Deadlines::new(),
            lifecycle: Lifecycle::default(),
            policy: PolicyHost::new(policy, &settings),
            pacer: Pacer::default(),
            refill: Refill::default(),
            watch: None,
            trace_hook,
            journal: settings.pulled.then(Box::default),
            meter: Meter::new(settings.expected_service_time.map(nanos)),
            retries: Retries::new(),
            halving: Halving::new(),
            spans: Spans::default(),
            forecaster: Forecaster::new(),
            settings,
        };
        engine.configure()?;
        Ok(engine)
    }

    #[inline]
    pub(crate) fn has_effects(&self) -> bool {
        !self.effects.is_empty()
    }

    /// What the driver must do once it has let go of the lock.
    pub(crate) fn effects(&mut self) -> &mut Effects<T, W> {
        &mut self.effects
    }
}
