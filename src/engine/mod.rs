//! Queue, admission and accounting. The engine is synchronous: its driver tells it the time with
//! `advance`, and asks for its `next_deadline`. Tokio and the simulator drive the same code.
//!
//! Invariants, after every call:
//! - Each offered item is counted in exactly one place.
//! - No waiter sleeps while it could go on, unless one ahead of it holds a claim that will lapse.
//! - No user code has run but the policy's. The rest is left to the driver, as `Effects`.

mod admission;
mod clock;
mod counts;
mod effects;
mod eviction;
mod express;
mod fate;
mod governor;
mod lifecycle;
mod list;
mod pacer;
mod queue;
mod reservation;
mod room;
mod sampler;
mod service;
mod settings;
mod snapshot;
pub(crate) mod source;
mod tags;
#[cfg(test)]
mod tests;
mod waiters;
mod wakeups;

use slab::Slab;

pub(crate) use admission::{Offer, Refused};
pub use counts::Counts;
pub(crate) use effects::Effects;
pub use fate::{DiscardReason, Outcome, Refusal};
pub(crate) use governor::panic_message;
pub(crate) use lifecycle::{Fault, Phase};
pub(crate) use reservation::{Place, Reserve};
pub(crate) use service::{Slot, Take};
pub(crate) use settings::Settings;
pub use snapshot::Snapshot;
pub(crate) use tags::Tags;
pub(crate) use waiters::{Ticket, Waiter};
pub(crate) use wakeups::Watch;

use crate::ConfigError;
use crate::forecast::Forecaster;
use crate::measure::Meter;
use crate::policy::Policy;
use crate::time::{Nanos, nanos};
use clock::Schedule;
use governor::Governor;
use pacer::Pacer;
use queue::Queue;
use sampler::Sampler;
use service::InService;
use source::SourceStats;
use tags::Arrival;
use waiters::Waiters;

/// Told of each item whose stay has ended: its origin in nanoseconds, which may precede the
/// buffer, and its service time if it was handled.
pub(crate) type Tap = Box<dyn FnMut(i128, Option<Nanos>) + Send>;

/// `T` is the item, and `W` whatever wakes a waiter. The fields keep their order, so that those
/// which every item touches share a few cache lines.
#[repr(C)]
pub(crate) struct Engine<T, W> {
    queue: Queue<T>,
    running: usize,
    /// How many items may run at once, under both the settings and the policy.
    workers: usize,
    /// Places promised to permits.
    reserved: usize,
    /// Consumers that have a worker for every free slot.
    pools: usize,
    /// Whether untimed items may pass without a clock reading.
    express: bool,
    phase: Phase,
    now: Nanos,
    sampler: Sampler,
    counts: Counts,
    /// A reservation waits with no arrival.
    senders: Waiters<W, Option<Arrival>>,
    receivers: Waiters<W, ()>,
    effects: Effects<T, W>,
    schedule: Schedule,
    settings: Settings,
    governor: Governor,
    /// Of the items waiting and running.
    weight: u64,
    in_service: Slab<InService>,
    pacer: Pacer,
    watch: Option<Watch>,
    fault: Option<Fault>,
    aborted: bool,
    /// Whether a sender of a busy key has been set aside while no place was free.
    short_of_places: bool,
    tap: Option<Tap>,
    source_stats: Option<SourceStats>,
    meter: Meter,
    forecaster: Forecaster,
}

impl<T, W> Engine<T, W> {
    pub(crate) fn new(
        mut settings: Settings,
        policy: Box<dyn Policy>,
        tap: Option<Tap>,
    ) -> Result<Self, ConfigError> {
        settings.target = settings.target.or_else(|| policy.initial_target());
        settings.validate()?;
        let mut engine = Self {
            queue: Queue::new(&settings),
            running: 0,
            workers: settings.workers,
            reserved: 0,
            pools: 0,
            express: false,
            phase: Phase::Open,
            now: 0,
            sampler: Sampler::new(),
            counts: Counts::default(),
            senders: Waiters::new(),
            receivers: Waiters::new(),
            effects: Effects::default(),
            schedule: Schedule::new(),
            governor: Governor::new(policy, &settings),
            weight: 0,
            in_service: Slab::new(),
            pacer: Pacer::default(),
            watch: None,
            fault: None,
            aborted: false,
            short_of_places: false,
            tap,
            source_stats: None,
            meter: Meter::new(settings.expected_service_time.map(nanos)),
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
    pub(crate) fn take_effects(&mut self) -> Effects<T, W> {
        std::mem::take(&mut self.effects)
    }

    /// The same, for a driver with no lock.
    #[cfg(feature = "sim")]
    pub(crate) fn effects(&mut self) -> &mut Effects<T, W> {
        &mut self.effects
    }

    pub(crate) fn set_source_stats(&mut self, stats: SourceStats) {
        self.source_stats = Some(stats);
    }
}
