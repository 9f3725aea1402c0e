//! The table of all that the core needs a timer for, and what the driver has been told of it.

use crate::time::{MILLISECOND, NEVER, Nanos, SECOND};

/// A guess: short beside the targets that services set, and long enough to cost nothing.
const TICK: Nanos = 100 * MILLISECOND;
/// Metrics are exported from ticks, once a second.
const LONGEST_TICK: Nanos = SECOND;

/// Why the core may have to act although nobody calls it. Ticks are apart, as they can wait.
#[derive(Clone, Copy, Debug)]
pub(super) enum Timer {
    /// The claim of a woken sender or receiver lapses.
    Claim,
    /// A waiting item reaches the maximum wait or its own deadline.
    Expiry,
    /// The spacing lets the next sender in, or one has slept long enough beside free places.
    Sender,
    /// The gate, or a batch that has waited to fill, lets a call start.
    Start,
    /// An item has rested, or the recovery has something to decide.
    Rest,
}

pub(super) struct Timers {
    table: [Nanos; 5],
    next_tick: Nanos,
    /// By how much the timer may put off a tick while items are inside.
    busy_slack: Nanos,
    /// When the timer will call next. `None` while the driver need not be told of an earlier
    /// deadline, because it is about to ask, or has no timer to set.
    pub(super) alarm: Option<Nanos>,
    /// If there is none, no claim may need one.
    has_timer: bool,
    /// With no timer, the deadline that a blocked receiver was last woken to keep.
    kept_by_thread: Nanos,
}

impl Timers {
    pub(super) fn new() -> Self {
        Self {
            table: [NEVER; 5],
            next_tick: TICK,
            busy_slack: 0,
            alarm: Some(NEVER),
            has_timer: true,
            kept_by_thread: 0,
        }
    }

    #[inline]
    pub(super) fn set(&mut self, timer: Timer, at: Nanos) {
        self.table[timer as usize] = at;
    }

    #[inline]
    pub(super) fn get(&self, timer: Timer) -> Nanos {
        self.table[timer as usize]
    }

    /// The earliest deadline other than a tick's.
    #[inline]
    pub(super) fn soonest(&self) -> Nanos {
        self.table.into_iter().fold(NEVER, Nanos::min)
    }

    #[inline]
    pub(super) fn has_timer(&self) -> bool {
        self.has_timer
    }

    pub(super) fn set_has_timer(&mut self, has_timer: bool) {
        self.has_timer = has_timer;
        self.alarm = self.alarm.filter(|_| has_timer);
    }

    /// With no timer: whether a blocked receiver must be woken to learn of a new deadline.
    pub(super) fn needs_thread(&mut self, now: Nanos) -> bool {
        let deadline = self.get(Timer::Start).min(self.get(Timer::Rest));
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
    #[inline]
    pub(super) fn latest_tick(&self, is_idle: bool) -> Nanos {
        self.next_tick.saturating_add(if is_idle { LONGEST_TICK - TICK } else { self.busy_slack })
    }

    /// Slow handlers need fewer ticks: four for each `service_time` will do. Returns whether this
    /// is the first tick of its second.
    pub(super) fn on_tick(&mut self, now: Nanos, service_time: Nanos) -> bool {
        let is_new_second = now / SECOND > (self.next_tick - TICK) / SECOND;
        // Aligned, so that every driver ticks at the same instants.
        self.next_tick = (now / TICK + 1).saturating_mul(TICK);
        self.busy_slack = (service_time / 4 / TICK * TICK).min(LONGEST_TICK - TICK);
        // So that a driver with no timer is asked once a tick to try to start one.
        if !self.has_timer {
            self.alarm = Some(NEVER);
        }
        is_new_second
    }
}
