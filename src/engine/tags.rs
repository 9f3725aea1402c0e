//! What an item carries, as the engine needs it.

use crate::time::{NEVER, Nanos};

/// Names an item in the journal. A pull consumer numbers its messages in order of delivery.
pub(crate) type ItemId = u64;

/// Read from an item by the driver, outside the lock. Times are relative to the offer.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Tags {
    pub(crate) id: ItemId,
    /// How long ago the item's origin was.
    pub(crate) age: Nanos,
    /// How long until its deadline.
    pub(crate) time_left: Nanos,
    pub(crate) weight: u64,
    /// What it takes of a rate limit; finite and not negative.
    pub(crate) cost: f64,
    /// Which attempt its first call is, by its broker's count.
    pub(crate) attempt: u32,
    pub(crate) key: Option<u64>,
    pub(crate) lane: Lane,
}

/// A priority class or a tenant.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Lane {
    pub(crate) id: u64,
    /// Items that a tenant may start in one turn; at least 1.
    pub(crate) share: u32,
}

impl Tags {
    /// Under which the senders of a full tenant wait. It differs from a key of the same value.
    pub(super) fn tenant_as_key(&self) -> u64 {
        !self.lane.id
    }

    pub(crate) const NONE: Self = Self {
        id: 0,
        age: 0,
        time_left: NEVER,
        weight: 0,
        cost: 1.0,
        attempt: 1,
        key: None,
        lane: Lane { id: 0, share: 1 },
    };
}

impl Default for Tags {
    fn default() -> Self {
        Self::NONE
    }
}

/// An offer, from its arrival until it is decided.
#[derive(Clone, Copy, Debug)]
pub(super) struct Arrival {
    pub(super) tags: Tags,
    pub(super) offered: Nanos,
    /// How many items this one stands for: zero if it is not timed.
    pub(super) sample: u32,
}

impl Arrival {
    pub(super) fn deadline(&self) -> Nanos {
        self.offered.saturating_add(self.tags.time_left)
    }

    pub(super) fn upstream_wait(&self, now: Nanos) -> Nanos {
        (now - self.offered).saturating_add(self.tags.age)
    }
}
