//! A buffer at one moment.

use std::fmt::{self, Display};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use super::{Counts, Engine, Limits, Phase, SourceStats, Tags};
use crate::forecast::{Diagnosis, Forecast, Health, Prediction, Reading};
use crate::measure::{Latencies, Load, Span};
use crate::policy::{Scaler, Scaling};
use crate::time::{NEVER, Nanos, duration, nanos};
use crate::{BatchStats, Target};

/// A buffer at one moment: what it holds, what it has measured, and what it predicts. It comes from
/// [`Monitor::snapshot`](crate::Monitor::snapshot).
///
/// Printing one shows all of it, with the predicted latency beside the observed.
///
/// ```
/// # use std::time::Duration;
/// # use tokio::time::sleep;
/// # #[tokio::main(flavor = "current_thread", start_paused = true)]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # use pushpace::Buffer;
/// let (tx, rx) = Buffer::builder("jobs").build()?;
/// tx.send_many(0..3_u32).await?;
/// let _running = rx.recv().await;
/// sleep(Duration::from_secs(1)).await;
///
/// let snapshot = tx.monitor().snapshot();
/// assert_eq!((snapshot.name(), snapshot.policy()), ("jobs", "block"));
/// assert_eq!((snapshot.counts().running(), snapshot.counts().waiting()), (1, 2));
/// assert_eq!(snapshot.oldest_wait(), Some(Duration::from_secs(1)));
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct Snapshot {
    pub(crate) name: Arc<str>,
    policy: Arc<str>,
    uptime: Nanos,
    phase: Phase,
    limits: Limits,
    workers: usize,
    max_workers: usize,
    rate_limit: Option<f64>,
    learnt_rate: Option<f64>,
    tenants_held_back: usize,
    batches: Option<BatchStats>,
    window: usize,
    max_wait: Nanos,
    weight: Option<u64>,
    counts: Counts,
    delay: Option<Duration>,
    oldest_wait: Option<Nanos>,
    sampling: bool,
    latencies: Latencies,
    recent_latencies: Latencies,
    scaling: Option<Scaling>,
    source: Option<SourceStats>,
    diagnosis: Diagnosis,
    pub(crate) reading: Reading,
    #[cfg_attr(not(feature = "metrics"), expect(dead_code))]
    pub(crate) core_metrics_only: bool,
    forecast: OnceLock<Forecast>,
}

impl Snapshot {
    /// The buffer's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The [name](crate::policy::Policy::name) of its policy.
    pub fn policy(&self) -> &str {
        &self.policy
    }

    /// The time from its building until now, or until it ended.
    pub fn uptime(&self) -> Duration {
        duration(self.uptime)
    }

    /// Whether it has stopped taking items.
    pub fn is_closed(&self) -> bool {
        self.phase != Phase::Open
    }

    /// How many items, or batches, may run at once now.
    pub fn workers(&self) -> usize {
        self.workers
    }

    /// The configured room for waiting items.
    pub fn capacity(&self) -> usize {
        self.limits.capacity
    }

    /// How many items may be running or waiting now: the workers plus the capacity, or fewer if
    /// the policy says so.
    pub fn window(&self) -> usize {
        self.window
    }

    /// The latency target.
    pub fn target(&self) -> Option<Target> {
        self.limits.target
    }

    /// How long an item may wait before it is discarded, by the builder's setting or the policy's.
    pub fn max_wait(&self) -> Option<Duration> {
        (self.max_wait != NEVER).then(|| duration(self.max_wait))
    }

    /// The weight of the items running or waiting, if items have weights.
    pub fn weight(&self) -> Option<usize> {
        self.weight.map(|weight| weight as usize)
    }

    /// Where every offered item is.
    pub fn counts(&self) -> &Counts {
        &self.counts
    }

    /// How long a sender that arrives now is predicted to go without room. `None` if there is no
    /// room and no basis for a prediction.
    pub fn delay(&self) -> Option<Duration> {
        self.delay
    }

    /// How long the oldest waiting item has waited.
    pub fn oldest_wait(&self) -> Option<Duration> {
        self.oldest_wait.map(duration)
    }

    /// Whether only a random sample of items is being timed, as happens above 100,000 a second.
    /// Counts are exact regardless.
    pub fn is_sampling(&self) -> bool {
        self.sampling
    }

    /// The measured rates and service times.
    pub fn load(&self) -> &Load {
        self.reading.load()
    }

    /// Histograms of how long the handled items waited and ran, since the buffer was built.
    pub fn latencies(&self) -> &Latencies {
        &self.latencies
    }

    /// The [latencies](Self::latencies) of the last second or two, or of up to 50 s when items are
    /// rare.
    pub fn recent_latencies(&self) -> &Latencies {
        &self.recent_latencies
    }

    /// The buffer's state in one word.
    pub fn health(&self) -> Health {
        self.reading.health()
    }

    /// The reason for that state, and the answers for liveness and readiness probes.
    pub fn diagnosis(&self) -> Diagnosis {
        self.diagnosis
    }

    /// How long the buffer has spent in a state, since it was built.
    pub fn time_in(&self, state: Health) -> Duration {
        self.reading.time_in(state)
    }

    /// The predictions and their score. The models are solved on the first call.
    pub fn forecast(&self) -> &Forecast {
        self.forecast.get_or_init(|| self.reading.solve())
    }

    /// What the automatic choice of workers has learnt, if it is on.
    pub fn scaling(&self) -> Option<&Scaling> {
        self.scaling.as_ref()
    }

    /// The rate limit that is in force for the whole buffer, whether it was stated or learnt. It is
    /// in items a second, or in units of [cost](crate::Builder::cost) a second.
    pub fn rate_limit(&self) -> Option<f64> {
        self.rate_limit
    }

