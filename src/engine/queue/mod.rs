//! The waiting items.

mod detail;
mod indexed;
mod lanes;
mod plain;

pub(super) use detail::{Detail, Holdings, Queued};
use indexed::Indexed;
pub(crate) use indexed::QueuedId;
pub(super) use lanes::Victim;
pub(super) use plain::Plain;

use super::Settings;
use super::tags::{ItemId, Lane, Tags};
use crate::time::{NEVER, Nanos};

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

    /// Items that could start: those that wait neither for their key nor for their tenant.
    #[inline]
    pub(super) fn ready(&self) -> usize {
        match self {
            Self::Plain(queue) => queue.len(),
            Self::Indexed(queue) => queue.ready(),
        }
    }

    #[inline(always)]
    pub(super) fn push(&mut self, queued: Queued<T>) -> QueuedId {
        match self {
            Self::Plain(queue) => {
                queue.push(queued);
                QueuedId::default()
            }
            Self::Indexed(queue) => queue.push(queued),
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

    /// The item that `pop_next` would take, unless all items are alike to the gate.
    pub(super) fn peek_next(&mut self, newest_first: bool) -> Option<&Detail> {
        self.indexed_mut()?.peek_next(newest_first)
    }

    /// Takes an item that `fits` into the batch of `first`: the next of the key that the batch
    /// took last, or else the next to start.
    pub(super) fn pop_into_batch(
        &mut self,
        first: &Detail,
        last_key: Option<u64>,
        newest_first: bool,
        fits: impl Fn(&Detail) -> bool,
    ) -> Option<Queued<T>> {
        match self {
            Self::Plain(_) if fits(&Detail::untimed(0)) => self.pop_next(newest_first),
            Self::Plain(_) => None,
            Self::Indexed(queue) => queue.pop_into_batch(first.lane, last_key, newest_first, fits),
        }
    }

    /// Moves the oldest items into a batch, up to the first that is timed. Returns how many.
    pub(super) fn pop_untimed_run(&mut self, most: usize, batch: &mut Vec<T>) -> usize {
        match self {
            Self::Plain(queue) => queue.pop_untimed_run(most, batch),
            Self::Indexed(_) => 0,
        }
    }

    /// Queues a failed item that still holds its key. If it `follows` an earlier item of that key,
    /// it goes first among those that wait for the key.
    pub(super) fn put_back(&mut self, queued: Queued<T>, follows: bool) {
        match self {
            Self::Plain(_) => unreachable!("a buffer with retries has an indexed queue"),
            Self::Indexed(queue) => queue.put_back(queued, follows),
        }
    }

    pub(super) fn extract(&mut self, is_wanted: impl Fn(ItemId) -> bool) -> Vec<Queued<T>> {
        match self {
            // Its items have no names, and are only ever taken all together.
            Self::Plain(queue) => std::iter::from_fn(|| queue.pop_oldest()).collect(),
            Self::Indexed(queue) => queue.extract(is_wanted),
        }
    }

    /// The items that do not wait for their key.
    pub(super) fn in_lanes(&self) -> usize {
        self.indexed().map_or(self.len(), Indexed::in_lanes)
    }

    /// The items that wait for another batch to let go of their key.
    pub(super) fn blocked(&self) -> usize {
        self.indexed().map_or(0, Indexed::blocked)
    }

    pub(super) fn weight(&self) -> u64 {
        self.indexed().map_or(0, Indexed::weight)
    }

    pub(super) fn has_retries(&self) -> bool {
        self.indexed().is_some_and(Indexed::has_retries)
    }

    /// Passes over the tenant whose item is next, until then.
    pub(super) fn shut_next_lane(&mut self, until: Nanos) {
        self.indexed_mut().into_iter().for_each(|queue| queue.lanes_mut().shut_next(until));
    }

    /// Serves the tenants again that were shut until `now` or earlier.
    pub(super) fn reopen_lanes(&mut self, now: Nanos) {
        self.indexed_mut().into_iter().for_each(|queue| queue.lanes_mut().reopen_due(now));
    }

    pub(super) fn reopen_lane(&mut self, lane: Lane) {
        self.indexed_mut().into_iter().for_each(|queue| queue.lanes_mut().reopen(lane));
    }

    pub(super) fn next_reopening(&self) -> Nanos {
        self.indexed().map_or(NEVER, Indexed::next_reopening)
    }

    /// Leaves out the items that have failed.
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
    #[inline(always)]
    pub(super) fn remove_victim(&mut self, victim: Victim, tags: &Tags) -> Option<Queued<T>> {
        match self {
            Self::Plain(queue) if victim == Victim::Oldest => queue.pop_oldest(),
            Self::Plain(_) => None,
            Self::Indexed(queue) => queue.remove_victim(victim, tags.lane),
        }
    }

    pub(super) fn restamp_untimed(&mut self, stale: Nanos, now: Nanos) {
        match self {
            Self::Plain(queue) => queue.restamp_untimed(stale, now),
            Self::Indexed(queue) => queue.restamp_untimed(stale, now),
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
