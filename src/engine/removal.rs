//! Items leave the buffer unserved: withdrawn, handed back or discarded.

use super::queue::{Detail, Holdings, Queued};
use super::{DiscardReason, Ending, Engine, ItemId, Outcome, Progress, SlotId};
use crate::time::Nanos;

impl<T, W> Engine<T, W> {
    /// Takes out the wanted items that are not running, in the order of their first admission.
    pub(super) fn extract(&mut self, is_wanted: impl Fn(ItemId) -> bool) -> Vec<Queued<T>> {
        let mut taken = self.queue.extract(&is_wanted);
        let mut holders = self.halving.extract(None, |detail| is_wanted(detail.id));
        holders.extend(self.extract_retries(&is_wanted));
        holders.iter().for_each(|queued| self.release_key(queued.detail.key));
        taken.extend(holders);
        if self.queue.indexed().is_some() {
            taken.sort_by_key(|queued| queued.detail.id);
        }
        taken
    }

    pub(crate) fn withdraw_all(&mut self, is_wanted: impl Fn(ItemId) -> bool) -> Vec<T> {
        let items = self.extract(is_wanted).into_iter().map(|it| self.hand_back(it)).collect();
        self.end_step();
        items
    }

    /// Takes back one item, if it is still waiting.
    pub(crate) fn withdraw(&mut self, place: super::QueuedId) -> Option<T> {
        let queued = self.queue.indexed_mut().and_then(|queue| queue.withdraw(place));
        let item = queued.map(|queued| self.hand_back(queued));
        self.end_step();
        item
    }

    /// The worker that took these items is gone before its handler saw them.
    pub(crate) fn discard_unstarted(&mut self, items: Vec<T>, slot: SlotId) {
        self.finish(slot, Ending::Plain(Outcome::Abandoned));
        for item in items {
            self.counts.undo_abandonment();
            self.send_to_discard_hook(item, DiscardReason::Closed);
        }
        self.end_step();
    }

    pub(super) fn hand_back(&mut self, queued: Queued<T>) -> T {
        self.counts.on_hand_back();
        self.forget(&queued.detail, Progress::Unhandled);
        queued.item
    }

    #[inline(always)]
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
    #[inline(always)]
    fn forget(&mut self, detail: &Detail, progress: Progress) {
        self.occupancy.remove_weight(detail.weight);
        self.release_span(detail.id);
        self.note(detail.id, progress);
        self.trace(detail.admitted, detail.upstream_wait, None);
        if let Some(key) = detail.key {
            self.senders.recall(key);
        }
    }

    /// An item that held its key has left for good.
    #[inline]
    pub(super) fn release(&mut self, detail: &Detail) {
        self.release_holdings(detail.holdings());
    }

    #[inline]
    pub(super) fn release_holdings(&mut self, Holdings { id, weight, key }: Holdings) {
        self.occupancy.remove_weight(weight);
        self.release_span(id);
        self.release_key(key);
    }

    #[inline]
    pub(super) fn release_key(&mut self, key: Option<u64>) {
        if let (Some(key), Some(queue)) = (key, self.queue.indexed_mut()) {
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
