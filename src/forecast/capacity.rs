//! How fast items leave while there is no lack of them.
//!
//! The cost of a call gives a first figure. Busy keys, tenants' limits and searches for bad rows take
//! their share of it, and that share is measured whenever a backlog stands.

use super::Situation;
use crate::measure::Load;
use crate::time::{Nanos, SECOND};

/// In nanoseconds: the first figure counts as much as a measurement of this length.
const PRIOR: f64 = 0.25e9;
/// A measurement covers about this long, and at least this many calls of each worker.
const MEMORY: f64 = 2e9;
const MEMORY_CALLS: f64 = 8.0;
/// With no backlog, what was measured fades over this long.
const IDLE_MEMORY: f64 = 30e9;
const LEAST_EFFICIENCY: f64 = 0.01;
/// Fewer items than this may wait by chance while workers go idle between two ticks.
const LEAST_BACKLOG: f64 = 8.0;
/// The gradual return from an outage is no measure of the workers.
const RETURN: Nanos = 5 * SECOND;

#[derive(Debug, Default)]
pub(super) struct Capacity {
    /// A worker's nanoseconds for each item, as of the last success. An outage does not change it.
    item_time: Option<f64>,
    /// Fading sums under a backlog: the nanoseconds, and those that the departures should have taken.
    span: f64,
    work: f64,
    /// At the last tick: the time, the items that had left, and those that had succeeded.
    last: (Nanos, u64, u64),
    was_backed_up: bool,
}

impl Capacity {
    pub(super) fn on_tick(
        &mut self,
        load: &Load,
        situation: &Situation,
        outside: f64,
        halted_at: Option<Nanos>,
    ) {
        let Situation { now, level, totals, .. } = *situation;
        let left = situation.taken().saturating_sub((level.running + level.waiting) as u64);
        let (then, had_left, had_succeeded) =
            std::mem::replace(&mut self.last, (now, left, totals.succeeded));
        if totals.succeeded > had_succeeded {
            self.item_time = situation.item_time(load);
        }
        let is_returning = situation.holds_back && halted_at.is_some_and(|at| now - at < RETURN);
        let ready = situation.in_line() as f64;
        let is_backed_up = !(situation.is_halted() || is_returning)
            && outside + ready / 2.0 >= (level.workers as f64).max(LEAST_BACKLOG);
        let is_measured = std::mem::replace(&mut self.was_backed_up, is_backed_up) && is_backed_up;
        let (span, mut memory) = ((now - then) as f64, IDLE_MEMORY);
        if let Some(gap) = self.first_gap(load, situation).filter(|_| is_measured) {
            self.span += span;
            self.work += (left as f64 - had_left as f64) * gap;
            memory = MEMORY.max(MEMORY_CALLS * gap * level.workers as f64);
        }
        let keep = if self.span < 1.0 { 0.0 } else { (-span / memory).exp() };
        (self.span, self.work) = (self.span * keep, self.work * keep);
    }

    /// The nanoseconds between departures, by the cost of a call and the rate limit alone.
    #[inline]
    pub(super) fn first_gap(&self, load: &Load, situation: &Situation) -> Option<f64> {
        let item_time = self.item_time.or_else(|| situation.item_time(load))?;
        Some((item_time / situation.slots.max(1) as f64).max(situation.servers().start_gap))
    }

    /// The nanoseconds between departures at full speed.
    #[inline]
    pub(super) fn gap(&self, load: &Load, situation: &Situation) -> Option<f64> {
        let gap = self.first_gap(load, situation)?;
        // Departures come a call at a time, so less than a call's worth shows nothing.
        let prior = PRIOR.max(gap * situation.level.workers as f64);
        Some(gap / ((self.work + prior) / (self.span + prior)).max(LEAST_EFFICIENCY))
    }
}
