//! The pause after a call to the broker has failed.

use std::hash::{DefaultHasher, Hash, Hasher};

use crate::retry::Backoff;
use crate::time::{MILLISECOND, Nanos, SECOND};

/// A guess, near the defaults of the brokers' own clients.
const AFTER_ERROR: Backoff = Backoff { first: 50 * MILLISECOND, longest: 2 * SECOND };

#[derive(Debug, Default)]
pub(super) struct Pause {
    failures: u32,
    until: Nanos,
}

impl Pause {
    pub(super) fn until(&self) -> Nanos {
        self.until
    }

    pub(super) fn is_failing(&self) -> bool {
        self.failures > 0
    }

    pub(super) fn on_success(&mut self) {
        self.failures = 0;
    }

    pub(super) fn on_failure(&mut self, now: Nanos, jitter: Jitter) {
        // Calls that fail together are one failure.
        if now >= self.until {
            self.failures = self.failures.saturating_add(1);
            self.until = now.saturating_add(jitter.cut(now, AFTER_ERROR.after(self.failures)));
        }
    }
}

/// Keeps replicas that lost their broker together from coming back together. Real replicas'
/// clocks differ, which is chance enough. On paused time they do not, so each also has a number.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Jitter(pub(crate) u64);

impl Jitter {
    /// Between half of `span` and all of it.
    pub(super) fn cut(self, now: Nanos, span: Nanos) -> Nanos {
        let mut hasher = DefaultHasher::new();
        (self.0, now).hash(&mut hasher);
        span - hasher.finish() % (span / 2 + 1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_doubles_to_two_seconds_and_starts_again_after_a_success() {
        let mut pause = Pause::default();
        for millis in [50, 100, 200, 400, 800, 1600, 2000, 2000, 50] {
            let (now, longest) = (pause.until(), millis * MILLISECOND);
            if millis == 50 {
                pause.on_success();
            }
            (0..3).for_each(|_| pause.on_failure(now, Jitter(0)));
            assert!((longest / 2..=longest).contains(&(pause.until() - now)));
        }
    }
}
