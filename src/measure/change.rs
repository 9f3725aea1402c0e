//! Notices when service turns slower or faster.
//!
//! Cumulative sums (Page's CUSUM) run on the logarithm of service time, where heavy tails are
//! tame and a slowdown is a shift. One pair of sums catches a large shift within a few items, and
//! three more catch smaller shifts later.
//!
//! Items are seen as they finish, which is not the order in which they were drawn: a burst's quick
//! items end first, and its slow ones last and together. So a sum must also outgrow what the
//! workers could have been holding back in that way.

use crate::time::Nanos;

/// In standard deviations: what each sum lets pass per item, and the total that raises the alarm.
const SLACK: [f32; 8] = [1.25, 1.25, 0.6, 0.6, 0.3, 0.3, 0.15, 0.15];
const ALARM: [f32; 8] = [5.6, 5.6, 10.0, 10.0, 18.0, 18.0, 32.0, 32.0];
const DIRECTION: [f32; 8] = [1.0, -1.0, 1.0, -1.0, 1.0, -1.0, 1.0, -1.0];
/// No one item counts for more deviations than this, so that an outlier or two is not a change.
const CLIP: f32 = 3.5;
/// In doublings. Without a floor, constant service would make a change of every jitter.
const LEAST_DEVIATION: f64 = 0.05;

/// About how many items the detector remembers, of how slow the items in service are and how many.
const MEMORY: f32 = 512.0;
/// At first they rest on fewer, but never so few that a real change could pass for the usual.
const LEAST_MEMORY: f32 = 128.0;
/// Even on one worker, this many slow items come in a row by chance. Chosen on random loads.
const CHANCE_RUN: f32 = 2.0;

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
    /// For each sum, the mean square of what an item in service will add to its upward twin. Slow
    /// items are in service for longer, so each item weighs as much as it took.
    held_back: [f32; 8],
    /// How many items those means rest on.
    remembered: f32,
    /// The most items lately in service at once.
    concurrency: f32,
}

impl ChangeDetector {
    /// Sets the mean and variance of the logarithm that items are compared with.
    pub(super) fn expect(&mut self, mean: f64, variance: f64) {
        self.centre = mean as f32;
        self.precision = variance.sqrt().max(LEAST_DEVIATION).recip() as f32;
    }

    /// The most items lately in service at once.
    pub(super) fn concurrency(&self) -> f64 {
        self.concurrency.into()
    }

    /// On a change, gives how many of the latest items came after it. `length` is the item's time
    /// as a multiple of the mean, and `concurrency` counts the timed items in service with it.
    #[inline]
    pub(super) fn observe(&mut self, log: f32, length: f32, concurrency: f32) -> Option<usize> {
        let deviation = ((log - self.centre) * self.precision).clamp(-CLIP, CLIP);
        self.remembered = (self.remembered + length).min(MEMORY);
        let weight = (length / self.remembered.max(LEAST_MEMORY)).min(0.25);
        self.concurrency = concurrency.max(self.concurrency * (1.0 - 1.0 / MEMORY));
        let mut is_high = false;
        for lane in 0..8 {
            let sum = self.sums[lane] + deviation * DIRECTION[lane] - SLACK[lane];
            self.sums[lane] = if sum > 0.0 { sum } else { 0.0 };
            self.runs[lane] = self.runs[lane].wrapping_add(1) * u32::from(sum > 0.0);
            let excess = (deviation - SLACK[lane]).max(0.0);
            self.held_back[lane] += (excess * excess - self.held_back[lane]) * weight;
            is_high |= sum > ALARM[lane];
        }
        if !is_high {
            return None;
        }
        let together = self.concurrency + CHANCE_RUN;
        let alarm = |lane: usize| ALARM[lane] + together * self.held_back[lane].sqrt();
        let lane = (0..8).find(|&lane| self.sums[lane] > alarm(lane))?;
        let since = self.runs[lane] as usize;
        (self.sums, self.runs) = Default::default();
        Some(since)
    }
}
