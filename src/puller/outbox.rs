//! Verdicts on their way to the broker. One batch is out at a time, and the next gathers meanwhile.

use std::collections::VecDeque;

use super::SourceStats;
use super::pause::{Jitter, Pause};
use super::ring::ItemId;
use super::{Settlement, Verdict};
use crate::time::{NEVER, Nanos, SECOND};

/// A call takes up to this many verdicts, which is small enough for any broker's request.
const USUAL_BATCH: usize = 1024;
/// Most brokers take an acknowledgement after its lease too, so each gets about 4 s of trying.
const LEAST_TRIES: u32 = 8;
/// How long a verdict is tried if no lease ends that. It is a guess, meant to outlast a broker's
/// restart, and yet to let a verdict go that the broker will never take.
const LONGEST_TRYING: Nanos = 300 * SECOND;

/// What is still needed of a message once it has its verdict.
#[derive(Clone, Copy, Debug)]
pub(super) struct Envelope {
    id: ItemId,
    weight: u64,
    lease_ends: Nanos,
    failures: u32,
    first_failure: Nanos,
}

impl Envelope {
    pub(super) fn new(id: ItemId, weight: u64, lease_ends: Nanos) -> Self {
        Self { id, weight, lease_ends, failures: 0, first_failure: NEVER }
    }
}

/// Whether the verdict lets the broker deliver the message again.
fn is_release<R>(settlement: &Settlement<R>) -> bool {
    matches!(settlement.verdict(), Verdict::Retry | Verdict::HandBack)
}

#[derive(Debug)]
pub(super) struct Outbox<R> {
    queued: VecDeque<(Settlement<R>, Envelope)>,
    /// The envelopes of the batch that is out.
    out: Vec<Envelope>,
    weight: u64,
    pause: Pause,
    jitter: Jitter,
}

impl<R> Outbox<R> {
    pub(super) fn new(jitter: Jitter) -> Self {
        Self {
            queued: VecDeque::new(),
            out: Vec::new(),
            weight: 0,
            pause: Pause::default(),
            jitter,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.queued.len() + self.out.len()
    }

    /// A receipt may keep its message's bytes, so a message weighs until it is settled.
    pub(super) fn weight(&self) -> u64 {
        self.weight
    }

    pub(super) fn contains(&self, id: ItemId) -> bool {
        self.queued.iter().map(|queued| &queued.1).chain(&self.out).any(|it| it.id == id)
    }

    pub(super) fn push(&mut self, settlement: Settlement<R>, envelope: Envelope) {
        self.weight += envelope.weight;
        self.queued.push_back((settlement, envelope));
    }

    /// When the next batch may go.
    pub(super) fn due(&self) -> Nanos {
        if self.queued.is_empty() { NEVER } else { self.pause.until() }
    }

    /// Releases keep their order, whether or not they must wait.
    pub(super) fn take_batch(
        &mut self,
        now: Nanos,
        most_acks: usize,
        releases_wait: bool,
        is_revoked: impl Fn(&R) -> bool,
        stats: &mut SourceStats,
    ) -> Vec<Settlement<R>> {
        if now < self.due() {
            return Vec::new();
        }
        let most = most_acks.max(USUAL_BATCH);
        let mut batch = Vec::with_capacity(self.queued.len().min(most));
        let mut waiting = Vec::new();
        // Other verdicts may cost the broker far more than the acks that it was timed on.
        let is_cheap = |(it, envelope): &(Settlement<R>, Envelope)| {
            it.verdict() == Verdict::Ack && envelope.failures == 0
        };
        let mut are_cheap = true;
        while let Some(next) = self.queued.front() {
            are_cheap &= is_cheap(next);
            if batch.len() >= if are_cheap { most } else { USUAL_BATCH } {
                break;
            }
            let Some((settlement, envelope)) = self.queued.pop_front() else { break };
            // After its lease, a release could take the message from the replica that has it now.
            let is_stale = is_release(&settlement) && now >= envelope.lease_ends;
            if is_stale || is_revoked(settlement.receipt()) {
                stats.revoked += 1;
                self.weight -= envelope.weight;
            } else if releases_wait && is_release(&settlement) {
                waiting.push((settlement, envelope));
            } else {
                batch.push(settlement);
                self.out.push(envelope);
            }
        }
        waiting.into_iter().rev().for_each(|release| self.queued.push_front(release));
        batch
    }

    pub(super) fn sent(&mut self, batch: &[Settlement<R>], stats: &mut SourceStats) {
        self.pause.on_success();
        self.weight -= self.out.drain(..).map(|envelope| envelope.weight).sum::<u64>();
        for settlement in batch {
            *match settlement.verdict() {
                Verdict::Ack => &mut stats.acked,
                Verdict::Retry => &mut stats.retried,
                Verdict::DeadLetter => &mut stats.dead_lettered,
                Verdict::HandBack => &mut stats.handed_back,
            } += 1;
        }
    }

    /// Queues again what can still count. A consumer that is stopping does not stay for releases,
    /// since losing one repeats no work.
    pub(super) fn failed(
        &mut self,
        now: Nanos,
        batch: Vec<Settlement<R>>,
        (is_fatal, is_stopping): (bool, bool),
        stats: &mut SourceStats,
    ) {
        self.pause.on_failure(now, self.jitter);
        for (settlement, mut envelope) in batch.into_iter().zip(self.out.drain(..)).rev() {
            envelope.failures += 1;
            envelope.first_failure = envelope.first_failure.min(now);
            let is_pointless = match envelope.lease_ends {
                _ if is_stopping && is_release(&settlement) => true,
                NEVER => now - envelope.first_failure >= LONGEST_TRYING,
                lease_ends => now >= lease_ends,
            };
            if is_fatal || (is_pointless && envelope.failures >= LEAST_TRIES) {
                stats.settlement_errors += 1;
                self.weight -= envelope.weight;
            } else {
                self.queued.push_front((settlement, envelope));
            }
        }
    }
}
