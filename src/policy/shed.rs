//! The `shed` policy.

use super::budget::{LateBudget, STANDING_TURNOVERS};
use super::{Admission, Configuring, Context, Finished, Offered, Policy, Ticked};
use crate::forecast::{Situation, deepest_within};
use crate::time::{NEVER, nanos};
use crate::{ConfigError, Target};

/// Of work that has not been measured, as at the start, a burst of this many is let in.
const COLD_DEPTH: usize = 1024;
/// An exponential law passes this many times its mean once in 20,000 items.
const FAR_TAIL_MEANS: u32 = 10;
/// Admission is generous, since the maximum wait decides again at the head of the queue.
const OVERBOOKING: f64 = 1.2;
/// A full queue is a burst while its oldest item has used less than one part in this many of its
/// wait.
const BURST_PARTS: u64 = 4;

/// For sources that cannot wait: never delays, and discards what would be late.
///
/// From the measured service distribution it works out how long an item can wait and still finish
/// within the target, and from the model how many items can wait that long. Past that depth a
/// newcomer takes the place of the oldest, so the queue holds the items with the most time left,
/// and they still start in order. A sudden burst is let in past that depth, in case it is quick
/// work, and discarded only as its time runs out. The observed share of late items corrects both bounds.
///
/// If service alone exceeds the target, it keeps the workers busy with the shortest queue.
#[derive(Clone, Debug)]
pub struct Shed {
    target: Target,
    budget: LateBudget,
    /// Items finished since a worker was last idle.
    busy_for: usize,
}

impl Shed {
    /// Sheds to hold this target. A plain `Duration` bounds p99.
    pub fn new(target: impl Into<Target>) -> Self {
        Self { target: target.into(), budget: LateBudget::default(), busy_for: 0 }
    }

    fn tune<E>(&self, cx: &mut Context<'_, E>) {
        let Some(target) = cx.target() else { return };
        let (load, workers) = (cx.load(), cx.workers());
        let risk = self.budget.risk(target.quantile());
        // So far out, a tail is often overestimated for a while, and late items must bear it out.
        let is_far_out = load.mean_service_time() < Some(target.latency() / FAR_TAIL_MEANS);
        let is_unreachable = (!is_far_out || self.budget.credit() <= 0.0)
            && load.service_time_quantile(target.quantile()) > Some(target.latency());
        let (depth, max_wait) = match load.service_time_quantile(1.0 - risk) {
            None => (COLD_DEPTH.max(workers), Some(target.latency() / 2)),
            Some(_) if is_unreachable => (1, None),
            Some(service) => {
                let max_wait = target.latency().saturating_sub(service);
                let depth = deepest_within(load, workers, nanos(max_wait) as f64 * OVERBOOKING);
                // A standing queue keeps the workers no busier than one half its length.
                let is_standing = self.busy_for as f64 > STANDING_TURNOVERS * depth as f64;
                let depth = if is_standing { (depth / 2).max(workers.min(depth)) } else { depth };
                (depth.max(1), Some(max_wait))
            }
        };
        cx.set_limit(Some(workers.saturating_add(depth)));
        cx.set_max_wait(max_wait);
    }
}

impl Policy for Shed {
    fn name(&self) -> &str {
        "shed"
    }

    fn initial_target(&self) -> Option<Target> {
        Some(self.target)
    }

    fn accepts_sampling(&self) -> bool {
        true
    }

    fn on_configure(&mut self, cx: &mut Context<'_, Configuring>) -> Result<(), ConfigError> {
        if cx.target().is_none() {
            return Err(ConfigError::new("target", format_args!("unset"), "set under `Shed`"));
        }
        self.tune(cx);
        Ok(())
    }

    fn on_offer(&mut self, cx: &mut Context<'_, Offered>) -> Admission {
        // A burst may be quicker work than the items measured so far, and by the time that shows
        // it would be gone. The maximum wait still discards it if it is not.
        let Situation { oldest_wait, max_wait, .. } = cx.view.situation;
        let is_burst =
            max_wait != NEVER && oldest_wait.is_some_and(|it| it < max_wait / BURST_PARTS);
        let (inside, most) = (cx.inside(), cx.workers().saturating_add(COLD_DEPTH));
        if !cx.has_room() && is_burst && inside < most {
            cx.set_limit(Some(inside.saturating_mul(2).min(most)));
        }
        cx.admit_or(Admission::evict_oldest())
    }

    fn on_finish(&mut self, cx: &mut Context<'_, Finished>) {
        self.budget.record(cx);
        let weight = cx.event.completion.weight as usize;
        self.busy_for =
            if cx.running() < cx.workers() { 0 } else { self.busy_for.saturating_add(weight) };
        self.tune(cx);
    }

    fn on_tick(&mut self, cx: &mut Context<'_, Ticked>) {
        self.tune(cx);
    }
}
