//! The one type behind every way to run a handler: a buffer, joined to where its items come from.

use std::convert::Infallible;
use std::fmt::{self, Debug};
use std::future::pending;
use std::marker::PhantomData;
use std::pin::pin;
use std::sync::Arc;

use futures_core::Stream;
use futures_util::StreamExt;
use futures_util::future::{Either, join, select};
use futures_util::stream::Map;

use super::error::Cause;
use super::sending::Refusals;
use super::serving::{CallInput, Plain, Work};
use super::shared::Shared;
use super::{Builder, Controller, Error, HandlerOutput, Monitor, Receiver, Report, Sender};
use crate::engine::{Command, Settings};
use crate::handler_error::BoxError;
use crate::sealed::Private;
use crate::{ConfigError, DiscardReason};

/// Where a [`Consumer`]'s items come from: a broker's [`Source`](crate::pull::Source), a
/// [stream](Streamed), or [senders](Senders).
pub trait Input: Sized {
    /// What the handler is given.
    type Item: Send + 'static;

    /// What the consumer keeps of it until it runs.
    #[doc(hidden)]
    type Feed;

    #[doc(hidden)]
    fn check(_feed: &Self::Feed, _: &Receiver<Self::Item>, _: Private) -> Result<(), ConfigError> {
        Ok(())
    }

    /// Brings the items in, and closes the buffer when there are no more or it is asked to.
    #[doc(hidden)]
    fn feed(feed: Self::Feed, _: Private) -> impl Future<Output = ()>;
}

/// The [`Input`] of a buffer that is filled through its [`Sender`]s.
#[derive(Debug)]
pub struct Senders<T>(PhantomData<fn() -> T>);

impl<T: Send + 'static> Input for Senders<T> {
    type Item = T;
    type Feed = ();

    async fn feed((): (), _: Private) {}
}

/// The [`Input`] of a buffer that reads a stream of results, up to its first error.
#[derive(Debug)]
pub struct Streamed<S>(PhantomData<fn() -> S>);

/// The same for a stream that cannot fail.
type Unfailing<S, T> = Streamed<Map<S, fn(T) -> Result<T, Infallible>>>;

impl<T: Send + 'static, E: Into<BoxError>, S: Stream<Item = Result<T, E>>> Input for Streamed<S> {
    type Item = T;
    type Feed = (Sender<T>, S);

    async fn feed((tx, stream): Self::Feed, _: Private) {
        let shared = Arc::clone(&tx.shared);
        let items = stream.map(move |item| {
            item.map_err(|error| shared.set_cause(Cause::Source(error.into().into()))).ok()
        });
        tx.feed(items, Refusals::Discarded).await.ok();
    }
}

/// A buffer, joined to where its items come from and ready to run a handler on them. It comes from
/// [`Builder::pull`] for a broker, [`Builder::stream`] for a stream, and [`Receiver::consumer`].
///
/// Take its [`monitor`](Self::monitor) and [`controller`](Self::controller), choose
/// [`batches`](Self::batches) if you want them, and [`run`](Self::run) it.
///
/// ```
/// # #[tokio::main(flavor = "current_thread", start_paused = true)]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// use pushpace::{Buffer, pull::MemorySource};
///
/// let queue = MemorySource::from_iter([1_u32, 0, 4]);
/// let divide = |n: u32| async move { 100_u32.checked_div(n).map(drop).ok_or("it is zero") };
/// let consumer = Buffer::builder("numbers").pull(queue.clone())?;
/// let monitor = consumer.monitor();
/// consumer.run_until(queue.drained(), divide).await?;
/// assert_eq!(queue.dead_letters(), [0]);
/// assert_eq!(monitor.snapshot().source().unwrap().acked(), 2);
/// # Ok(()) }
/// ```
#[must_use]
pub struct Consumer<I: Input> {
    // The receiver goes first, so that a consumer that is dropped unrun does not wait to drain.
    pub(super) rx: Receiver<I::Item>,
    pub(super) feed: I::Feed,
    /// The first setting that was refused since the buffer was built.
    refusal: Option<ConfigError>,
}

impl<I: Input> Consumer<I> {
    pub(super) fn new(rx: Receiver<I::Item>, feed: I::Feed) -> Self {
        Self { rx, feed, refusal: None }
    }

