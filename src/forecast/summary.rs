//! The forecast that a snapshot carries.

use std::fmt::{self, Display};
use std::sync::OnceLock;
use std::time::Duration;

use super::backlog::STEEPEST_GROWTH;
use super::tracker::{GROWING_LAG, slow_service};
use super::{Diagnosis, Fit, Health, LongRun, Prediction, Score, Situation};
use crate::measure::{Figure, Load, Span};
use crate::model::{KsTest, Queue, ServiceTime};
use crate::time::{SECOND, duration, from_seconds, seconds};

/// What the queueing model predicts from a buffer's measurements, and how far it has been right. It
/// comes from [`Snapshot::forecast`](crate::Snapshot::forecast).
///
/// A figure is `None` when there is nothing to base it on, as before the first item has finished.
/// The same holds for figures that assume first in, first out, when the buffer has another order,
/// and for the long-run forecasts of a buffer with batches.
#[derive(Clone, Debug)]
pub struct Forecast {
    // These are copied under the tuner's lock. Every figure is worked out from them, outside it.
    pub(crate) situation: Situation,
    pub(crate) load: Load,
    /// The nanoseconds between departures at full speed.
    pub(super) gap: Option<f64>,
    /// The items that wait outside, and that gap as it was before any outage or hang.
    pub(super) outside: Option<(f64, f64)>,
    /// The messages published each second.
    pub(super) inflow: Option<f64>,
    pub(super) busy_slots: f64,
    pub(super) lag_growth: f64,
    /// The latest gaps between offers, and the latest service times.
    pub(super) samples: [Vec<f64>; 2],
    pub(super) littles_law_ratio: Option<f64>,
    pub(super) next_item: Option<Prediction>,
    pub(super) score: Score,
    pub(super) diagnosis: Diagnosis,
    /// Automatic workers have found that more than this do no more work.
    pub(super) useful_workers: Option<usize>,
    pub(super) saturated: bool,
    pub(super) textbook: OnceLock<Option<LongRun>>,
    pub(super) corrected: OnceLock<Option<LongRun>>,
    pub(super) fit: OnceLock<Fit>,
}

/// What there is to catch up with, and what with. Rates are per second.
pub(crate) struct Arrears {
    pub(super) items: f64,
    pub(super) inflow: f64,
    capacity: f64,
    /// A worker's seconds for each item.
    pub(super) worker_time: f64,
}

impl Arrears {
    /// `None` if they do not shrink.
    pub(crate) fn time(&self) -> Option<Duration> {
        match self.items > 0.0 {
            true => Duration::try_from_secs_f64(self.items / (self.capacity - self.inflow)).ok(),
            false => Some(Duration::ZERO),
        }
    }
}

impl Forecast {
    /// What [`Monitor::predict`](crate::Monitor::predict) gives. This is the forecast that is scored.
    pub fn next_item(&self) -> Option<Prediction> {
        self.next_item
    }

    /// Plain M/M/c/K at the measured rates. Its means are roughly right, but its tails only if
    /// arrivals and service are exponential: see [`fit`](Self::fit).
    pub fn textbook(&self) -> Option<&LongRun> {
        let queue = |mean| Queue::new(self.demand_rate(), ServiceTime::exponential(mean));
        self.textbook.get_or_init(|| self.long_run(queue)).as_ref()
    }

    /// The long-run forecast to plan with. It corrects the [`textbook`](Self::textbook) model by
    /// the measured variability of arrivals and the measured distribution of service times.
    pub fn corrected(&self) -> Option<&LongRun> {
        let queue = |mean| {
            Queue::new(self.demand_rate(), self.load.service_shape().law(mean))
                .arrival_scv(self.load.arrival_scv().unwrap_or(1.0))
        };
        self.corrected.get_or_init(|| self.long_run(queue)).as_ref()
    }

