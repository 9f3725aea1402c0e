//! Handlers' values as a stream.
//!
//! Invariant: an item takes a permit before it leaves the source, and the permit returns when its
//! answer is read. So the channel of answers needs no bound of its own, and no handler waits for it.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::fmt::{self, Debug};
use std::future::pending;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures_core::{FusedStream, Stream};
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt, stream};
use tokio::sync::{Semaphore, mpsc};
use tokio::task::JoinSet;

use super::Unanswered;
use super::question::{Answer, Destination, Question};
use super::work::{InBatches, OneByOne};
use crate::engine::{Command, Crowding};
use crate::runtime::serving::{CallInput, Work};
use crate::{
    Batches, Builder, ConfigError, Consumer, Controller, Error, HandlerError, Monitor, Report,
    Streamed,
};

/// A stream of the handler's results, one for each item of the source. It comes from
/// [`Builder::map`] or [`Builder::try_map`]. An item that failed or was discarded gives an
/// [`Unanswered`] in its place.
///
/// The results come in the source's order, unless the stream is made
/// [`unordered`](Self::unordered). From the first poll, the source and the handlers run as tasks.
/// They go on while the reader is busy, until they are [`ahead`](Self::ahead) by so many items. If
/// the source panics, the panic continues in the reader.
///
/// Dropping the stream abandons the running items, and gives the rest to the discard hook.
///
/// ```
/// # use std::time::Duration;
/// # use tokio::time::sleep;
/// # #[tokio::main(flavor = "current_thread", start_paused = true)]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// use futures::{TryStreamExt, stream};
/// use pushpace::Buffer;
///
/// let wait = |seconds: u32| async move {
///     sleep(Duration::from_secs(seconds.into())).await;
///     seconds
/// };
/// let results = || Buffer::builder("waits").workers(3).map(stream::iter([3, 1, 2]), wait);
/// assert_eq!(results()?.try_collect::<Vec<_>>().await?, [3, 1, 2]);
/// assert_eq!(results()?.unordered().try_collect::<Vec<_>>().await?, [1, 2, 3]);
/// # Ok(()) }
/// ```
#[must_use = "streams do nothing unless polled"]
pub struct Results<V> {
    /// Feeds and serves the buffer. It moves into `task` at the first poll.
    unstarted: Option<BoxFuture<'static, Result<Report, Error>>>,
    task: JoinSet<Result<Report, Error>>,
    answers: mpsc::UnboundedReceiver<(u64, Answer<V>)>,
    permits: Arc<Semaphore>,
    ahead: usize,
    is_ordered: bool,
    /// Answers that came before the turn of the item `next`, by their places in the source.
    early: BTreeMap<u64, Answer<V>>,
    next: u64,
    monitor: Monitor,
    report: Option<Report>,
}

impl<T: Send + 'static> Builder<T> {
    /// Builds the buffer, feeds it from the stream, and gives the handlers' values as a stream. It
    /// takes the place of `buffered` and `buffer_unordered`. [`Results`] has an example.
    ///
    /// # Errors
    ///
    /// If a setting is invalid.
    pub fn map<H, F>(
        self,
        stream: impl Stream<Item = T> + Send + 'static,
        handler: H,
    ) -> Result<Results<F::Output>, ConfigError>
    where
        H: Fn(T) -> F + Send + Sync + 'static,
        F: Future<Output: Send> + Send + 'static,
    {
        self.try_map(stream, move |item| handler(item).map(Ok::<_, Infallible>))
    }

    /// Like [`map`](Self::map), for a handler that can fail. Its errors are counted and retried as
    /// any handler's are. An item that is given up has its last error in its place, and the stream
    /// goes on.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// use futures::{StreamExt, stream};
    /// use pushpace::{Buffer, Unanswered};
    ///
    /// let halve = |n: u32| async move { if n % 2 == 0 { Ok(n / 2) } else { Err("it is odd") } };
    /// let mut halves = Buffer::builder("halves").try_map(stream::iter([3, 8]), halve)?;
    /// assert!(matches!(halves.next().await, Some(Err(Unanswered::Failed(_)))));
    /// assert!(matches!(halves.next().await, Some(Ok(4))));
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// If a setting is invalid.
    pub fn try_map<V, E, H, F>(
        self,
        stream: impl Stream<Item = T> + Send + 'static,
        handler: H,
    ) -> Result<Results<V>, ConfigError>
    where
        V: Send + 'static,
        E: Into<HandlerError> + 'static,
        H: Fn(T) -> F + Send + Sync + 'static,
        F: Future<Output = Result<V, E>> + Send + 'static,
    {
        Results::new::<T, Question<T, V>>(self, stream, OneByOne(handler))
    }
}

impl<T: Send + 'static> Batches<Builder<T>> {
    /// [`Builder::try_map`] with a handler of batches, which gives one value for each item, in
    /// order. Any other number of values fails the batch.
    ///
    /// # Errors
    ///
    /// If a setting or the [`Batch`](crate::Batch) is invalid.
    pub fn try_map<V, E, H, F>(
        self,
        stream: impl Stream<Item = T> + Send + 'static,
        handler: H,
    ) -> Result<Results<V>, ConfigError>
    where
        V: Send + 'static,
        E: Into<HandlerError> + 'static,
        H: Fn(Vec<T>) -> F + Send + Sync + 'static,
        F: Future<Output = Result<Vec<V>, E>> + Send + 'static,
    {
        Results::new::<T, Vec<_>>(self.0, stream, InBatches(handler))
    }
}

