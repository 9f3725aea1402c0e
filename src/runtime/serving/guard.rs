//! An item in the hands of the user's own loop.

use std::fmt::{self, Debug};
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use parking_lot::Mutex;

use super::{HandlerOutput, slots};
use crate::Failure;
use crate::engine::CallId;
use crate::runtime::shared::{Done, OpenCall, Shared};
use crate::sealed::Private;

/// A received item. It holds a worker's slot until it is dropped, and the time until then is the
/// item's service time. It dereferences to the item.
///
/// End it with [`finish`](Self::finish). Under [`retry`](crate::Builder::retry), a guard that is
/// dropped unfinished has failed, so a `?` or a cancelled task loses nothing. Without `retry` there is
/// no copy to run again, and dropping it counts as a success unless the thread is panicking.
///
/// ```
/// # use std::time::Duration;
/// # use tokio::time::sleep;
/// # #[tokio::main(flavor = "current_thread", start_paused = true)]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # use pushpace::Buffer;
/// let (tx, rx) = Buffer::builder("jobs").build()?;
/// tx.send(1_u32).await?;
/// let job = rx.recv().await.unwrap();
/// sleep(Duration::from_millis(30)).await;
/// drop(job);
/// let snapshot = rx.monitor().snapshot();
/// assert_eq!(snapshot.latencies().service_time().max(), Some(Duration::from_millis(30)));
/// # Ok(()) }
/// ```
#[must_use]
pub struct Guard<T> {
    item: T,
    slot: Slot<T>,
}

/// A worker's slot without its item, from [`Guard::into_parts`] or
/// [`Receiver::recv_many`](crate::Receiver::recv_many). Dropping it ends the service, just as
/// dropping a [`Guard`] does.
#[must_use]
pub struct Slot<T> {
    shared: Arc<Shared<T>>,
    held: Option<Held<T>>,
    attempt: u32,
    /// Its size, if this is a batch.
    #[cfg_attr(not(feature = "tracing"), expect(dead_code))]
    batch: Option<usize>,
}

enum Held<T> {
    Call(CallId),
    /// With copies of its items, or under a timeout that the buffer's timer keeps.
    Shared(Arc<OpenCall<T>>),
}

impl<T> Guard<T> {
    pub(crate) fn new(shared: &Arc<Shared<T>>, item: T, held: CallId) -> Self {
        Self { slot: Slot::new(shared, held, std::slice::from_ref(&item), None), item }
    }

    /// Ends the service with a handler's result. An error is counted and reported, and under
    /// [`Builder::retry`](crate::Builder::retry) the item may come again.
    ///
    /// ```
    /// use pushpace::{Buffer, Outcome};
    ///
    /// let (tx, rx) = Buffer::builder("jobs").build()?;
    /// tx.try_send(1_u32)?;
    /// rx.try_recv().unwrap().finish(Err::<(), _>("no such user"));
    /// assert_eq!(rx.monitor().snapshot().counts().handled_with(Outcome::Failed), 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn finish(self, result: impl HandlerOutput) {
        self.slot.finish(result);
    }

    /// Which attempt at the item this is, from 1.
    pub fn attempt(&self) -> u32 {
        self.slot.attempt
    }

    /// Ends the service as [abandoned](crate::Outcome::Abandoned). Use it for work that was cut
    /// short, so that its time does not enter the estimate of the service time. Under
    /// [`retry`](crate::Builder::retry) the item comes again at once, and has spent no attempt.
    ///
    /// ```
    /// use pushpace::{Buffer, Outcome};
    ///
    /// let (tx, rx) = Buffer::builder("jobs").build()?;
    /// tx.try_send(1_u32)?;
    /// rx.try_recv().unwrap().abandon();
    /// assert_eq!(rx.monitor().snapshot().counts().handled_with(Outcome::Abandoned), 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn abandon(self) {
        self.slot.abandon();
    }

    /// Takes the item, for a handler that needs it by value. Keep the slot until that is done.
    ///
    /// ```
    /// # use pushpace::Buffer;
    /// let (tx, rx) = Buffer::builder("jobs").build()?;
    /// tx.try_send(1_u32)?;
    /// let (job, slot) = rx.try_recv().unwrap().into_parts();
    /// assert_eq!((job, rx.monitor().snapshot().counts().running()), (1, 1));
    /// drop(slot);
    /// assert_eq!(rx.monitor().snapshot().counts().running(), 0);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn into_parts(self) -> (T, Slot<T>) {
        (self.item, self.slot)
    }

    /// Ends the service now as a success, and takes the item.
    pub fn into_inner(self) -> T {
        self.slot.finish(());
        self.item
    }
}

