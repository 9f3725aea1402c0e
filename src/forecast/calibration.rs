//! Feedback that brings each predicted quantile to its nominal coverage.
//!
//! Each quantile is shifted by a multiple of the prediction's own spread. A miss raises the shift
//! and a hit lowers it, by amounts that balance at the nominal rate of misses.

use super::prediction::{Prediction, QUANTILES};

/// The step for each quantile, in spreads.
const STEPS: [f32; 3] = [0.004, 0.01, 0.03];
/// Items inside together share their luck, and are all predicted before the first is scored. So
/// steps shrink once there are more than this many.
const INDEPENDENT_ITEMS: f32 = 32.0;
const LOWEST_SHIFT: [f32; 3] = [-1.0, -0.7, -0.5];
const HIGHEST_SHIFT: [f32; 3] = [1.0, 3.0, 4.0];

/// Shifts for items that find a free worker, a wait shorter than their service, or a longer one.
#[derive(Debug, Default)]
pub(super) struct Calibration {
    shifts: [[f32; 3]; 3],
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
        let median = (p50 + shifts[0] * (p90 - p50).min(p50 / 2.0)).max(0.0);
        let high = (p90 + shifts[1] * (p90 - p50)).max(median);
        let highest = (p99 + shifts[2] * (p99 - p50)).max(high);
        prediction.quantiles = [median, high, highest];
        prediction
    }

    #[inline]
    pub(super) fn learn(&mut self, prediction: &Prediction, observed: f32) {
        let damping = (INDEPENDENT_ITEMS / (prediction.inside + 1.0)).min(1.0);
        let shifts = &mut self.shifts[class_of(prediction)];
        for (index, shift) in shifts.iter_mut().enumerate() {
            let missed = f32::from(u8::from(observed > prediction.quantiles[index]));
            let step = (missed - (1.0 - QUANTILES[index] as f32)) * STEPS[index] * damping;
            *shift = (*shift + step).clamp(LOWEST_SHIFT[index], HIGHEST_SHIFT[index]);
        }
    }
}
