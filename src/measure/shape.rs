//! The form of the service distribution, apart from its scale.

use super::Histogram;
use crate::model::ServiceTime;

/// The quantiles kept: closer together in the tail, where latency targets live.
const LEVELS: [f64; 24] = [
    0.0, 0.01, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.75, 0.8, 0.85, 0.9, 0.93, 0.95, 0.965,
    0.98, 0.985, 0.99, 0.995, 0.998, 0.999, 1.0,
];
/// Where 0.5, 0.9 and 0.99 are among the levels.
const HEADLINE: [usize; 3] = [7, 13, 19];

/// Quantiles of service time as multiples of its mean, and its squared coefficient of variation.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Shape {
    multiples: [f32; LEVELS.len()],
    scv: f64,
}

impl Default for Shape {
    /// Exponential, which is assumed until items have been seen.
    fn default() -> Self {
        Self { multiples: LEVELS.map(|q| -(1.0 - q.min(0.9999)).ln() as f32), scv: 1.0 }
    }
}

impl Shape {
    /// The shape of `times`, whose mean is above zero. Where they are too few to show a quantile,
    /// it leans on `prior`, which counts for `prior_weight` items beyond that quantile.
    pub(super) fn of(times: &Histogram, mean: f64, prior: &Self, prior_weight: f64) -> Self {
        let count = times.count() as f64;
        // One item shows a scale but no shape.
        let trust = |beyond: f64| {
            let evidence = ((count - 1.0) * beyond / prior_weight).powi(4);
            evidence / (evidence + 1.0)
        };
        let mut shape = *prior;
        let (mut level, mut seen, mut squares, mut floor) = (0, 0.0, 0.0, 0.0_f32);
        for (value, weight) in times.values() {
            let multiple = value as f64 / mean;
            seen += weight as f64;
            squares += (multiple - 1.0).powi(2) * weight as f64;
            while level < LEVELS.len() && seen >= (LEVELS[level] * (count + 1.0)).min(count) {
                let kept = &mut shape.multiples[level];
                let trust = trust((1.0 - LEVELS[level]).clamp(0.01, 0.5));
                floor = floor.max(*kept + (multiple as f32 - *kept) * trust as f32);
                *kept = floor;
                level += 1;
            }
        }
        shape.scv += (squares / (count - 1.0).max(1.0) - shape.scv) * trust(0.1);
        shape
    }

    pub(crate) fn scv(&self) -> f64 {
        self.scv
    }

    /// This shape at a mean, for the models.
    pub(crate) fn law(&self, mean: f64) -> ServiceTime {
        let quantiles = LEVELS.into_iter().zip(self.multiples.map(f64::from));
        ServiceTime::from_quantiles(mean, self.scv, quantiles)
    }

    /// p50, p90 and p99, as multiples of the mean.
    #[inline]
    pub(crate) fn headline(&self) -> [f64; 3] {
        HEADLINE.map(|index| f64::from(self.multiples[index]))
    }

    /// The share of items that take no more than this multiple of the mean, rounded down to a kept
    /// level. Between two levels there may be a gap in which no item lies.
    #[inline]
    pub(crate) fn share_within(&self, multiple: f64) -> f64 {
        let above = self.multiples.partition_point(|&kept| f64::from(kept) <= multiple);
        LEVELS[above.saturating_sub(1)]
    }

    /// The quantile `q`, from 0 to 1, as a multiple of the mean.
    #[inline]
    pub(crate) fn quantile(&self, q: f64) -> f64 {
        let above = LEVELS.partition_point(|&level| level < q);
        let above = above.clamp(1, LEVELS.len() - 1);
        let share = (q - LEVELS[above - 1]) / (LEVELS[above] - LEVELS[above - 1]);
        let (low, high) = (self.multiples[above - 1], self.multiples[above]);
        f64::from(low) + f64::from(high - low) * share
    }
}
