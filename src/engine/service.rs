//! Items start, finish, or leave the queue unserved.

use super::queue::{Detail, Queued};
use super::{DiscardReason, Ending, Engine, ItemId, Outcome, Phase, Progress, SlotId, WaiterId};
use crate::Discipline;
use crate::forecast::Prediction;
use crate::measure::Completion;
use crate::policy::Starting;
use crate::time::{Nanos, nanos};

pub(crate) enum Take<T> {
    Item(T, SlotId),
    /// Nothing can start now.
    Wait,
    /// Nothing will start again.
    Ended,
}

impl<T, W> Engine<T, W> {
    /// Whether `take` may start an item, and so needs the time.
    #[inline]
    pub(crate) fn can_start(&self) -> bool {
        self.queue.ready() > 0 && self.dispatcher.free_slots() > 0
    }

    /// Gives up the receiver's waiter_id, unless the answer is to wait.
    pub(crate) fn take(&mut self, waiter_id: &mut Option<WaiterId>) -> Take<T> {
        let take = match self.start_next() {
            Some((item, slot)) => Take::Item(item, slot),
            None if self.is_drained() => Take::Ended,
            None => Take::Wait,
        };
        if !matches!(take, Take::Wait) {
            self.stop_receiving(waiter_id);
        }
        self.end_step();
        take
    }

    fn start_next(&mut self) -> Option<(T, SlotId)> {
        while self.can_start() {
            let mut queued = self.queue.pop_next(self.is_newest_first())?;
            // Otherwise a sudden slowdown would go unseen until the untimed items had run out.
            if !self.sampler.is_sampling() {
                queued.detail.sample = queued.detail.sample.max(1);
            }
            if queued.detail.sample == 0 {
                return Some((queued.item, self.dispatcher.start_untimed()));
            }
            let queue_wait = self.now - queued.detail.admitted;
            let start = self.consult(Starting { queue_wait }, |policy, _, cx| policy.on_start(cx));
            if start.is_some_and(|start| !start.runs) {
                self.release_key(&queued.detail);
                self.discard(queued, DiscardReason::Shed);
                continue;
            }
            self.note(queued.detail.id, Progress::Started);
            return Some((queued.item, self.dispatcher.start(self.now, queued.detail)));
        }
        None
    }

    fn is_newest_first(&self) -> bool {
        self.policy.controls().newest_first
            || match self.settings.discipline {
                Discipline::Fifo => false,
                Discipline::Lifo => true,
                Discipline::AdaptiveLifo(patience) => (self.queue.oldest_admitted())
                    .is_some_and(|admitted| self.now - admitted > nanos(patience)),
            }
    }

    /// Frees the slot, and leaves the wake-ups to the `take` or `end_step` that must follow.
    pub(crate) fn finish(
        &mut self,
        slot: SlotId,
        ending: Ending<T>,
    ) -> Option<(Completion, Option<Prediction>)> {
        let outcome = ending.outcome();
        // After the end, a shutdown has given up on the item, and counted it.
        let served = (self.phase() != Phase::Ended).then(|| {
            self.counts.on_finish(outcome, 1);
            self.dispatcher.finish(slot)
        });
        let served = served.flatten();
        self.pass_on_ending(served.as_ref().map(|served| &served.detail), ending);
        let served = served?;
        let detail = &served.detail;
        self.occupancy.remove_weight(detail.weight);
        self.release_key(detail);
        if outcome == Outcome::Abandoned {
            self.trace(detail.admitted, detail.upstream_wait, None);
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
        self.trace(detail.admitted, detail.upstream_wait, service);
        self.meter.on_finish(&completion);
        if let Some(prediction) = &detail.prediction {
            self.forecaster.score(prediction, &completion);
        }
        self.consult_on_finish(completion);
        self.adapt_sampling();
        Some((completion, detail.prediction))
    }

    fn pass_on_ending(&mut self, detail: Option<&Detail>, ending: Ending<T>) {
        match (detail.filter(|_| self.settings.pulled), ending) {
            (Some(item), Ending::Plain(Outcome::Ok)) => self.note(item.id, Progress::Handled),
            (Some(item), Ending::Plain(_)) => self.note(item.id, Progress::Unhandled),
            (Some(item), Ending::Failed(failed)) => self.note(item.id, Progress::Failed(failed)),
            (None, Ending::Failed(failed)) => self.effects.to_drop.push(*failed),
            (None, Ending::Plain(_)) => {}
        }
    }

    /// Takes back the waiting items that `is_wanted` picks, oldest first.
    pub(crate) fn withdraw_all(&mut self, is_wanted: impl Fn(ItemId) -> bool) -> Vec<T> {
        let wanted = self.queue.indexed_mut().map(|queue| queue.withdraw_all(is_wanted));
        let items = wanted.into_iter().flatten().map(|queued| self.hand_back(queued)).collect();
        self.end_step();
        items
    }

    /// Takes back one item, if it is still waiting.
    #[cfg(feature = "tower")]
    pub(crate) fn withdraw(&mut self, place: super::QueuedId) -> Option<T> {
        let queued = self.queue.indexed_mut().and_then(|queue| queue.withdraw(place));
        let item = queued.map(|queued| self.hand_back(queued));
        self.end_step();
        item
    }

    /// The worker that took this item is gone before its handler saw it.
    pub(crate) fn discard_unstarted(&mut self, item: T, slot: SlotId) {
        self.finish(slot, Ending::ABANDONED);
        self.counts.undo_abandonment();
        self.send_to_discard_hook(item, DiscardReason::Closed);
        self.end_step();
    }

    pub(super) fn hand_back(&mut self, queued: Queued<T>) -> T {
        self.counts.on_hand_back();
        self.forget(&queued.detail, Progress::Unhandled);
        queued.item
    }

    pub(super) fn discard(&mut self, queued: Queued<T>, reason: DiscardReason) {
        let is_choice = reason != DiscardReason::Closed;
        self.forget(
            &queued.detail,
            if is_choice { Progress::Discarded } else { Progress::Unhandled },
        );
        self.send_to_discard_hook(queued.item, reason);
    }

    pub(super) fn send_to_discard_hook(&mut self, item: T, reason: DiscardReason) {
        self.counts.on_discard(reason);
        self.effects.discards.push((item, reason));
    }

    /// An item has left the queue unserved.
    fn forget(&mut self, detail: &Detail, progress: Progress<T>) {
        self.occupancy.remove_weight(detail.weight);
        self.note(detail.id, progress);
        self.trace(detail.admitted, detail.upstream_wait, None);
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

    pub(super) fn trace(&mut self, at: Nanos, age: Nanos, service: Option<Nanos>) {
        if let Some(hook) = &mut self.trace_hook {
            hook(i128::from(at) - i128::from(age), service);
        }
    }
}
