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

/// Puts items into a buffer. Clone it for each producer. When every clone has been dropped, the
/// buffer closes, and the items inside are still handled.
///
/// ```
/// # #[tokio::main(flavor = "current_thread", start_paused = true)]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # use pushpace::Buffer;
/// let (tx, rx) = Buffer::builder("jobs").build()?;
/// tx.send(1_u32).await?;
/// drop(tx);
/// assert_eq!(rx.recv().await.as_deref(), Some(&1));
/// assert!(rx.recv().await.is_none());
/// # Ok(()) }
/// ```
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
    /// `Ok` does not always mean that the item will be handled, since some policies discard items.
    /// [`Sent::is_admitted`] tells whether it entered the buffer.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # use pushpace::Buffer;
    /// let (tx, rx) = Buffer::builder("jobs").capacity(1).build()?;
    /// assert!(tx.send(1_u32).await?.is_admitted());
    /// // The buffer is full, so the second item enters only when the first has been taken.
    /// let (sent, first) = tokio::join!(tx.send(2), rx.recv());
    /// assert!(sent?.is_admitted());
    /// assert_eq!(first.as_deref(), Some(&1));
    /// # Ok(()) }
    /// ```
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
    /// ```
    /// use pushpace::{Buffer, Refusal};
    ///
    /// let (tx, _rx) = Buffer::builder("jobs").capacity(1).build()?;
    /// tx.try_send(1_u32)?;
    /// let error = tx.try_send(2).unwrap_err();
    /// assert_eq!(error.reason(), Refusal::Full);
    /// assert_eq!(error.into_inner(), 2);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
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
    /// ```
    /// # use std::time::Duration;
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// use pushpace::{Buffer, Refusal};
    ///
    /// let (tx, _rx) = Buffer::builder("jobs").capacity(1).build()?;
    /// tx.send(1_u32).await?;
    /// let error = tx.send_timeout(2, Duration::from_secs(1)).await.unwrap_err();
    /// assert_eq!((error.reason(), *error.item()), (Refusal::TimedOut, 2));
    /// # Ok(()) }
    /// ```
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
    /// ```
    /// # use pushpace::Buffer;
    /// let (tx, rx) = Buffer::builder("jobs").build()?;
    /// std::thread::spawn(move || tx.blocking_send(1_u32));
    /// assert_eq!(rx.blocking_recv().as_deref(), Some(&1));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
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

    /// Whether the buffer has stopped taking items.
    ///
    /// ```
    /// # use pushpace::Buffer;
    /// let (tx, rx) = Buffer::builder::<u32>("jobs").build()?;
    /// assert!(!tx.is_closed());
    /// drop(rx);
    /// assert!(tx.is_closed());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn is_closed(&self) -> bool {
        self.shared.view(|view| view.phase() != Phase::Open)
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
