//! How far the publishers' stamps can be believed.
//!
//! While nothing waits outside, the least age seen is the error of their clock. And no message can
//! have waited since before the backlog was last gone, so a stamp that says so is the time of
//! something else. Nothing that steers the buffer reads this.

use super::Situation;
use crate::time::{MILLISECOND, NEVER, Nanos, SECOND, nanos};

/// Up to a round trip and this much more, the least age is taken for the journey, and not for skew.
const JOURNEY: Nanos = 20 * MILLISECOND;
/// A round trip is measured only under a backlog, so this much is believed too if the target bears it.
const FAR_JOURNEY: Nanos = 120 * MILLISECOND;
/// The least age is that of the last one or two periods, so that a clock may drift.
const PERIOD: Nanos = 30 * SECOND;
/// A backlog can go unseen for this long, between two counts.
const UNSEEN: Nanos = 3 * SECOND / 2;

#[derive(Debug)]
pub(crate) struct Clock {
    /// In the open period and in the one before.
    least: [Nanos; 2],
    opened: Nanos,
    /// What is taken off each age, for the error of the publishers' clock.
    pub(crate) skew: Nanos,
    /// The least time that a message takes to come.
    pub(super) journey: Nanos,
    /// When the backlog was last known to be gone.
    caught_up_at: Option<Nanos>,
    /// The wait outside by the counts, for a message whose stamp tells nothing.
    counted_wait: Nanos,
    /// When the latest message came and how long it had waited, if its stamp told that.
    latest: Option<(Nanos, Nanos)>,
    /// Whether a message that must have waited had no age, so that other ages may be too low.
    is_ahead: bool,
}

impl Default for Clock {
    fn default() -> Self {
        Self {
            least: [NEVER; 2],
            opened: 0,
            skew: 0,
            journey: 0,
            caught_up_at: None,
            counted_wait: 0,
            latest: None,
            is_ahead: false,
        }
    }
}

impl Clock {
    /// How long a message has really waited that is admitted `now` with this age.
    #[inline]
    pub(super) fn wait_of(&mut self, now: Nanos, age: Nanos) -> Nanos {
        self.least[0] = self.least[0].min(age);
        let wait = age.saturating_sub(self.skew);
        let longest = self.caught_up_at.map_or(NEVER, |at| now.saturating_sub(at) + UNSEEN);
        // A stamp from the future gives no age, and so does a source that has no stamps.
        self.is_ahead |= age == 0 && self.counted_wait > UNSEEN;
        self.latest = (age > 0 && wait <= longest).then_some((now, wait));
        self.latest.map_or(self.counted_wait.min(longest).saturating_add(self.journey), |it| it.1)
    }

    /// `counted_wait` is how long the backlog took to gather, and zero if there is none.
    pub(super) fn on_tick(&mut self, situation: &Situation, counted_wait: Nanos) {
        let Situation { now, level, .. } = *situation;
        self.counted_wait = counted_wait;
        let has_room = level.running + level.waiting < level.workers
            && 2 * level.waiting < level.workers
            && level.upstream == 0
            && !situation.is_halted();
        let is_caught_up = match situation.count() {
            Some(_) => counted_wait == 0,
            None => has_room && situation.taken() > 0,
        };
        if !is_caught_up {
            return;
        }
        self.caught_up_at = Some(now);
        let (least, round_trip) = (self.least[0].min(self.least[1]), situation.round_trip());
        if least != NEVER {
            let bearable = situation.target.map_or(NEVER, |target| nanos(target.latency()) / 2);
            let longest = (round_trip + JOURNEY).max(FAR_JOURNEY.min(bearable));
            self.journey = if least > longest { round_trip / 2 } else { least };
            self.skew = least - self.journey;
            self.is_ahead &= least == 0;
        }
        if now - self.opened >= PERIOD {
            (self.least, self.opened) = ([NEVER, self.least[0]], now);
        }
        self.latest = None;
    }

    /// Under a backlog: when the latest message came and how long it had waited, if that is known.
    pub(super) fn latest(&self) -> Option<(Nanos, Nanos)> {
        self.latest.filter(|_| !self.is_ahead)
    }
}