impl<T> Slot<T> {
    pub(super) fn new(
        shared: &Arc<Shared<T>>,
        held: CallId,
        items: &[T],
        batch: Option<usize>,
    ) -> Self {
        let (attempt, mut copies) = (held.attempt, Vec::new());
        slots::copy(shared, items, &mut copies);
        let held = if copies.is_empty() && !shared.watchlist.is_kept() {
            Held::Call(held)
        } else {
            let due = held.started.saturating_add(held.timeout);
            let open = Arc::new(Mutex::new(Some((held, copies))));
            shared.watchlist.add(due, &open);
            Held::Shared(open)
        };
        Self { shared: Arc::clone(shared), held: Some(held), attempt, batch }
    }

    /// Ends the service with a handler's result. An error is counted and reported.
    pub fn finish(mut self, result: impl HandlerOutput) {
        self.end_with(result.into_result(Private).err());
    }

    /// Ends the service as abandoned, so that its time is not taken as a service time.
    pub fn abandon(mut self) {
        if let Some((call, copies)) = self.take_call() {
            self.shared.finish(call, Done::abandoned(copies));
        }
    }

    fn end_with(&mut self, failure: Option<Failure>) {
        let Some((call, copies)) = self.take_call() else { return };
        let Some(failure) = failure.map(Arc::new) else {
            return self.shared.finish(call, Done::ok());
        };
        self.shared.report_failure(&call, &failure);
        self.shared.finish(call, Done::failed(failure, copies));
    }

    /// `None` if the call has ended, or timed out.
    fn take_call(&mut self) -> Option<(CallId, Vec<T>)> {
        match self.held.take()? {
            Held::Call(call) => Some((call, Vec::new())),
            Held::Shared(open) => open.lock().take(),
        }
    }
}

#[cfg(feature = "tracing")]
impl<T> Guard<T> {
    /// Runs `work` in the span that the item was sent in. See [`Slot::in_span`].
    pub fn in_span<R>(&self, work: impl FnOnce() -> R) -> R {
        self.slot.in_span(work)
    }
}

#[cfg(feature = "tracing")]
impl<T> Slot<T> {
    /// Runs `work` in the span that the item was sent in, if the buffer carries
    /// [`spans`](crate::Builder::spans). For the items of [`recv_many`](crate::Receiver::recv_many),
    /// it is a new span that follows from theirs.
    ///
    /// To instrument a future, take the span with `slot.in_span(tracing::Span::current)`.
    pub fn in_span<R>(&self, work: impl FnOnce() -> R) -> R {
        let span_of = |call: &CallId| {
            slots::span_of(&self.shared, call, self.batch, crate::span::current().as_ref())
        };
        let span = match self.held.as_ref().filter(|_| self.shared.carries_spans()) {
            Some(Held::Call(call)) => span_of(call),
            Some(Held::Shared(open)) => open.lock().as_ref().and_then(|(call, _)| span_of(call)),
            None => None,
        };
        let _entered = span.as_ref().map(|span| span.enter());
        work()
    }
}

impl<T> Drop for Slot<T> {
    fn drop(&mut self) {
        if self.held.is_some() {
            let panicked = std::thread::panicking().then(|| Failure::panic("it held a guard"));
            let unfinished =
                || Failure::error("its guard was dropped with no call of `finish`".into());
            self.end_with(panicked.or_else(|| self.shared.hooks.copier.is_some().then(unfinished)));
        }
    }
}

impl<T> Deref for Guard<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.item
    }
}

impl<T> DerefMut for Guard<T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.item
    }
}

impl<T: Debug> Debug for Guard<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Guard").field(&self.item).finish()
    }
}

impl<T> Debug for Slot<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Slot").field(&self.shared.name).finish()
    }
}