impl<V: Send + 'static> Results<V> {
    fn new<T: Send + 'static, C: CallInput<Question<T, V>> + Send + 'static>(
        mut builder: Builder<T>,
        source: impl Stream<Item = T> + Send + 'static,
        work: impl Work<C>,
    ) -> Result<Self, ConfigError> {
        builder.settings.has_one_sender = true;
        let (tx, rx) = builder.for_questions().build()?;
        let ahead = rx.shared.view(|view| {
            let settings = view.settings();
            let running = settings.workers.saturating_mul(settings.batch.map_or(1, |it| it.cap()));
            running.saturating_add(settings.capacity)
        });
        let (permits, monitor) = (Arc::new(Semaphore::new(0)), rx.monitor());
        let (reader, answers) = mpsc::unbounded_channel();
        let state = (Box::pin(source.enumerate()), Arc::clone(&permits), monitor.clone(), reader);
        let questions =
            stream::unfold(state, |(mut source, permits, monitor, reader)| async move {
                take_permit(&permits, &monitor).await?;
                let (at, item) = source.next().await?;
                let question = Question::new(item, Destination::Reader(reader.clone(), at as u64));
                Some((Ok::<_, Infallible>(question), (source, permits, monitor, reader)))
            });
        let consumer = Consumer::<Streamed<_>>::new(rx, (tx, questions.boxed()));
        let unstarted = consumer.drive::<C>(pending::<()>(), work).boxed();
        Ok(Self {
            unstarted: Some(unstarted),
            task: JoinSet::new(),
            answers,
            permits,
            ahead,
            is_ordered: true,
            early: BTreeMap::new(),
            next: 0,
            monitor,
            report: None,
        })
    }
}

/// While the reader is too far behind, no batch should wait for more items.
async fn take_permit(permits: &Semaphore, monitor: &Monitor) -> Option<()> {
    if let Ok(permit) = permits.try_acquire() {
        permit.forget();
        return Some(());
    }
    let tell = |crowding| monitor.0.with_core(|core| core.command(Command::Crowded(crowding)));
    tell(Crowding::Full);
    permits.acquire().await.ok()?.forget();
    tell(Crowding::None);
    Some(())
}

impl<V> Results<V> {
    /// Gives each value as soon as its handler has finished.
    pub fn unordered(mut self) -> Self {
        self.is_ordered = false;
        self
    }

    /// How far the work may run ahead of the reader: the most items that have left the source and
    /// whose results are still unread. By default it is as many as the buffer can hold, running and
    /// waiting. Zero counts as one. It has no effect after the first poll.
    pub fn ahead(mut self, items: usize) -> Self {
        self.ahead = items;
        self
    }

    /// A view of the buffer.
    pub fn monitor(&self) -> Monitor {
        self.monitor.clone()
    }

    /// A handle that retunes, pauses or closes the buffer. The items that its shutdown takes back
    /// are dropped, and count as [abandoned](Unanswered::Abandoned).
    pub fn controller(&self) -> Controller<()> {
        Controller::without_items(&self.monitor)
    }

    /// What became of every item, once the stream has ended.
    pub fn report(&self) -> Option<&Report> {
        self.report.as_ref()
    }

    fn poll_answer(&mut self, cx: &mut Context<'_>) -> Poll<Option<Answer<V>>> {
        loop {
            if let Some(first) = self.early.first_entry()
                && (*first.key() == self.next || !self.is_ordered)
            {
                self.next += 1;
                return Poll::Ready(Some(first.remove()));
            }
            match ready!(self.answers.poll_recv(cx)) {
                Some((at, answer)) if self.is_ordered => _ = self.early.insert(at, answer),
                other => return Poll::Ready(other.map(|(_, answer)| answer)),
            }
        }
    }
}

impl<V> Stream for Results<V> {
    type Item = Result<V, Unanswered>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let this = self.get_mut();
        if let Some(work) = this.unstarted.take() {
            this.permits.add_permits(this.ahead.clamp(1, Semaphore::MAX_PERMITS));
            this.task.spawn(work);
        }
        if let Some(answer) = ready!(this.poll_answer(cx)) {
            this.permits.add_permits(1);
            return Poll::Ready(Some(answer));
        }
        Poll::Ready(match ready!(this.task.poll_join_next(cx)) {
            Some(Ok(Ok(report))) => {
                this.report = Some(report);
                None
            }
            Some(Ok(Err(error))) => {
                this.report = error.report().cloned();
                Some(Err(Unanswered::Stopped(error)))
            }
            Some(Err(lost)) => match lost.try_into_panic() {
                Ok(payload) => std::panic::resume_unwind(payload),
                Err(_) => Some(Err(Unanswered::Abandoned)),
            },
            None => None,
        })
    }
}

impl<V> FusedStream for Results<V> {
    fn is_terminated(&self) -> bool {
        self.unstarted.is_none() && self.task.is_empty()
    }
}

/// The values are never pinned.
impl<V> Unpin for Results<V> {}

impl<V> Debug for Results<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Results").field(&self.monitor).finish()
    }
}
