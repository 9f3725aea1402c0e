//! What a driver can tell the core, apart from the offers, starts and ends of items.

use std::task::Waker;

use super::admission::Reservation;
use super::lifecycle::Leave;
use super::tags::{Recall, Ticket};
use super::waiters::{Waiter, WaiterId};
use crate::RateLimit;
use crate::time::Nanos;

pub(crate) enum Command<'a> {
    /// Nothing but to end a step, for a caller that has only told the time.
    Look,
    /// A number of the buffer's own, so that replicas on one paused clock do not act in step.
    Seed(u64),

    /// Stores the waker of a sender that was told to wait.
    ParkSender(&'a WaiterId, Waker),
    /// A sender is gone, with its item or without one.
    Cancel {
        waiter_id: Option<WaiterId>,
        has_item: bool,
    },
    /// A sender's time is up, and it keeps its item.
    TimeOut(WaiterId),
    Release(Reservation),
    ParkReceiver(&'a mut Option<WaiterId>, Waiter, Waker),
    /// The receiver no longer waits. Whatever wake it had passes on.
    StopReceiving(WaiterId),
    /// A consumer that has a worker for every free slot begins, or ends.
    Pool {
        begins: bool,
    },
    /// Whether something will call `on_timer`.
    HasTimer(bool),

    /// The source has more than it was asked for, which takes this long to come.
    Backlog(Nanos),
    /// The source has just delivered, and has more of a backlog to come.
    Pouring,
    Crowded(Crowding),
    /// Lets the next risky item run.
    ReleaseRisky {
        newest_first: bool,
    },
    Recall(Ticket, Recall),
    /// The same for every item of its key that is inside.
    RecallKey(Ticket, Recall),
    /// Ends the rest of one item that has failed, or of all.
    RetryNow(Option<Ticket>),

    /// So many items that count as abandoned never reached their handler, and are discarded instead.
    Unstarted(usize),

    Pause(bool),
    /// Ends every pause, the tenants' too.
    ResumeAll,
    PauseTenant(u64, bool),
    LimitTenant(u64, &'a RateLimit),

    /// Takes no more items.
    Close(Leave),
    /// Closes, and discards what is waiting. Running items go on.
    Stop,
    /// Ends now: withdraws the waiting items, oldest first, and counts the running as abandoned.
    Abort,
}

/// Whether the source can bring more before some items have left.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Crowding {
    #[default]
    None,
    /// It cannot, since it has brought all that the workers have use for.
    Full,
    /// It cannot, since it holds all that it may, parked items included.
    AtLimit,
    /// More can come, but the parked items will soon have brought it to that limit.
    NearLimit,
}

/// A request for one signal, when the number waiting leaves a range or the window changes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Watch {
    pub(crate) least_waiting: usize,
    pub(crate) most_waiting: usize,
    pub(crate) window: Option<usize>,
}

impl Watch {
    pub(super) fn and(self, other: Self) -> Self {
        Self {
            least_waiting: self.least_waiting.max(other.least_waiting),
            most_waiting: self.most_waiting.min(other.most_waiting),
            window: self.window.or(other.window),
        }
    }
}