    /// A change that is refused makes `run` fail.
    pub(super) fn changed(
        mut self,
        change: impl FnOnce(&mut Settings) -> Result<(), ConfigError>,
    ) -> Self {
        let mut verdict = Ok(());
        let checked =
            self.rx.shared.timed(|stock| stock.core.reconfigure(|it| verdict = change(it)));
        self.refusal = self.refusal.or(verdict.and(checked).err());
        self
    }

    /// A view of the buffer, with the state of its [broker](crate::Snapshot::source) if it has one.
    pub fn monitor(&self) -> Monitor {
        self.rx.monitor()
    }

    /// A handle that changes the buffer's settings or pauses it. Closing it stops the consumer
    /// gracefully, as [`run_until`](Self::run_until) does.
    pub fn controller(&self) -> Controller<I::Item> {
        self.rx.controller()
    }

    /// Handles items, as many at once as there are workers, until there are no more or the buffer is
    /// closed. Handlers run as tasks, in parallel on a multi-threaded runtime.
    ///
    /// Errors and cancel safety are as for [`run_until`](Self::run_until).
    pub fn run<H, F>(self, handler: H) -> impl Future<Output = Result<Report, Error>>
    where
        H: Fn(I::Item) -> F + Send + Sync + 'static,
        F: Future<Output: HandlerOutput> + Send + 'static,
    {
        self.run_until(pending::<()>(), handler)
    }

    /// Like [`run`](Self::run), but once `stop` completes it takes no more items, and finishes those
    /// that it has. A pull consumer hands back what could not start at once, and makes sure that the
    /// broker has every verdict.
    ///
    /// # Errors
    ///
    /// If a setting is invalid; if the stream or the broker fails for good, or the last verdicts may
    /// not have reached it; if the policy ends the stream or panics; if a handler fails under
    /// [`stop_on_failure`](Builder::stop_on_failure); and if items were [lost](crate::ErrorKind::Lost).
    ///
    /// # Cancel safety
    ///
    /// Dropping the future drops the running handlers. For a pull consumer that is like a crash, and
    /// what was not settled is delivered again. Other items go to the discard hook.
    pub fn run_until<H, F>(
        self,
        stop: impl Future,
        handler: H,
    ) -> impl Future<Output = Result<Report, Error>>
    where
        H: Fn(I::Item) -> F + Send + Sync + 'static,
        F: Future<Output: HandlerOutput> + Send + 'static,
    {
        self.drive::<I::Item>(stop, Plain(handler))
    }

    pub(super) fn drive<C: CallInput<I::Item> + Send + 'static>(
        self,
        stop: impl Future,
        work: impl Work<C>,
    ) -> impl Future<Output = Result<Report, Error>> {
        let Self { rx, feed, refusal } = self;
        let (shared, answers) = (Arc::clone(&rx.shared), work.answers());
        let checked = refusal.map_or_else(|| I::check(&feed, &rx, Private), Err);
        // At once, so that a send right after a `spawn` of this finds its workers free.
        let pool = checked.map(|()| rx.into_pool::<C>(work));
        async move {
            let running = pin!(join(pool?, I::feed(feed, Private)));
            if let Either::Right((_, running)) = select(running, pin!(stop)).await {
                shared.ask_to_close();
                running.await;
            }
            if !answers && let Some(loss) = unasked_loss(&shared) {
                shared.set_cause(loss);
            }
            shared.command(Command::Look);
            shared.conclude()
        }
    }
}

/// The items that failed or were discarded, and that no setting, hook or broker accounts for.
fn unasked_loss<T>(shared: &Shared<T>) -> Option<Cause> {
    shared.view(|view| {
        let (hooks, counts, settings) = (&shared.hooks, view.counts(), view.settings());
        let is_heard = settings.retry.is_some()
            || hooks.on_give_up.is_some()
            || hooks.supervision.on_failure.is_some();
        let failed = if is_heard { 0 } else { counts.given_up() };
        let unasked =
            [DiscardReason::TooLarge, DiscardReason::Closed].map(|it| counts.discarded_for(it));
        let discarded = if hooks.on_discard.is_some() { 0 } else { unasked.iter().sum() };
        let is_lost =
            (failed, discarded) != (0, 0) && !settings.source_waits && view.fault().is_none();
        is_lost.then_some(Cause::Lost { failed, discarded })
    })
}

