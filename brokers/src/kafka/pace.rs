//! When to commit, and when to take no more messages because too many are finished and not
//! committed. Those are what a crash or a lost assignment repeats.

use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

const DEFAULT_BOUND: NonZeroUsize = NonZeroUsize::new(10_000).unwrap();
/// Unless the program sets an interval, a commit goes after this long or after `EARLY` messages.
const DEFAULT_INTERVAL: Duration = Duration::from_millis(250);
const EARLY: usize = 100;
/// It keeps a fast consumer from flooding the coordinator.
const SHORTEST_INTERVAL: Duration = Duration::from_millis(20);
pub(super) const RETRY_AFTER: Duration = Duration::from_millis(100);
/// A commit is overdue when it has taken this much longer than twice the quickest.
const GRACE: Duration = Duration::from_millis(250);
/// The assignment may be lost while a commit is overdue, so the bound is then divided by this.
const WHILE_OVERDUE: usize = 50;

pub(super) struct Pace {
    /// The program's `auto.commit.interval.ms`.
    interval: Option<Duration>,
    bound: usize,
    uncommitted: usize,
    /// When the last commit was sent, or found needless.
    tried: Instant,
    /// When the first commit since the last success was sent.
    unconfirmed_since: Option<Instant>,
    quickest: Option<Duration>,
}

impl Pace {
    pub(super) fn new(interval: Option<Duration>, now: Instant) -> Self {
        let bound = DEFAULT_BOUND.get();
        Self {
            interval,
            bound,
            uncommitted: 0,
            tried: now,
            unconfirmed_since: None,
            quickest: None,
        }
    }

    pub(super) fn set_bound(&mut self, bound: NonZeroUsize) {
        self.bound = bound.get();
    }

    pub(super) fn finish(&mut self, messages: usize) {
        self.uncommitted += messages;
    }

    pub(super) fn next_commit(&self) -> Instant {
        let interval = match self.interval {
            _ if self.unconfirmed_since.is_some() => RETRY_AFTER,
            _ if self.uncommitted >= self.bound.div_ceil(2) => Duration::ZERO,
            Some(interval) => interval.max(SHORTEST_INTERVAL),
            None if self.uncommitted >= EARLY => SHORTEST_INTERVAL,
            None => DEFAULT_INTERVAL,
        };
        self.tried + interval
    }

    /// Returns how many messages the commit covers.
    pub(super) fn send(&mut self, now: Instant) -> usize {
        self.tried = now;
        self.unconfirmed_since.get_or_insert(now);
        self.uncommitted
    }

    pub(super) fn confirm(&mut self, now: Instant, messages: usize) {
        self.uncommitted -= messages;
        self.unconfirmed_since = None;
        let took = now - self.tried;
        self.quickest = Some(self.quickest.map_or(took, |quickest| quickest.min(took)));
    }

    /// There is nothing to commit. Any messages that still count were of partitions that are gone.
    pub(super) fn skip(&mut self, now: Instant) {
        (self.tried, self.uncommitted, self.unconfirmed_since) = (now, 0, None);
    }

    /// For how long commits have failed or gone unanswered.
    pub(super) fn unconfirmed_for(&self, now: Instant) -> Duration {
        self.unconfirmed_since.map_or(Duration::ZERO, |since| now - since)
    }

    pub(super) fn has_room(&self, now: Instant) -> bool {
        let is_overdue = self.unconfirmed_for(now) > GRACE + self.quickest.unwrap_or_default() * 2;
        self.uncommitted < self.bound.div_ceil(if is_overdue { WHILE_OVERDUE } else { 1 })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);

    #[test]
    fn commits_come_sooner_the_more_has_finished() {
        let start = Instant::now();
        for (interval, expected) in [(None, [250, 20, 0]), (Some(MS * 5000), [5000, 5000, 0])] {
            let mut pace = Pace::new(interval, start);
            let after = [99, 1, 4900].map(|messages| {
                pace.finish(messages);
                (pace.next_commit() - start).as_millis()
            });
            assert_eq!(after, expected);
        }
    }

    #[test]
    fn the_bound_is_tight_only_while_a_commit_is_overdue_for_this_broker() {
        let start = Instant::now();
        let mut pace = Pace::new(None, start);
        let covered = pace.send(start);
        pace.confirm(start + MS * 300, covered);

        pace.finish(199);
        let covered = pace.send(start + MS * 1000);
        assert!(pace.has_room(start + MS * 9000));
        pace.finish(9800);
        assert!(pace.has_room(start + MS * 1850) && !pace.has_room(start + MS * 1851));
        pace.confirm(start + MS * 9000, covered);
        assert!(pace.has_room(start + MS * 9000));
        pace.finish(200);
        assert!(!pace.has_room(start + MS * 9000));
    }
}
