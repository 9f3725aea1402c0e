//! How far the consumer is behind the publishers.

use super::pause::Jitter;
use crate::time::{NEVER, Nanos, SECOND};

/// As often as metrics are exported.
const ASK_EVERY: Nanos = SECOND;
/// Fetches, verdicts and extensions all try a broker that is down, so this need not add to them.
const ASK_EVERY_IF_DOWN: Nanos = 5 * SECOND;

#[derive(Debug, Default)]
pub(super) struct Lag {
    backlog: Option<u64>,
    /// When to ask the broker for its backlog; `NEVER` while the question is open.
    ask_at: Nanos,
    /// The last reading and when it was taken.
    reading: Option<(Nanos, Nanos)>,
}

impl Lag {
    pub(super) fn backlog(&self) -> Option<u64> {
        self.backlog
    }

    pub(super) fn has_backlog(&self) -> bool {
        self.backlog.is_some_and(|messages| messages > 0)
    }

    pub(super) fn ask_at(&self) -> Nanos {
        self.ask_at
    }

    /// True once for each answer.
    pub(super) fn must_ask(&mut self, now: Nanos) -> bool {
        now >= self.ask_at && std::mem::replace(&mut self.ask_at, NEVER) != NEVER
    }

    pub(super) fn set_backlog(
        &mut self,
        now: Nanos,
        backlog: Option<u64>,
        is_down: bool,
        jitter: Jitter,
    ) {
        // No answer may mean an outage, after which the replicas should not all ask at once.
        let unanswered = if is_down { ASK_EVERY_IF_DOWN } else { 3 * ASK_EVERY / 2 };
        let wait = if backlog.is_some() { ASK_EVERY } else { jitter.cut(now, unanswered) };
        (self.backlog, self.ask_at) = (backlog, now.saturating_add(wait));
        if backlog == Some(0) {
            self.caught_up(now);
        }
    }

    pub(super) fn record(&mut self, now: Nanos, age: Nanos) {
        self.reading = Some((age, now));
    }

    pub(super) fn caught_up(&mut self, now: Nanos) {
        self.reading = self.reading.map(|_| (0, now));
    }

    pub(super) fn at(&self, now: Nanos) -> Option<Nanos> {
        let (age, taken) = self.reading?;
        let unfetched_since = if self.has_backlog() { taken } else { now };
        Some(age.saturating_add(now.saturating_sub(unfetched_since)))
    }
}
