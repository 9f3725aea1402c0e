//! The worker tasks behind `run`.
//!
//! Invariant: a pool always has an idle worker. Whoever stops being the last spawns another, so
//! there are only as many tasks as have been needed at once, and one more.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::runtime::{Handle, RuntimeFlavor};
use tokio::task::JoinSet;

use super::attempt::Attempt;
use super::shared::Shared;
use super::worker::{Witness, Worker};
use super::{Error, HandlerOutput, Receiver, Report};
use crate::engine::Phase;

/// `None` once the consumer is gone, or a shutdown has given up on its handlers.
pub(super) type Tasks = Mutex<Option<JoinSet<()>>>;

struct Pool<T, H> {
    shared: Arc<Shared<T>>,
    handler: H,
    idle: AtomicUsize,
    is_parallel: AtomicBool,
    tasks: Arc<Tasks>,
}

/// Counts as a worker for every free slot, until it is dropped with the tasks.
struct Consumer<T, H> {
    pool: Arc<Pool<T, H>>,
    _receiver: Receiver<T>,
}

impl<T: Send + 'static> Receiver<T> {
    /// Handles items until the buffer is closed and drained, as many at once as there are workers.
    ///
    /// Handlers run as tasks, in parallel on a multi-threaded runtime, and go on while this future
    /// is not being polled. One that returns an error or panics is counted and reported, and the
    /// next item is taken.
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
    ///     async move {
    ///         database.store(order).await?;
    ///         Ok::<(), std::io::Error>(())
    ///     }
    /// };
    /// assert_eq!(rx.run(handler).await?.counts().handled(), 1);
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// If the policy ends the stream or panics, or a handler fails under
    /// [`stop_on_failure`](crate::Builder::stop_on_failure).
    ///
    /// # Cancel safety
    ///
    /// Dropping the future drops the running handlers, which count as abandoned, and this
    /// receiver. To stop without loss, use a [`Controller`](crate::Controller).
    pub fn run<H, F>(
        self,
        handler: H,
    ) -> impl Future<Output = Result<Report, Error>> + Send + 'static
    where
        H: Fn(T) -> F + Send + Sync + 'static,
        F: Future<Output: HandlerOutput> + Send + 'static,
    {
        self.run_witnessed::<(), H, F>(handler)
    }

    pub(super) fn run_witnessed<V, H, F>(
        self,
        handler: H,
    ) -> impl Future<Output = Result<Report, Error>> + Send + 'static
    where
        V: Witness<T>,
        H: Fn(T) -> F + Send + Sync + 'static,
        F: Future<Output: HandlerOutput> + Send + 'static,
    {
        // At once, so that a send right after a `spawn` of this finds its workers free.
        self.shared.timed(|engine| engine.add_pool());
        let tasks = Arc::new(Mutex::new(Some(JoinSet::new())));
        let mut pools = self.shared.pools.lock();
        pools.retain(|tasks| tasks.strong_count() > 0);
        pools.push(Arc::downgrade(&tasks));
        drop(pools);
        let consumer = Consumer {
            pool: Arc::new(Pool {
                shared: Arc::clone(&self.shared),
                handler,
                idle: AtomicUsize::new(0),
                is_parallel: AtomicBool::new(false),
                tasks,
            }),
            _receiver: self,
        };
        async move {
            let (pool, shared) = (&consumer.pool, &consumer.pool.shared);
            let flavor = Handle::current().runtime_flavor();
            pool.is_parallel.store(flavor != RuntimeFlavor::CurrentThread, Ordering::Relaxed);
            if shared.supervision.handler_timeout.is_some() {
                // With no timers, tokio's panic should come here and not once for every item.
                drop(tokio::time::sleep(Duration::ZERO));
            }
            shared.ensure_timer();
            pool.spawn_worker::<V>();
            shared.reached(Phase::Ended).await;
            let mut tasks = pool.tasks.lock().take().unwrap_or_default();
            // So that what the handler holds is free when this returns. After a shutdown's
            // deadline a handler may be blocking its thread, and is not waited for.
            if !shared.with(|engine| engine.was_aborted()) {
                while tasks.join_next().await.is_some() {}
            }
            drop(tasks);
            shared.conclude()
        }
    }
}

