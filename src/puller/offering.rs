//! A message's way through the buffer: its offer, its start and its exit.

use std::collections::BTreeSet;

use super::ledger::{Held, Stage};
use super::outbox::Envelope;
use super::{DeadLetters, Incident, Puller, Settlement, Verdict};
use crate::Refusal;
use crate::engine::{Backoff, Engine, Entry, ItemId, Offer, Progress, Tags, Waiter, WaiterId};
use crate::time::{self, MILLISECOND, Nanos, SECOND, nanos};

/// The longest wait before a refused message is offered again. It is a guess, for the case that
/// the buffer's own hint is missing or too long.
const REOFFER_AFTER: Nanos = 50 * MILLISECOND;
/// Timers tick at 1 ms. Sleeping longer than this is a stall, which is not made up for.
const MOST_OVERSLEPT: Nanos = 2 * MILLISECOND;

/// The delay of a message that is sent back because its tenant is down, by its deliveries so far.
/// It is a guess, under which an outage of ten minutes uses up about seven deliveries.
const DEFERRAL: Backoff = Backoff { first: 10 * SECOND, longest: 300 * SECOND };
/// The window grows by no more than eight times to make up for messages that are sent back.
const MOST_DEFERRED: f64 = 0.875;

/// The delay of a discarded message that has nowhere to go but back.
const KEPT_FOR: Nanos = 60 * SECOND;

/// How a message left the buffer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Exit {
    Handled,
    /// It failed, and should come again from the broker.
    Retry {
        delay: Nanos,
    },
    /// The buffer chose not to handle it.
    Discarded,
    /// It was withdrawn or abandoned, and someone else should handle it.
    Unhandled,
}

pub(super) struct Offers<M> {
    /// The one message that the buffer is making wait.
    waiting: Option<(ItemId, M, WaiterId)>,
    /// After a pushback or a refusal.
    not_before: Nanos,
    look_again: Nanos,
    /// The share of the last few dozen messages that were sent back instead.
    deferred: f64,
}

impl<M> Offers<M> {
    pub(super) fn new() -> Self {
        Self { waiting: None, not_before: 0, look_again: 0, deferred: 0.0 }
    }

    pub(super) fn fetched_per_offer(&self) -> f64 {
        1.0 / (1.0 - self.deferred.min(MOST_DEFERRED))
    }

    fn count(&mut self, was_deferred: bool) {
        // Left to decay for ever, the share would become a number that is slow to compute with.
        let share = self.deferred + (f64::from(was_deferred) - self.deferred) / 64.0;
        self.deferred = if share < 1e-3 { 0.0 } else { share };
    }

    /// When to try the next offer, if nothing happens before.
    pub(super) fn next_try(&self) -> Nanos {
        self.not_before.max(self.look_again)
    }

    /// What the timer overslept is taken off, so that pushbacks under a tick are right on average.
    fn pause(&mut self, now: Nanos, pushback: Nanos) {
        let is_on_schedule =
            self.not_before > 0 && now - self.not_before.min(now) <= MOST_OVERSLEPT;
        let from = if is_on_schedule { self.not_before } else { now };
        self.not_before = from.saturating_add(pushback);
    }
}

impl<M, R: Clone> Puller<M, R> {
    /// Takes these messages out of the buffer, unless they have started.
    pub(super) fn recall<W>(
        &mut self,
        engine: &mut Engine<M, W>,
        ids: &BTreeSet<ItemId>,
        recalled: &mut Vec<M>,
    ) {
        if ids.is_empty() {
            return;
        }
        recalled.extend(engine.withdraw_all(|id| ids.contains(&id)));
        if let Some((id, message, waiter)) = self.offers.waiting.take_if(|it| ids.contains(&it.0)) {
            engine.time_out(waiter);
            engine.note(id, Progress::Unhandled);
            recalled.push(message);
        }
    }

