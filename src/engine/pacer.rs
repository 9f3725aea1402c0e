//! Keeps admissions a spacing apart.
//!
//! Timers fire late, by far more than a fine spacing. So an admission that had to wait is dated
//! when it was due, and those right behind it catch up. Idle time earns no such credit.

use crate::time::{MILLISECOND, Nanos};

/// A stalled runtime is not made up for beyond this.
const MAX_LAG: Nanos = 20 * MILLISECOND;
/// A sender that is silent for this long has stopped catching up.
const SILENCE: Nanos = 2 * MILLISECOND;

#[derive(Debug, Default)]
pub(super) struct Pacer {
    /// When the last admission counts as made.
    last: Option<Nanos>,
    /// How much later it really was.
    lag: Nanos,
    /// Since when a sender has been waiting for nothing but the spacing.
    holding_since: Option<Nanos>,
}

impl Pacer {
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

    pub(super) fn on_admit(&mut self, now: Nanos, spacing: Nanos) {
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

    /// The spacing has changed, so time already waited was not the timer's fault.
    pub(super) fn on_respacing(&mut self, now: Nanos, old_spacing: Nanos) {
        if self.opens_at(old_spacing) > now {
            self.holding_since = self.holding_since.map(|_| now);
        }
    }
}
