//! What a sender asks for, and what it is told.

use std::time::Duration;

use crate::engine::tags::{Tags, Ticket};
use crate::engine::waiters::WaiterId;
use crate::engine::{DiscardReason, Refusal};
use crate::time::Nanos;

pub(crate) enum Request<'a> {
    Item(&'a Tags),
    /// A place for an item that does not exist yet.
    Place,
    /// The item for such a place. Its key or its weight may still have no room.
    Redeem(Reservation, &'a Tags),
    /// A sender that was told to wait tries again.
    Again(WaiterId),
}

/// It must be redeemed or released.
#[derive(Debug)]
pub(crate) enum Reservation {
    Held,
    /// The policy discards rather than delays, so it will judge the item when that comes.
    Unreserved,
}

/// Unless it is admitted, the item stays with the sender.
#[derive(Debug)]
pub(crate) enum Entry {
    Admitted {
        ticket: Ticket,
        pushback: Nanos,
    },
    Granted(Reservation),
    /// It has been counted, and is for the discard hook.
    Discarded(DiscardReason),
    Refused(Refused),
    /// The sender parks, and tries again when it is woken.
    Wait(WaiterId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Refused {
    pub(crate) refusal: Refusal,
    pub(crate) retry_after: Option<Duration>,
}

/// An offer, from its arrival until it is decided.
#[derive(Clone, Copy, Debug)]
pub(in crate::engine) struct Arrival {
    pub(super) tags: Tags,
    pub(super) offered: Nanos,
}
