//! The receiving end.

use std::fmt::{self, Debug};
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::{Context, Poll, Waker, ready};

use futures_core::Stream;
use tokio::task::coop;

use super::blocking::block_on;
use super::shared::Shared;
use super::{Controller, Error, Guard, Monitor, Report};
use crate::Outcome;
use crate::engine::{Phase, Slot, Take, Ticket, Waiter};

/// Takes items out of a buffer: through [`run`](Self::run), or one [`Guard`] at a time.
///
/// Clones share the workers' slots. When the last is dropped the buffer stops: waiting items go to
/// the discard hook, and waiting senders get theirs back.
pub struct Receiver<T> {
    pub(super) shared: Arc<Shared<T>>,
    /// For the `Stream`.
    ticket: Option<Ticket>,
}

/// Passes its turn on if it is dropped while waiting.
struct Receiving<'a, T> {
    shared: &'a Arc<Shared<T>>,
    ticket: Option<Ticket>,
}

impl<T> Receiver<T> {
    pub(super) fn new(shared: &Arc<Shared<T>>) -> Self {
        shared.receivers.fetch_add(1, Ordering::Relaxed);
        Self { shared: Arc::clone(shared), ticket: None }
    }

    /// Waits for an item and a free slot. `None` once the buffer is closed and empty.
    ///
    /// With as many guards alive as there are workers, it waits for one to be dropped.
    ///
    /// # Cancel safety
    ///
    /// An item leaves the queue only as this returns it, so dropping the future loses nothing.
    pub fn recv(&self) -> impl Future<Output = Option<Guard<T>>> + Unpin {
        let mut receiving = self.receiving();
        poll_fn(move |cx| {
            let receiving = &mut receiving;
            receiving.shared.poll_guard(&mut receiving.ticket, cx)
        })
    }

    /// An item, if one can start now.
    #[must_use = "dropping the guard counts its item as handled"]
    pub fn try_recv(&self) -> Option<Guard<T>> {
        match self.shared.take(None, &mut None).0 {
            Take::Item(item, slot) => Some(Guard::new(&self.shared, item, slot)),
            Take::Wait | Take::Ended => None,
        }
    }

    /// [`recv`](Self::recv) for a plain thread, which it blocks. It needs no runtime, and must not
    /// be called from a task.
    #[must_use = "dropping the guard counts its item as handled"]
    pub fn blocking_recv(&self) -> Option<Guard<T>> {
        let mut receiving = self.receiving();
        block_on(&self.shared, |waker| {
            (self.shared).poll_recv(&mut receiving.ticket, Waiter::Attentive, waker)
        })
    }

    /// Waits until the buffer is closed, empty and idle, for a loop of guards to learn how it
    /// ended. Some receiver must go on taking items meanwhile.
    ///
    /// # Errors
    ///
    /// As for [`run`](Self::run).
    ///
    /// # Cancel safety
    ///
    /// It holds nothing, and may be dropped and called again.
    pub async fn finished(&self) -> Result<Report, Error> {
        self.shared.reached(Phase::Ended).await;
        self.shared.conclude()
    }

    /// A view of the buffer.
    pub fn monitor(&self) -> Monitor {
        self.shared.monitor()
    }

    /// A handle that retunes, closes or shuts down the buffer.
    pub fn controller(&self) -> Controller<T> {
        Controller::new(&self.shared)
    }

    fn receiving(&self) -> Receiving<'_, T> {
        Receiving { shared: &self.shared, ticket: None }
    }
}

impl<T> Shared<T> {
    /// Finishes one item and takes the next, under one lock and at most one clock reading. Also
    /// tells whether that woke anything on the timed path.
    #[inline]
    pub(super) fn take(
        &self,
        mut done: Option<(Slot, Outcome)>,
        ticket: &mut Option<Ticket>,
    ) -> (Take<T>, bool) {
        if self.may_be_express() {
            let taken = self.with(|engine| {
                if let Some((slot, outcome)) = done.take() {
                    done = engine.finish_express(slot, outcome).err().map(|slot| (slot, outcome));
                }
                match done {
                    Some(_) => None,
                    None if !engine.can_start() => Some(engine.take(ticket)),
                    None => {
                        (engine.take_express(ticket)).map(|(item, slot)| Take::Item(item, slot))
                    }
                }
            });
            if let Some(taken) = taken {
                return (taken, false);
            }
        }
        self.take_timed(done, ticket)
    }

    #[inline(never)]
    fn take_timed(
        &self,
        done: Option<(Slot, Outcome)>,
        ticket: &mut Option<Ticket>,
    ) -> (Take<T>, bool) {
        self.timed(|engine| {
            if let Some((slot, outcome)) = done {
                engine.finish(slot, outcome);
            }
            (engine.take(ticket), engine.has_effects())
        })
    }

    pub(super) fn finish(&self, slot: Slot, outcome: Outcome) {
        let express = |slot| {
            self.with(|engine| engine.finish_express(slot, outcome).map(|()| engine.settle()))
        };
        let declined = if slot.is_timed() { Err(slot) } else { express(slot) };
        if let Err(slot) = declined {
            self.timed(|engine| {
                engine.finish(slot, outcome);
                engine.settle();
            });
        }
    }

    pub(super) fn park_receiver(&self, ticket: &mut Option<Ticket>, waiter: Waiter, waker: &Waker) {
        let waker = waker.clone();
        self.with(|engine| engine.park_receiver(ticket, waiter, waker));
    }

    pub(super) fn stop_waiting(&self, ticket: &mut Option<Ticket>) {
        if ticket.is_some() {
            self.timed(|engine| {
                engine.release_ticket(ticket);
                engine.settle();
            });
        }
    }

    fn poll_recv(
        self: &Arc<Self>,
        ticket: &mut Option<Ticket>,
        waiter: Waiter,
        waker: &Waker,
    ) -> Poll<Option<Guard<T>>> {
        self.ensure_timer();
        match self.take(None, ticket).0 {
            Take::Item(item, slot) => Poll::Ready(Some(Guard::new(self, item, slot))),
            Take::Ended => Poll::Ready(None),
            Take::Wait => {
                self.park_receiver(ticket, waiter, waker);
                Poll::Pending
            }
        }
    }

    fn poll_guard(
        self: &Arc<Self>,
        ticket: &mut Option<Ticket>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Guard<T>>> {
        let budget = ready!(coop::poll_proceed(cx));
        let guard = ready!(self.poll_recv(ticket, Waiter::Future, cx.waker()));
        budget.made_progress();
        Poll::Ready(guard)
    }
}

impl<T> Stream for Receiver<T> {
    type Item = Guard<T>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Guard<T>>> {
        let Self { shared, ticket } = self.get_mut();
        shared.poll_guard(ticket, cx)
    }
}

impl<T> Drop for Receiving<'_, T> {
    fn drop(&mut self) {
        self.shared.stop_waiting(&mut self.ticket);
    }
}

impl<T> Clone for Receiver<T> {
    fn clone(&self) -> Self {
        Self::new(&self.shared)
    }
}

impl<T> Drop for Receiver<T> {
    fn drop(&mut self) {
        self.shared.stop_waiting(&mut self.ticket);
        if self.shared.receivers.fetch_sub(1, Ordering::AcqRel) == 1 {
            self.shared.timed(|engine| engine.stop());
        }
    }
}

impl<T> Debug for Receiver<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Receiver").field(&self.shared.name).finish()
    }
}