    pub(super) fn make_offers<W>(
        &mut self,
        now: Nanos,
        engine: &mut Engine<M, W>,
        waker: &mut Option<W>,
        to_drop: &mut Vec<M>,
    ) {
        loop {
            let (id, offer) = if let Some((id, message, waiter)) = self.offers.waiting.take() {
                (id, engine.retry(message, waiter))
            } else if self.defer_next(now, engine, to_drop) {
                continue;
            } else if now >= self.offers.not_before
                && let Some((message, tags)) = self.next_offer(now, |tags| engine.would_take(tags))
            {
                self.offers.count(false);
                let Err(message) = engine.offer_untimed_tagged(message, tags) else { continue };
                (tags.id, engine.offer(message, tags, Some(Waiter::Future)))
            } else {
                return;
            };
            let progress = match offer {
                Offer::Admitted(admitted) => {
                    if !admitted.pushback.is_zero() {
                        self.offers.pause(now, nanos(admitted.pushback));
                    }
                    continue;
                }
                Offer::Wait(message, waiter) => {
                    waker.take().into_iter().for_each(|waker| engine.park_sender(&waiter, waker));
                    return self.offers.waiting = Some((id, message, waiter));
                }
                Offer::Discarded => Progress::Discarded,
                Offer::Refused(message, refused) if refused.refusal == Refusal::TooLarge => {
                    engine.discard_refused(message, refused.refusal);
                    Progress::Discarded
                }
                // If the buffer has closed, this poll or the next hands the message back.
                Offer::Refused(message, refused) => {
                    let wait = refused.retry_after.map_or(REOFFER_AFTER, nanos);
                    self.offers.not_before = now + wait.clamp(MILLISECOND, REOFFER_AFTER);
                    self.ledger.put_back(id, message);
                    continue;
                }
            };
            self.journal.push(Entry { item: id, at: now, progress });
        }
    }

    /// A tenant that is down would fill the buffer and stop the fetching for all. So its surplus
    /// waits at the broker, unless that would break a key's order or risk the limit on deliveries.
    fn defer_next<W>(&mut self, now: Nanos, engine: &Engine<M, W>, to_drop: &mut Vec<M>) -> bool {
        let can_defer = self.limits.holds_back
            && self.rules.terms.delays_retries
            && !self.rules.keyed
            && self.shutdown.is_running();
        let Some(next) = can_defer.then(|| self.ledger.first_ready()).flatten() else {
            return false;
        };
        let attempt = next.tags.attempt;
        if !engine.is_crowding_out(&next.tags) || self.rules.is_suspect(attempt.saturating_add(1)) {
            return false;
        }
        self.offers.count(true);
        let delay = self.rules.jitter.cut(now, DEFERRAL.after(attempt));
        if let Some((message, tags)) = self.ledger.take_ready(now) {
            to_drop.push(message);
            self.answer(tags.id, Verdict::Retry, delay);
        }
        true
    }

    /// What the policy might discard waits here, since the load is one that the consumer made
    /// itself. Retries can come due by the hundred, and a broker can push more than it was asked for.
    pub(super) fn next_offer(
        &mut self,
        now: Nanos,
        would_take: impl Fn(&Tags) -> bool,
    ) -> Option<(M, Tags)> {
        let next = self.ledger.first_ready().filter(|_| !self.shutdown.is_closing())?;
        let most = match next.tags.attempt {
            // Any handler may be slow, so only a message for a free worker is sure to start in time.
            _ if self.limits.sheds_by_wait => self.limits.workers,
            1 => self.window.size,
            _ => self.window.inside,
        };
        let offered = self.ledger.offered();
        // A policy that leaves no room in an empty buffer must be asked, or nothing would change.
        let must_ask = offered + self.ledger.resting() == 0 && !self.limits.holds_back;
        if offered.saturating_sub(self.limits.parked) >= most {
            return None;
        } else if must_ask || would_take(&next.tags) {
            return self.ledger.take_ready(now);
        }
        // With no place to wait in, room comes when the rate allows a start, and nothing says so.
        if let Some(rate) = self.limits.rate {
            let wait = time::from_seconds(0.02 / rate).clamp(MILLISECOND, REOFFER_AFTER);
            self.offers.look_again = now.saturating_add(wait);
        }
        None
    }

    pub(super) fn follow_journal(&mut self) {
        let mut journal = std::mem::take(&mut self.journal);
        let mut unhandled = Vec::new();
        for Entry { item, at, progress } in journal.drain(..) {
            match progress {
                Progress::Started => self.started(at, item),
                Progress::Handled => self.ended(at, item, Exit::Handled),
                Progress::Resting => self.rests_in_buffer(at, item),
                Progress::Failed { failure, attempt, is_kept } => {
                    let Some(held) = self.ledger.get(item) else { continue };
                    let (receipt, error) = (held.receipt.clone(), failure.reason());
                    self.incidents.push(match is_kept {
                        true => Incident::Kept { receipt, error },
                        false => Incident::Failed { receipt, error, attempt },
                    });
                }
                Progress::Requeued => self.ledger.requeue(item),
                Progress::Retry { delay } => self.ended(at, item, Exit::Retry { delay }),
                Progress::GivenUp { failure, attempts } => {
                    self.dead_letter(item, failure.reason(), attempts);
                }
                Progress::Discarded => self.ended(at, item, Exit::Discarded),
                Progress::Unhandled => unhandled.push((item, at)),
            }
        }
        // An abort reports waiting messages before running ones, which is not their keys' order.
        unhandled.sort_unstable();
        unhandled.into_iter().for_each(|(item, at)| self.ended(at, item, Exit::Unhandled));
        self.journal = journal;
    }

