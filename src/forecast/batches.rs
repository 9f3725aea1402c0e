//! The system time of an item that is served in a batch.
//!
//! Batches leave in lumps, so the law of waits for single items does not hold. The engine knows
//! roughly when the item's batch will start and how long it will take. Each quantile is a multiple
//! of that time, which feedback brings to its nominal coverage.

use super::prediction::{Prediction, QUANTILES};

/// The logarithms of the multiples at first, which suit calls that vary by 30%.
const FIRST_SHIFTS: [f32; 3] = [0.0, 0.35, 0.7];
/// How far a whole batch of misses moves each of them. Chosen on random stores.
const STEPS: [f32; 3] = [0.03, 0.06, 0.15];
/// No quantile strays further than this from the engine's estimate, a factor of 20.
const FURTHEST_SHIFT: f32 = 3.0;

/// What the engine expects of the next batches. Times are in nanoseconds.
#[derive(Clone, Copy, Debug)]
pub(crate) struct BatchOutlook {
    /// The time of a call for a full batch.
    pub(crate) full_call: f64,
    /// For an item admitted now: its wait, and the time and the size of its batch.
    pub(crate) wait: f64,
    pub(crate) service: f64,
    pub(crate) size: usize,
}

#[derive(Debug)]
pub(super) struct BatchCalibration {
    /// For items that start at once, and for those that wait.
    shifts: [[f32; 3]; 2],
}

impl Default for BatchCalibration {
    fn default() -> Self {
        Self { shifts: [FIRST_SHIFTS; 2] }
    }
}

impl BatchCalibration {
    pub(super) fn predict(&self, outlook: &BatchOutlook) -> Prediction {
        let (wait, service) = (outlook.wait as f32, outlook.service as f32);
        let [p50, p90, p99] = self.shifts[usize::from(wait > 0.0)];
        let shifts = [p50, p90.max(p50), p99.max(p90).max(p50)];
        let quantiles = shifts.map(|shift| (wait + service) * shift.exp());
        Prediction { quantiles, wait, service, inside: outlook.size as f32 }
    }

    /// The items of a batch share their luck, and so share one step.
    pub(super) fn learn(&mut self, prediction: &Prediction, observed: f32, items: u32) {
        let share = (items as f32 / prediction.inside).min(1.0);
        let shifts = &mut self.shifts[usize::from(prediction.wait > 0.0)];
        for (index, shift) in shifts.iter_mut().enumerate() {
            let missed = f32::from(u8::from(observed > prediction.quantiles[index]));
            let step = (missed - (1.0 - QUANTILES[index] as f32)) * STEPS[index] * share;
            *shift = (*shift + step).clamp(-FURTHEST_SHIFT, FURTHEST_SHIFT);
        }
    }
}
