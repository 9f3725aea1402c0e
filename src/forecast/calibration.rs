//! Feedback that brings each predicted quantile to its nominal coverage.
//!
//! Each quantile is shifted by a multiple of the prediction's own spread. A miss raises the shift
//! and a hit lowers it, by amounts that balance at the nominal rate of misses.
//!
//! A slowdown makes a whole queue miss at once, by many spreads. So the p99 also keeps count of the
//! misses beyond its 1%, and until they are made up it covers the worst of them.

use super::prediction::{Prediction, QUANTILES};

/// The step for each quantile, in spreads.
const STEPS: [f32; 3] = [0.004, 0.01, 0.03];
/// Items inside together share their luck, and are all predicted before the first is scored. So
/// steps shrink once there are more than this many.
const INDEPENDENT_ITEMS: f32 = 32.0;
const LOWEST_SHIFT: [f32; 3] = [-1.0, -0.7, -0.5];
const HIGHEST_SHIFT: [f32; 3] = [1.0, 3.0, 4.0];
/// A quantile is raised by spreads of at least this share of the median. Constant service predicts
/// none, and could never be corrected.
const LEAST_SPREAD: f32 = 0.1;
/// Over this range of excess misses the p99 widens to the worst. Chosen on random loads.
const WIDENING: [f32; 2] = [2.0, 12.0];
/// So that one incident is forgotten within 10,000 items.
const MOST_EXCESS: f32 = 100.0;

#[derive(Debug, Default)]
pub(super) struct Calibration {
    /// For items that find a free worker, a wait shorter than their service, or a longer one.
    shifts: [[f32; 3]; 3],
    /// Misses of the p99 beyond one in a hundred.
    excess: f32,
    /// The most that one of those took, as a multiple of its predicted mean.
    worst_miss: f32,
}

#[inline]
fn class_of(prediction: &Prediction) -> usize {
    usize::from(prediction.wait > 0.0) + usize::from(prediction.wait > prediction.service)
}

impl Calibration {
    #[inline]
    pub(super) fn apply(&self, mut prediction: Prediction) -> Prediction {
        let shifts = self.shifts[class_of(&prediction)];
        let [p50, p90, p99] = prediction.quantiles;
        let moved = |shift: f32, spread: f32| {
            shift * if shift > 0.0 { spread.max(p50 * LEAST_SPREAD) } else { spread }
        };
        let median = (p50 + moved(shifts[0], (p90 - p50).min(p50 / 2.0))).max(0.0);
        let high = (p90 + moved(shifts[1], p90 - p50)).max(median);
        let mut highest = (p99 + moved(shifts[2], p99 - p50)).max(high);
        let widening = ((self.excess - WIDENING[0]) / (WIDENING[1] - WIDENING[0])).clamp(0.0, 1.0);
        let worst = (prediction.wait + prediction.service) * self.worst_miss;
        highest += (worst - highest).max(0.0) * widening;
        prediction.quantiles = [median, high, highest];
        prediction
    }

    #[inline]
    pub(super) fn learn(&mut self, prediction: &Prediction, inside: f32, observed: f32) {
        if observed > prediction.quantiles[2] {
            self.excess = (self.excess + 1.0).min(MOST_EXCESS);
            // With 2% to spare, or the same miss again would fall on the bound.
            let miss = 1.02 * observed / (prediction.wait + prediction.service);
            self.worst_miss = self.worst_miss.max(miss);
        }
        self.excess -= 1.0 - QUANTILES[2] as f32;
        if self.excess <= 0.0 {
            (self.excess, self.worst_miss) = (0.0, 0.0);
        }
        let damping = (INDEPENDENT_ITEMS / (inside + 1.0)).min(1.0);
        let shifts = &mut self.shifts[class_of(prediction)];
        for (index, shift) in shifts.iter_mut().enumerate() {
            let missed = f32::from(u8::from(observed > prediction.quantiles[index]));
            let step = (missed - (1.0 - QUANTILES[index] as f32)) * STEPS[index] * damping;
            *shift = (*shift + step).clamp(LOWEST_SHIFT[index], HIGHEST_SHIFT[index]);
        }
    }
}
