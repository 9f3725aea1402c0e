//! How well the predictions came true.

use std::fmt::{self, Display};

use super::Prediction;
use crate::time::{Nanos, SECOND};

/// The recent score rests on one to two windows of at least a second and this many predictions.
const WINDOW_PREDICTIONS: u64 = 500;
/// Drift is flagged beyond this share, once this many recent predictions show it.
const NOTABLE_DRIFT: f64 = 0.2;
const DRIFT_PREDICTIONS: u64 = 100;

/// The shares of items that finished within each quantile predicted for them.
///
/// For a well calibrated forecast they are 0.5, 0.9 and 0.99. They are higher where many items
/// take exactly the time predicted, as with constant service and no queue.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Coverage([f64; 3]);

impl Coverage {
    /// The share that finished within their predicted p50.
    pub fn p50(&self) -> f64 {
        self.0[0]
    }

    /// The share that finished within their predicted p90.
    pub fn p90(&self) -> f64 {
        self.0[1]
    }

    /// The share that finished within their predicted p99.
    pub fn p99(&self) -> f64 {
        self.0[2]
    }
}

impl Display for Coverage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [p50, p90, p99] = self.0.map(|share| share * 100.0);
        write!(f, "{p50:.0}/{p90:.0}/{p99:.1}%")
    }
}

/// Sums over scored items, each by its weight.
#[derive(Clone, Copy, Debug, Default)]
struct Tally {
    predictions: u64,
    items: u64,
    covered: [u64; 3],
    observed: f64,
    expected: f64,
    error: f64,
}

impl Tally {
    fn plus(&self, other: &Self) -> Self {
        Self {
            predictions: self.predictions + other.predictions,
            items: self.items + other.items,
            covered: std::array::from_fn(|index| self.covered[index] + other.covered[index]),
            observed: self.observed + other.observed,
            expected: self.expected + other.expected,
            error: self.error + other.error,
        }
    }

    fn coverage(&self) -> Option<Coverage> {
        let shares = self.covered.map(|count| count as f64 / self.items as f64);
        (self.items > 0).then_some(Coverage(shares))
    }
}

/// How the [`Prediction`] for each item compared with the time that it took.
///
/// "Recent" means the last 500 to 1,000 scored items, or the last second or two if that is more.
#[derive(Clone, Debug)]
pub struct Score {
    lifetime: Tally,
    recent: Tally,
}

impl Score {
    /// How many predictions have been scored.
    pub fn count(&self) -> u64 {
        self.lifetime.predictions
    }

    /// Coverage since the buffer was built.
    pub fn coverage(&self) -> Option<Coverage> {
        self.lifetime.coverage()
    }

    /// Coverage of recent items.
    pub fn recent_coverage(&self) -> Option<Coverage> {
        self.recent.coverage()
    }

    /// The mean distance of recent times from their predicted p50, as a share of their
    /// mean. Variable service keeps it above zero even for a perfect forecast.
    pub fn relative_error(&self) -> Option<f64> {
        (self.recent.observed > 0.0).then(|| self.recent.error / self.recent.observed)
    }

    /// How much longer recent items took than the model expected before calibration: 0.25 is a
    /// quarter longer, and a negative value is shorter.
    pub fn drift(&self) -> Option<f64> {
        (self.recent.expected > 0.0).then(|| self.recent.observed / self.recent.expected - 1.0)
    }

    /// Whether the [drift](Self::drift) is beyond 20% either way, over at least 100 items.
    pub fn is_drifting(&self) -> bool {
        let notable = self.drift().is_some_and(|drift| drift.abs() > NOTABLE_DRIFT);
        notable && self.recent.predictions >= DRIFT_PREDICTIONS
    }
}

impl Display for Score {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Some(recent), Some(lifetime)) = (self.recent_coverage(), self.coverage()) else {
            return f.write_str("nothing scored");
        };
        write!(f, "p50/p90/p99 covered {recent} lately, {lifetime} in all")?;
        if let (Some(error), Some(drift)) = (self.relative_error(), self.drift()) {
            let (error, drift) = (error * 100.0, drift * 100.0);
            write!(f, ", error {error:.0}%, drift {drift:+.0}%")?;
        }
        Ok(())
    }
}

#[derive(Debug, Default)]
pub(super) struct Scorer {
    open: Tally,
    opened: Nanos,
    last_closed: Tally,
    all_closed: Tally,
}

impl Scorer {
    #[inline]
    pub(super) fn record(&mut self, prediction: &Prediction, observed: f32, weight: u32) {
        let tally = &mut self.open;
        tally.predictions += 1;
        tally.items += u64::from(weight);
        for (covered, quantile) in tally.covered.iter_mut().zip(prediction.quantiles) {
            *covered += u64::from(observed <= quantile) * u64::from(weight);
        }
        let weight = f64::from(weight);
        tally.observed += f64::from(observed) * weight;
        tally.expected += f64::from(prediction.wait + prediction.service) * weight;
        tally.error += f64::from((observed - prediction.quantiles[0]).abs()) * weight;
    }

    pub(super) fn on_tick(&mut self, now: Nanos) {
        let old_enough = now.saturating_sub(self.opened) >= SECOND;
        if old_enough && self.open.predictions >= WINDOW_PREDICTIONS {
            self.all_closed = self.all_closed.plus(&self.open);
            self.last_closed = std::mem::take(&mut self.open);
            self.opened = now;
        }
    }

    pub(super) fn score(&self) -> Score {
        Score {
            lifetime: self.all_closed.plus(&self.open),
            recent: self.last_closed.plus(&self.open),
        }
    }
}