    /// Solves the `queue` that has the measured mean service time, in seconds.
    fn long_run(&self, queue: impl Fn(f64) -> Queue) -> Option<LongRun> {
        let mean_service = self.load.service_rate()?.recip();
        // No model here has a gate or batches, so it is not solved where they set the pace.
        let servers = self.situation.servers();
        if self.situation.is_halted()
            || self.situation.batch_costs.is_some()
            || servers.is_rate_bound(mean_service * SECOND as f64)
        {
            return None;
        }
        let workers = servers.workers;
        // A maximum wait bounds the queue much as a capacity does.
        let served_in_time = seconds(self.situation.max_wait) * workers as f64 / mean_service;
        let room = self.situation.room.min(served_in_time as usize);
        let state = queue(mean_service).workers(workers).capacity(room).solve().ok()?;
        Some(LongRun { state, fifo: self.situation.fifo })
    }

    /// How the predictions for earlier items came true.
    pub fn score(&self) -> &Score {
        &self.score
    }

    /// Whether the textbook model's assumptions hold.
    pub fn fit(&self) -> &Fit {
        self.fit.get_or_init(|| {
            let test = |times: &Vec<f64>| KsTest::exponential(times.iter().copied()).ok();
            let [arrivals, service] = self.samples.each_ref().map(test);
            Fit { arrivals, service, littles_law_ratio: self.littles_law_ratio }
        })
    }

    /// Items a second that the source would like to send. A broker's counts of its backlog give it.
    /// Without those it is the offered rate, unless the buffer is saturated and the items' origin
    /// times show that they are made faster than that.
    pub fn demand_rate(&self) -> f64 {
        let offered = self.load.offered_rate();
        match self.counted_demand() {
            Some(demand) => demand,
            // If upstream waits grow by g a second, a second's admissions were made in 1 − g seconds.
            None if self.origins_show_demand() => {
                offered.max(self.load.admitted_rate() / (1.0 - self.lag_growth))
            }
            None => offered,
        }
    }

    /// The rate of publishing, where a broker's counts give it.
    fn counted_demand(&self) -> Option<f64> {
        self.situation.count().and(self.inflow)
    }

    fn origins_show_demand(&self) -> bool {
        self.saturated && self.lag_growth > GROWING_LAG && self.lag_growth < STEEPEST_GROWTH
    }

    /// Whether the source is being held back and no origin times show its true rate. Then the
    /// demand and the workers needed are lower bounds, and the headroom is an upper bound.
    pub fn is_demand_censored(&self) -> bool {
        let (admitted, upstream) = (self.load.admitted_rate(), self.situation.level.upstream);
        let held_back = self.load.offered_rate() <= admitted * 1.02;
        // A queue that takes in more than is served, to grow or to evict, holds nobody back.
        let absorbs_the_excess = upstream == 0 && admitted > self.load.throughput() * 1.1;
        let is_shown = self.counted_demand().is_some() || self.origins_show_demand();
        self.saturated && held_back && !absorbs_the_excess && !is_shown
    }

    /// The share of the workers' capacity that demand leaves unused: 0.25 at 75% load, and −1 at
    /// twice the capacity.
    pub fn headroom(&self) -> Option<f64> {
        Some(1.0 - self.demand_rate() / self.capacity()?)
    }

    /// The most items a second that can be served.
    fn capacity(&self) -> Option<f64> {
        Some(SECOND as f64 / self.gap?)
    }

    /// How long until there is no room, at the present rates; zero if there is none now. `None`
    /// if the queue is not growing.
    pub fn time_until_full(&self) -> Option<Duration> {
        let level = self.situation.level;
        let places = level.workers.saturating_add(self.situation.room);
        let free = places.saturating_sub(level.running + level.waiting);
        if free == 0 {
            return Some(Duration::ZERO);
        }
        let growth = self.load.offered_rate()
            - if self.situation.is_halted() { 0.0 } else { self.capacity()? };
        (growth > 0.0).then(|| duration(from_seconds(free as f64 / growth)))
    }

