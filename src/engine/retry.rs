//! Back-off: for failed messages, and for failed calls to the broker.

use std::time::Duration;

use crate::ConfigError;
use crate::time::{self, Nanos};

/// A delay that doubles with each failure in a row.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Backoff {
    pub(crate) first: Nanos,
    pub(crate) longest: Nanos,
}

impl Backoff {
    pub(crate) fn after(self, failures: u32) -> Nanos {
        let factor = Nanos::saturating_pow(2, failures.saturating_sub(1));
        self.first.saturating_mul(factor).min(self.longest)
    }
}

/// What becomes of an item whose handler fails, panics or times out.
///
/// ```
/// # use std::time::Duration;
/// let retry = pushpace::Retry::new()
///     .attempts(10)
///     .backoff(Duration::from_millis(100), Duration::from_secs(30));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct Retry {
    pub(crate) attempts: Option<u32>,
    pub(crate) first: Duration,
    pub(crate) longest: Duration,
}

impl Retry {
    /// Retries without limit, so that no message is given up, after 1 s doubling to 1 min.
    pub const fn new() -> Self {
        Self { attempts: None, first: Duration::from_secs(1), longest: Duration::from_secs(60) }
    }

    /// Dead-letters a message at its first failure.
    pub const fn never() -> Self {
        Self::new().attempts(1)
    }

    /// Dead-letters a message that fails on this delivery or a later one; at least 1.
    ///
    /// The count starts from the broker's, so it may include deliveries that were handed back or
    /// lost in a crash. Those alone never dead-letter a message.
    pub const fn attempts(mut self, attempts: u32) -> Self {
        self.attempts = Some(attempts);
        self
    }

    /// Waits `first` before the second attempt, and twice as long before each further one, up to
    /// `longest`. Each delay is cut by up to a quarter, so that messages that failed together do
    /// not return together.
    pub const fn backoff(mut self, first: Duration, longest: Duration) -> Self {
        self.first = first;
        self.longest = longest;
        self
    }

    pub(crate) fn validate(&self) -> Result<(), ConfigError> {
        if self.attempts == Some(0) {
            return Err(ConfigError::new("attempts", 0, "at least 1"));
        }
        if self.first > self.longest {
            let valid = format!("at most the longest back-off, {:?}", self.longest);
            return Err(ConfigError::new("first back-off", self.first, valid));
        }
        Ok(())
    }

    /// The delay after this attempt has failed, or `None` to give up. Consecutive values of
    /// `spread` give evenly spread jitter.
    pub(crate) fn delay(&self, attempt: u32, spread: u64) -> Option<Nanos> {
        const GOLDEN_RATIO: u64 = 0x9E37_79B9_7F4A_7C15;
        if self.attempts.is_some_and(|limit| attempt >= limit) {
            return None;
        }
        let backoff =
            Backoff { first: time::nanos(self.first), longest: time::nanos(self.longest) };
        let delay = backoff.after(attempt);
        Some(delay - delay / 1024 * (spread.wrapping_mul(GOLDEN_RATIO) >> 56))
    }
}

impl Default for Retry {
    fn default() -> Self {
        Self::new()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::{NEVER, SECOND};

    #[test]
    fn the_delay_doubles_to_its_limit() {
        let delays = [1, 2, 3, 7, 70, u32::MAX].map(|n| Retry::new().delay(n, 0).unwrap());
        assert_eq!(delays, [1, 2, 4, 60, 60, 60].map(|s| s * SECOND));
    }

    #[test]
    fn jitter_cuts_at_most_a_quarter() {
        let delays = || (0..100).map(|spread| Retry::new().delay(1, spread).unwrap());
        assert!((SECOND * 3 / 4..SECOND * 4 / 5).contains(&delays().min().unwrap()));
        assert_eq!(delays().max(), Some(SECOND));
    }

    #[test]
    fn the_longest_durations_saturate() {
        let retry = Retry::new().backoff(Duration::MAX, Duration::MAX);
        assert_eq!(retry.delay(70, 0), Some(NEVER));
    }
}
