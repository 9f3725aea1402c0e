//! The workers' slots and the items that run in them. Whether an item may start is decided here
//! and nowhere else: every step that starts, wakes or makes room asks `free_slots`.

use slab::Slab;

use super::queue::Detail;
use crate::time::Nanos;

/// A worker's hold on the slot in which it serves. It must be finished.
#[derive(Debug)]
pub(crate) struct SlotId(usize);

impl SlotId {
    pub(super) const UNTIMED: Self = Self(usize::MAX);

    #[inline]
    pub(crate) fn is_timed(&self) -> bool {
        self.0 != Self::UNTIMED.0
    }
}

/// A timed item in service.
pub(super) struct Running {
    pub(super) detail: Detail,
    pub(super) started: Nanos,
    /// The busy slots when it started, its own included.
    pub(super) concurrency: usize,
}

pub(super) struct Dispatcher {
    /// How many slots there are, under both the settings and the policy.
    slots: usize,
    busy_slots: usize,
    /// Consumers that have a worker for every free slot.
    pools: usize,
    timed: Slab<Running>,
}

impl Dispatcher {
    pub(super) fn new(slots: usize) -> Self {
        Self { slots, busy_slots: 0, pools: 0, timed: Slab::new() }
    }

    #[inline]
    pub(super) fn slots(&self) -> usize {
        self.slots
    }

    pub(super) fn set_slots(&mut self, slots: usize) {
        self.slots = slots;
    }

    pub(super) fn pools(&self) -> usize {
        self.pools
    }

    pub(super) fn set_pools(&mut self, pools: usize) {
        self.pools = pools;
    }

    /// How many items are in service.
    #[inline]
    pub(super) fn running(&self) -> usize {
        self.busy_slots
    }

    /// The slots in which something may start now.
    #[inline]
    pub(super) fn free_slots(&self) -> usize {
        self.slots.saturating_sub(self.busy_slots)
    }

    /// Whether a slot that is about to be finished may be used again.
    #[inline]
    pub(super) fn may_reuse_slot(&self) -> bool {
        (1..=self.slots).contains(&self.busy_slots)
    }

    /// The free slots that a worker will fill: one of a pool, or one of the waiting `receivers`.
    #[inline]
    pub(super) fn staffed_slots(&self, receivers: usize) -> usize {
        match self.pools {
            0 => self.free_slots().min(receivers),
            _ => self.free_slots(),
        }
    }

    #[inline]
    pub(super) fn start_untimed(&mut self) -> SlotId {
        self.busy_slots += 1;
        SlotId::UNTIMED
    }

    pub(super) fn start(&mut self, now: Nanos, detail: Detail) -> SlotId {
        self.busy_slots += 1;
        SlotId(self.timed.insert(Running { detail, started: now, concurrency: self.busy_slots }))
    }

    /// Frees the slot, and returns what is known of its item, if that was timed.
    #[inline]
    pub(super) fn finish(&mut self, slot: SlotId) -> Option<Running> {
        self.busy_slots -= 1;
        self.timed.try_remove(slot.0)
    }

    /// Frees every slot. Returns how many items were running, and the timed ones among them.
    pub(super) fn abandon_all(&mut self) -> (usize, Slab<Running>) {
        (std::mem::take(&mut self.busy_slots), std::mem::take(&mut self.timed))
    }

    /// When each running item started. Those that are not timed are given `untimed_start`.
    pub(super) fn start_times(&self, untimed_start: Nanos) -> Vec<Nanos> {
        let mut times: Vec<Nanos> = self.timed.iter().map(|(_, item)| item.started).collect();
        times.resize(self.running(), untimed_start);
        times
    }

    pub(super) fn shrink(&mut self) {
        self.timed.shrink_to_fit();
    }
}