    /// How long until the backlog is gone, at the broker and inside, while messages go on coming at
    /// the present rate. In an outage or a pause, it is the time if that ended now.
    ///
    /// Zero if there is no backlog. `None` if it is not shrinking, or no item has finished yet.
    pub fn time_to_catch_up(&self) -> Option<Duration> {
        self.arrears()?.time()
    }

    pub(crate) fn arrears(&self) -> Option<Arrears> {
        let Situation { level, slots, rate_limit, .. } = self.situation;
        let (outside, gap) = self.outside?;
        // A round of calls is always about to start.
        let inside = (self.situation.in_line() + level.upstream).saturating_sub(level.workers);
        let (workers, capacity) = (slots as f64, SECOND as f64 / gap);
        // Under a rate limit the capacity says nothing of a worker's time, but a call's cost does.
        let service = self.situation.item_time(&self.load)? * seconds(1);
        let is_limited = rate_limit.is_some_and(|rate| rate * service < workers);
        Some(Arrears {
            items: outside + inside as f64,
            inflow: self.inflow.unwrap_or_else(|| self.demand_rate()),
            capacity,
            worker_time: if is_limited { service } else { workers / capacity },
        })
    }

    /// False if the service of too many items alone takes longer than the target, so that no queue
    /// is short enough. `None` if there is no target, or no estimate yet.
    pub fn is_target_reachable(&self) -> Option<bool> {
        let target = self.situation.target?;
        // This rises during a hang, when no finished item shows how slow service is.
        let median = self.load.service_time_quantile(target.quantile().min(0.5))?;
        let is_slow = slow_service(&self.load, &self.situation, self.diagnosis.health()).is_some();
        Some(!is_slow && (self.situation.batch_costs.is_some() || median <= target.latency()))
    }

    /// What an operator asks first.
    pub(crate) fn write_outlook(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_line(f, "next item", self.next_item)?;
        if let Some(arrears) = self.arrears().filter(|arrears| arrears.items > 0.0) {
            write!(f, "\n{:<11}{:.0} items, ", "behind", arrears.items)?;
            match arrears.time() {
                Some(time) => write!(f, "caught up in {}", Span(Some(time)))?,
                None => f.write_str("not catching up")?,
            }
            if matches!(self.diagnosis.health(), Health::CircuitOpen | Health::Paused) {
                f.write_str(" if work resumed now")?;
            }
        }
        self.write_demand(f)
    }

    pub(crate) fn write_models(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_line(f, "corrected", self.corrected())?;
        write_line(f, "M/M/c/K", self.textbook())?;
        write_line(f, "score", Some(&self.score))?;
        write_line(f, "fit", Some(self.fit()))
    }

    fn write_demand(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let bound = if self.is_demand_censored() { "≥" } else { "" };
        write!(f, "\n{:<11}{bound}{}/s", "demand", Figure(Some(self.demand_rate())))?;
        if self.is_demand_censored() {
            f.write_str(" (the source is held back; origin times would show its rate)")?;
        } else if let Some(headroom) = self.headroom() {
            write!(f, ", headroom {:.0}%", headroom * 100.0)?;
        }
        match self.time_until_full() {
            Some(Duration::ZERO) => f.write_str(", full")?,
            Some(time) => write!(f, ", full in {}", Span(Some(time)))?,
            None => {}
        }
        match self.workers_needed() {
            Some(workers) => write!(f, ", workers needed {bound}{workers}"),
            None => Ok(()),
        }
    }
}

fn write_line(f: &mut fmt::Formatter<'_>, name: &str, value: Option<impl Display>) -> fmt::Result {
    match value {
        Some(value) => write!(f, "\n{name:<11}{value}"),
        None => write!(f, "\n{name:<11}unknown"),
    }
}

/// One figure on each line, with a label.
impl Display for Forecast {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:<11}{}", "state", self.diagnosis)?;
        self.write_outlook(f)?;
        self.write_models(f)
    }
}
