//! Whether an item fits.
//!
//! Parked items have a budget of their own, so that one key or tenant in trouble leaves the others
//! all of the capacity. A sender that cannot wait has no need of it, as it holds nobody up.

use crate::engine::dispatcher::Dispatcher;
use crate::engine::store::Store;
use crate::engine::tags::Tags;

pub(in crate::engine) struct Room<'a> {
    pub(super) store: &'a Store,
    pub(super) dispatcher: &'a Dispatcher,
    /// Places promised to permits.
    pub(super) reserved: usize,
}

impl Room<'_> {
    /// The places that count against the capacity.
    #[inline]
    fn taken(&self) -> usize {
        let (queue, settings) = (&self.store.queue, &self.store.settings);
        let parked =
            if queue.parked() == 0 { 0 } else { queue.parked().min(settings.parked_capacity()) };
        queue.len() - parked + self.reserved
    }

    /// Places under the configured bound.
    #[inline]
    pub(super) fn hard(&self) -> usize {
        let places =
            self.store.settings.capacity.saturating_add(self.dispatcher.staffed(self.store));
        places.saturating_sub(self.taken())
    }

    /// Places under the policy's limit too.
    #[inline]
    pub(super) fn places(&self) -> usize {
        let limited = self.dispatcher.running() + self.store.queue.ready() + self.reserved;
        self.hard().min(self.store.controls.limit.saturating_sub(limited))
    }

    /// A claim holds no weight, so light items may not pass it: they could starve a heavy one.
    #[inline]
    pub(super) fn has_place_beside(&self, claims: usize) -> bool {
        self.places() > claims && (claims == 0 || self.store.settings.weight_capacity.is_none())
    }

    /// Whether an item could enter that must then wait.
    pub(super) fn has_place_to_wait(&self) -> bool {
        self.taken()
            < self.store.settings.capacity.saturating_add(self.dispatcher.assigned(self.store))
    }

    /// A free worker is no room for an item that may not start.
    pub(super) fn only_workers_are_free(&self) -> bool {
        !self.has_place_to_wait() && self.hard() > 0
    }

    #[inline]
    pub(super) fn weight_fits(&self, weight: u64) -> bool {
        weight <= self.store.settings.weight_budget().saturating_sub(self.store.queue.weight())
    }

    #[inline]
    pub(super) fn tags_fit(&self, tags: &Tags, can_wait: bool) -> bool {
        self.weight_fits(tags.weight) && self.blocker(tags, can_wait).is_none()
    }

    /// The item's key or tenant, if that is what keeps it out while others could enter.
    #[inline]
    pub(super) fn blocker(&self, tags: &Tags, can_wait: bool) -> Option<u64> {
        let Store { queue, settings, .. } = self.store;
        // No key can have more than all have together, which mostly saves looking it up.
        let may_be_full = || {
            let unready = queue.len() - queue.ready();
            queue.parked() > 0 || unready >= settings.key_capacity() || self.only_workers_are_free()
        };
        let is_tagged = tags.key.is_some() || settings.tagged.tenant;
        (is_tagged && may_be_full()).then(|| self.find_blocker(tags, can_wait))?
    }

    fn find_blocker(&self, tags: &Tags, can_wait: bool) -> Option<u64> {
        let Store { queue, settings, .. } = self.store;
        let key = tags.key.and_then(|key| queue.key(key));
        let lane = queue
            .lanes
            .find(tags.lane.id)
            .filter(|_| settings.tagged.tenant)
            .map(|at| &queue.lanes[at]);
        let is_over = |most| key.is_some_and(|key| key.behind() >= most);
        let is_full =
            if key.is_some_and(|key| key.is_stuck()) || lane.is_some_and(|lane| lane.is_held()) {
                let has_budget = match can_wait {
                    true => queue.parked() < settings.parked_capacity(),
                    false => queue.len() < settings.capacity && !is_over(settings.key_capacity()),
                };
                !has_budget || settings.key_capacity.is_some_and(is_over)
            } else {
                let must_wait = key.is_some() || lane.is_some_and(|lane| lane.is_shut());
                is_over(settings.key_capacity()) || (must_wait && self.only_workers_are_free())
            };
        is_full.then(|| tags.key.unwrap_or(tags.lane.as_key()))
    }
}
