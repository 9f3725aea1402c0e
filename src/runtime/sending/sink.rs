//! A sender as a `Sink`.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures_sink::Sink;

use super::Sender;
use super::pushback::wait_out;
use super::send::{Refusals, Sending};
use crate::runtime::error::SendError;
use crate::runtime::shared::Shared;

struct SenderSink<T> {
    shared: Arc<Shared<T>>,
    sender: Option<Sender<T>>,
    sending: Option<Sending<T>>,
    pause: Option<Pin<Box<dyn Future<Output = ()> + Send + Sync>>>,
}

impl<T: Send + 'static> Sender<T> {
    /// Turns this sender into a [`Sink`].
    ///
    /// It obeys the pushback. What the policy refuses goes to the discard hook, so only a closed
    /// buffer is an error. Closing the sink drops its sender.
    ///
    /// ```
    /// use futures::{StreamExt, stream};
    ///
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let (tx, rx) = pushpace::Buffer::builder("numbers").build()?;
    /// stream::iter(0..10).map(Ok).forward(tx.into_sink()).await?;
    /// assert_eq!(rx.count().await, 10);
    /// # Ok(()) }
    /// ```
    pub fn into_sink(self) -> impl Sink<T, Error = SendError<T>> + Send + Unpin {
        SenderSink {
            shared: Arc::clone(&self.shared),
            sender: Some(self),
            sending: None,
            pause: None,
        }
    }
}

/// The item is only ever moved.
impl<T> Unpin for SenderSink<T> {}

impl<T: Send + 'static> Sink<T> for SenderSink<T> {
    type Error = SendError<T>;

    fn poll_ready(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        ready!(self.as_mut().poll_flush(cx))?;
        if let Some(pause) = &mut self.pause {
            ready!(pause.as_mut().poll(cx));
            self.pause = None;
        }
        Poll::Ready(Ok(()))
    }

    fn start_send(self: Pin<&mut Self>, item: T) -> Result<(), Self::Error> {
        let this = self.get_mut();
        let sending = Sending::new(item, Refusals::DiscardedWhileOpen);
        // Only a caller that skipped `poll_ready` has an item here.
        if let Some(mut displaced) = this.sending.replace(sending) {
            displaced.cancel(&this.shared);
        }
        Ok(())
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        let this = self.get_mut();
        if let Some(sending) = &mut this.sending {
            let result = ready!(sending.poll_task(&this.shared, cx));
            this.sending = None;
            let pushback = result?.pushback();
            if !pushback.is_zero() {
                this.pause = Some(Box::pin(wait_out(Arc::clone(&this.shared), pushback)));
            }
        }
        Poll::Ready(Ok(()))
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        let flushed = ready!(self.as_mut().poll_flush(cx));
        self.sender = None;
        Poll::Ready(flushed)
    }
}

impl<T> Drop for SenderSink<T> {
    fn drop(&mut self) {
        if let Some(sending) = &mut self.sending {
            sending.cancel(&self.shared);
        }
    }
}
