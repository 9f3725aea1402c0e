//! Waiting items that give their places to an arrival.

use super::queue::{Queued, Victim};
use super::tags::Tags;
use super::{DiscardReason, Engine};

impl<T, W> Engine<T, W> {
    /// Evicts at least one item, and as many as the configured bounds need. False if the arrival
    /// still does not fit.
    pub(super) fn evict_for(&mut self, victim: Victim, tags: &Tags) -> bool {
        if !self.could_free_weight(victim, tags) {
            return false;
        }
        let reason = self.loss_for_room(tags, DiscardReason::Evicted);
        // After a cut in capacity the queue runs down by service, not by a mass eviction.
        let mut full_key = self.full_key(tags);
        let mut needs_place = self.behind_key(tags).is_some() && !self.has_free_place();
        loop {
            // An item that is promised to a free worker holds no place, but it does hold weight.
            if self.waiting() == 0 && self.weight_fits(tags.weight) {
                return self.newcomer_fits(tags) && victim == Victim::Oldest;
            }
            // Such an item leaves only a worker free, which is no use to one whose key is busy.
            let for_place = std::mem::take(&mut needs_place) || self.weight_fits(tags.weight);
            let Some(evicted) = self.remove_victim(victim, tags, full_key.take(), for_place) else {
                return false;
            };
            self.discard(evicted, reason);
            if self.weight_fits(tags.weight) {
                return true;
            }
        }
    }

    /// A loss is the policy's own choice unless the configured bounds force it.
    pub(super) fn loss_for_room(&self, tags: &Tags, if_forced: DiscardReason) -> DiscardReason {
        if self.hard_room() > 0 && self.tags_fit(tags) { DiscardReason::Shed } else { if_forced }
    }

    /// Running items and higher classes keep their weight.
    fn could_free_weight(&self, victim: Victim, tags: &Tags) -> bool {
        let Some(budget) = self.settings.weight_capacity else { return true };
        let needed = tags.weight.saturating_sub(budget - self.occupancy.weight());
        needed == 0
            || self.queue.indexed().is_some_and(|queue| queue.can_yield(victim, tags.lane, needed))
    }

    #[inline(always)]
    fn remove_victim(
        &mut self,
        victim: Victim,
        tags: &Tags,
        key: Option<u64>,
        for_place: bool,
    ) -> Option<Queued<T>> {
        let all_wait_for_keys = self.queue.in_lanes() <= self.assigned();
        match (victim, key) {
            // The weight is there, but some of it may be waiting behind keys.
            (_, None) if !for_place => (self.queue.remove_victim(victim, tags))
                .or_else(|| self.queue.indexed_mut()?.remove_oldest_not_above(tags.lane)),
            (_, None) if !all_wait_for_keys => self.queue.remove_victim(victim, tags),
            (Victim::Oldest, None) => self.queue.indexed_mut()?.remove_oldest_unready(),
            (Victim::Oldest, Some(key)) => self.queue.indexed_mut()?.remove_oldest_behind(key),
            (Victim::Outranked, _) => None,
        }
    }
}
