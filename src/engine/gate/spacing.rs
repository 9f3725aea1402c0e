//! Spaces starts at a rate: each start is paid for by the wait that follows it.

use crate::time::{self, MILLISECOND, Nanos};

/// A start this late still counts as made when it was due, so that those behind it catch up.
/// tokio's timers fire up to 2 ms late on a quiet machine.
pub(super) const CATCH_UP: Nanos = 4 * MILLISECOND;

#[derive(Debug)]
pub(super) struct Spacing {
    /// Cost a second.
    rate: f64,
    /// The most that a rest can save up.
    savings: f64,
    /// A start is allowed when this is not negative.
    balance: f64,
    updated: Nanos,
}

impl Spacing {
    pub(super) fn new(now: Nanos, rate: f64, savings: f64) -> Self {
        Self { rate, savings, balance: savings, updated: now }
    }

    pub(super) fn rate(&self) -> f64 {
        self.rate
    }

    pub(super) fn set_rate(&mut self, now: Nanos, rate: f64) {
        self.spend(now, 0.0);
        self.rate = rate;
    }

    pub(super) fn set_savings(&mut self, savings: f64) {
        self.savings = savings;
    }

    pub(super) fn opens_at(&self) -> Nanos {
        self.updated.saturating_add(time::from_seconds(-self.balance / self.rate))
    }

    pub(super) fn spend(&mut self, now: Nanos, cost: f64) {
        let balance = self.balance_at(now);
        let has_rested = balance > self.savings + self.rate * time::seconds(CATCH_UP);
        self.balance = if has_rested { self.savings } else { balance } - cost;
        self.updated = now.max(self.updated);
    }

    /// Whether a new `Spacing` would behave the same.
    pub(super) fn is_rested(&self, now: Nanos) -> bool {
        self.balance_at(now) >= self.savings
    }

    fn balance_at(&self, now: Nanos) -> f64 {
        self.balance + self.rate * time::seconds(now.saturating_sub(self.updated))
    }
}
