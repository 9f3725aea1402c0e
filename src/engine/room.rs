//! Whether an item fits.

use super::Engine;
use super::tags::Tags;
use crate::measure::Level;

impl<T, W> Engine<T, W> {
    #[inline]
    pub(super) fn free_slots(&self) -> usize {
        self.workers.saturating_sub(self.running)
    }

    /// Free slots with a worker that will fill them.
    #[inline]
    fn ready_workers(&self) -> usize {
        match self.pools {
            0 => self.free_slots().min(self.receivers.len()),
            _ => self.free_slots(),
        }
    }

    /// Queued items that are on their way to a free worker. They count as running.
    #[inline]
    pub(super) fn assigned(&self) -> usize {
        self.ready_workers().min(self.queue.ready())
    }

    #[inline]
    pub(super) fn waiting(&self) -> usize {
        self.queue.len() - self.assigned()
    }

    #[inline]
    pub(super) fn level(&self) -> Level {
        let assigned = self.assigned();
        Level {
            running: self.running + assigned,
            waiting: self.queue.len() - assigned,
            upstream: self.senders.len(),
            workers: self.workers,
        }
    }

    /// Places under the configured bound.
    #[inline]
    pub(super) fn hard_room(&self) -> usize {
        let idle_workers = self.ready_workers() - self.assigned();
        let places = self.settings.capacity.saturating_sub(self.waiting());
        places.saturating_add(idle_workers).saturating_sub(self.reserved)
    }

    /// Places under the policy's limit too.
    #[inline]
    pub(super) fn room(&self) -> usize {
        let limited = self.running + self.queue.ready() + self.reserved;
        self.hard_room().min(self.governor.controls.limit.saturating_sub(limited))
    }

    /// Whether the item may enter now, and still leave a place for each of `claims`.
    pub(super) fn fits(&self, tags: &Tags, claims: usize) -> bool {
        self.has_room_beside(claims) && self.is_pacer_open() && self.tags_fit(tags)
    }

    /// A claim holds no weight, so light items may not pass it: they could starve a heavy one.
    pub(super) fn has_room_beside(&self, claims: usize) -> bool {
        self.room() > claims && (claims == 0 || self.settings.weight_capacity.is_none())
    }

    pub(super) fn tags_fit(&self, tags: &Tags) -> bool {
        self.weight_fits(tags.weight) && self.full_key(tags).is_none()
    }

    pub(super) fn weight_fits(&self, weight: u64) -> bool {
        (self.settings.weight_capacity).is_none_or(|budget| weight <= budget - self.weight)
    }

    /// The item's key, if that is what keeps it out while other keys could enter.
    pub(super) fn full_key(&self, tags: &Tags) -> Option<u64> {
        let behind = self.behind_key(tags)?;
        let only_workers_are_free = !self.has_free_place() && self.hard_room() > 0;
        tags.key.filter(|_| behind >= self.settings.key_capacity() || only_workers_are_free)
    }

    /// How many wait behind the first item of this one's key, if that key is busy.
    pub(super) fn behind_key(&self, tags: &Tags) -> Option<usize> {
        let key = tags.key?;
        self.queue.indexed()?.behind_key(key)
    }

    /// Whether an item could enter that must then wait.
    pub(super) fn has_free_place(&self) -> bool {
        self.waiting() + self.reserved < self.settings.capacity
    }

    pub(super) fn is_pacer_open(&self) -> bool {
        self.pacer.opens_at(self.governor.controls.spacing) <= self.now
    }
}
