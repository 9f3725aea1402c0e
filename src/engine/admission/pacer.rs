//! Keeps admissions a spacing apart.
//!
//! Timers fire late, by far more than a fine spacing. So an admission that had to wait is dated
//! when it was due, and those right behind it catch up. Idle time earns no such credit.

use crate::time::{MILLISECOND, Nanos};

/// A stalled runtime is not made up for beyond this: a guess at a few of the scheduler's time slices.
const MAX_LAG: Nanos = 20 * MILLISECOND;
/// A sender that is silent for this long (two timer ticks) has stopped catching up.
const SILENCE: Nanos = 2 * MILLISECOND;

#[derive(Debug, Default)]
pub(super) struct Pacer {
    /// When the last admission counts as made.
    last: Option<Nanos>,
    /// How much later it really was.
    lag: Nanos,
    /// Since when a sender has been waiting for nothing but the spacing.
    holding_since: Option<Nanos>,
    /// The spacing as it was last seen.
    spacing: Nanos,
}

impl Pacer {
    #[inline]
    pub(super) fn opens_at(&self, spacing: Nanos) -> Nanos {
        self.last.map_or(0, |last| last.saturating_add(spacing))
    }

    pub(super) fn forget(&mut self) {
        *self = Self::default();
    }

    pub(super) fn hold(&mut self, now: Nanos) {
        self.holding_since.get_or_insert(now);
    }

    pub(super) fn release(&mut self) {
        self.holding_since = None;
    }

    #[inline]
    pub(super) fn on_admit(&mut self, now: Nanos, spacing: Nanos) {
        if spacing == 0 {
            return *self = Self { last: Some(now), ..Self::default() };
        }
        let catching_up = self.last.is_some_and(|last| now - (last + self.lag) <= SILENCE);
        let allowed_lag = match self.holding_since.take() {
            Some(since) => (now - since).min(MAX_LAG),
            None if catching_up => self.lag,
            None => 0,
        };
        let dated = self.opens_at(spacing).clamp(now - allowed_lag, now);
        self.last = Some(dated);
        self.lag = now - dated;
    }

    /// If the spacing has changed, time already waited was not the timer's fault.
    #[inline]
    pub(super) fn follow(&mut self, now: Nanos, spacing: Nanos) {
        let former = std::mem::replace(&mut self.spacing, spacing);
        if former != spacing && self.opens_at(former) > now {
            self.holding_since = self.holding_since.map(|_| now);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SPACING: Nanos = MILLISECOND;

    /// A sender is held from 100 ms, and admitted at `woken`.
    fn after_a_wait(woken: Nanos) -> Pacer {
        let mut pacer = Pacer::default();
        pacer.on_admit(100 * MILLISECOND, SPACING);
        pacer.hold(100 * MILLISECOND);
        pacer.on_admit(woken * MILLISECOND, SPACING);
        pacer
    }

    #[test]
    fn a_late_wake_is_made_up_for_by_at_most_twenty_milliseconds() {
        assert_eq!(after_a_wait(110).opens_at(SPACING), 102 * MILLISECOND);
        assert_eq!(after_a_wait(200).opens_at(SPACING), 181 * MILLISECOND);
    }

    #[test]
    fn a_sender_that_falls_silent_loses_its_credit() {
        for (next, opens) in [(112, 104), (113, 114)] {
            let mut pacer = after_a_wait(110);
            pacer.on_admit(next * MILLISECOND, SPACING);
            assert_eq!(pacer.opens_at(SPACING), opens * MILLISECOND);
        }
    }

    #[test]
    fn time_spent_under_a_longer_spacing_is_no_credit() {
        for (old_spacing, opens) in [(11, 111), (10, 102)] {
            let mut pacer = after_a_wait(100);
            pacer.hold(100 * MILLISECOND);
            pacer.follow(100 * MILLISECOND, old_spacing * MILLISECOND);
            pacer.follow(110 * MILLISECOND, SPACING);
            pacer.on_admit(110 * MILLISECOND, SPACING);
            assert_eq!(pacer.opens_at(SPACING), opens * MILLISECOND);
        }
    }
}
