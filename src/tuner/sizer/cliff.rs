//! Keeps batches under a size at which calls time out.
//!
//! One timeout may be chance or an outage, so the size that met it is soon tried again. Each time
//! that smaller calls succeed and it times out once more, the next try is put off for longer.

use crate::time::Nanos;

/// After a timeout, the size falls by this factor, unless more is known to work.
const RETREAT: usize = 4;
/// In timeouts. Tries then take 3% of the time at most.
const LONGEST_REST: u64 = 32;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Cliff {
    /// The size that timed out last, until one as large succeeds.
    size: Option<usize>,
    /// The largest size that has succeeded, or zero once one no larger has timed out.
    safe: usize,
    limit: usize,
    has_succeeded: bool,
    /// In timeouts.
    rest: u64,
    rests_until: Nanos,
}

impl Cliff {
    pub(super) fn limit(&self) -> usize {
        self.size.map_or(usize::MAX, |_| self.limit)
    }

    pub(super) fn on_success(&mut self, now: Nanos, size: usize) {
        (self.safe, self.has_succeeded) = (self.safe.max(size), true);
        if self.size.is_some_and(|cliff| size >= cliff) {
            (self.size, self.rest) = (None, 0);
        } else if now >= self.rests_until {
            self.limit = self.limit.max(size.saturating_mul(2));
        }
    }

    pub(super) fn on_timeout(&mut self, now: Nanos, size: usize, took: Nanos) {
        // No size would have helped. Or the call was begun before the limit fell.
        if size == 1 {
            return *self = Self::default();
        } else if size > self.limit() {
            return;
        }
        if size <= self.safe {
            (self.safe, self.rest) = (0, 0);
        } else if self.size.is_some() && self.has_succeeded {
            self.rest = (4 * self.rest).clamp(4, LONGEST_REST);
        }
        (self.size, self.has_succeeded) = (Some(size), false);
        self.limit = self.safe.max(size / RETREAT).max(1);
        self.rests_until = now.saturating_add(took.saturating_mul(self.rest));
    }
}
