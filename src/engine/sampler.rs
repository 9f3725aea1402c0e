//! Chooses the items to time. Clock reads are the largest cost of an item, so at very high rates
//! each item is timed with the same small probability, independently of all others.

use crate::time::{MILLISECOND, Nanos, seconds};

/// Up to this many completions a second, every item is timed. That takes a few percent of a core.
const FULL_RATE: f64 = 100_000.0;
/// Above it, about this many a second are timed, which leaves 15 beyond the p99 of each tick.
const TIMED_RATE: f64 = 15_000.0;
/// A guess. It bounds how many items can pass before a sudden slowdown is seen.
const MAX_STRIDE: f64 = 512.0;
/// A rate is believed over this long and this many items, so a burst on a paused clock is none.
const MIN_SPAN: Nanos = MILLISECOND;
const MIN_ITEMS: u64 = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Mode {
    /// Every item is timed.
    Timed,
    /// Only a sample is timed, but every item takes the general steps, as when the buffer closes.
    Sampled,
    /// The items outside the sample may take the steps of `untimed.rs`, which read no clock.
    SkipsClock,
}

#[derive(Debug)]
pub(super) struct Sampler {
    mode: Mode,
    /// Items to pass over before the next timed one.
    skip: u32,
    /// One item in this many is timed, on average.
    stride: u32,
    random: u64,
    since: Nanos,
    finished_then: u64,
    /// Whether any item may have gone untimed since the last tick.
    has_sampled: bool,
    /// The last tick at which that was so. Untimed items that still run started no later.
    last_sampled: Nanos,
}

impl Sampler {
    pub(super) fn new() -> Self {
        Self {
            mode: Mode::Timed,
            has_sampled: false,
            last_sampled: 0,
            skip: 0,
            stride: 1,
            random: 0x9E37_79B9_7F4A_7C15,
            since: 0,
            finished_then: 0,
        }
    }

    #[inline]
    pub(super) fn is_sampling(&self) -> bool {
        self.mode != Mode::Timed
    }

    #[inline]
    pub(super) fn skips_clock(&self) -> bool {
        self.mode == Mode::SkipsClock
    }

    /// Follows the last reading of the rate, as far as the buffer's state allows.
    pub(super) fn choose_mode(&mut self, may_sample: bool, may_skip_clock: bool) {
        if !may_sample {
            self.set_stride(1);
        }
        self.mode = match self.stride {
            1 => Mode::Timed,
            _ if may_skip_clock => Mode::SkipsClock,
            _ => Mode::Sampled,
        };
        self.has_sampled |= self.is_sampling();
    }

    /// Whether items went untimed since the last tick, and the last tick at which any did.
    pub(super) fn close_tick(&mut self, now: Nanos) -> (bool, Nanos) {
        if self.has_sampled {
            self.last_sampled = now;
        }
        (std::mem::take(&mut self.has_sampled), self.last_sampled)
    }

    #[cfg(any(test, pushpace_loom))]
    pub(super) fn pretend_flood(&mut self, untimed_items: u32) {
        (self.stride, self.skip) = (2, untimed_items);
    }

    /// Passes over the next item, unless it is to be timed.
    #[inline]
    pub(super) fn try_skip(&mut self) -> bool {
        let skips = self.skip > 0;
        self.skip -= u32::from(skips);
        skips
    }

    /// Passes over as many of the next `most` items as come before a timed one.
    pub(super) fn skip_up_to(&mut self, most: usize) -> usize {
        let count = most.min(self.skip as usize);
        self.skip -= count as u32;
        count
    }

    /// How many items the next one stands for: zero if it is not to be timed.
    pub(super) fn next_weight(&mut self) -> u32 {
        if self.try_skip() {
            return 0;
        }
        self.draw_skip();
        self.stride
    }

    /// Follows the rate of completions, and tells whether it took a new reading.
    #[inline]
    pub(super) fn adapt(&mut self, now: Nanos, finished: impl FnOnce() -> u64) -> bool {
        let span = now - self.since;
        if span < MIN_SPAN {
            return false;
        }
        let finished = finished();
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
            let has_read = sampler.adapt(micros * 1000, || items);
            assert_eq!(has_read.then_some(sampler.stride), stride, "{items} in {micros} µs");
        }
    }

    #[test]
    fn the_timed_items_stand_for_all() {
        let mut sampler = Sampler::new();
        sampler.set_stride(16);
        let weights: Vec<u32> = (0..1_000_000).map(|_| sampler.next_weight()).collect();
        assert!(weights.iter().all(|weight| [0, 16].contains(weight)));
        assert!(weights.iter().sum::<u32>().abs_diff(1_000_000) < 15_000);
    }
}
