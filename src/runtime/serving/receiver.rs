//! The receiving end.

use std::fmt::{self, Debug};
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use futures_core::Stream;
use tokio::task::coop;

use super::slots::{self, Taken};
use super::{Guard, Slot};
use crate::engine::{Phase, Waiter, WaiterId};
use crate::runtime::error::Error;
use crate::runtime::report::Report;
use crate::runtime::shared::{Shared, block_on};
use crate::runtime::watching::{Controller, Monitor};

/// Takes items out of a buffer. Either give a handler to [`run`](Self::run), or write your own loop
/// around [`recv`](Self::recv), which gives each item in a [`Guard`].
///
/// Each running item holds a *slot*, and the buffer has one slot for each worker. Clones of a
/// receiver share those slots. When the last clone is dropped the buffer stops: waiting items go to
/// the discard hook, and waiting senders get theirs back.
///
/// ```
/// # #[tokio::main(flavor = "current_thread", start_paused = true)]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # use pushpace::Buffer;
/// let (tx, rx) = Buffer::builder("jobs").build()?;
/// tx.send_many(1..4_u32).await?;
/// drop(tx);
/// let mut sum = 0;
/// while let Some(job) = rx.recv().await {
///     sum += *job;
/// }
/// assert_eq!(sum, 6);
/// assert_eq!(rx.finished().await?.counts().handled(), 3);
/// # Ok(()) }
/// ```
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

    /// Waits for an item and a free slot, and takes with it the others that are waiting, up to
    /// `limit` items in all. A limit of zero counts as 1. The items share one [`Slot`], so keep it
    /// until they are done. The result is `None` once the buffer is closed and empty.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # use pushpace::Buffer;
    /// let (tx, rx) = Buffer::builder("rows").build()?;
    /// tx.send_many(0..5_u32).await?;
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
            let taken = match shared
                .timed(|stock| slots::take::<T, Vec<T>>(stock, None, Some(limit.max(1)), waiter_id))
            {
                Taken::Call(items, slot) => {
                    let slot = Slot::new(shared, slot, &items, Some(items.len()));
                    Some((items, slot))
                }
                Taken::Ended => None,
                Taken::Wait => {
                    slots::park(shared, waiter_id, Waiter::Future, cx.waker());
                    shared.resume_if_deserted();
                    return Poll::Pending;
                }
            };
            budget.made_progress();
            Poll::Ready(taken)
        })
    }

    /// Takes an item without waiting. It gives `None` if there is no item, no free slot, or a pause
    /// or a rate limit holds the item back.
    ///
    /// ```
    /// # use pushpace::Buffer;
    /// let (tx, rx) = Buffer::builder("jobs").build()?;
    /// assert!(rx.try_recv().is_none());
    /// tx.try_send(1_u32)?;
    /// assert_eq!(rx.try_recv().as_deref(), Some(&1));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[must_use = "dropping the guard ends its item's service"]
    pub fn try_recv(&self) -> Option<Guard<T>> {
        match self.shared.timed(|stock| slots::take::<T, T>(stock, None, None, &mut None)) {
            Taken::Call(item, slot) => Some(Guard::new(&self.shared, item, slot)),
            Taken::Wait | Taken::Ended => None,
        }
    }

    /// [`recv`](Self::recv) for a plain thread, which it blocks. It needs no runtime, and must not
    /// be called from a task.
    #[must_use = "dropping the guard ends its item's service"]
    pub fn blocking_recv(&self) -> Option<Guard<T>> {
        let mut receiving = self.receiving();
        block_on(&self.shared, |waker| {
            poll_recv(&self.shared, &mut receiving.waiter_id, Waiter::Dedicated, waker)
        })
    }

    /// Waits until the buffer is closed and its last item has finished, and tells how it ended. It
    /// is for your own loop of [`recv`](Self::recv). Some receiver must go on taking items meanwhile.
    ///
    /// # Errors
    ///
    /// If the policy has ended the stream or panicked, or an item has failed under
    /// [`stop_on_failure`](crate::Builder::stop_on_failure).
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
    match shared.timed(|stock| slots::take::<T, T>(stock, None, None, waiter_id)) {
        Taken::Call(item, slot) => Poll::Ready(Some(Guard::new(shared, item, slot))),
        Taken::Ended => Poll::Ready(None),
        Taken::Wait => {
            slots::park(shared, waiter_id, waiter, waker);
            shared.resume_if_deserted();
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
