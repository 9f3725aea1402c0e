//! Keeps to a stated rate, so that no period holds more than its amount.
//!
//! Starts that catch up after a late timer would overfill a period. So the spacing is a little
//! wider than the rate asks for, which is enough while every start costs 1. Unequal costs and
//! batches could still overfill one, so each start must also fit beside those of the last period.

use super::history::History;
use super::spacing::{CATCH_UP, Spacing};
use crate::rate_limit::Quota;
use crate::time::{self, MILLISECOND, Nanos};

/// A period is taken to be this much longer, since a handler makes its call a little after its
/// start, and not always equally late.
const MARGIN: Nanos = 2 * MILLISECOND;
/// The history keeps this many groups for a period.
const GROUPS: Nanos = 1000;

#[derive(Debug)]
pub(super) struct Stated {
    quota: Quota,
    spacing: Spacing,
    history: History,
}

fn window(quota: Quota) -> Nanos {
    quota.period + MARGIN
}

/// Falls short of the stated rate by 0.7% for a period of a second.
fn spaced_rate(quota: Quota) -> f64 {
    quota.amount / time::seconds(window(quota) + CATCH_UP + quota.period / GROUPS)
}

impl Stated {
    pub(super) fn new(now: Nanos, quota: Quota) -> Self {
        let spacing = Spacing::new(now, spaced_rate(quota), quota.burst - 1.0);
        Self { quota, spacing, history: History::default() }
    }

    pub(super) fn with_quota(mut self, now: Nanos, quota: Quota) -> Self {
        if !self.quota.is_spaced() {
            return Self { history: self.history, ..Self::new(now, quota) };
        }
        self.spacing.set_rate(now, spaced_rate(quota));
        self.spacing.set_savings(quota.burst - 1.0);
        Self { quota, ..self }
    }

    pub(super) fn quota(&self) -> Quota {
        self.quota
    }

    /// `None` while it holds nothing back, which only a quota that is not spaced can tell.
    pub(super) fn rate(&self) -> Option<f64> {
        let binds = self.quota.is_spaced() || self.room() < 1.0;
        binds.then(|| self.quota.amount / time::seconds(self.quota.period))
    }

    fn charged(&self, cost: f64) -> f64 {
        if self.quota.counts_calls { 1.0 } else { cost }
    }

    pub(super) fn opens_at(&mut self, now: Nanos, cost: f64) -> Nanos {
        self.history.forget(now, window(self.quota), 0);
        let mut excess = self.charged(cost) - self.room();
        let mut fits_at = 0;
        for group in self.history.groups() {
            if excess <= 0.0 {
                break;
            }
            excess -= group.cost;
            fits_at = group.last.saturating_add(window(self.quota));
        }
        if self.quota.is_spaced() { self.spacing.opens_at().max(fits_at) } else { fits_at }
    }

    /// The most that may start now, as of the last `opens_at`.
    pub(super) fn room(&self) -> f64 {
        self.quota.amount.ceil() + self.quota.burst - 1.0 - self.history.cost()
    }

    pub(super) fn on_start(&mut self, now: Nanos, cost: f64) {
        let cost = self.charged(cost);
        if self.quota.is_spaced() {
            self.spacing.spend(now, cost);
        }
        self.history.forget(now, window(self.quota), 0);
        self.history.add(now, cost, self.quota.period / GROUPS);
    }

    /// Whether forgetting it would change nothing.
    pub(super) fn is_rested(&self, now: Nanos) -> bool {
        let newest = self.history.groups().back();
        self.spacing.is_rested(now)
            && newest.is_none_or(|group| group.last.saturating_add(window(self.quota)) <= now)
    }
}
