//! Chooses the items to time. Clock reads are the largest cost of an item, so at very high rates
//! each item is timed with the same small probability, independently of all others.

use crate::time::{MILLISECOND, Nanos, seconds};

/// Up to this many completions a second, every item is timed.
const FULL_RATE: f64 = 100_000.0;
/// Above it, about this many a second are.
const TIMED_RATE: f64 = 15_000.0;
const MAX_STRIDE: f64 = 512.0;
/// A rate is believed over this long and this many items, so a burst on a paused clock is none.
const MIN_SPAN: Nanos = MILLISECOND;
const MIN_ITEMS: u64 = 1024;

#[derive(Debug)]
pub(super) struct Sampler {
    /// Items to pass over before the next timed one.
    pub(super) skip: u32,
    /// One item in this many is timed, on average.
    stride: u32,
    random: u64,
    since: Nanos,
    finished_then: u64,
}

impl Sampler {
    pub(super) fn new() -> Self {
        Self { skip: 0, stride: 1, random: 0x9E37_79B9_7F4A_7C15, since: 0, finished_then: 0 }
    }

    #[inline]
    pub(super) fn is_sampling(&self) -> bool {
        self.stride > 1
    }

    /// Passes over the next item, unless it is to be timed.
    #[inline]
    pub(super) fn try_skip(&mut self) -> bool {
        let skips = self.skip > 0;
        self.skip -= u32::from(skips);
        skips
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

    pub(super) fn stop(&mut self) {
        self.set_stride(1);
    }

    pub(super) fn set_stride(&mut self, stride: u32) {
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