    pub(super) fn started(&mut self, now: Nanos, id: ItemId) {
        if self.ledger.start(now, id) {
            self.service.start(now);
        }
    }

    fn end_call(&mut self, now: Nanos, id: ItemId, succeeded: bool) {
        if let Some(Stage::Running { since }) = self.ledger.get(id).map(|held| held.stage) {
            self.service.finish(now, now.saturating_sub(since), succeeded, self.limits.workers);
            self.cooling = self.cooling.saturating_sub(1);
        }
    }

    fn rests_in_buffer(&mut self, now: Nanos, id: ItemId) {
        self.end_call(now, id, false);
        self.ledger.rest(id, Stage::Resting);
        if self.shutdown.is_closing() || self.ledger.get(id).is_some_and(|held| held.has_lapsed) {
            self.next_sweep = 0;
        }
    }

    pub(super) fn ended(&mut self, now: Nanos, id: ItemId, exit: Exit) {
        self.end_call(now, id, exit == Exit::Handled);
        let Some(held) = self.ledger.get(id) else {
            return;
        };
        let (verdict, delay) = match exit {
            Exit::Handled => (Verdict::Ack, 0),
            Exit::Discarded
                if self.rules.discarded == Verdict::DeadLetter
                    && self.rules.terms.dead_letters == DeadLetters::Nowhere =>
            {
                let (receipt, error) = (held.receipt.clone(), "the buffer discarded it".into());
                self.incidents.push(Incident::Kept { receipt, error });
                (Verdict::Retry, KEPT_FOR)
            }
            Exit::Discarded => (self.rules.discarded, 0),
            Exit::Unhandled if held.stage == Stage::Resting => (Verdict::Retry, 0),
            Exit::Unhandled => (Verdict::HandBack, 0),
            // The later messages of its key are about to go back, and must not get ahead of it.
            Exit::Retry { .. } if self.shutdown.is_closing() && held.tags.key.is_some() => {
                (Verdict::Retry, 0)
            }
            Exit::Retry { delay } => (Verdict::Retry, delay),
        };
        if delay == 0 || self.rules.terms.delays_retries {
            return self.answer(id, verdict, delay);
        }
        let latest = held.renewed.saturating_add(self.lease.longest_rest);
        let until = if self.shutdown.is_closing() { now } else { now.saturating_add(delay) };
        self.next_sweep = self.next_sweep.min(until.min(latest));
        self.ledger.rest(id, Stage::Delayed { until: until.min(latest) });
    }

    /// Moves a message from the ledger to the outbox.
    pub(super) fn answer(&mut self, id: ItemId, verdict: Verdict, delay: Nanos) {
        if let Some(held) = self.ledger.remove(id) {
            self.post(id, held, |it| {
                Settlement::new(it, verdict).with_delay(time::duration(delay))
            });
        }
    }

    pub(super) fn dead_letter(&mut self, id: ItemId, error: String, attempts: u32) {
        if let Some(held) = self.ledger.remove(id) {
            let verdict = |it| Settlement::new(it, Verdict::DeadLetter).with_error(error, attempts);
            self.post(id, held, verdict);
        }
    }

    pub(super) fn hand_back(&mut self, messages: Vec<(ItemId, Held<M, R>)>) {
        for (id, held) in messages {
            self.post(id, held, |receipt| Settlement::new(receipt, Verdict::HandBack));
        }
    }

    #[inline]
    fn post(&mut self, id: ItemId, held: Held<M, R>, settle: impl FnOnce(R) -> Settlement<R>) {
        let lease_ends =
            if held.has_lapsed { 0 } else { held.renewed.saturating_add(self.lease.usable) };
        self.outbox.push(settle(held.receipt), Envelope::new(id, held.tags.weight, lease_ends));
    }
}
