//! Verdicts on their way to the broker. One batch is out at a time, and the next gathers meanwhile.

use std::collections::VecDeque;

use super::fetches::AFTER_ERROR;
use super::{Settlement, Verdict};
use crate::engine::SourceStats;
use crate::time::{NEVER, Nanos};

/// A guess: large enough to spread a round trip thin, and small enough for any broker's request.
const LARGEST_BATCH: usize = 1024;

/// With the back-off, about five seconds of trying.
const TRIES: u32 = 8;

#[derive(Debug)]
pub(super) struct Outbox<R> {
    /// Each with the number of times that it has failed.
    queued: VecDeque<(Settlement<R>, u32)>,
    /// The same numbers for the batch that is out.
    out: Vec<u32>,
    not_before: Nanos,
}

impl<R> Outbox<R> {
    pub(super) fn new() -> Self {
        Self { queued: VecDeque::new(), out: Vec::new(), not_before: 0 }
    }

    pub(super) fn len(&self) -> usize {
        self.queued.len() + self.out.len()
    }

    pub(super) fn push(&mut self, settlement: Settlement<R>) {
        self.queued.push_back((settlement, 0));
    }

    /// When the next batch may go.
    pub(super) fn due(&self) -> Nanos {
        if self.queued.is_empty() { NEVER } else { self.not_before }
    }

    pub(super) fn take_batch(
        &mut self,
        now: Nanos,
        releases_wait: bool,
        is_revoked: impl Fn(&R) -> bool,
        stats: &mut SourceStats,
    ) -> Vec<Settlement<R>> {
        let mut batch = Vec::new();
        if now < self.not_before {
            return batch;
        }
        let mut waiting = Vec::new();
        while batch.len() < LARGEST_BATCH
            && let Some((settlement, failures)) = self.queued.pop_front()
        {
            if is_revoked(settlement.receipt()) {
                stats.revoked += 1;
            } else if releases_wait && settlement.verdict() == Verdict::HandBack {
                waiting.push((settlement, failures));
            } else {
                batch.push(settlement);
                self.out.push(failures);
            }
        }
        self.queued.extend(waiting);
        batch
    }

    pub(super) fn sent(&mut self, batch: &[Settlement<R>], stats: &mut SourceStats) {
        self.out.clear();
        for settlement in batch {
            *match settlement.verdict() {
                Verdict::Ack => &mut stats.acked,
                Verdict::Retry => &mut stats.retried,
                Verdict::DeadLetter => &mut stats.dead_lettered,
                Verdict::HandBack => &mut stats.handed_back,
            } += 1;
        }
    }

    pub(super) fn failed(
        &mut self,
        now: Nanos,
        batch: Vec<Settlement<R>>,
        fatal: bool,
        stats: &mut SourceStats,
    ) {
        let oldest = self.out.first().copied().unwrap_or(0);
        self.not_before = now.saturating_add(AFTER_ERROR.after(oldest + 1));
        for (settlement, failures) in batch.into_iter().zip(self.out.drain(..)).rev() {
            if fatal || failures + 1 == TRIES {
                stats.settlement_errors += 1;
            } else {
                self.queued.push_front((settlement, failures + 1));
            }
        }
    }
}