impl<I: Input> Debug for Consumer<I> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Consumer").field(&self.rx.shared.name).finish()
    }
}

impl<T: Send + 'static> Receiver<T> {
    /// Makes a consumer of what the senders send, which can be [stopped](Consumer::run_until).
    pub fn consumer(self) -> Consumer<Senders<T>> {
        Consumer::new(self, ())
    }

    /// Handles items until the buffer is closed and drained. It is short for
    /// [`consumer`](Self::consumer) and [`run`](Consumer::run).
    ///
    /// The handler is called for each item, so clone what its future needs:
    ///
    /// ```
    /// # use std::sync::Arc;
    /// # struct Database;
    /// # impl Database { async fn store(&self, _: u32) -> std::io::Result<()> { Ok(()) } }
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let (tx, rx) = pushpace::Buffer::builder("orders").build()?;
    /// # tx.send(1).await?;
    /// # drop(tx);
    /// let database = Arc::new(Database);
    /// let handler = move |order| {
    ///     let database = Arc::clone(&database);
    ///     async move { database.store(order).await }
    /// };
    /// assert_eq!(rx.run(handler).await?.counts().handled(), 1);
    /// # Ok(()) }
    /// ```
    ///
    /// Errors and cancel safety are as for [`Consumer::run_until`].
    pub fn run<H, F>(
        self,
        handler: H,
    ) -> impl Future<Output = Result<Report, Error>> + Send + 'static
    where
        H: Fn(T) -> F + Send + Sync + 'static,
        F: Future<Output: HandlerOutput> + Send + 'static,
    {
        self.consumer().run(handler)
    }
}

impl<T: Send + 'static> Builder<T> {
    /// Makes a consumer of a stream, with these settings for its buffer.
    ///
    /// A stream cannot take an item back, so whatever the policy refuses goes to the discard hook.
    /// With a [`target`](Self::target) and no policy, [`Pace`](crate::policy::Pace) holds the target.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use tokio::time::sleep;
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)]
    /// # async fn main() -> Result<(), pushpace::Error> {
    /// let consumer = pushpace::Buffer::builder("ticks").capacity(0).stream(futures::stream::iter(0..))?;
    /// let monitor = consumer.monitor();
    /// consumer.run_until(sleep(Duration::from_millis(9500)), |_| sleep(Duration::from_secs(1))).await?;
    /// assert_eq!(monitor.snapshot().counts().handled(), 11);
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// If a setting is invalid.
    pub fn stream<S: Stream<Item = T>>(
        self,
        stream: S,
    ) -> Result<Consumer<Unfailing<S, T>>, ConfigError> {
        self.try_stream(stream.map(Ok as _))
    }

    /// [`stream`](Self::stream) for one that can fail. Its first error closes the buffer, and the
    /// consumer returns it once the items before it are handled.
    ///
    /// # Errors
    ///
    /// If a setting is invalid.
    pub fn try_stream<E: Into<BoxError>, S: Stream<Item = Result<T, E>>>(
        mut self,
        stream: S,
    ) -> Result<Consumer<Streamed<S>>, ConfigError> {
        self.settings.has_one_sender = true;
        let (tx, rx) = self.build()?;
        Ok(Consumer::new(rx, (tx, stream)))
    }

    /// Handles every item of a stream. It is short for [`stream`](Self::stream) and
    /// [`run`](Consumer::run).
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use tokio::time::sleep;
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// use pushpace::{Buffer, ErrorKind, Outcome};
    ///
    /// let wait = |seconds: u32| sleep(Duration::from_secs(seconds.into()));
    /// let builder = Buffer::builder("jobs").workers(10).handler_timeout(Duration::from_secs(5));
    /// let error = builder.consume(futures::stream::iter([1, 2, 60]), wait).await.unwrap_err();
    /// assert_eq!(error.kind(), ErrorKind::Lost);
    /// assert_eq!(error.report().unwrap().counts().handled_with(Outcome::Ok), 2);
    /// # Ok(()) }
    /// ```
    ///
    /// Errors and cancel safety are as for [`Consumer::run_until`].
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

    /// Short for [`try_stream`](Self::try_stream) and [`run`](Consumer::run).
    ///
    /// Errors and cancel safety are as for [`Consumer::run_until`].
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
        let running = self.try_stream(stream)?.run(handler);
        running.await
    }
}
