//! The forecast that a snapshot carries.

use std::fmt::{self, Display};
use std::time::Duration;

use super::{Diagnosis, Fit, LongRun, Prediction, Score};
use crate::measure::{Figure, Span};

/// What the queueing model predicts from a buffer's measurements, and how far it has been right. It
/// comes from [`Snapshot::forecast`](crate::Snapshot::forecast).
///
/// A figure is `None` when there is nothing to base it on, as before the first item has finished.
/// The same holds for figures that assume first in, first out, when the buffer has another order.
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
    pub(super) target_reachable: Option<bool>,
}

impl Forecast {
    /// The system time of an item admitted now. This is the forecast that is scored.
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

    /// Items a second that the source would like to send. It is the offered rate, unless the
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

    /// False if the service of too many items alone takes longer than the target, so that no queue
    /// is short enough. `None` if there is no target, or no estimate yet.
    pub fn is_target_reachable(&self) -> Option<bool> {
        self.target_reachable
    }

    fn write_state(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:<11}{}", "state", self.diagnosis.health())?;
        let bound = if self.demand_is_censored { "≥" } else { "" };
        write!(f, ", demand {bound}{}/s", Figure(Some(self.demand_rate)))?;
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

/// Seven lines, each with a label.
impl Display for Forecast {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.write_state(f)?;
        write_line(f, "because", Some(self.diagnosis.cause))?;
        write_line(f, "next item", self.next_item)?;
        write_line(f, "corrected", self.corrected())?;
        write_line(f, "M/M/c/K", self.textbook())?;
        write_line(f, "score", Some(&self.score))?;
        write_line(f, "fit", Some(&self.fit))
    }
}
