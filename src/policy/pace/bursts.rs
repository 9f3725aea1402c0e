//! The depth that recent bursts would have used.
//!
//! A queue pays only if the workers run dry soon after, since it is what they could then have been
//! working on. A standing queue pays nothing, and all of it is late if service slows.

use crate::forecast::Situation;

/// A queue that has been served this many times over without emptying is a standing one: keeping
/// it can add 3% to throughput at most.
const STANDING_TURNOVERS: f64 = 30.0;
/// One burst raises the depth by no more than this factor.
const GROWTH: f64 = 16.0;

#[derive(Clone, Debug, Default)]
pub(super) struct Bursts {
    useful_depth: f64,
    /// The totals when a worker was last idle.
    finished_then: u64,
    delayed_then: u64,
}

impl Bursts {
    pub(super) fn useful_depth(&self) -> usize {
        self.useful_depth as usize
    }

    pub(super) fn on_finish(&mut self, situation: &Situation) {
        let (level, totals) = (situation.level, situation.totals);
        let busy_for = totals.finished.saturating_sub(self.finished_then) as f64;
        if level.running >= level.workers || level.waiting + level.upstream > 0 {
            if busy_for > STANDING_TURNOVERS * self.useful_depth {
                self.useful_depth = 0.0;
            }
            return;
        }
        let held_back = (totals.delayed - self.delayed_then) as f64;
        (self.finished_then, self.delayed_then) = (totals.finished, totals.delayed);
        let room = situation.room as f64;
        // One wait can stand for many items, when workers finish together, so the depth doubles too.
        let wanted = (2.0 * room + held_back).min(GROWTH * (room + 1.0));
        if held_back > 0.0 && busy_for < STANDING_TURNOVERS * wanted {
            self.useful_depth = self.useful_depth.max(wanted);
        }
    }
}
