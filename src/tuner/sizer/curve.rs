//! The typical time of a call against its size, while the costs stay the same.
//!
//! Times are averaged as logarithms, so that one slow call does not drag the curve far.

use super::fit::{Point, straight_and_bent};
use crate::batch::Cost;

/// Sizes within 12% of each other share a bin.
const BINS_PER_DOUBLING: f64 = 6.0;
/// In calls. With noise of 30%, this many place the curve to within 2%.
const MEMORY: f64 = 300.0;
/// A bin with less weight than this cannot outvote one very slow call.
const CONFIRMED: f64 = 3.0;
/// Such a bin fades this fast after one, since the call may keep its size from being tried again.
const DOUBTFUL_MEMORY: f64 = 4.0;
/// A bin with less weight than this has been forgotten.
const FORGOTTEN: f64 = 0.05;
/// A bend is believed once it explains this many variances of the noise: two standard deviations.
const EVIDENCE_FOR_BEND: f64 = 4.0;
/// A knee must explain this many more variances than a square, as Akaike's criterion asks of one
/// more parameter.
const KNEE_HANDICAP: f64 = 2.0;
/// With no sign of a bend, a peak moves up by at least this share for each fit.
const LEAST_PEAK_STEP: f64 = 0.005;

/// After a change, the old curve's shape has at most this weight in each bin.
const OLD_SHAPE: f64 = 4.0;
/// In nanoseconds of work: after this long, a slowdown begins to be the usual.
const SLOWDOWN_MEMORY: f64 = 120e9;
const MOST_SLOWNESS: f64 = 8.0;

/// What to take a change of costs for, since one call cannot tell which part has changed.
#[derive(Clone, Copy, Debug)]
pub(super) enum Change {
    /// This errs towards small batches, which holds a target inside the buffer.
    ForEachItem,
    /// This keeps the size, and so the throughput.
    InProportion,
}

#[derive(Clone, Copy, Debug, Default)]
struct Bin {
    weight: f64,
    log_items: f64,
    log_time: f64,
    is_doubtful: bool,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Curve {
    bins: Vec<Bin>,
    /// The best fit, as of the last `refit`.
    pub(super) cost: Cost,
    /// The size past which throughput falls, as far as is known.
    pub(super) peak: Option<f64>,
    /// The largest size that the fit rests on, or zero before the first.
    pub(super) reach: f64,
    /// The smallest such size.
    least: f64,
    /// The logarithm of how much slower calls have lately become.
    slowed: f64,
}

/// The largest size from `low` to `high` for which `holds` is true, or `low`. Once false, `holds`
/// must be false for all larger sizes.
pub(super) fn largest(mut low: usize, mut high: usize, holds: impl Fn(usize) -> bool) -> usize {
    while low < high {
        let middle = high - (high - low) / 2;
        if holds(middle) { low = middle } else { high = middle - 1 }
    }
    low
}

fn bin_of(items: f64) -> usize {
    (items.log2() * BINS_PER_DOUBLING) as usize
}

impl Curve {
    /// Starts again from one call. Of the old curve it keeps the peak, and as a little evidence
    /// either the shape or the fixed part.
    pub(super) fn after_change(&self, items: f64, time: f64, change: Change) -> Self {
        if let Change::InProportion = change {
            let mut curve = self.clone();
            curve.bins.iter_mut().for_each(|bin| bin.weight = bin.weight.min(OLD_SHAPE));
            curve.shift(self.error(items, time));
            return curve;
        }
        let mut curve = Self { peak: self.peak, reach: self.reach, ..Self::default() };
        let fixed = self.cost.fixed.min(0.8 * time);
        curve.add(1.0, fixed + (time - fixed) / items, false);
        curve.add(items, time, true);
        curve
    }

    /// Makes calls of all sizes slower by this logarithm.
    pub(super) fn shift(&mut self, by: f64) {
        self.bins.iter_mut().for_each(|bin| bin.log_time += by);
        (self.cost, self.slowed) = (self.cost.times(by.exp()), (self.slowed + by).max(0.0));
    }

    pub(super) fn add(&mut self, items: f64, time: f64, is_odd: bool) {
        self.slowed *= (1.0 - time / SLOWDOWN_MEMORY).max(0.0);
        let at = bin_of(items);
        self.bins.resize(self.bins.len().max(at + 1), Bin::default());
        for bin in &mut self.bins {
            let memory = if bin.is_doubtful { DOUBTFUL_MEMORY } else { MEMORY };
            bin.weight =
                if bin.weight < FORGOTTEN { 0.0 } else { bin.weight * (1.0 - 1.0 / memory) };
        }
        let bin = &mut self.bins[at];
        bin.is_doubtful = is_odd && bin.weight < CONFIRMED;
        bin.weight += 1.0;
        bin.log_items += (items.ln() - bin.log_items) / bin.weight;
        bin.log_time += (time.ln() - bin.log_time) / bin.weight;
    }

    /// `noise` is the standard deviation of the logarithm of a call's time.
    pub(super) fn refit(&mut self, noise: f64) {
        let points: Vec<_> = (self.bins.iter().filter(|bin| bin.weight > 0.0))
            .map(|bin| Point {
                items: bin.log_items.exp(),
                time: bin.log_time.exp(),
                weight: bin.weight,
            })
            .collect();
        let (straight, bent) = straight_and_bent(&points, KNEE_HANDICAP * noise * noise);
        let is_bent = straight.error - bent.error > EVIDENCE_FOR_BEND * noise * noise;
        self.cost = if is_bent { bent.cost } else { straight.cost };
        self.reach = points.last().map_or(0.0, |point| point.items);
        self.least = points.first().map_or(0.0, |point| point.items);
        self.peak = self.next_peak();
    }

    /// Whether the sizes that were timed differ enough to tell the fixed part from the rest.
    pub(super) fn has_slope(&self) -> bool {
        self.reach > 1.3 * self.least
    }

    /// How many times slower calls are than they were before a recent change.
    pub(super) fn slowness(&self) -> f64 {
        self.slowed.exp().min(MOST_SLOWNESS)
    }

    /// A peak that the fit has lost or moved is left behind step by step, because noise hides a
    /// bend once the sizes stay below it. The steps are long if the fixed part promises a gain.
    fn next_peak(&self) -> Option<f64> {
        let cost = &self.cost;
        let fitted = cost.peak().map_or(f64::INFINITY, f64::round);
        let step =
            |peak: f64| peak * (1.0 + LEAST_PEAK_STEP + (cost.fixed / cost.of(peak)).powi(3));
        let stepped = self.peak.filter(|&peak| peak < 2.0 * self.reach).map_or(f64::INFINITY, step);
        Some(fitted.min(stepped)).filter(|peak| peak.is_finite())
    }

    /// The logarithm of a call's time over what was expected. Where calls of this size have been
    /// seen, they count for more than the fit, whose form may not suit the real curve.
    pub(super) fn error(&self, items: f64, time: f64) -> f64 {
        let misfit = self.bins.get(bin_of(items)).map_or(0.0, |bin| {
            let misfit = bin.log_time - self.cost.of(bin.log_items.exp()).ln();
            misfit * bin.weight / (bin.weight + 0.5)
        });
        (time / self.cost.of(items)).ln() - misfit
    }

    /// Whether enough calls of about this size have been seen to tell when one is unusual.
    pub(super) fn knows(&self, items: f64) -> bool {
        let at = bin_of(items);
        let near = self.bins.iter().take(at + 3).skip(at.saturating_sub(2));
        near.map(|bin| bin.weight).sum::<f64>() >= 1.5
    }
}
