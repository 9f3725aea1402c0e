//! Seeds, and what is drawn from them.

use std::ops::Range;
use std::time::Duration;

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

/// The seeds of `PUSHPACE_SEEDS=FIRST..END`, or else the usual ones.
pub fn seeds(usual: Range<u64>) -> Range<u64> {
    std::env::var("PUSHPACE_SEEDS").map_or(usual, |text| {
        let (first, end) = text.split_once("..").expect("PUSHPACE_SEEDS is FIRST..END");
        first.parse().unwrap()..end.parse().unwrap()
    })
}

pub struct Dice(Pcg64Mcg);

impl Dice {
    pub fn new(seed: u64) -> Self {
        Self(Pcg64Mcg::seed_from_u64(seed))
    }

    /// The same throws for one call or message, however often and whenever it is asked about.
    pub fn for_one(seed: u64, number: impl Into<u64>) -> Self {
        Self::new(seed << 32 ^ number.into())
    }

    /// As likely in each decade.
    pub fn spread(&mut self, low: f64, high: f64) -> f64 {
        low * (high / low).powf(self.0.random())
    }

    pub fn seconds(&mut self, low: f64, high: f64) -> Duration {
        Duration::from_millis((1000.0 * self.spread(low, high)) as u64)
    }

    pub fn below(&mut self, end: u32) -> u32 {
        self.0.random_range(..end)
    }

    pub fn between(&mut self, low: f64, high: f64) -> f64 {
        self.0.random_range(low..high)
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.0.random_range(..choices.len())]
    }

    pub fn chance(&mut self, share: f64) -> bool {
        self.0.random_bool(share)
    }

    /// From half to one and a half times the mean.
    pub fn around(&mut self, mean: Duration) -> Duration {
        mean.mul_f64(self.between(0.5, 1.5))
    }
}
