//! The receiving end.

use std::fmt::{self, Debug};
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use futures_core::Stream;
use tokio::task::coop;

use super::{Guard, Slot, slots};
use crate::engine::{Phase, Take, Waiter, WaiterId};
use crate::runtime::error::Error;
use crate::runtime::report::Report;
use crate::runtime::shared::{Shared, block_on};
use crate::runtime::watching::{Controller, Monitor};

/// Takes items out of a buffer: through [`run`](Self::run), or one [`Guard`] at a time.
///
/// Clones share the workers' slots. When the last is dropped the buffer stops: waiting items go to
/// the discard hook, and waiting senders get theirs back.
pub struct Receiver<T> {
    pub(crate) shared: Arc<Shared<T>>,
    /// For the `Stream`.
    waiter_id: Option<WaiterId>,
}

/// Passes its turn on if it is dropped while waiting.
struct Receiving<'a, T> {
    shared: &'a Arc<Shared<T>>,
    waiter_id: Option<WaiterId>,
}

impl<T> Receiver<T> {
    pub(crate) fn new(shared: &Arc<Shared<T>>) -> Self {
        shared.add_receiver();
        Self { shared: Arc::clone(shared), waiter_id: None }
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
            poll_guard(receiving.shared, &mut receiving.waiter_id, cx)
        })
    }

    /// Waits for an item and a free slot, and takes with it all others that are waiting, up to
    /// `limit` items in all (zero counts as 1). They share the one slot, which ends as a guard does.
    /// `None` once the buffer is closed and empty.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let (tx, rx) = pushpace::Buffer::builder("rows").build()?;
    /// tx.send_many(0..5).await?;
    /// let (rows, slot) = rx.recv_many(3).await.unwrap();
    /// assert_eq!(rows, [0, 1, 2]);
    /// slot.finish(());
    /// # Ok(()) }
    /// ```
    ///
    /// # Cancel safety
    ///
    /// As for [`recv`](Self::recv).
    pub fn recv_many(
        &self,
        limit: usize,
    ) -> impl Future<Output = Option<(Vec<T>, Slot<T>)>> + Unpin {
        let mut receiving = self.receiving();
        poll_fn(move |cx| {
            let Receiving { shared, waiter_id } = &mut receiving;
            let budget = ready!(coop::poll_proceed(cx));
            shared.ensure_timer();
            let taken =
                match shared.timed(|engine| engine.take_batch(Some(limit.max(1)), waiter_id)) {
                    Take::Item(items, slot) => {
                        let slot = Slot::new(shared, slot, &items, Some(items.len()));
                        Some((items, slot))
                    }
                    Take::Ended => None,
                    Take::Wait => {
                        slots::park(shared, waiter_id, Waiter::Future, cx.waker());
                        return Poll::Pending;
                    }
                };
            budget.made_progress();
            Poll::Ready(taken)
        })
    }

    /// An item, if one can start now.
    #[must_use = "dropping the guard counts its item as handled"]
    pub fn try_recv(&self) -> Option<Guard<T>> {
        match slots::take(&self.shared, None, &mut None).0 {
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
            poll_recv(&self.shared, &mut receiving.waiter_id, Waiter::Dedicated, waker)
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
        Monitor::new(self.shared.erased())
    }

    /// A handle that retunes, closes or shuts down the buffer.
    pub fn controller(&self) -> Controller<T> {
        Controller::new(&self.shared)
    }

    fn receiving(&self) -> Receiving<'_, T> {
        Receiving { shared: &self.shared, waiter_id: None }
    }
}

fn poll_recv<T>(
    shared: &Arc<Shared<T>>,
    waiter_id: &mut Option<WaiterId>,
    waiter: Waiter,
    waker: &Waker,
) -> Poll<Option<Guard<T>>> {
    shared.ensure_timer();
    match slots::take(shared, None, waiter_id).0 {
        Take::Item(item, slot) => Poll::Ready(Some(Guard::new(shared, item, slot))),
        Take::Ended => Poll::Ready(None),
        Take::Wait => {
            slots::park(shared, waiter_id, waiter, waker);
            Poll::Pending
        }
    }
}

fn poll_guard<T>(
    shared: &Arc<Shared<T>>,
    waiter_id: &mut Option<WaiterId>,
    cx: &mut Context<'_>,
) -> Poll<Option<Guard<T>>> {
    let budget = ready!(coop::poll_proceed(cx));
    let guard = ready!(poll_recv(shared, waiter_id, Waiter::Future, cx.waker()));
    budget.made_progress();
    Poll::Ready(guard)
}

impl<T> Stream for Receiver<T> {
    type Item = Guard<T>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Guard<T>>> {
        let Self { shared, waiter_id } = self.get_mut();
        poll_guard(shared, waiter_id, cx)
    }
}

impl<T> Drop for Receiving<'_, T> {
    fn drop(&mut self) {
        slots::stop_waiting(self.shared, &mut self.waiter_id);
    }
}

impl<T> Clone for Receiver<T> {
    fn clone(&self) -> Self {
        Self::new(&self.shared)
    }
}

impl<T> Drop for Receiver<T> {
    fn drop(&mut self) {
        slots::stop_waiting(&self.shared, &mut self.waiter_id);
        self.shared.remove_receiver();
    }
}

impl<T> Debug for Receiver<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Receiver").field(&self.shared.name).finish()
    }
}
