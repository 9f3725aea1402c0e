//! The same ways to run a buffer, for a handler that takes many items at once.

use std::convert::Infallible;
use std::future::pending;

use futures_core::Stream;
use futures_util::StreamExt;

use super::pull::{Consumer, Source};
use super::{BatchOutput, Builder, Error, Receiver, Report};
use crate::Batch;
use crate::handler_error::BoxError;

/// A [`Receiver`], a [`Builder`] or a [`Consumer`] whose handler takes a `Vec` of items. It comes
/// from their method `batches`, and has their methods for running a handler.
///
/// A batch takes one worker, but each item is counted, retried and acknowledged on its own. The
/// handler returns [one result for the batch, or one for each item](BatchOutput).
///
/// If a batch fails as a whole, it is run again in halves until the bad items are found. That
/// repeats work, so the handler must be atomic or idempotent. It also needs copies of the items,
/// from [`Builder::retry`] or from the broker. Without them, one bad item fails its whole batch.
///
/// ```
/// # #[tokio::main(flavor = "current_thread", start_paused = true)]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// use pushpace::{Batch, Buffer, Outcome, Retry};
///
/// let (tx, rx) = Buffer::builder("rows").retry(Retry::never()).build()?;
/// tx.send_many(0..250_u32).await?;
/// drop(tx);
/// let insert = |rows: Vec<u32>| async move {
///     if rows.contains(&13) { Err("a row is bad") } else { Ok(()) }
/// };
/// let report = rx.batches(Batch::fixed(100)).run(insert).await?;
/// assert_eq!(report.snapshot().batches().unwrap().largest(), 100);
/// assert_eq!(report.counts().handled_with(Outcome::Ok), 249);
/// assert_eq!(report.counts().given_up(), 1);
/// # Ok(()) }
/// ```
#[derive(Debug)]
#[must_use]
pub struct Batches<O> {
    pub(super) owner: O,
    pub(super) batch: Batch,
}

impl<T> Receiver<T> {
    /// Serves the items in batches.
    pub fn batches(self, batch: Batch) -> Batches<Self> {
        Batches { owner: self, batch }
    }
}

impl<T> Builder<T> {
    /// Serves the items of a stream in batches. Give it after all other settings.
    pub fn batches(self, batch: Batch) -> Batches<Self> {
        Batches { owner: self, batch }
    }
}

impl<S: Source> Consumer<S> {
    /// Serves the messages in batches. Give it after all other settings, and take the consumer's
    /// [`monitor`](Self::monitor) and [`controller`](Self::controller) first.
    pub fn batches(self, batch: Batch) -> Batches<Self> {
        Batches { owner: self, batch }
    }
}

impl<T> Batches<Builder<T>> {
    /// Gives the builder back with the batches set, for
    /// [`Simulation::new`](crate::sim::Simulation::new). [`BatchCost`](crate::sim::BatchCost) has
    /// an example.
    #[cfg(feature = "sim")]
    pub fn simulated(mut self) -> Builder<T> {
        self.owner.settings.batch = Some(self.batch);
        self.owner
    }
}

impl<T: Send + 'static> Batches<Receiver<T>> {
    /// [`Receiver::run`] with a handler of batches.
    ///
    /// # Errors
    ///
    /// If the [`Batch`] is invalid or does not go with the buffer's settings, and as for [`Receiver::run`].
    ///
    /// # Cancel safety
    ///
    /// As for [`Receiver::run`].
    pub fn run<H, F>(
        self,
        handler: H,
    ) -> impl Future<Output = Result<Report, Error>> + Send + 'static
    where
        H: Fn(Vec<T>) -> F + Send + Sync + 'static,
        F: Future<Output: BatchOutput> + Send + 'static,
    {
        self.owner.run_batches(self.batch, handler)
    }
}

impl<T: Send + 'static> Batches<Builder<T>> {
    /// [`Builder::consume`] with a handler of batches.
    ///
    /// # Errors
    ///
    /// If the [`Batch`] is invalid or does not go with the buffer's settings, and as for [`Builder::consume`].
    ///
    /// # Cancel safety
    ///
    /// As for [`Builder::consume`].
    pub async fn consume<H, F>(
        self,
        stream: impl Stream<Item = T>,
        handler: H,
    ) -> Result<Report, Error>
    where
        H: Fn(Vec<T>) -> F + Send + Sync + 'static,
        F: Future<Output: BatchOutput> + Send + 'static,
    {
        self.try_consume(stream.map(Ok::<T, Infallible>), handler).await
    }

    /// [`Builder::try_consume`] with a handler of batches.
    ///
    /// # Errors
    ///
    /// If the [`Batch`] is invalid or does not go with the buffer's settings, and as for [`Builder::try_consume`].
    ///
    /// # Cancel safety
    ///
    /// As for [`Builder::try_consume`].
    pub async fn try_consume<E: Into<BoxError>, H, F>(
        mut self,
        stream: impl Stream<Item = Result<T, E>>,
        handler: H,
    ) -> Result<Report, Error>
    where
        H: Fn(Vec<T>) -> F + Send + Sync + 'static,
        F: Future<Output: BatchOutput> + Send + 'static,
    {
        // So that a bad batch is refused before the stream is read.
        self.owner.settings.batch = Some(self.batch);
        self.owner.feed_into(stream, |rx| rx.run_batches(self.batch, handler)).await
    }
}

impl<S: Source> Batches<Consumer<S>> {
    /// [`Consumer::run`] with a handler of batches.
    ///
    /// # Errors
    ///
    /// If the [`Batch`] is invalid or does not go with the buffer's settings, and as for [`Consumer::run`].
    ///
    /// # Cancel safety
    ///
    /// As for [`Consumer::run`].
    pub async fn run<H, F>(self, handler: H) -> Result<Report, Error>
    where
        H: Fn(Vec<S::Message>) -> F + Send + Sync + 'static,
        F: Future<Output: BatchOutput> + Send + 'static,
    {
        self.run_until(pending::<()>(), handler).await
    }

    /// [`Consumer::run_until`] with a handler of batches.
    ///
    /// # Errors
    ///
    /// If the [`Batch`] is invalid or does not go with the buffer's settings, and as for [`Consumer::run_until`].
    ///
    /// # Cancel safety
    ///
    /// As for [`Consumer::run_until`].
    pub async fn run_until<H, F>(self, stop: impl Future, handler: H) -> Result<Report, Error>
    where
        H: Fn(Vec<S::Message>) -> F + Send + Sync + 'static,
        F: Future<Output: BatchOutput> + Send + 'static,
    {
        self.owner.run_batches_until(self.batch, stop, handler).await
    }
}
