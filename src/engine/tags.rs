//! What an item carries, as the core needs it.

use crate::time::{NEVER, Nanos};

/// The place of an item in the core's slab, and so in its driver's table. It is used again once
/// the item's exit has been taken.
pub(crate) type Token = usize;

/// Names one item for good, so that it is safe to use after the item has left.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Ticket {
    /// Rises in order of admission.
    pub(crate) serial: u64,
    pub(crate) token: Token,
}

/// Read from an item by the driver, outside the lock. Times are relative to the offer.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Tags {
    /// The source's own name for the item, which comes back with its fate.
    pub(crate) id: u64,
    /// How long ago the item's origin was.
    pub(crate) age: Nanos,
    /// How long until its deadline.
    pub(crate) time_left: Nanos,
    pub(crate) weight: u64,
    /// What it takes of a rate limit; finite and not negative.
    pub(crate) cost: f64,
    pub(crate) key: Option<u64>,
    pub(crate) lane: LaneTag,
    /// Which attempt its first call is. It is above 1 only for an item that is retried by its source.
    pub(crate) attempt: u32,
    /// The driver keeps something beside it, and so must hear of its exit even after a success.
    pub(crate) wants_exit: bool,
    /// It can go back to its source and come again, with no order broken.
    pub(crate) may_return: bool,
    pub(crate) caution: Option<Caution>,
}

/// Why an item must not simply run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Caution {
    /// It is to be given up unseen, as soon as the brake allows.
    Doomed,
    /// It may crash the process, so it runs apart from others like it.
    Risky,
}

/// What to do with one item. One that is running finishes its call, and leaves if that fails.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Recall {
    Withdraw,
    /// With the later items of its key, which must not overtake it.
    WithdrawInOrder,
    /// Only if it waits for a worker or for the spacing, and nothing else.
    WithdrawIfReady,
    WithdrawIfWaiting,
    GiveUp,
    GiveUpIfFailed,
}

/// A priority class or a tenant.
#[derive(Clone, Copy, Debug)]
pub(crate) struct LaneTag {
    pub(crate) id: u64,
    /// A tenant's share of the workers' time; at least 1.
    pub(crate) share: u32,
}

impl LaneTag {
    /// Under which the senders of a full tenant wait. It differs from a key of the same value.
    pub(super) fn as_key(self) -> u64 {
        !self.id
    }
}

impl Tags {
    pub(crate) const NONE: Self = Self {
        id: 0,
        age: 0,
        time_left: NEVER,
        weight: 0,
        cost: 1.0,
        key: None,
        lane: LaneTag { id: 0, share: 1 },
        attempt: 1,
        wants_exit: false,
        may_return: false,
        caution: None,
    };
}
