//! Sending the items of a stream.

use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;

use futures_core::Stream;
use futures_util::StreamExt;

use super::Sender;
use super::send::Refusals;
use crate::runtime::error::SendError;

impl<T> Sender<T> {
    /// Sends the stream's items until it ends or the buffer closes. It obeys the pushback, and what
    /// the policy refuses goes to the discard hook.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # use pushpace::Buffer;
    /// let (tx, _rx) = Buffer::builder("jobs").build()?;
    /// tx.send_stream(futures::stream::iter([1_u32, 2, 3])).await?;
    /// assert_eq!(tx.monitor().waiting(), 3);
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// An item comes back if the buffer closed while it was being sent.
    ///
    /// # Cancel safety
    ///
    /// As for [`send`](Self::send), for the one item that may be in hand.
    pub async fn send_stream(&self, stream: impl Stream<Item = T>) -> Result<(), SendError<T>> {
        self.feed(stream.map(Some), Refusals::DiscardedWhileOpen).await
    }

    /// A `None` item ends the stream.
    pub(crate) async fn feed(
        &self,
        stream: impl Stream<Item = Option<T>>,
        refusals: Refusals,
    ) -> Result<(), SendError<T>> {
        let is_over = || self.shared.is_asked_to_close() || self.is_closed();
        let (mut stream, mut closed) = (pin!(stream), pin!(self.shared.until(is_over)));
        while !self.shared.is_asked_to_close() {
            let next = poll_fn(|cx| match stream.as_mut().poll_next(cx) {
                Poll::Pending => closed.as_mut().poll(cx).map(|()| None),
                ready => ready,
            });
            let Some(item) = next.await.flatten() else {
                return Ok(());
            };
            let sent = self.pass_on(item, refusals).await?;
            let went_straight_in = sent.is_admitted() && sent.pushback().is_zero();
            if !went_straight_in && self.is_closed() {
                return Ok(());
            }
        }
        Ok(())
    }
}
