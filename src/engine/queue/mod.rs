//! The waiting items.

mod indexed;
mod lanes;
mod plain;

use indexed::Indexed;
pub(crate) use indexed::QueuedId;
pub(super) use lanes::Victim;
pub(super) use plain::Plain;

use super::Settings;
use super::tags::{Arrival, ItemId, Tags};
use crate::forecast::Prediction;
use crate::time::{NEVER, Nanos};

/// What is kept about an admitted item.
#[derive(Clone, Copy, Debug)]
pub(super) struct Detail {
    pub(super) id: ItemId,
    /// For an item that is not timed, the last clock reading before its admission.
    pub(super) admitted: Nanos,
    pub(super) upstream_wait: Nanos,
    /// How many items this one stands for: zero if it is not timed.
    pub(super) sample: u32,
    pub(super) weight: u64,
    pub(super) key: Option<u64>,
    pub(super) prediction: Option<Prediction>,
}

pub(super) struct Queued<T> {
    pub(super) item: T,
    pub(super) detail: Detail,
}

pub(super) enum Queue<T> {
    Plain(Plain<T>),
    Indexed(Box<Indexed<T>>),
}

impl<T> Queue<T> {
    pub(super) fn new(settings: &Settings) -> Self {
        if settings.is_plain() {
            Self::Plain(Plain::new())
        } else {
            Self::Indexed(Box::new(Indexed::new(settings)))
        }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        match self {
            Self::Plain(queue) => queue.len(),
            Self::Indexed(queue) => queue.len(),
        }
    }

    /// Items that could start: those that do not wait for their key.
    #[inline]
    pub(super) fn ready(&self) -> usize {
        match self {
            Self::Plain(queue) => queue.len(),
            Self::Indexed(queue) => queue.ready(),
        }
    }

    pub(super) fn push(&mut self, queued: Queued<T>, arrival: &Arrival) -> QueuedId {
        match self {
            Self::Plain(queue) => {
                queue.push(queued);
                QueuedId::default()
            }
            Self::Indexed(queue) => queue.push(queued, arrival),
        }
    }

    /// Takes the item to start next. Its key stays busy until `release_key`.
    pub(super) fn pop_next(&mut self, newest_first: bool) -> Option<Queued<T>> {
        match self {
            Self::Plain(queue) if newest_first => queue.pop_newest(),
            Self::Plain(queue) => queue.pop_oldest(),
            Self::Indexed(queue) => queue.pop_next(newest_first),
        }
    }

    pub(super) fn oldest_admitted(&self) -> Option<Nanos> {
        match self {
            Self::Plain(queue) => queue.oldest_admitted(),
            Self::Indexed(queue) => queue.oldest_admitted(),
        }
    }

    pub(super) fn remove_oldest(&mut self) -> Option<Queued<T>> {
        match self {
            Self::Plain(queue) => queue.pop_oldest(),
            Self::Indexed(queue) => queue.remove_oldest(),
        }
    }

    /// Takes the item that should give its place to an arrival with these tags, if any should.
    pub(super) fn remove_victim(&mut self, victim: Victim, tags: &Tags) -> Option<Queued<T>> {
        match self {
            Self::Plain(queue) if victim == Victim::Oldest => queue.pop_oldest(),
            Self::Plain(_) => None,
            Self::Indexed(queue) => queue.remove_victim(victim, tags.lane),
        }
    }

    pub(super) fn restamp_untimed(&mut self, stale: Nanos, now: Nanos) {
        if let Self::Plain(queue) = self {
            queue.restamp_untimed(stale, now);
        }
    }

    pub(super) fn next_deadline(&self) -> Nanos {
        self.indexed().map_or(NEVER, Indexed::next_deadline)
    }

    /// Gives memory back, keeping room for twice what is waiting.
    pub(super) fn shrink(&mut self) {
        match self {
            Self::Plain(queue) => queue.shrink(),
            Self::Indexed(queue) => queue.shrink(),
        }
    }

    pub(super) fn allocated(&self) -> usize {
        match self {
            Self::Plain(queue) => queue.allocated(),
            Self::Indexed(queue) => queue.allocated(),
        }
    }

    /// Keys, deadlines and withdrawals exist only in an indexed queue.
    pub(super) fn indexed(&self) -> Option<&Indexed<T>> {
        match self {
            Self::Plain(_) => None,
            Self::Indexed(queue) => Some(queue),
        }
    }

    pub(super) fn indexed_mut(&mut self) -> Option<&mut Indexed<T>> {
        match self {
            Self::Plain(_) => None,
            Self::Indexed(queue) => Some(queue),
        }
    }
}
