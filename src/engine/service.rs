//! Items start, finish, or leave the queue unserved.

use super::queue::{Detail, Queued};
use super::{DiscardReason, Engine, Outcome, Phase, Ticket};
use crate::Discipline;
use crate::forecast::Prediction;
use crate::measure::Completion;
use crate::policy::Starting;
use crate::time::{Nanos, nanos};

pub(crate) enum Take<T> {
    Item(T, Slot),
    /// Nothing can start now.
    Wait,
    /// Nothing will start again.
    Ended,
}

/// A worker's hold on the item that it serves. It must be finished.
#[derive(Debug)]
pub(crate) struct Slot(usize);

impl Slot {
    pub(super) const UNTIMED: Self = Self(usize::MAX);

    #[inline]
    pub(crate) fn is_timed(&self) -> bool {
        self.0 != Self::UNTIMED.0
    }
}

pub(super) struct InService {
    detail: Detail,
    pub(super) started: Nanos,
    concurrency: usize,
}

impl<T, W> Engine<T, W> {
    /// Whether `take` may start an item, and so needs the time.
    #[inline]
    pub(crate) fn can_start(&self) -> bool {
        self.queue.ready() > 0 && self.running < self.workers
    }

    /// Gives up the receiver's ticket, unless the answer is to wait.
    pub(crate) fn take(&mut self, ticket: &mut Option<Ticket>) -> Take<T> {
        let take = match self.start_next() {
            Some((item, slot)) => Take::Item(item, slot),
            None if self.is_drained() => Take::Ended,
            None => Take::Wait,
        };
        if !matches!(take, Take::Wait) {
            self.release_ticket(ticket);
        }
        self.settle();
        take
    }

    fn start_next(&mut self) -> Option<(T, Slot)> {
        while self.can_start() {
            let mut queued = self.queue.pop_next(self.is_newest_first())?;
            // Otherwise a sudden slowdown would go unseen until the untimed items had run out.
            if !self.sampler.is_sampling() {
                queued.detail.sample = queued.detail.sample.max(1);
            }
            if queued.detail.sample == 0 {
                self.running += 1;
                return Some((queued.item, Slot::UNTIMED));
            }
            let queue_wait = self.now - queued.detail.admitted;
            let start = self.consult(Starting { queue_wait }, |policy, _, cx| policy.on_start(cx));
            if start.is_some_and(|start| !start.runs) {
                self.release_key(&queued.detail);
                self.discard(queued, DiscardReason::Shed);
                continue;
            }
            self.running += 1;
            let at = self.in_service.insert(InService {
                detail: queued.detail,
                started: self.now,
                concurrency: self.running,
            });
            return Some((queued.item, Slot(at)));
        }
        None
    }

    fn is_newest_first(&self) -> bool {
        self.governor.controls.newest_first
            || match self.settings.discipline {
                Discipline::Fifo => false,
                Discipline::Lifo => true,
                Discipline::AdaptiveLifo(patience) => (self.queue.oldest_admitted())
                    .is_some_and(|admitted| self.now - admitted > nanos(patience)),
            }
    }

    /// Frees the slot, and leaves the wake-ups to the `take` or `settle` that must follow.
    pub(crate) fn finish(
        &mut self,
        slot: Slot,
        outcome: Outcome,
    ) -> Option<(Completion, Option<Prediction>)> {
        // A shutdown has given up on it, and counted it.
        if self.phase == Phase::Ended {
            return None;
        }
        self.running -= 1;
        self.counts.handled[outcome as usize] += 1;
        let served = self.in_service.try_remove(slot.0)?;
        let detail = &served.detail;
        self.weight -= detail.weight;
        self.release_key(detail);
        if outcome == Outcome::Abandoned {
            self.tap(detail.admitted, detail.upstream_wait, None);
            return None;
        }
        let completion = Completion {
            upstream_wait: detail.upstream_wait,
            admitted: detail.admitted,
            started: served.started,
            finished: self.now,
            concurrency: served.concurrency,
            succeeded: outcome == Outcome::Ok,
            weight: detail.sample,
        };
        let service = Some(completion.service_time());
        self.tap(detail.admitted, detail.upstream_wait, service);
        self.meter.on_finish(&completion);
        if let Some(prediction) = &detail.prediction {
            self.forecaster.score(prediction, &completion);
        }
        self.consult_on_finish(completion);
        self.adapt_sampling();
        Some((completion, detail.prediction))
    }

    /// Takes back the waiting items that `is_wanted` picks, oldest first. It runs under the lock.
    pub(crate) fn withdraw(&mut self, is_wanted: impl FnMut(&T) -> bool) -> Vec<T> {
        self.withdraw_up_to(usize::MAX, is_wanted)
    }

    pub(crate) fn withdraw_up_to(
        &mut self,
        most: usize,
        is_wanted: impl FnMut(&T) -> bool,
    ) -> Vec<T> {
        let wanted = self.queue.indexed_mut().map(|queue| queue.withdraw(most, is_wanted));
        let items = wanted.into_iter().flatten().map(|queued| self.hand_back(queued)).collect();
        self.settle();
        items
    }

    /// The worker that took this item is gone before its handler saw it.
    pub(crate) fn discard_unstarted(&mut self, item: T, slot: Slot) {
        self.finish(slot, Outcome::Abandoned);
        self.counts.handled[Outcome::Abandoned as usize] -= 1;
        self.counts.discarded[DiscardReason::Closed as usize] += 1;
        self.effects.discards.push((item, DiscardReason::Closed));
        self.settle();
    }

    pub(super) fn hand_back(&mut self, queued: Queued<T>) -> T {
        self.counts.handed_back += 1;
        self.forget(&queued.detail);
        queued.item
    }

    pub(super) fn discard(&mut self, queued: Queued<T>, reason: DiscardReason) {
        self.counts.discarded[reason as usize] += 1;
        self.forget(&queued.detail);
        self.effects.discards.push((queued.item, reason));
    }

    fn forget(&mut self, detail: &Detail) {
        self.weight -= detail.weight;
        self.tap(detail.admitted, detail.upstream_wait, None);
        if let Some(key) = detail.key {
            self.senders.recall(key);
        }
    }

    fn release_key(&mut self, detail: &Detail) {
        if let (Some(key), Some(queue)) = (detail.key, self.queue.indexed_mut()) {
            queue.release_key(key);
            self.senders.recall(key);
        }
    }

    pub(super) fn tap(&mut self, at: Nanos, age: Nanos, service: Option<Nanos>) {
        if let Some(tap) = &mut self.tap {
            tap(i128::from(at) - i128::from(age), service);
        }
    }
}
