//! The sending end.

use std::fmt::{self, Debug};
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use tokio::time::timeout;

use super::send::{Refusals, SendFuture, Sent};
use crate::engine::{Phase, Waiter};
use crate::runtime::error::SendError;
use crate::runtime::shared::{Shared, block_on};
use crate::runtime::watching::{Controller, Monitor};

/// Puts items into a buffer. The buffer closes, and drains, when every clone is dropped.
pub struct Sender<T> {
    pub(crate) shared: Arc<Shared<T>>,
}

impl<T> Sender<T> {
    pub(crate) fn new(shared: &Arc<Shared<T>>) -> Self {
        shared.add_sender();
        Self { shared: Arc::clone(shared) }
    }

    /// Offers an item, and waits for as long as the policy holds it back.
    ///
    /// # Errors
    ///
    /// The item comes back if the policy refuses it or the buffer is closed.
    ///
    /// # Cancel safety
    ///
    /// If the future is dropped unfinished, the item goes to the discard hook as
    /// [`Cancelled`](crate::DiscardReason::Cancelled). To keep it, use
    /// [`send_timeout`](Self::send_timeout) or [`reserve`](Self::reserve).
    #[inline]
    pub fn send(&self, item: T) -> impl Future<Output = Result<Sent, SendError<T>>> + Unpin {
        SendFuture::new(&self.shared, item, Refusals::Returned)
    }

    /// Offers an item without waiting.
    ///
    /// # Errors
    ///
    /// As for [`send`](Self::send), and also if that would have had to wait.
    #[inline]
    pub fn try_send(&self, item: T) -> Result<Sent, SendError<T>> {
        let mut send = SendFuture::new(&self.shared, item, Refusals::Returned);
        match send.sending.poll(&self.shared, None) {
            Poll::Ready(result) => result,
            Poll::Pending => unreachable!("a sender that will not wait is never made to"),
        }
    }

    /// Offers an item, and waits for at most `limit`.
    ///
    /// # Errors
    ///
    /// As for [`send`](Self::send), and also when the time is up.
    ///
    /// # Cancel safety
    ///
    /// As for [`send`](Self::send).
    pub fn send_timeout(
        &self,
        item: T,
        limit: Duration,
    ) -> impl Future<Output = Result<Sent, SendError<T>>> {
        let mut send = SendFuture::new(&self.shared, item, Refusals::Returned);
        async move {
            match timeout(limit, &mut send).await {
                Ok(result) => result,
                Err(_) => send.sending.time_out(send.shared),
            }
        }
    }

    /// [`send`](Self::send) for a plain thread, which it blocks. It needs no runtime, and must not
    /// be called from a task.
    ///
    /// # Errors
    ///
    /// As for [`send`](Self::send).
    pub fn blocking_send(&self, item: T) -> Result<Sent, SendError<T>> {
        let mut send = SendFuture::new(&self.shared, item, Refusals::Returned);
        block_on(&self.shared, |waker| {
            (send.sending).poll(&self.shared, Some((Waiter::Dedicated, waker)))
        })
    }

    /// Sends, and tells where the item can be withdrawn from, unless it was discarded.
    pub(crate) async fn send_withdrawable(
        &self,
        item: T,
    ) -> Result<Option<crate::engine::QueuedId>, SendError<T>> {
        let mut send = SendFuture::new(&self.shared, item, Refusals::Returned);
        (&mut send).await.map(|_| send.sending.place)
    }

    /// Whether the buffer has stopped taking items.
    pub fn is_closed(&self) -> bool {
        self.shared.with(|engine| engine.phase() != Phase::Open)
    }

    /// Completes when the buffer stops taking items.
    ///
    /// # Cancel safety
    ///
    /// It holds nothing, and may be dropped and called again.
    pub async fn closed(&self) {
        self.shared.reached(Phase::Closed).await;
    }

    /// A view of the buffer.
    pub fn monitor(&self) -> Monitor {
        Monitor::new(self.shared.erased())
    }

    /// A handle that retunes, closes or shuts down the buffer.
    pub fn controller(&self) -> Controller<T> {
        Controller::new(&self.shared)
    }
}

impl<T> Clone for Sender<T> {
    fn clone(&self) -> Self {
        Self::new(&self.shared)
    }
}

impl<T> Drop for Sender<T> {
    fn drop(&mut self) {
        self.shared.remove_sender();
    }
}

impl<T> Debug for Sender<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Sender").field(&self.shared.name).finish()
    }
}
