//! The forecast that a snapshot carries.

use std::fmt::{self, Display};
use std::time::Duration;

use super::{Diagnosis, Fit, Health, LongRun, Prediction, Score};
use crate::measure::{Figure, Span};

/// What the queueing model predicts from a buffer's measurements, and how far it has been right. It
/// comes from [`Snapshot::forecast`](crate::Snapshot::forecast).
///
/// A figure is `None` when there is nothing to base it on, as before the first item has finished.
/// The same holds for figures that assume first in, first out, when the buffer has another order,
/// and for the long-run forecasts of a buffer with batches.
#[derive(Clone, Debug)]
pub struct Forecast {
    pub(super) diagnosis: Diagnosis,
    pub(super) next_item: Option<Prediction>,
    pub(super) textbook: Option<LongRun>,
    pub(super) corrected: Option<LongRun>,
    pub(super) score: Score,
    pub(super) fit: Fit,
    pub(super) demand_rate: f64,
    pub(super) demand_is_censored: bool,
    pub(super) headroom: Option<f64>,
    pub(super) time_until_full: Option<Duration>,
    pub(super) workers_needed: Option<usize>,
    pub(super) arrears: Option<Arrears>,
    pub(super) target_reachable: Option<bool>,
}

/// What there is to catch up with, and what with. Rates are per second.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Arrears {
    pub(super) items: f64,
    pub(super) inflow: f64,
    pub(super) capacity: f64,
    pub(super) workers: usize,
    /// A worker's seconds for each item, by the cost of a call alone.
    pub(super) service: f64,
    pub(super) rate_limit: Option<f64>,
}

impl Arrears {
    /// `None` if they do not shrink.
    pub(crate) fn time(&self) -> Option<Duration> {
        match self.items > 0.0 {
            true => Duration::try_from_secs_f64(self.items / (self.capacity - self.inflow)).ok(),
            false => Some(Duration::ZERO),
        }
    }

    /// A worker's seconds for each item. Under a rate limit, the capacity says nothing of that.
    pub(super) fn worker_time(&self) -> f64 {
        let workers = self.workers as f64;
        let is_limited = self.rate_limit.is_some_and(|rate| rate * self.service < workers);
        if is_limited { self.service } else { workers / self.capacity }
    }

    fn workers_within(&self, time: Duration) -> Option<usize> {
        let extra = if self.items > 0.0 { self.items / time.as_secs_f64() } else { 0.0 };
        let rate = self.inflow + extra;
        (rate < self.rate_limit.unwrap_or(f64::INFINITY))
            .then(|| ((rate * self.worker_time()).ceil() as usize).max(1))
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
        self.textbook.as_ref()
    }

    /// The long-run forecast to plan with. It corrects the [`textbook`](Self::textbook) model by
    /// the measured variability of arrivals and the measured distribution of service times.
    pub fn corrected(&self) -> Option<&LongRun> {
        self.corrected.as_ref()
    }

    /// How the predictions for earlier items came true.
    pub fn score(&self) -> &Score {
        &self.score
    }

    /// Whether the textbook model's assumptions hold.
    pub fn fit(&self) -> &Fit {
        &self.fit
    }

    /// Items a second that the source would like to send. A broker's counts of its backlog give it.
    /// Without those it is the offered rate, unless the
    /// buffer is saturated and the items' origin times show that they are made faster than that.
    pub fn demand_rate(&self) -> f64 {
        self.demand_rate
    }

    /// Whether the source is being held back and no origin times show its true rate. Then the
    /// demand and the workers needed are lower bounds, and the headroom is an upper bound.
    pub fn is_demand_censored(&self) -> bool {
        self.demand_is_censored
    }

    /// The share of the workers' capacity that demand leaves unused: 0.25 at 75% load, and −1 at
    /// twice the capacity.
    pub fn headroom(&self) -> Option<f64> {
        self.headroom
    }

    /// How long until there is no room, at the present rates; zero if there is none now. `None`
    /// if the queue is not growing.
    pub fn time_until_full(&self) -> Option<Duration> {
        self.time_until_full
    }

    /// The fewest workers that would serve all of the demand within the target, at no more than
    /// 95% load. With no target, an unreachable one, or an order other than first in, first out,
    /// it is the fewest that keep the load at 80%. It is at least 1, and more than there are now
    /// while the demand is [censored](Self::is_demand_censored).
    ///
    /// It covers the items in service, and adds enough to work off a backlog in a minute, up to as
    /// many again as there are. It asks for no more than a rate limit or a shared resource lets work.
    /// While the buffer is paused, failing, stalled or cut off, it is the number that there are.
    pub fn workers_needed(&self) -> Option<usize> {
        self.workers_needed
    }

    /// How long until the backlog is gone, at the broker and inside, while messages go on coming at
    /// the present rate. In an outage or a pause, it is the time if that ended now.
    ///
    /// Zero if there is no backlog. `None` if it is not shrinking, or no item has finished yet.
    pub fn time_to_catch_up(&self) -> Option<Duration> {
        self.arrears?.time()
    }

    /// The fewest workers that would be rid of the backlog `within` this time. It takes each added
    /// worker to do as much as the present ones, which one busy key or a saturated store belies.
    ///
    /// `None` if the rate limit does not allow it, or no item has finished yet.
    pub fn workers_to_catch_up(&self, within: Duration) -> Option<usize> {
        self.arrears?.workers_within(within)
    }

    /// False if the service of too many items alone takes longer than the target, so that no queue
    /// is short enough. `None` if there is no target, or no estimate yet.
    pub fn is_target_reachable(&self) -> Option<bool> {
        self.target_reachable
    }

    /// What an operator asks first.
    pub(crate) fn write_outlook(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_line(f, "next item", self.next_item)?;
        if let Some(arrears) = self.arrears.filter(|arrears| arrears.items > 0.0) {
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
        write_line(f, "fit", Some(&self.fit))
    }

    fn write_demand(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let bound = if self.demand_is_censored { "≥" } else { "" };
        write!(f, "\n{:<11}{bound}{}/s", "demand", Figure(Some(self.demand_rate)))?;
        if self.demand_is_censored {
            f.write_str(" (the source is held back; origin times would show its rate)")?;
        } else if let Some(headroom) = self.headroom {
            write!(f, ", headroom {:.0}%", headroom * 100.0)?;
        }
        match self.time_until_full {
            Some(Duration::ZERO) => f.write_str(", full")?,
            Some(time) => write!(f, ", full in {}", Span(Some(time)))?,
            None => {}
        }
        match self.workers_needed {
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
