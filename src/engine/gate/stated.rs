//! Keeps to a stated rate, so that no period holds more than its amount.
//!
//! Starts that catch up after a late timer would overfill a period. So the spacing is a little
//! wider than the rate asks for, which is enough while every start costs 1. Unequal costs and
//! batches could still overfill one, so each start must also fit beside those of the last period.

use super::history::History;
use super::spacing::{CATCH_UP, Spacing};
use crate::RateLimit;
use crate::time::{self, MILLISECOND, Nanos};

/// A period is taken to be this much longer, since a handler makes its call a little after its
/// start, and not always equally late.
const MARGIN: Nanos = 2 * MILLISECOND;
/// The history keeps this many groups for a period.
const GROUPS: Nanos = 1000;

#[derive(Debug)]
pub(super) struct Stated {
    limit: Limit,
    spacing: Spacing,
    history: History,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Limit {
    amount: f64,
    period: Nanos,
    savings: f64,
}

impl Limit {
    pub(super) fn of(limit: Option<RateLimit>) -> Option<Self> {
        let RateLimit { amount, period, burst } = limit?;
        Some(Self { amount: amount?, period, savings: burst - 1.0 })
    }

    /// Falls short of the stated rate by 0.7% for a period of a second.
    fn spaced_rate(&self) -> f64 {
        self.amount / time::seconds(self.window() + CATCH_UP + self.period / GROUPS)
    }

    fn window(&self) -> Nanos {
        self.period + MARGIN
    }

    fn most_in_window(&self) -> f64 {
        self.amount.ceil() + self.savings
    }
}

impl Stated {
    pub(super) fn new(now: Nanos, limit: Limit) -> Self {
        let spacing = Spacing::new(now, limit.spaced_rate(), limit.savings);
        Self { limit, spacing, history: History::default() }
    }

    /// What has started so far counts against the new limit too.
    pub(super) fn set_limit(&mut self, now: Nanos, limit: Limit) {
        self.limit = limit;
        self.spacing.set_rate(now, limit.spaced_rate());
        self.spacing.set_savings(limit.savings);
    }

    pub(super) fn rate(&self) -> f64 {
        self.limit.amount / time::seconds(self.limit.period)
    }

    pub(super) fn opens_at(&mut self, now: Nanos, cost: f64) -> Nanos {
        self.history.forget(now, self.limit.window(), 0);
        let mut excess = cost - self.room();
        let mut fits_at = 0;
        for group in self.history.groups() {
            if excess <= 0.0 {
                break;
            }
            excess -= group.cost;
            fits_at = group.last.saturating_add(self.limit.window());
        }
        self.spacing.opens_at().max(fits_at)
    }

    /// The most that may start now, as of the last `opens_at`.
    pub(super) fn room(&self) -> f64 {
        self.limit.most_in_window() - self.history.cost()
    }

    pub(super) fn on_start(&mut self, now: Nanos, cost: f64) {
        self.spacing.spend(now, cost);
        self.history.forget(now, self.limit.window(), 0);
        self.history.add(now, cost, self.limit.period / GROUPS);
    }

    /// Whether forgetting it would change nothing.
    pub(super) fn is_rested(&self, now: Nanos) -> bool {
        let newest = self.history.groups().back();
        self.spacing.is_rested(now)
            && newest.is_none_or(|group| group.last.saturating_add(self.limit.window()) <= now)
    }
}
