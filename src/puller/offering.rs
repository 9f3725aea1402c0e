//! A message's way through the buffer: its offer, its start and its exit.

use std::collections::BTreeSet;

use super::ledger::Stage;
use super::window::Window;
use super::{Puller, Settlement, Verdict};
use crate::Refusal;
use crate::engine::{Engine, Entry, ItemId, Offer, Progress, Tags, Waiter, WaiterId};
use crate::time::{self, MILLISECOND, Nanos, nanos};

/// The longest wait before a refused message is offered again. It is a guess, for the case that
/// the buffer's own hint is missing or too long.
const REOFFER_AFTER: Nanos = 50 * MILLISECOND;
/// Timers tick at 1 ms. Sleeping longer than this is a stall, which is not made up for.
const MOST_OVERSLEPT: Nanos = 2 * MILLISECOND;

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
}

impl<M> Offers<M> {
    pub(super) fn new() -> Self {
        Self { waiting: None, not_before: 0 }
    }

    pub(super) fn not_before(&self) -> Nanos {
        self.not_before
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
        window: Window,
        waker: &mut Option<W>,
    ) {
        loop {
            let (id, offer) = if let Some((id, message, waiter)) = self.offers.waiting.take() {
                (id, engine.retry(message, waiter))
            } else if now >= self.offers.not_before
                && !engine.is_clogged()
                && let Some((message, tags)) = self.next_offer(now, window)
            {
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
                // If the buffer has closed, the next sweep hands the message back.
                Offer::Refused(message, refused) => {
                    let wait = refused.retry_after.map_or(REOFFER_AFTER, nanos);
                    self.offers.not_before = now + wait.clamp(MILLISECOND, REOFFER_AFTER);
                    self.ledger.put_back(id, message);
                    if self.shutdown.is_closing() {
                        self.next_sweep = 0;
                    }
                    continue;
                }
            };
            self.journal.push(Entry { item: id, at: now, progress });
        }
    }

    /// Retries can come due by the hundred, and a broker can push more than it was asked for. Those
    /// wait here, or a policy would discard them for a load that the consumer made itself.
    pub(super) fn next_offer(&mut self, now: Nanos, window: Window) -> Option<(M, Tags)> {
        let is_retry = self.ledger.first_ready()?.attempt > 1;
        let most = if is_retry { window.inside } else { window.size };
        (self.ledger.offered() < most).then(|| self.ledger.take_ready(now)).flatten()
    }

    pub(super) fn follow_journal(&mut self) {
        let mut journal = std::mem::take(&mut self.journal);
        for Entry { item, at, progress } in journal.drain(..) {
            match progress {
                Progress::Started => self.started(at, item),
                Progress::Handled => self.ended(at, item, Exit::Handled),
                Progress::Resting => self.rests_in_buffer(at, item),
                Progress::Requeued => self.ledger.requeue(item),
                Progress::Retry { delay } => self.ended(at, item, Exit::Retry { delay }),
                Progress::GivenUp { failure, attempts } => {
                    if let Some(held) = self.ledger.remove(item) {
                        let text = failure
                            .get_ref()
                            .map_or_else(|| failure.to_string(), ToString::to_string);
                        let dead_letter = Settlement::new(held.receipt, Verdict::DeadLetter);
                        self.outbox.push(dead_letter.with_error(text, attempts));
                    }
                }
                Progress::Discarded => self.ended(at, item, Exit::Discarded),
                Progress::Unhandled => self.ended(at, item, Exit::Unhandled),
            }
        }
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

    pub(super) fn rests_in_buffer(&mut self, now: Nanos, id: ItemId) {
        self.end_call(now, id, false);
        self.ledger.rest(id, Stage::Resting);
        if self.shutdown.is_closing() {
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
            Exit::Discarded => (self.rules.discarded, 0),
            Exit::Unhandled if held.stage == Stage::Resting => (Verdict::Retry, 0),
            Exit::Unhandled => (Verdict::HandBack, 0),
            Exit::Retry { delay } => (Verdict::Retry, delay),
        };
        if delay > 0 && !self.rules.terms.delays_retries {
            let latest = held.renewed.saturating_add(self.lease().longest_rest);
            let until = if self.shutdown.is_closing() {
                now
            } else {
                now.saturating_add(delay).min(latest)
            };
            self.next_sweep = self.next_sweep.min(until);
            self.ledger.rest(id, Stage::Delayed { until });
        } else if let Some(held) = self.ledger.remove(id) {
            let settlement = Settlement::new(held.receipt, verdict);
            self.outbox.push(settlement.with_delay(time::duration(delay)));
        }
    }
}
