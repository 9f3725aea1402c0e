//! How far values stray above and below zero.

/// In values. A standard deviation from this many is good to 4%.
const MEMORY: f64 = 400.0;

/// Each side is measured alone, as if the other mirrored it, because timings are seldom symmetric.
#[derive(Clone, Copy, Debug)]
pub(super) struct Spread {
    count: f64,
    above: f64,
    below: f64,
}

impl Default for Spread {
    /// Until there are values, it guesses a noise of 25%, with the weight of two of them.
    fn default() -> Self {
        Self { count: 2.0, above: 0.0625, below: 0.0625 }
    }
}

impl Spread {
    pub(super) fn add(&mut self, value: f64) {
        self.count = (self.count + 1.0).min(MEMORY);
        self.above += (2.0 * value.max(0.0).powi(2) - self.above) / self.count;
        self.below += (2.0 * value.min(0.0).powi(2) - self.below) / self.count;
    }

    pub(super) fn above(&self) -> f64 {
        self.above.sqrt()
    }

    pub(super) fn below(&self) -> f64 {
        self.below.sqrt()
    }

    pub(super) fn deviation(&self) -> f64 {
        self.above.midpoint(self.below).sqrt()
    }
}
