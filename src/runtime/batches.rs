//! The same ways to run a buffer, for a handler that takes many items at once.

use std::convert::Infallible;
use std::future::pending;

use futures_core::Stream;
use futures_util::StreamExt;

use super::pull::{Consumer, Source};
use super::{BatchOutput, Builder, Error, Receiver, Report};
use crate::Batch;
use crate::handler_error::BoxError;

/// A [`Receiver`], a [`Builder`] or a [`Consumer`] whose handler takes a `Vec` of items.
///
/// A batch takes one worker's slot, and each item keeps its own fate. If a batch fails whole and
/// its items can be copied, it is run again in halves until the bad items are found. That repeats
/// work, so the handler must be atomic or idempotent.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// use pushpace::{Batch, Buffer};
///
/// let (tx, rx) = Buffer::builder("rows").build()?;
/// tx.send_many(0..250).await?;
/// drop(tx);
/// let report = rx.batches(Batch::fixed(100)).run(|_rows: Vec<u32>| async {}).await?;
/// assert_eq!(report.snapshot().batches().unwrap().batches(), 3);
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
    /// Serves the messages in batches. Give it after all other settings.
    pub fn batches(self, batch: Batch) -> Batches<Self> {
        Batches { owner: self, batch }
    }
}

impl<T> Batches<Builder<T>> {
    /// The builder of a buffer that forms these batches, for a
    /// [`Simulation`](crate::sim::Simulation).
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
