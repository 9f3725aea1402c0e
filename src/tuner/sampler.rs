//! Chooses the items that the estimators look at. They cost as much as all else that an item needs,
//! so at very high rates each item is chosen with the same small probability, independently.

use crate::time::{MILLISECOND, Nanos, seconds};

/// Up to this many completions a second, every item is looked at. That takes 2% of a core.
const FULL_RATE: f64 = 100_000.0;
/// Above it, about this many a second are looked at, which leaves 15 beyond the p99 of each tick.
const TIMED_RATE: f64 = 15_000.0;
/// A guess. It bounds how many items can pass before a sudden slowdown is seen.
const MAX_STRIDE: f64 = 512.0;
/// A rate is believed over this long and this many items, so a burst on a paused clock is none.
const MIN_SPAN: Nanos = MILLISECOND;
const MIN_ITEMS: u64 = 1024;

#[derive(Debug)]
pub(super) struct Sampler {
    /// Items to pass over before the next one is chosen.
    skip: u32,
    /// One item in this many is chosen, on average.
    stride: u32,
    random: u64,
    since: Nanos,
    finished_then: u64,
    /// Whether any item has been passed over since the last tick.
    pub(super) has_skipped: bool,
}

impl Sampler {
    pub(super) fn new() -> Self {
        Self {
            skip: 0,
            stride: 1,
            random: 0x9E37_79B9_7F4A_7C15,
            since: 0,
            finished_then: 0,
            has_skipped: false,
        }
    }

    #[inline]
    pub(super) fn is_sampling(&self) -> bool {
        self.stride > 1
    }

    /// How many items the last of the next `items` stands for: zero if none of them is chosen.
    #[inline]
    pub(super) fn next_weight(&mut self, mut items: u32) -> u32 {
        self.has_skipped |= items > 1 || self.skip > 0;
        let mut weight = 0;
        while items > self.skip {
            (items, weight) = (items - self.skip - 1, weight + self.stride);
            self.draw_skip();
        }
        self.skip -= items;
        weight
    }

    /// Follows the rate of completions, and tells whether it took a new reading.
    #[inline]
    pub(super) fn adapt(&mut self, now: Nanos, finished: u64) -> bool {
        let span = now - self.since;
        if span < MIN_SPAN {
            return false;
        }
        let items = finished.saturating_sub(self.finished_then);
        let too_slow_to_gather = seconds(span) * FULL_RATE > MIN_ITEMS as f64;
        if items < MIN_ITEMS && !too_slow_to_gather {
            return false;
        }
        (self.since, self.finished_then) = (now, finished);
        let rate = items as f64 / seconds(span);
        self.set_stride(if rate > FULL_RATE {
            (rate / TIMED_RATE).min(MAX_STRIDE) as u32
        } else {
            1
        });
        true
    }

    fn set_stride(&mut self, stride: u32) {
        if stride != self.stride {
            self.stride = stride;
            self.draw_skip();
        }
    }

    /// Geometric gaps, which cannot fall into step with a pattern in the traffic.
    fn draw_skip(&mut self) {
        if self.stride == 1 {
            self.skip = 0;
            return;
        }
        self.random ^= self.random << 13;
        self.random ^= self.random >> 7;
        self.random ^= self.random << 17;
        let uniform = ((self.random >> 11) + 1) as f64 / (1u64 << 53) as f64;
        self.skip = (uniform.ln() / (-1.0 / f64::from(self.stride)).ln_1p()) as u32;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stride_follows_a_rate_that_can_be_believed() {
        let cases = [
            (999, 5000, None),
            (1000, 1023, None),
            (1000, 1024, Some(68)),
            (10_000, 1023, None),
            (11_000, 1023, Some(1)),
            (125_000, 12_500, Some(1)),
            (125_000, 12_501, Some(6)),
            (1000, 1_000_000, Some(512)),
        ];
        for (micros, items, stride) in cases {
            let mut sampler = Sampler::new();
            let has_read = sampler.adapt(micros * 1000, items);
            assert_eq!(has_read.then_some(sampler.stride), stride, "{items} in {micros} µs");
        }
    }

    #[test]
    fn the_timed_items_stand_for_all() {
        let mut sampler = Sampler::new();
        sampler.set_stride(16);
        let weights: Vec<u32> = (0..1_000_000).map(|_| sampler.next_weight(1)).collect();
        assert!(weights.iter().all(|weight| [0, 16].contains(weight)));
        assert!(weights.iter().sum::<u32>().abs_diff(1_000_000) < 15_000);
        let of_runs: u32 = (0..40_000).map(|_| sampler.next_weight(25)).sum();
        assert!(of_runs.abs_diff(1_000_000) < 15_000);
    }
}
