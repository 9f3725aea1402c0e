//! The late items that a target allows, as an account that the model-tuned policies spend from.

use super::{Context, Finished};
use crate::time::nanos;

/// A queue that has been served this many times over without emptying is a standing one: keeping
/// it can add 3% to throughput at most.
pub(super) const STANDING_TURNOVERS: f64 = 30.0;

/// The share of the target's allowance that is spent. The rest is the margin for surprises.
const SPENT: f64 = 0.82;
/// In late items, on top of one for each worker. Twice as much may be owed.
const MOST_CREDIT: f64 = 40.0;
/// This much more credit multiplies the accepted risk by e.
const CREDIT_SCALE: f64 = 5.0;

/// Each finished item earns a little less than the target's share of lateness, and each late one
/// costs 1.
#[derive(Clone, Debug, Default)]
pub(super) struct LateBudget {
    credit: f64,
}

impl LateBudget {
    pub(super) fn record(&mut self, cx: &Context<'_, Finished>) {
        let Some(target) = cx.target() else { return };
        let item = &cx.event.completion;
        let late = f64::from(item.system_time() > nanos(target.latency()));
        let earned = ((1.0 - target.quantile()) * SPENT - late) * f64::from(item.weight);
        let most = MOST_CREDIT + cx.workers() as f64;
        self.credit = (self.credit + earned).clamp(-2.0 * most, most);
    }

    pub(super) fn credit(&self) -> f64 {
        self.credit
    }

    /// The chance of being late to accept for the item that waits longest.
    pub(super) fn risk(&self, quantile: f64) -> f64 {
        let allowance = 1.0 - quantile;
        let risk = 2.0 * allowance * (self.credit / CREDIT_SCALE).exp();
        risk.clamp(allowance, allowance.max(0.5))
    }
}
