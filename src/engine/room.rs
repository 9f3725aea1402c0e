//! Whether an item fits.

use super::Engine;
use super::queue::Queue;
use super::tags::Tags;
use crate::time::{Nanos, SECOND};

/// A queue that stays under a quarter of its allocation for this long gives memory back. It is a
/// guess, meant to outlast the gaps between the bursts of one load.
const SHRINK_AFTER: Nanos = 5 * SECOND;
/// Room for this many items is not worth giving back.
const SMALL_ALLOCATION: usize = 64;

/// Each step looks at the senders of every full tenant, so only this many can be.
const MOST_FULL_TENANTS: usize = 16;

/// Probes need several items, since any one may be poison. It is a guess.
pub(crate) const ITEMS_TO_PROBE_WITH: usize = 4;

/// What takes up room, besides the number of items.
#[derive(Default)]
pub(super) struct Occupancy {
    /// Places promised to permits.
    reserved: usize,
    /// Of the items waiting and running.
    weight: u64,
    /// When the queue last had a use for most of its memory.
    last_needed: Nanos,
}

impl Occupancy {
    pub(super) fn reserve_place(&mut self) {
        self.reserved += 1;
    }

    pub(super) fn release_place(&mut self) {
        self.reserved -= 1;
    }

    pub(super) fn weight(&self) -> u64 {
        self.weight
    }

    pub(super) fn add_weight(&mut self, weight: u64) {
        self.weight += weight;
    }

    pub(super) fn remove_weight(&mut self, weight: u64) {
        self.weight -= weight;
    }

    pub(super) fn is_time_to_shrink<T>(
        &mut self,
        now: Nanos,
        queue: &Queue<T>,
        at_rest: bool,
    ) -> bool {
        let is_needed =
            queue.allocated() <= SMALL_ALLOCATION || queue.len() > queue.allocated() / 4;
        let is_due = at_rest || (!is_needed && now - self.last_needed >= SHRINK_AFTER);
        if is_needed || is_due {
            self.last_needed = now;
        }
        is_due
    }
}

impl<T, W> Engine<T, W> {
    /// Queued items that are on their way to a free worker. They count as running.
    #[inline]
    pub(super) fn assigned(&self) -> usize {
        self.dispatcher.staffed(self.receivers.len()).min(self.ready())
    }

    #[inline]
    pub(crate) fn waiting(&self) -> usize {
        self.not_running() - self.assigned()
    }

    /// Admitted items that no worker has taken: those in the queue, and those that have failed.
    #[inline]
    pub(crate) fn not_running(&self) -> usize {
        self.queue.len() + self.retries.len() + self.halving.len()
    }

    /// Places under the configured bound.
    #[inline]
    pub(super) fn hard_room(&self) -> usize {
        let staffed = self.dispatcher.staffed(self.receivers.len());
        let taken = self.not_running() + self.occupancy.reserved;
        self.settings.capacity.saturating_add(staffed).saturating_sub(taken)
    }

    /// Places under the policy's limit too.
    #[inline]
    pub(super) fn room(&self) -> usize {
        let limited = self.dispatcher.running() + self.queue.ready() + self.occupancy.reserved;
        self.hard_room().min(self.policy.controls().limit.saturating_sub(limited))
    }

    /// Whether the item may enter now, and still leave a place for each of `claims`.
    pub(super) fn fits(&self, tags: &Tags, claims: usize) -> bool {
        self.has_room_beside(claims) && self.is_pacer_open() && self.tags_fit(tags)
    }

    /// Whether an offer would be admitted, or else refused for good, whatever the pacing.
    pub(crate) fn would_take(&self, tags: &Tags) -> bool {
        tags.weight > self.settings.weight_budget() || (self.room() > 0 && self.tags_fit(tags))
    }

