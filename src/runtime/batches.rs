//! The same ways to run a buffer, for a handler that takes many items at once.

use std::convert::Infallible;
use std::future::pending;

use futures_core::Stream;
use futures_util::StreamExt;

use super::serving::Batched;
use super::{
    BatchOutput, Builder, Consumer, Controller, Error, Input, Monitor, Receiver, Report, Senders,
};
use crate::handler_error::BoxError;
use crate::{Batch, ConfigError};

/// A [`Consumer`] or a [`Builder`] whose handler takes a `Vec` of items. It comes
/// from their method `batches`, and has their methods for running a handler. Those have the same
/// errors and cancel safety, and also fail if the [`Batch`] is invalid or does not go with the
/// buffer's settings.
///
/// A batch takes one worker, but each item is counted, retried and acknowledged on its own. The
/// handler returns [one result for the batch, or one for each item](BatchOutput).
///
/// If a batch fails as a whole, parts of it are run again until the bad items are found, unless its
/// error [names the row](crate::HandlerError::in_row). That repeats work, so the handler must be
/// atomic or idempotent. It needs copies of the items, from the broker or from [`Builder::retry`].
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
pub struct Batches<O>(pub(super) O);

impl<T: Send + 'static> Receiver<T> {
    /// Serves the items in batches. It is short for [`consumer`](Self::consumer) and
    /// [`batches`](Consumer::batches).
    pub fn batches(self, batch: Batch) -> Batches<Consumer<Senders<T>>> {
        self.consumer().batches(batch)
    }
}

impl<T> Builder<T> {
    /// Serves the items of a stream, or of callers, in batches. Give it after all other settings.
    pub fn batches(mut self, batch: Batch) -> Batches<Self> {
        self.settings.batch = Some(batch);
        Batches(self)
    }
}

impl<I: Input> Consumer<I> {
    /// Serves the items in batches. Give it after all other settings.
    pub fn batches(self, batch: Batch) -> Batches<Self> {
        Batches(self.changed(|settings| match *settings.batch.get_or_insert(batch) == batch {
            true => Ok(()),
            false => {
                Err(ConfigError::new("batches", batch, "the same for every receiver of a buffer"))
            }
        }))
    }
}

impl<T> Batches<Builder<T>> {
    /// Gives the builder back with the batches set, for
    /// [`Simulation::new`](crate::sim::Simulation::new). [`BatchCost`](crate::sim::BatchCost) has
    /// an example.
    #[cfg(feature = "sim")]
    pub fn simulated(self) -> Builder<T> {
        self.0
    }
}

impl<T: Send + 'static> Batches<Builder<T>> {
    /// [`Builder::consume`] with a handler of batches.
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
    pub async fn try_consume<E: Into<BoxError>, H, F>(
        self,
        stream: impl Stream<Item = Result<T, E>>,
        handler: H,
    ) -> Result<Report, Error>
    where
        H: Fn(Vec<T>) -> F + Send + Sync + 'static,
        F: Future<Output: BatchOutput> + Send + 'static,
    {
        let running = Batches(self.0.try_stream(stream)?).run(handler);
        running.await
    }
}

impl<I: Input> Batches<Consumer<I>> {
    /// As [`Consumer::monitor`].
    pub fn monitor(&self) -> Monitor {
        self.0.monitor()
    }

    /// As [`Consumer::controller`].
    pub fn controller(&self) -> Controller<I::Item> {
        self.0.controller()
    }

    /// [`Consumer::run`] with a handler of batches.
    pub fn run<H, F>(self, handler: H) -> impl Future<Output = Result<Report, Error>>
    where
        H: Fn(Vec<I::Item>) -> F + Send + Sync + 'static,
        F: Future<Output: BatchOutput> + Send + 'static,
    {
        self.run_until(pending::<()>(), handler)
    }

    /// [`Consumer::run_until`] with a handler of batches.
    pub fn run_until<H, F>(
        self,
        stop: impl Future,
        handler: H,
    ) -> impl Future<Output = Result<Report, Error>>
    where
        H: Fn(Vec<I::Item>) -> F + Send + Sync + 'static,
        F: Future<Output: BatchOutput> + Send + 'static,
    {
        self.0.drive::<Vec<I::Item>>(stop, Batched(handler))
    }
}
