//! The table of all that the engine needs a timer for, and what the driver has been told of it.

use crate::time::{MILLISECOND, NEVER, Nanos, SECOND};

/// A guess: short beside the targets that services set, and long enough to cost nothing.
const TICK: Nanos = 100 * MILLISECOND;
/// Metrics are exported from ticks, once a second.
const LONGEST_TICK: Nanos = SECOND;
/// Untimed items read no clock, so only a tick notices that their flood has stopped.
const SAMPLING_TICK: Nanos = 10 * MILLISECOND;

/// Why the engine may have to act although nobody calls it. Ticks are apart, as they can wait.
#[derive(Clone, Copy, Debug)]
pub(super) enum Deadline {
    /// The claim of a woken sender or receiver lapses.
    Claim,
    /// A waiting item reaches the maximum wait or its own deadline.
    Expiry,
    /// The spacing lets the next waiting sender in.
    Spacing,
    /// The gate or a batch that has waited to fill lets a call start.
    Start,
    /// A failed item has rested, or its blame must be asked for again.
    Retry,
}

impl Deadline {
    pub(super) const ALL: [Self; 5] =
        [Self::Claim, Self::Expiry, Self::Spacing, Self::Start, Self::Retry];
}

pub(super) struct Deadlines {
    next_tick: Nanos,
    /// By how much the timer may put off a tick while items are inside.
    busy_slack: Nanos,
    /// When the timer will call next. `None` while the driver need not be told of an earlier
    /// deadline, because it is about to ask, or has no timer to set.
    alarm: Option<Nanos>,
    /// If there is none, no claim may need one.
    has_timer: bool,
    /// With no timer, the deadline that a blocked receiver was last woken to keep.
    kept_by_thread: Nanos,
}

impl Deadlines {
    pub(super) fn new() -> Self {
        Self {
            next_tick: TICK,
            busy_slack: 0,
            alarm: Some(NEVER),
            has_timer: true,
            kept_by_thread: 0,
        }
    }

    #[inline]
    pub(super) fn has_timer(&self) -> bool {
        self.has_timer
    }

    pub(super) fn set_has_timer(&mut self, has_timer: bool) {
        self.has_timer = has_timer;
        self.alarm = self.alarm.filter(|_| has_timer);
    }

    #[inline]
    pub(super) fn alarm(&self) -> Option<Nanos> {
        self.alarm
    }

    pub(super) fn set_alarm(&mut self, alarm: Option<Nanos>) {
        self.alarm = alarm;
    }

    /// Whether a blocked receiver must be woken to learn of this deadline.
    pub(super) fn needs_thread(&mut self, now: Nanos, deadline: Nanos) -> bool {
        let is_news =
            deadline != NEVER && (deadline < self.kept_by_thread || self.kept_by_thread <= now);
        if is_news {
            self.kept_by_thread = deadline;
        }
        is_news && deadline > now
    }

    #[inline]
    pub(super) fn next_tick(&self) -> Nanos {
        self.next_tick
    }

    /// Any step runs a tick that is due, so where little can change the timer comes later.
    pub(super) fn latest_tick(&self, is_empty: bool) -> Nanos {
        self.next_tick.saturating_add(if is_empty { LONGEST_TICK - TICK } else { self.busy_slack })
    }

    pub(super) fn hasten_tick(&mut self, now: Nanos) {
        self.next_tick = self.next_tick.min(now + SAMPLING_TICK);
    }

    /// Slow handlers need fewer ticks: four for each `service_time` will do.
    pub(super) fn on_tick(&mut self, now: Nanos, service_time: Nanos) {
        // Aligned, so that every driver ticks at the same instants.
        self.next_tick = (now / TICK + 1).saturating_mul(TICK);
        self.busy_slack = (service_time / 4 / TICK * TICK).min(LONGEST_TICK - TICK);
        // So that a driver with no timer is asked once a tick to try to start one.
        if !self.has_timer {
            self.alarm = Some(NEVER);
        }
    }
}
