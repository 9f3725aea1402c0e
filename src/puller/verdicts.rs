//! What the broker is told of each fate.

use super::ledger::Whereabouts;
use super::outbox::Envelope;
use super::ring::ItemId;
use super::{Action, Puller, Settlement, Verdict, Warning};
use crate::engine::{DiscardReason, Fate};
use crate::retry::Backoff;
use crate::time::{self, NEVER, Nanos, SECOND};

/// The delay of a message that is sent back to make room, by its deliveries so far. It is a guess,
/// under which an outage of ten minutes uses up about seven deliveries.
const DEFERRAL: Backoff = Backoff { first: 10 * SECOND, longest: 300 * SECOND };
/// How long a discarded message stays away, if it has nowhere to go but back.
const KEPT_FOR: Nanos = 60 * SECOND;

impl<R: Clone> Puller<R> {
    /// Takes a message's one fate. `reason` tells why it failed, if it did.
    #[inline]
    pub(crate) fn on_fate(
        &mut self,
        now: Nanos,
        id: ItemId,
        fate: Fate,
        reason: impl FnOnce() -> String,
    ) {
        match fate {
            Fate::Handled => self.post(id, |receipt| Settlement::new(receipt, Verdict::Ack)),
            Fate::GivenUp { attempts, .. } => self.dead_letter(id, reason(), attempts),
            Fate::Retry { delay } => self.release(now, id, Verdict::Retry, delay),
            Fate::Deferred => {
                let delay = DEFERRAL.after(self.ledger.get(id).map_or(1, |held| held.delivery));
                self.release(now, id, Verdict::Retry, self.rules.jitter.cut(now ^ id, delay));
            }
            Fate::Withdrawn { has_failed: true } => self.leaving.push((id, Verdict::Retry)),
            Fate::Withdrawn { .. } | Fate::Abandoned | Fate::Discarded(DiscardReason::Closed) => {
                self.leaving.push((id, Verdict::HandBack));
            }
            Fate::Discarded(_)
                if self.rules.discarded == Verdict::DeadLetter && !self.rules.has_place() =>
            {
                self.warn(id, Warning::Kept);
                self.release(now, id, Verdict::Retry, KEPT_FOR);
            }
            Fate::Discarded(_) => {
                let verdict = self.rules.discarded;
                self.post(id, |receipt| Settlement::new(receipt, verdict));
            }
        }
    }

    /// Sends back the messages that have been withdrawn, in order of delivery, which is their keys'.
    pub(super) fn release_leaving(&mut self, now: Nanos) {
        let mut leaving = std::mem::take(&mut self.leaving);
        leaving.sort_unstable_by_key(|&(id, _)| id);
        if !leaving.is_empty() {
            self.cooling = self.intake.workers;
        }
        leaving.into_iter().for_each(|(id, verdict)| self.release(now, id, verdict, 0));
    }

    /// Lets the broker deliver a message again, unless it would drop it instead.
    pub(super) fn release(&mut self, now: Nanos, id: ItemId, verdict: Verdict, delay: Nanos) {
        let (rules, is_closing) = (self.rules, self.shutdown.is_closing());
        let Some(held) = self.ledger.get_mut(id) else { return };
        let (delivery, mut until) = (held.delivery, now.saturating_add(delay));
        if rules.is_last(delivery) && !held.has_lapsed {
            if rules.has_place() {
                let reason = format!(
                    "it had to go back to its broker, which allows only {delivery} deliveries"
                );
                return self.dead_letter(id, reason, 0);
            }
            until = NEVER;
        }
        let is_for_the_broker = until == now || (rules.terms.delays_retries && until != NEVER);
        if is_for_the_broker || is_closing || held.has_lapsed {
            let delay = time::duration(if rules.terms.delays_retries { delay } else { 0 });
            if until == NEVER {
                self.warn(id, Warning::LastDelivery);
            }
            return self.post(id, |receipt| Settlement::new(receipt, verdict).with_delay(delay));
        }
        let until = until.min(held.renewed.saturating_add(self.lease.longest_rest));
        held.whereabouts = Whereabouts::Delayed { until };
        self.next_sweep = self.next_sweep.min(until);
    }

    fn dead_letter(&mut self, id: ItemId, reason: String, attempts: u32) {
        self.post(id, |receipt| {
            Settlement::new(receipt, Verdict::DeadLetter).with_error(reason, attempts)
        });
    }

    fn warn(&mut self, id: ItemId, warning: Warning) {
        self.actions.push(Action::Warn(warning, self.receipt(id).cloned()));
    }

    /// Moves a message from the ledger to the outbox.
    #[inline]
    pub(super) fn post(&mut self, id: ItemId, settle: impl FnOnce(R) -> Settlement<R>) {
        let Some(held) = self.ledger.remove(id) else { return };
        if self.rules.is_risky(held.delivery) {
            self.last_risky = Some(id);
        }
        let lease_ends =
            if held.has_lapsed { 0 } else { held.renewed.saturating_add(self.lease.usable) };
        self.outbox.push(settle(held.receipt), Envelope::new(id, held.weight, lease_ends));
    }
}
