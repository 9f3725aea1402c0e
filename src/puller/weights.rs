//! How many more messages fit the weight budget, when their weights are known only on arrival.

/// The share of the budget to aim at. What the buffer holds is within the budget, and half as much
/// again covers the round trip. That leaves a half for chance, below the promised factor of two.
const AIM: f64 = 1.5;
/// How many messages the typical weight remembers; the same as for the service time.
const MEMORY: usize = 32;

#[derive(Debug, Default)]
pub(super) struct Weights {
    weighed: usize,
    /// Squares make a few heavy messages count for more than they would in a mean.
    mean_square: f64,
}

impl Weights {
    pub(super) fn record(&mut self, weight: u64) {
        self.weighed = self.weighed.saturating_add(1);
        let error = (weight as f64).powi(2) - self.mean_square;
        self.mean_square += error / self.weighed.min(MEMORY) as f64;
    }

    /// How many messages may be on their way, beside this much held weight. It is never more than
    /// have been weighed, so a consumer starts with one and doubles. Nor is it more than one budget's
    /// worth, since the error of the estimate grows with all that is not yet weighed.
    pub(super) fn credit(&self, budget: u64, held: u64) -> usize {
        let room = (AIM * budget as f64 - held as f64).min(budget as f64);
        let fitting = (room / self.mean_square.sqrt().max(f64::MIN_POSITIVE)) as usize;
        fitting.min(self.weighed).max(usize::from(held == 0))
    }
}
