//! How far the consumer is behind the publishers.

use crate::time::Nanos;

#[derive(Debug, Default)]
pub(super) struct Lag {
    backlog: Option<u64>,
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

    pub(super) fn set_backlog(&mut self, now: Nanos, backlog: Option<u64>) {
        self.backlog = backlog;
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
