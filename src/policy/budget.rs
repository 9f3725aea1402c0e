//! The late items that a target allows, as an account that the model-tuned policies spend from.
//!
//! The constants were chosen on random loads and the `arena` suite, which the `goals` example runs.

use crate::Target;
use crate::measure::Completion;
use crate::time::nanos;

/// The share of the target's allowance that is spent. The rest is the margin for surprises.
const SPENT: f64 = 0.78;
/// In late items, on top of one for each worker. Twice as much may be owed.
const MOST_CREDIT: f64 = 40.0;
/// With no credit and no debt, the item that waits longest runs this many times the allowed risk.
/// Most items wait less.
const EVEN_RISK: f64 = 4.0;
/// This much more credit multiplies the accepted risk by e.
const CREDIT_SCALE: f64 = 5.0;
/// This much debt divides the modelled wait or depth by e.
const DEBT_SCALE: f64 = 100.0;
/// The share of unsavable items is taken over as many items as allow this many late ones.
const UNSAVABLE_MEMORY: f64 = 30.0;
/// Unsavable items are charged in full until they take up this share of the allowance.
const AFFORDABLE: f64 = 0.55;

/// Each finished item earns a little less than the target's share of lateness, and each late one
/// costs 1.
///
/// An item whose service alone is over the target is unsavable. While those are rare, the queue
/// makes way for them, so that the target holds over all items. Once they break it by themselves
/// they cost nothing, or the policy would give up good items in vain.
#[derive(Clone, Debug, Default)]
pub(super) struct LateBudget {
    credit: f64,
    unsavable_share: f64,
    items: f64,
}

impl LateBudget {
    #[inline]
    pub(super) fn record(&mut self, item: &Completion, target: Target, workers: usize) {
        let (latency, allowance) = (nanos(target.latency()), 1.0 - target.quantile());
        let is_unsavable = item.service_time() > latency;
        self.items = (self.items + 1.0).min(UNSAVABLE_MEMORY / allowance);
        self.unsavable_share += (f64::from(is_unsavable) - self.unsavable_share) / self.items;
        let cost = match is_unsavable {
            true => ((1.0 - self.unsavable_share / allowance) / (1.0 - AFFORDABLE)).clamp(0.0, 1.0),
            false => f64::from(item.system_time() > latency),
        };
        let earned = (allowance * SPENT - cost) * f64::from(item.weight);
        let most = MOST_CREDIT + workers as f64;
        self.credit = (self.credit + earned).clamp(-2.0 * most, most);
    }

    pub(super) fn credit(&self) -> f64 {
        self.credit
    }

    /// The chance of being late to accept for the item that waits longest.
    pub(super) fn risk(&self, target: Target) -> f64 {
        let allowance = 1.0 - target.quantile();
        let risk = EVEN_RISK * allowance * (self.credit / CREDIT_SCALE).exp();
        risk.clamp(allowance, allowance.max(0.5))
    }

    /// The share of the modelled wait or depth to use. A debt shows that the model is wrong.
    pub(super) fn caution(&self) -> f64 {
        if self.credit >= 0.0 { 1.0 } else { (self.credit / DEBT_SCALE).exp() }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::time::MILLISECOND;

    const TARGET: Target = Target::new(Duration::from_millis(100));

    /// After 20,000 items, of which one in `period` has these times and the rest are quick.
    fn after(period: u64, wait_ms: u64, service_ms: u64) -> LateBudget {
        let mut budget = LateBudget::default();
        for index in 1..=20_000 {
            let (wait, service) = if index % period == 0 { (wait_ms, service_ms) } else { (0, 1) };
            let (started, finished) = (wait * MILLISECOND, (wait + service) * MILLISECOND);
            budget.record(&Completion::of(started, finished), TARGET, 8);
        }
        budget
    }

    #[test]
    fn fewer_late_items_than_allowed_raise_the_risk_to_even_odds() {
        let budget = after(200, 100, 1);
        assert_eq!((budget.risk(TARGET), budget.caution()), (0.5, 1.0));
    }

    #[test]
    fn more_late_items_than_allowed_cut_the_risk_and_then_the_wait() {
        let budget = after(50, 100, 1);
        assert!((budget.risk(TARGET) - 0.01).abs() < 1e-9 && budget.caution() < 0.4, "{budget:?}");
    }

    #[test]
    fn unsavable_items_are_paid_for_only_while_the_target_can_still_hold() {
        // 156 are earned, and 100 paid; the cap of 48 is reached only if they are free.
        assert!(after(200, 0, 101).credit() < 47.5);
        assert_eq!(after(50, 0, 101).credit(), 48.0);
    }
}
