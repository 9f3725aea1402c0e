//! A buffer at one moment.

use std::fmt::{self, Display};
use std::sync::Arc;
use std::time::Duration;

use crate::engine::{Counts, Phase, Settings, Status};
use crate::forecast::{Diagnosis, Forecast, Health};
use crate::measure::{Latencies, Load, Span};
use crate::policy::Scaling;
use crate::puller::SourceStats;
use crate::time::{NEVER, Nanos, duration};
use crate::{BatchStats, Stuck, Target};

/// A buffer at one moment: what it holds, what it has measured, and what it predicts. It comes from
/// [`Monitor::snapshot`](crate::Monitor::snapshot).
///
/// Printing one shows the state and its reason, the predicted latency beside the observed, and the
/// backlog. The measurements and the models follow below those.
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
    pub(super) policy: Arc<str>,
    pub(super) status: Status,
    pub(crate) settings: Settings,
    pub(super) batches: Option<BatchStats>,
    pub(super) delay: Option<Duration>,
    pub(super) oldest_unfinished: Option<Nanos>,
    pub(super) clock_skew: Nanos,
    pub(super) is_from_origin: bool,
    pub(super) time_in_states: [Nanos; Health::ALL.len()],
    pub(super) sampling: bool,
    pub(super) latencies: Latencies,
    pub(super) recent_latencies: Latencies,
    pub(super) scaling: Option<Scaling>,
    pub(super) source: Option<SourceStats>,
    pub(super) diagnosis: Diagnosis,
    pub(super) most_stuck: Option<Stuck>,
    pub(super) forecast: Forecast,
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
        duration(self.status.situation.now)
    }

    /// Whether it has stopped taking items.
    pub fn is_closed(&self) -> bool {
        self.status.phase != Phase::Open
    }

    /// How many items, or batches, may run at once now.
    pub fn workers(&self) -> usize {
        self.status.workers
    }

    /// The configured room for waiting items.
    pub fn capacity(&self) -> usize {
        self.settings.capacity
    }

    /// How many items may be running or waiting now: the workers plus the capacity, or fewer if
    /// the policy says so.
    pub fn window(&self) -> usize {
        self.status.window
    }

    /// The latency target.
    pub fn target(&self) -> Option<Target> {
        self.settings.target
    }

    /// How long an item may wait before it is discarded, by the builder's setting or the policy's.
    pub fn max_wait(&self) -> Option<Duration> {
        (self.status.situation.max_wait != NEVER).then(|| duration(self.status.situation.max_wait))
    }

    /// The weight of the items running or waiting, if items have weights.
    pub fn weight(&self) -> Option<usize> {
        self.status.weight.map(|weight| weight as usize)
    }

    /// Where every offered item is.
    pub fn counts(&self) -> &Counts {
        &self.status.counts
    }

    /// How long a sender that arrives now is predicted to go without room. `None` if there is no
    /// room and no basis for a prediction.
    pub fn delay(&self) -> Option<Duration> {
        self.delay
    }

    /// How long the oldest waiting item has waited.
    pub fn oldest_wait(&self) -> Option<Duration> {
        self.status.situation.oldest_wait.map(duration)
    }

    /// The age of the oldest item that is waiting, resting or running: the time since its origin,
    /// less the [skew](Self::clock_skew).
    pub fn oldest_unfinished(&self) -> Option<Duration> {
        self.oldest_unfinished.map(duration)
    }

    /// The longest that an item has been failing, or that a slow call has kept its key waiting.
    pub fn stuck_for(&self) -> Duration {
        duration(self.forecast.situation.stuck_for)
    }

    /// Whether the target, the predictions and the share on time go by the time from publishing, as
    /// for a pull consumer or a stream with an [`origin`](crate::Builder::origin). Otherwise they
    /// go by the system time.
    pub fn is_timed_from_origin(&self) -> bool {
        self.is_from_origin
    }

    /// How far the publishers' clock seems to be behind ours: the least age of a message while none
    /// waited. The histograms of [`latencies`](Self::latencies) include it, and nothing else does.
    pub fn clock_skew(&self) -> Duration {
        duration(self.clock_skew)
    }

    /// Whether the estimates rest on a random sample of the items, as happens above 100,000 a second.
    /// Counts are exact regardless.
    pub fn is_sampling(&self) -> bool {
        self.sampling
    }

    /// The measured rates and service times.
    pub fn load(&self) -> &Load {
        &self.forecast.load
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
        self.diagnosis.health()
    }

    /// The reason for that state, and the answers for liveness and readiness probes.
    pub fn diagnosis(&self) -> Diagnosis {
        self.diagnosis
    }

    /// The first of [`Monitor::stuck`](crate::Monitor::stuck).
    pub fn most_stuck(&self) -> Option<&Stuck> {
        self.most_stuck.as_ref()
    }

    pub(crate) fn naming(self, most_stuck: Option<Stuck>) -> Self {
        Self { diagnosis: self.diagnosis.naming(most_stuck.as_ref()), most_stuck, ..self }
    }

    /// How long the buffer has spent in a state, since it was built.
    pub fn time_in(&self, state: Health) -> Duration {
        duration(self.time_in_states[state as usize])
    }

    /// The predictions and their score. Each model is solved when it is first asked for.
    pub fn forecast(&self) -> &Forecast {
        &self.forecast
    }

    /// What the automatic choice of workers has learnt, if it is on.
    pub fn scaling(&self) -> Option<&Scaling> {
        self.scaling.as_ref()
    }

    /// The rate limit that is in force for the whole buffer, whether it was stated or learnt. It is
    /// in items a second, or in units of [cost](crate::Builder::cost) a second.
    pub fn rate_limit(&self) -> Option<f64> {
        self.status.rate_limit
    }

    /// The rate that the whole buffer has learnt from [`throttled`](crate::HandlerError::throttled)
    /// errors, if it has met any lately. Its unit is that of [`rate_limit`](Self::rate_limit).
    pub fn learnt_rate(&self) -> Option<f64> {
        self.status.learnt_rate
    }

    /// How many tenants are paused by an outage of their own, or slowed to a learnt rate of their
    /// own.
    pub fn tenants_held_back(&self) -> usize {
        self.status.tenants_held_back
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
        let plural = if self.settings.workers == 1 { "" } else { "s" };
        write!(f, "{} worker{plural}, capacity {}", self.settings.workers, self.capacity())?;
        if let Some(target) = self.target() {
            write!(f, ", target {target}")?;
        }
        write!(f, "\n{:<11}{}", "state", self.diagnosis)?;
        write!(f, "\n{:<11}{}", "items", self.status.counts)?;
        match &self.source {
            Some(source) => write!(f, "\n{:<11}{source}", "source"),
            None => Ok(()),
        }
    }

    /// The time that the target bounds, and the share within it.
    pub(crate) fn write_observed(
        &self,
        f: &mut fmt::Formatter<'_>,
        seen: &Latencies,
    ) -> fmt::Result {
        let (since, times) = match self.is_timed_from_origin() {
            true => ("publishing", seen.end_to_end_time()),
            false => ("admission", seen.system_time()),
        };
        let [p50, p90, p99] = [0.5, 0.9, 0.99].map(|q| Span(times.quantile(q)));
        write!(f, "\n{:<11}from {since}, p50 {p50}, p90 {p90}, p99 {p99}", "observed")?;
        if self.clock_skew > 0 {
            write!(f, " with a clock skew of {}", Span(Some(self.clock_skew())))?;
        }
        seen.on_time_ratio().map_or(Ok(()), |share| write!(f, ", {:.1}% on time", share * 100.0))
    }
}

impl Display for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.write_heading(f)?;
        self.most_stuck.iter().try_for_each(|it| write!(f, "\n{:<11}{it}", "stuck"))?;
        self.write_observed(f, &self.recent_latencies)?;
        self.forecast().write_outlook(f)?;
        if let Some(age) = self.oldest_unfinished() {
            write!(f, "\n{:<11}unfinished after {}", "oldest", Span(Some(age)))?;
        }
        write!(f, "\n\n{:<11}{}", "load", self.load())?;
        write!(f, "\n{:<11}window {}, ", "control", self.status.window)?;
        write!(f, "delay {}, ", Span(self.delay))?;
        write!(f, "oldest waiting {}", Span(self.oldest_wait()))?;
        if let Some(scaling) = &self.scaling {
            write!(f, "\n{:<11}{scaling}", "scaling")?;
        }
        if let Some(batches) = &self.batches {
            write!(f, "\n{:<11}{batches}", "batches")?;
        }
        write!(f, "\n{}", self.recent_latencies)?;
        self.forecast().write_models(f)
    }
}
