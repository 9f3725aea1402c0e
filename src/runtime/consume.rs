//! A stream, a buffer and its workers in one call.

use std::convert::Infallible;
use std::sync::Arc;

use futures_core::Stream;
use futures_util::StreamExt;
use futures_util::future::join;

use super::error::Cause;
use super::sending::Refusals;
use super::{Builder, Error, HandlerOutput, Receiver, Report};
use crate::handler_error::BoxError;

impl<T: Send + 'static> Builder<T> {
    /// Builds the buffer, feeds it from the stream, and handles the items until the stream ends.
    ///
    /// A stream cannot take an item back, so whatever the policy refuses goes to the discard hook.
    /// To watch or shut down the buffer meanwhile, [`build`](Self::build) it, and join
    /// [`Sender::send_stream`](crate::Sender::send_stream) with [`Receiver::run`](crate::Receiver::run).
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use tokio::time::sleep;
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// use pushpace::{Buffer, Outcome};
    ///
    /// let report = Buffer::builder("jobs")
    ///     .workers(10)
    ///     .handler_timeout(Duration::from_secs(5))
    ///     .consume(futures::stream::iter([1_u32, 2, 60]), |seconds| {
    ///         sleep(Duration::from_secs(seconds.into()))
    ///     })
    ///     .await?;
    /// assert_eq!(report.counts().handled_with(Outcome::Ok), 2);
    /// assert_eq!(report.counts().handled_with(Outcome::TimedOut), 1);
    /// # Ok(()) }
    /// ```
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
        self.feed_into(stream, |rx| rx.run(handler)).await
    }

    /// Builds the buffer, and feeds it from the stream while `serve` takes its items.
    pub(super) async fn feed_into<E: Into<BoxError>, F: Future<Output = Result<Report, Error>>>(
        self,
        stream: impl Stream<Item = Result<T, E>>,
        serve: impl FnOnce(Receiver<T>) -> F,
    ) -> Result<Report, Error> {
        let (tx, rx) = self.build()?;
        let shared = Arc::clone(&tx.shared);
        let items = stream.map(move |item| {
            item.map_err(|error| shared.set_cause(Cause::Source(error.into().into())))
        });
        let feeding = async move {
            tx.feed(items.map(Result::ok), Refusals::Discarded).await.ok();
        };
        join(serve(rx), feeding).await.0
    }
}