impl<T> Shared<T> {
    /// Drops the running handlers, whether or not anything polls their consumers.
    pub(super) fn abort_workers(&self) {
        let pools = std::mem::take(&mut *self.pools.lock());
        for tasks in pools.iter().filter_map(Weak::upgrade) {
            let tasks = tasks.lock().take();
            drop(tasks);
        }
    }
}

impl<T, H> Drop for Consumer<T, H> {
    fn drop(&mut self) {
        let tasks = self.pool.tasks.lock().take();
        drop(tasks);
        self.pool.shared.timed(|engine| engine.remove_pool());
    }
}

impl<T, H, F> Pool<T, H>
where
    T: Send + 'static,
    H: Fn(T) -> F + Send + Sync + 'static,
    F: Future<Output: HandlerOutput> + Send + 'static,
{
    #[cold]
    fn spawn_worker<V: Witness<T>>(self: &Arc<Self>) {
        if let Some(tasks) = &mut *self.tasks.lock() {
            self.idle.fetch_add(1, Ordering::AcqRel);
            tasks.spawn(Arc::clone(self).work::<V>());
        }
    }

    // Spelt out, because the compiler cannot see that a future which spawns itself is `Send`.
    #[expect(clippy::manual_async_fn)]
    fn work<V: Witness<T>>(self: Arc<Self>) -> impl Future<Output = ()> + Send {
        async move {
            let shared = &*self.shared;
            let mut worker = Worker::<T, V>::new(shared, &self.idle);
            let mut attempt = pin!(Attempt::new(shared.supervision.handler_timeout));
            poll_fn(|cx| self.poll_work(&mut worker, attempt.as_mut(), cx)).await;
            // An ended task keeps its memory until it is joined.
            if let Some(tasks) = &mut *self.tasks.lock() {
                while tasks.try_join_next().is_some() {}
            }
        }
    }

    fn poll_work<V: Witness<T>>(
        self: &Arc<Self>,
        worker: &mut Worker<'_, T, V>,
        mut attempt: Pin<&mut Attempt<F>>,
        cx: &mut Context<'_>,
    ) -> Poll<()> {
        loop {
            let mut next = worker.taken.take();
            if next.is_none() && !attempt.is_running() {
                let Some(item) = ready!(worker.poll_next(cx)) else {
                    return Poll::Ready(());
                };
                if (worker.has_woken || worker.is_idle) && self.must_step_aside(worker) {
                    worker.taken = Some(item);
                    cx.waker().wake_by_ref();
                    return Poll::Pending;
                }
                next = Some(item);
            }
            let start = next.map(|mut item| {
                worker.witness = Some(V::begin(&mut item));
                || (self.handler)(item)
            });
            let failure = ready!(attempt.as_mut().poll(start, cx));
            worker.outcome = self.shared.judge(failure.map(|failure| *failure));
        }
    }

    /// Tokio keeps the task that was woken last for this thread alone, where a handler that
    /// computes for long would strand it. Stepping aside lets it run, and leaves this worker for
    /// any thread to take.
    fn must_step_aside<V: Witness<T>>(self: &Arc<Self>, worker: &mut Worker<'_, T, V>) -> bool {
        let mut has_woken = std::mem::take(&mut worker.has_woken);
        if std::mem::take(&mut worker.is_idle) && self.idle.fetch_sub(1, Ordering::AcqRel) == 1 {
            self.spawn_worker::<V>();
            has_woken = true;
        }
        has_woken && self.is_parallel.load(Ordering::Relaxed) && !self.shared.may_be_express()
    }
}