    /// The rate that the whole buffer has learnt from [`throttled`](crate::HandlerError::throttled)
    /// errors, if it has met any lately. Its unit is that of [`rate_limit`](Self::rate_limit).
    pub fn learnt_rate(&self) -> Option<f64> {
        self.learnt_rate
    }

    /// How many tenants are paused by an outage of their own, or slowed to a learnt rate of their
    /// own.
    pub fn tenants_held_back(&self) -> usize {
        self.tenants_held_back
    }

    /// The sizes and costs of the batches, if items are served in batches.
    pub fn batches(&self) -> Option<&BatchStats> {
        self.batches.as_ref()
    }

    /// The state of the broker, if a [pull source](crate::pull) feeds the buffer.
    pub fn source(&self) -> Option<&SourceStats> {
        self.source.as_ref()
    }

    pub(crate) fn write_heading(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {}, ", self.name, self.policy.escape_debug())?;
        if self.scaling.is_some() {
            write!(f, "{} of ", self.workers())?;
        }
        let plural = if self.max_workers == 1 { "" } else { "s" };
        write!(f, "{} worker{plural}, capacity {}", self.max_workers, self.capacity())?;
        if let Some(target) = self.target() {
            write!(f, ", target {target}")?;
        }
        write!(f, "\n{:<11}{}", "items", self.counts)?;
        match &self.source {
            Some(source) => write!(f, "\n{:<11}{source}", "source"),
            None => Ok(()),
        }
    }
}

impl Display for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.write_heading(f)?;
        write!(f, "\n{:<11}{}", "load", self.load())?;
        write!(f, "\n{:<11}window {}, ", "control", self.window)?;
        write!(f, "delay {}, ", Span(self.delay))?;
        write!(f, "oldest waiting {}", Span(self.oldest_wait()))?;
        if let Some(scaling) = &self.scaling {
            write!(f, "\n{:<11}{scaling}", "scaling")?;
        }
        if let Some(batches) = &self.batches {
            write!(f, "\n{:<11}{batches}", "batches")?;
        }
        write!(f, "\n{}\n{}", self.recent_latencies, self.forecast())
    }
}

impl<T, W> Engine<T, W> {
    pub(crate) fn snapshot(&self, name: &Arc<str>) -> Snapshot {
        let situation = self.situation();
        let paced = self.pacer.opens_at(self.policy.controls().spacing);
        let paced = duration(paced.saturating_sub(self.now));
        Snapshot {
            name: Arc::clone(name),
            policy: self.policy.name(),
            uptime: self.now,
            phase: self.phase(),
            limits: self.limits(),
            workers: self.dispatcher.slots(),
            rate_limit: self.dispatcher.gate().rate(),
            learnt_rate: self.dispatcher.gate().learnt_rate(),
            tenants_held_back: self.dispatcher.gate().tenants_held_back(),
            batches: self.dispatcher.sizer().map(|sizer| sizer.stats()),
            max_workers: self.settings.workers,
            window: self.window(),
            max_wait: situation.max_wait,
            weight: self.settings.weight_capacity.map(|_| self.occupancy.weight()),
            counts: self.counts.at_level(situation.level, self.retries.undecided()),
            delay: (self.forecaster.time_to_room(&self.meter, &situation))
                .map(|delay| delay.max(paced)),
            oldest_wait: situation.oldest_wait,
            sampling: self.is_sampling(),
            latencies: self.meter.lifetime(),
            recent_latencies: self.meter.recent(),
            scaling: self.policy.scaler().map(Scaler::scaling),
            source: self.source_stats().cloned(),
            diagnosis: self.diagnosis(),
            reading: (self.forecaster.reading(&self.meter, &situation))
                .with_useful_workers(self.policy.scaler().and_then(Scaler::useful_workers)),
            core_metrics_only: self.settings.core_metrics_only,
            forecast: OnceLock::new(),
        }
    }

    /// For an item admitted now.
    pub(crate) fn predict(&self) -> Option<Prediction> {
        self.forecaster.predict(&self.meter, &self.situation())
    }

    pub(crate) fn retry_after(&self) -> Option<Duration> {
        let next_probe = self.refused_until(&Tags::NONE).map(|until| duration(until - self.now));
        next_probe.or_else(|| self.forecaster.retry_after(&self.meter, &self.situation()))
    }

    pub(crate) fn diagnosis(&self) -> Diagnosis {
        self.forecaster.diagnosis().of_buffer(self.phase() != Phase::Open, self.fault().is_some())
    }

    pub(crate) fn window(&self) -> usize {
        let places = self.dispatcher.servers().saturating_add(self.settings.capacity);
        places.min(self.policy.controls().limit)
    }

    pub(crate) fn limits(&self) -> Limits {
        Limits {
            workers: self.dispatcher.servers(),
            gate: self.dispatcher.gate().state(self.now),
            to_probe_with: self.dispatcher.gate().items_to_probe_with(),
            holds_back: self.dispatcher.gate().holds_back_any()
                || (self.dispatcher.is_selective()
                    && self.dispatcher.running() < self.dispatcher.servers()),
            parked: self.queue.indexed().map_or(0, |queue| queue.lanes().shut_items()),
            rate: self.dispatcher.item_rate(),
            batch_window: self.batch_window(),
            // A key's next batch gathers while its last one runs.
            key_depth: self.settings.batch.map_or(1, |batch| {
                batch.cap().saturating_mul(2).min(self.settings.key_capacity().saturating_add(1))
            }),
            capacity: self.settings.capacity,
            limit: self.policy.controls().limit,
            target: self.settings.target,
            max_wait: self.settings.max_wait.map_or(NEVER, nanos),
            sheds_by_wait: self.policy.sheds_by_wait(),
            weight_capacity: self.settings.weight_capacity,
        }
    }
}
