//! One of a pool's workers: the slot that it holds, and how it gets its next item.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::{Context, Poll};

use tokio::task::coop::{self, RestoreOnPending};

use super::shared::Shared;
use crate::Outcome;
use crate::engine::{Slot, Take, Ticket, Waiter};

/// Taken from an item as its handler starts. It hears the outcome only once the slot is free, so
/// that whatever it sets off finds room.
pub(super) trait Witness<T>: Send + 'static {
    fn begin(item: &mut T) -> Self;
    fn conclude(self, outcome: Outcome);
}

impl<T> Witness<T> for () {
    #[inline]
    fn begin(_: &mut T) {}

    #[inline]
    fn conclude(self, _: Outcome) {}
}

/// Gives up whatever it holds, however its task ends.
pub(super) struct Worker<'a, T, V: Witness<T>> {
    shared: &'a Shared<T>,
    idle: &'a AtomicUsize,
    pub(super) is_idle: bool,
    /// Whether taking the last item woke another task.
    pub(super) has_woken: bool,
    ticket: Option<Ticket>,
    slot: Option<Slot>,
    /// Of the item in `slot`.
    pub(super) outcome: Outcome,
    /// That item, while the worker steps aside.
    pub(super) taken: Option<T>,
    pub(super) witness: Option<V>,
}

impl<'a, T, V: Witness<T>> Worker<'a, T, V> {
    /// It is already counted among the `idle`.
    pub(super) fn new(shared: &'a Shared<T>, idle: &'a AtomicUsize) -> Self {
        Self {
            shared,
            idle,
            is_idle: true,
            has_woken: false,
            ticket: None,
            slot: None,
            outcome: Outcome::Abandoned,
            taken: None,
            witness: None,
        }
    }

    #[inline]
    pub(super) fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<T>> {
        let Poll::Ready(budget) = coop::poll_proceed(cx) else {
            self.finish();
            return Poll::Pending;
        };
        if self.slot.as_ref().is_some_and(|slot| !slot.is_timed())
            && self.shared.may_be_express()
            && let Some(item) = self.shared.with(|engine| engine.exchange_express(self.outcome))
        {
            self.tell_witness();
            budget.made_progress();
            self.outcome = Outcome::Abandoned;
            return Poll::Ready(Some(item));
        }
        self.poll_next_general(budget, cx)
    }

    #[inline(never)]
    fn poll_next_general(&mut self, budget: RestoreOnPending, cx: &Context<'_>) -> Poll<Option<T>> {
        let done = self.slot.take().map(|slot| (slot, self.outcome));
        let (take, woke) = self.shared.take(done, &mut self.ticket);
        self.tell_witness();
        match take {
            Take::Item(item, slot) => {
                self.has_woken = woke;
                budget.made_progress();
                (self.slot, self.outcome) = (Some(slot), Outcome::Abandoned);
                Poll::Ready(Some(item))
            }
            Take::Wait => self.rest(cx),
            Take::Ended => Poll::Ready(None),
        }
    }

    fn rest(&mut self, cx: &Context<'_>) -> Poll<Option<T>> {
        if !std::mem::replace(&mut self.is_idle, true) {
            self.idle.fetch_add(1, Ordering::AcqRel);
        } else if self.ticket.is_some() && self.may_retire() {
            return Poll::Ready(None);
        }
        (self.shared).park_receiver(&mut self.ticket, Waiter::Attentive, cx.waker());
        Poll::Pending
    }

    fn may_retire(&self) -> bool {
        let one_fewer = |idle: usize| (idle > 1).then(|| idle - 1);
        !self.shared.may_be_express()
            && self.shared.with(|engine| engine.is_at_rest())
            && (self.idle.fetch_update(Ordering::AcqRel, Ordering::Acquire, one_fewer)).is_ok()
    }

    fn finish(&mut self) {
        if let Some(slot) = self.slot.take() {
            self.shared.finish(slot, self.outcome);
        }
        self.tell_witness();
    }

    #[inline]
    fn tell_witness(&mut self) {
        if let Some(witness) = self.witness.take() {
            witness.conclude(self.outcome);
        }
    }
}

impl<T, V: Witness<T>> Drop for Worker<'_, T, V> {
    fn drop(&mut self) {
        if let Some(item) = self.taken.take()
            && let Some(slot) = self.slot.take()
        {
            self.shared.timed(|engine| engine.discard_unstarted(item, slot));
        }
        self.finish();
        self.shared.stop_waiting(&mut self.ticket);
    }
}
