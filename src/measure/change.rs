//! Notices when service turns slower or faster.
//!
//! Cumulative sums (Page's CUSUM) run on the logarithm of service time, where heavy tails are
//! tame and a slowdown is a shift. One pair of sums catches a large shift within a few items, and
//! two more catch smaller shifts later.

use crate::time::Nanos;

/// In standard deviations: what each sum lets pass per item, and the total that raises the alarm.
const SLACK: [f32; 8] = [1.25, 1.25, 0.6, 0.6, 0.3, 0.3, 0.15, 0.15];
const ALARM: [f32; 8] = [5.6, 5.6, 10.0, 10.0, 18.0, 18.0, 32.0, 32.0];
const DIRECTION: [f32; 8] = [1.0, -1.0, 1.0, -1.0, 1.0, -1.0, 1.0, -1.0];
/// No one item counts for more deviations than this, so that an outlier or two is not a change.
const CLIP: f32 = 3.5;
/// In doublings. Without a floor, constant service would make a change of every jitter.
const LEAST_DEVIATION: f64 = 0.05;

/// The base-2 logarithm, to within 0.01.
#[inline]
pub(super) fn log2(value: Nanos) -> f32 {
    let bits = (value.clamp(1, i64::MAX as u64) as i64 as f32).to_bits();
    let fraction = (bits & 0x7f_ffff) as f32 / (1 << 23) as f32;
    (bits >> 23) as f32 - 127.0 + fraction * (1.3466 - 0.3466 * fraction)
}

#[derive(Debug, Default)]
pub(super) struct ChangeDetector {
    centre: f32,
    /// One over the standard deviation; zero until there is a reference.
    precision: f32,
    sums: [f32; 8],
    /// Items since each sum was last zero.
    runs: [u32; 8],
}

impl ChangeDetector {
    /// Sets the mean and variance of the logarithm that items are compared with.
    pub(super) fn expect(&mut self, mean: f64, variance: f64) {
        self.centre = mean as f32;
        self.precision = variance.sqrt().max(LEAST_DEVIATION).recip() as f32;
    }

    /// On a change, gives how many of the latest items came after it.
    #[inline]
    pub(super) fn observe(&mut self, log: f32) -> Option<usize> {
        let deviation = ((log - self.centre) * self.precision).clamp(-CLIP, CLIP);
        let mut alarmed = false;
        for lane in 0..8 {
            let sum = self.sums[lane] + deviation * DIRECTION[lane] - SLACK[lane];
            self.sums[lane] = if sum > 0.0 { sum } else { 0.0 };
            self.runs[lane] = self.runs[lane].wrapping_add(1) * u32::from(sum > 0.0);
            alarmed |= sum > ALARM[lane];
        }
        if !alarmed {
            return None;
        }
        let lane = (0..8).find(|&lane| self.sums[lane] > ALARM[lane])?;
        let since = self.runs[lane] as usize;
        (self.sums, self.runs) = Default::default();
        Some(since)
    }
}
