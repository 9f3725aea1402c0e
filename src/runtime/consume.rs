//! Feeding a buffer from a stream.

use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;

use futures_core::Stream;
use futures_util::StreamExt;
use futures_util::future::join;

use super::error::Cause;
use super::handler::BoxError;
use super::sending::Refusals;
use super::{Builder, Error, HandlerOutput, Report, SendError, Sender};

impl<T: Send + 'static> Builder<T> {
    /// Builds the buffer, feeds it from the stream, and handles the items until the stream ends.
    ///
    /// A stream cannot take an item back, so whatever the policy refuses goes to the discard hook.
    /// To watch or shut down the buffer meanwhile, [`build`](Self::build) it, and join
    /// [`Sender::send_stream`] with [`Receiver::run`](crate::Receiver::run).
    ///
    /// # Errors
    ///
    /// If a setting is invalid, and as for [`Receiver::run`](crate::Receiver::run).
    ///
    /// # Cancel safety
    ///
    /// Dropping the future abandons the running items, and gives the rest to the discard hook.
    pub async fn consume<H, F>(
        self,
        stream: impl Stream<Item = T>,
        handler: H,
    ) -> Result<Report, Error>
    where
        H: Fn(T) -> F + Send + Sync + 'static,
        F: Future<Output: HandlerOutput> + Send + 'static,
    {
        self.try_consume(stream.map(Ok::<T, Infallible>), handler).await
    }

    /// [`consume`](Self::consume) for a stream that can fail. Its first error closes the buffer,
    /// and is returned once the items before it are handled.
    ///
    /// # Errors
    ///
    /// The stream's, and as for [`consume`](Self::consume).
    ///
    /// # Cancel safety
    ///
    /// As for [`consume`](Self::consume).
    pub async fn try_consume<E, H, F>(
        self,
        stream: impl Stream<Item = Result<T, E>>,
        handler: H,
    ) -> Result<Report, Error>
    where
        E: Into<BoxError>,
        H: Fn(T) -> F + Send + Sync + 'static,
        F: Future<Output: HandlerOutput> + Send + 'static,
    {
        let (tx, rx) = self.build()?;
        let shared = Arc::clone(&tx.shared);
        let items = stream.map(move |item| {
            item.map_err(|error| shared.set_cause(Cause::Source(error.into().into())))
        });
        let feeding = async move {
            tx.feed(items.map(Result::ok), Refusals::Discarded).await.ok();
        };
        join(rx.run(handler), feeding).await.0
    }
}

impl<T> Sender<T> {
    /// Sends the stream's items until it ends or the buffer closes. It obeys the pushback, and what
    /// the policy refuses goes to the discard hook.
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
    async fn feed(
        &self,
        stream: impl Stream<Item = Option<T>>,
        refusals: Refusals,
    ) -> Result<(), SendError<T>> {
        let (mut stream, mut closed) = (pin!(stream), pin!(self.closed()));
        loop {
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
    }
}
