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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Attempts {
    /// Five, if an item that is given up has a place to go.
    Usual,
    Limit(u32),
    Endless,
}

/// From 0 to 255. Consecutive values of `spread` give evenly spread results.
pub(crate) fn jitter(spread: u64) -> u64 {
    const GOLDEN_RATIO: u64 = 0x9E37_79B9_7F4A_7C15;
    spread.wrapping_mul(GOLDEN_RATIO) >> 56
}

/// How often, and how soon, an item is tried again after its handler fails, panics or times out.
///
/// A pull consumer has [`Retry::new`] with no setting. Give it to
/// [`Builder::retry`](crate::Builder::retry) for any other buffer. An item that has used up its
/// attempts is *given up*: it goes to the [`on_give_up`](crate::Builder::on_give_up) hook, and a pull
/// consumer dead-letters it.
///
/// A failure spends an attempt only if other items succeed meanwhile, and chance cannot explain it.
/// So an outage costs none, and an item may be called more often than it has attempts.
///
/// ```
/// # use std::time::Duration;
/// # #[tokio::main(flavor = "current_thread", start_paused = true)]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// use pushpace::{Buffer, Retry};
///
/// let retry = Retry::new().attempts(3).backoff(Duration::from_secs(1), Duration::from_secs(30));
/// let (tx, rx) = Buffer::builder("jobs").retry(retry).build()?;
/// tx.send_many(0..10_u32).await?;
/// drop(tx);
/// let mut attempts = Vec::new();
/// while let Some(job) = rx.recv().await {
///     let is_bad = *job == 7;
///     attempts.extend(is_bad.then(|| job.attempt()));
///     job.finish(if is_bad { Err("no such user") } else { Ok(()) });
/// }
/// assert_eq!(attempts, [1, 2, 3]);
/// assert_eq!(rx.finished().await?.counts().given_up(), 1);
/// # Ok(()) }
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct Retry {
    pub(crate) attempts: Attempts,
    pub(crate) first: Duration,
    pub(crate) longest: Duration,
}

impl Retry {
    /// Five attempts. The wait starts at 1 s and doubles up to 1 min.
    ///
    /// If an item that is given up would be lost, because there are no dead letters and no
    /// [`on_give_up`](crate::Builder::on_give_up) hook, it is retried without limit instead.
    pub const fn new() -> Self {
        Self {
            attempts: Attempts::Usual,
            first: Duration::from_secs(1),
            longest: Duration::from_secs(60),
        }
    }

    /// Gives an item up at its first failure, unless that was the dependency's fault.
    pub const fn never() -> Self {
        Self::new().attempts(1)
    }

    /// Gives an item up only if its error is [permanent](crate::HandlerError::permanent). A bad item
    /// then stops its key until the handler is mended.
    pub const fn forever() -> Self {
        Self { attempts: Attempts::Endless, ..Self::new() }
    }

    /// Gives an item up once it has spent this many attempts; at least 1.
    pub const fn attempts(mut self, attempts: u32) -> Self {
        self.attempts = Attempts::Limit(attempts);
        self
    }

    /// Waits `first` before the second attempt, and twice as long before each further one, up to
    /// `longest`. Each delay is cut by up to a quarter, so that items that failed together do not
    /// return together. After its delay an item joins the queue again, so it may start later still.
    pub const fn backoff(mut self, first: Duration, longest: Duration) -> Self {
        self.first = first;
        self.longest = longest;
        self
    }

    pub(crate) fn validate(&self) -> Result<(), ConfigError> {
        if self.attempts == Attempts::Limit(0) {
            return Err(ConfigError::new("attempts", 0, "at least 1"));
        }
        if self.first > self.longest {
            let valid = format!("at most the longest back-off, {:?}", self.longest);
            return Err(ConfigError::new("first back-off", self.first, valid));
        }
        Ok(())
    }

    /// The wait after so many failures. `spread` chooses the jitter.
    pub(crate) fn delay(&self, failures: u32, spread: u64) -> Nanos {
        let backoff =
            Backoff { first: time::nanos(self.first), longest: time::nanos(self.longest) };
        let delay = if failures == 0 { 0 } else { backoff.after(failures) };
        delay - delay / 1024 * jitter(spread)
    }

    pub(crate) fn has_default_backoff(&self) -> bool {
        (self.first, self.longest) == (Self::new().first, Self::new().longest)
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
        let delays = [1, 2, 3, 7, 70, u32::MAX].map(|n| Retry::new().delay(n, 0));
        assert_eq!(delays, [1, 2, 4, 60, 60, 60].map(|s| s * SECOND));
    }

    #[test]
    fn jitter_cuts_at_most_a_quarter() {
        let delays = || (0..100).map(|spread| Retry::new().delay(1, spread));
        assert!((SECOND * 3 / 4..SECOND * 4 / 5).contains(&delays().min().unwrap()));
        assert_eq!(delays().max(), Some(SECOND));
    }

    #[test]
    fn the_longest_durations_saturate() {
        let retry = Retry::new().backoff(Duration::MAX, Duration::MAX);
        assert_eq!(retry.delay(70, 0), NEVER);
    }
}
