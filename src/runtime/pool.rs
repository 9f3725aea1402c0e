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
use tokio::task::coop::{self, RestoreOnPending};

use super::attempt::Attempt;
use super::shared::Shared;
use super::{Error, HandlerOutput, Receiver, Report};
use crate::Outcome;
use crate::engine::{Phase, Slot, Take, Ticket, Waiter};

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
            pool.spawn_worker();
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
    fn spawn_worker(self: &Arc<Self>) {
        if let Some(tasks) = &mut *self.tasks.lock() {
            self.idle.fetch_add(1, Ordering::AcqRel);
            tasks.spawn(Arc::clone(self).work());
        }
    }

    // Spelt out, because the compiler cannot see that a future which spawns itself is `Send`.
    #[expect(clippy::manual_async_fn)]
    fn work(self: Arc<Self>) -> impl Future<Output = ()> + Send {
        async move {
            let shared = &*self.shared;
            let mut worker = Worker {
                shared,
                idle: &self.idle,
                is_idle: true,
                has_woken: false,
                ticket: None,
                slot: None,
                outcome: Outcome::Abandoned,
                taken: None,
            };
            let mut attempt = pin!(Attempt::new(shared.supervision.handler_timeout));
            poll_fn(|cx| self.poll_work(&mut worker, attempt.as_mut(), cx)).await;
            // An ended task keeps its memory until it is joined.
            if let Some(tasks) = &mut *self.tasks.lock() {
                while tasks.try_join_next().is_some() {}
            }
        }
    }

    fn poll_work(
        self: &Arc<Self>,
        worker: &mut Worker<'_, T>,
        mut attempt: Pin<&mut Attempt<F>>,
        cx: &mut Context<'_>,
    ) -> Poll<()> {
        let shared = worker.shared;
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
            let start = next.map(|item| || (self.handler)(item));
            let failure = ready!(attempt.as_mut().poll(start, cx));
            worker.outcome = shared.judge(failure.map(|failure| *failure));
        }
    }

    /// Tokio keeps the task that was woken last for this thread alone, where a handler that
    /// computes for long would strand it. Stepping aside lets it run, and leaves this worker for
    /// any thread to take.
    fn must_step_aside(self: &Arc<Self>, worker: &mut Worker<'_, T>) -> bool {
        let mut has_woken = std::mem::take(&mut worker.has_woken);
        if std::mem::take(&mut worker.is_idle) && self.idle.fetch_sub(1, Ordering::AcqRel) == 1 {
            self.spawn_worker();
            has_woken = true;
        }
        has_woken && self.is_parallel.load(Ordering::Relaxed) && !self.shared.may_be_express()
    }
}

/// Gives up whatever it holds, however its task ends.
struct Worker<'a, T> {
    shared: &'a Shared<T>,
    idle: &'a AtomicUsize,
    is_idle: bool,
    /// Whether taking the last item woke another task.
    has_woken: bool,
    ticket: Option<Ticket>,
    slot: Option<Slot>,
    /// Of the item in `slot`.
    outcome: Outcome,
    /// That item, while the worker steps aside.
    taken: Option<T>,
}

impl<T> Worker<'_, T> {
    #[inline]
    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<T>> {
        let Poll::Ready(budget) = coop::poll_proceed(cx) else {
            self.finish();
            return Poll::Pending;
        };
        if self.slot.as_ref().is_some_and(|slot| !slot.is_timed())
            && self.shared.may_be_express()
            && let Some(item) = self.shared.with(|engine| engine.exchange_express(self.outcome))
        {
            budget.made_progress();
            self.outcome = Outcome::Abandoned;
            return Poll::Ready(Some(item));
        }
        self.poll_next_general(budget, cx)
    }

    #[inline(never)]
    fn poll_next_general(&mut self, budget: RestoreOnPending, cx: &Context<'_>) -> Poll<Option<T>> {
        let done = self.slot.take().map(|slot| (slot, self.outcome));
        let (take, woke) = self.shared.take(done, &mut self.ticket);
        match take {
            Take::Item(item, slot) => {
                self.has_woken = woke;
                budget.made_progress();
                (self.slot, self.outcome) = (Some(slot), Outcome::Abandoned);
                Poll::Ready(Some(item))
            }
            Take::Wait => self.rest(cx),
            Take::Ended => Poll::Ready(None),
        }
    }

    fn rest(&mut self, cx: &Context<'_>) -> Poll<Option<T>> {
        if !std::mem::replace(&mut self.is_idle, true) {
            self.idle.fetch_add(1, Ordering::AcqRel);
        } else if self.ticket.is_some() && self.may_retire() {
            return Poll::Ready(None);
        }
        (self.shared).park_receiver(&mut self.ticket, Waiter::Attentive, cx.waker());
        Poll::Pending
    }

    fn may_retire(&self) -> bool {
        let one_fewer = |idle: usize| (idle > 1).then(|| idle - 1);
        !self.shared.may_be_express()
            && self.shared.with(|engine| engine.is_at_rest())
            && (self.idle.fetch_update(Ordering::AcqRel, Ordering::Acquire, one_fewer)).is_ok()
    }

    fn finish(&mut self) {
        if let Some(slot) = self.slot.take() {
            self.shared.finish(slot, self.outcome);
        }
    }
}

impl<T> Drop for Worker<'_, T> {
    fn drop(&mut self) {
        if let Some(item) = self.taken.take()
            && let Some(slot) = self.slot.take()
        {
            self.shared.timed(|engine| engine.discard_unstarted(item, slot));
        }
        self.finish();
        self.shared.stop_waiting(&mut self.ticket);
    }
}