    /// Whether the item is of a tenant that is down, and would take room that the others need.
    pub(crate) fn is_crowding_out(&self, tags: &Tags) -> bool {
        let (gate, Some(queue)) = (self.dispatcher.gate(), self.queue.indexed()) else {
            return false;
        };
        gate.holds_back_any()
            && (self.not_running() >= self.settings.capacity / 2
                || self.occupancy.weight >= self.settings.weight_budget() / 2)
            && queue.lanes().len_of(tags.lane) >= ITEMS_TO_PROBE_WITH
            && gate.is_down_alone(tags.lane.id)
    }

    /// A claim holds no weight, so light items may not pass it: they could starve a heavy one.
    pub(super) fn has_room_beside(&self, claims: usize) -> bool {
        self.room() > claims && (claims == 0 || self.settings.weight_capacity.is_none())
    }

    #[inline]
    pub(super) fn tags_fit(&self, tags: &Tags) -> bool {
        self.weight_fits(tags.weight)
            && self.full_key(tags).is_none()
            && self.full_tenant(tags).is_none()
    }

    /// The item's tenant, if its items would leave the others no room while the gate slows it. Its
    /// senders then wait aside as those of a full key do, under the key that this returns.
    pub(super) fn full_tenant(&self, tags: &Tags) -> Option<u64> {
        let (gate, capacity) = (self.dispatcher.gate(), self.settings.capacity);
        let has_retries = self.settings.retry.is_some();
        if !self.settings.tagged.tenant || self.settings.pulled || (gate.is_idle() && !has_retries)
        {
            return None;
        }
        let own = self.queue.indexed()?.lanes().len_of(tags.lane);
        let stuck = own.max(self.not_running() - self.ready());
        // Calls that are running may fail and come back, and as many places again keep workers fed.
        let left_to_others = self.dispatcher.servers().saturating_mul(2).min(capacity / 2);
        // With retries that holds for every tenant: once it is known to be down, it is too late.
        if has_retries && left_to_others > 0 && own >= capacity - left_to_others {
            return Some(tags.tenant_as_key());
        }
        // Of those last places, a second tenant in trouble gets half, a third a quarter, and so on.
        let takes_the_rest = self.not_running()
            >= capacity - left_to_others.min(own.saturating_sub(1))
            && own > 0
            && gate.holds_back_tenant(self.now, tags.lane.id);
        let has_its_fill = takes_the_rest
            || (stuck >= capacity - left_to_others && own > capacity / MOST_FULL_TENANTS);
        // A free worker is no room for an item that may not start.
        let only_workers_are_free = !self.has_free_place() && self.hard_room() > 0;
        let is_full = capacity > 0 && (has_its_fill || only_workers_are_free);
        (is_full && gate.slows_tenant(self.now, tags.lane.id)).then_some(tags.tenant_as_key())
    }

    pub(super) fn weight_fits(&self, weight: u64) -> bool {
        weight <= self.settings.weight_budget() - self.occupancy.weight
    }

    /// The item's key, if that is what keeps it out while other keys could enter.
    pub(super) fn full_key(&self, tags: &Tags) -> Option<u64> {
        let (key, most) = (tags.key?, self.settings.key_capacity());
        let only_workers_are_free = !self.has_free_place() && self.hard_room() > 0;
        // No key can have more than the whole queue has, which mostly saves looking it up.
        let may_be_full = only_workers_are_free || self.queue.len() - self.queue.in_lanes() >= most;
        let behind = may_be_full.then(|| self.behind_key(tags))??;
        (behind >= most || only_workers_are_free).then_some(key)
    }

    /// How many wait behind the first item of this one's key, if that key is busy.
    pub(super) fn behind_key(&self, tags: &Tags) -> Option<usize> {
        let key = tags.key?;
        self.queue.indexed()?.behind_key(key)
    }

    /// Whether an item could enter that must then wait.
    pub(super) fn has_free_place(&self) -> bool {
        self.waiting() + self.occupancy.reserved < self.settings.capacity
    }

    pub(super) fn is_pacer_open(&self) -> bool {
        self.pacer.opens_at(self.policy.controls().spacing) <= self.now
    }
}
