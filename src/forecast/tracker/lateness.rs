//! Whether too many items miss the target.

use crate::forecast::diagnosis::Cause;
use crate::forecast::{Prediction, Situation};
use crate::time::{Nanos, nanos, seconds};

/// The counts fade over this many seconds, or over this many items if those take longer.
const MEMORY_SECONDS: f64 = 1.0;
const MEMORY_ITEMS: f64 = 16.0;
/// The late share for entering the state, and the easier one for staying in it. A target for a low
/// quantile adds what it allows.
const LATE: [f64; 2] = [0.08, 0.04];
/// Fewer may be chance.
const FEWEST_LATE: [f64; 2] = [2.5, 1.5];

#[derive(Debug, Default)]
pub(in crate::forecast) struct Lateness {
    /// Fading counts of the items that have succeeded, and how many have since the last tick.
    all: f64,
    late: f64,
    new: u64,
    last_tick: Nanos,
    is_late: bool,
}

impl Lateness {
    #[inline]
    pub(in crate::forecast) fn record(&mut self, is_on_time: bool, weight: u32) {
        self.new += u64::from(weight);
        if !is_on_time {
            self.late += f64::from(weight);
        }
    }

    /// `next` shows a backlog before any of it has finished late.
    pub(super) fn assess(
        &mut self,
        situation: &Situation,
        next: Option<Prediction>,
        is_at_rest: bool,
    ) -> Option<Cause> {
        let (target, staying) = (situation.target?, usize::from(self.is_late));
        let span = seconds(situation.now - std::mem::replace(&mut self.last_tick, situation.now));
        let new = std::mem::take(&mut self.new) as f64;
        self.all += new;
        let share = self.late / self.all;
        self.is_late =
            self.late >= FEWEST_LATE[staying] && share > LATE[staying] + 1.0 - target.quantile();
        let age = if self.all > MEMORY_ITEMS { span / MEMORY_SECONDS } else { new / MEMORY_ITEMS };
        let keep = if is_at_rest { 0.0 } else { (-age).exp() };
        self.all *= keep;
        self.late = if self.late < 1e-3 { 0.0 } else { self.late * keep };

        let (predicted, target) = (next.map(|it| nanos(it.p50())), nanos(target.latency()));
        match predicted.filter(|&time| time > target) {
            _ if self.is_late => Some(Cause::Late { share, target }),
            predicted => predicted.map(|predicted| Cause::WillBeLate { predicted, target }),
        }
    }
}
