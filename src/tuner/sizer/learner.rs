//! Keeps the curve current: tells a change of costs from noise, and from one slow call.

use super::curve::{Change, Curve};
use super::spread::Spread;
use crate::time::{Nanos, SECOND};

/// One call this many deviations out is a change. Normal noise does that once in 15,000 calls.
const SUDDEN: f64 = 4.0;
/// Smaller changes add up in Page's cumulative sum, less this many deviations for each call...
const SLACK: f64 = 0.75;
/// ...until it reaches this, which noise alone does about once in 20,000 calls.
const GRADUAL: f64 = 6.0;
/// Timers and the fit are no finer than this, however steady the handler is.
const LEAST_NOISE: f64 = 0.04;
/// The call that shows a change in proportion is the quickest of those that ran, and a poor measure
/// of it. So this many calls measure it, lest the rest of the change be taken for a bend in the curve.
const MEASURING_CALLS: u32 = 4;
/// A fit takes some microseconds, so calls share one.
const WORK_PER_FIT: Nanos = SECOND / 20;

#[derive(Debug, Default)]
pub(super) struct Learner {
    pub(super) curve: Curve,
    pub(super) noise: Spread,
    /// The curve before the last change, which returns if that was one slow call or a passing spell.
    earlier: Option<Curve>,
    /// The cumulative sums for calls that are slower and quicker than expected.
    drift: [f64; 2],
    latest_start: Nanos,
    /// Calls that started before this say nothing about the present costs.
    changed_at: Nanos,
    /// How many more calls measure the last change.
    measuring: u32,
    unfitted_work: Nanos,
}

impl Learner {
    pub(super) fn has_curve(&self) -> bool {
        self.curve.reach > 0.0
    }

    /// Takes in a call, and says whether the curve was fitted again.
    pub(super) fn record(
        &mut self,
        started: Nanos,
        items: usize,
        took: Nanos,
        change: Change,
    ) -> bool {
        if started < self.changed_at {
            return false;
        }
        // A call of no time has no logarithm, and below a microsecond the size does not matter.
        let (items, time) = (items as f64, took.max(1000) as f64);
        let is_known = self.curve.knows(items);
        let is_latest = started >= self.latest_start;
        self.latest_start = self.latest_start.max(started);
        self.unfitted_work = self.unfitted_work.saturating_add(took);

        let error = if self.has_curve() { self.curve.error(items, time) } else { 0.0 };
        let score = self.score(error);
        if is_known {
            let limited = score.clamp(-SUDDEN, SUDDEN);
            self.drift = [self.drift[0] + limited, self.drift[1] - limited]
                .map(|sum| (sum - SLACK).max(0.0));
            self.noise.add(if limited == score { error } else { error * limited / score });
        }
        let is_unusual = score.abs() > SUDDEN || self.drift.iter().any(|&sum| sum > GRADUAL);
        let is_change =
            is_unusual && is_latest && self.change(items, time, error, is_known, change);
        if is_change {
            (self.changed_at, self.drift) = (started, [0.0; 2]);
            self.measuring =
                if matches!(change, Change::InProportion) { MEASURING_CALLS } else { 0 };
        } else if self.measuring > 0 && !is_unusual {
            self.measuring -= 1;
            // A running mean, in which the first call counts for half.
            self.curve.shift(error / (f64::from(MEASURING_CALLS - self.measuring) + 0.5));
            if !is_known {
                self.curve.add(items, self.curve.cost.of(items), false);
            }
        } else if !(is_unusual && is_known) {
            self.curve.add(items, time, score > SUDDEN / 2.0);
        }

        let is_due = is_change || !is_known || self.unfitted_work >= WORK_PER_FIT;
        if is_due {
            self.unfitted_work = 0;
            self.curve.refit(self.noise.deviation().max(LEAST_NOISE));
        }
        is_due
    }

    /// An error in deviations of the noise.
    fn score(&self, error: f64) -> f64 {
        let side = if error > 0.0 { self.noise.above() } else { self.noise.below() };
        error / side.max(self.noise.deviation()).max(LEAST_NOISE)
    }

    /// Replaces the curve after an unusual call, unless the call only shows the shape of the curve
    /// at a size that was not known.
    fn change(
        &mut self,
        items: f64,
        time: f64,
        error: f64,
        is_known: bool,
        change: Change,
    ) -> bool {
        let fits = |curve: &Curve| self.score(curve.error(items, time)).abs() < SUDDEN / 2.0;
        let returns = self.earlier.as_ref().is_some_and(fits) && !fits(&self.curve);
        if !is_known && !returns {
            return false;
        }
        let next = match self.earlier.take().filter(|_| returns) {
            Some(mut earlier) => {
                earlier.add(items, time, error > 0.0);
                earlier
            }
            None => self.curve.after_change(items, time, change),
        };
        // It may suit both curves, and must not surprise this one again.
        if !is_known {
            self.curve.add(items, time, false);
        }
        self.earlier = Some(std::mem::replace(&mut self.curve, next));
        true
    }
}
