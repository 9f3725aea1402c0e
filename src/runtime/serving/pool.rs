//! The worker tasks behind `run`.
//!
//! Invariant: a pool always has an idle worker. Whoever stops being the last spawns another, so
//! there are only as many tasks as have been needed at once, and one more.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use super::Receiver;
use super::call::Caller;
use super::slots::CallInput;
use super::work::Work;
use super::worker::Worker;
use crate::engine::{Command, Phase};
use crate::runtime::shared::{
    AtomicUsize, JoinSet, Shared, TIME_PASSES, Tasks, Timer, is_parallel, shielded,
};
use crate::span::{self, SharedSpan};

struct Pool<T, K> {
    shared: Arc<Shared<T>>,
    work: K,
    idle: AtomicUsize,
    is_parallel: AtomicBool,
    has_timers: AtomicBool,
    tasks: Arc<Tasks>,
    /// Where the consumer runs. It serves the items that were sent in no span, or came from a broker.
    span: OnceLock<SharedSpan>,
}

/// Counts as a worker for every free slot, until it is dropped with the tasks.
struct PoolOwner<T, K> {
    pool: Arc<Pool<T, K>>,
    _receiver: Receiver<T>,
}

impl<T: Send + 'static> Receiver<T> {
    /// Handles items until the buffer has ended. The workers go on while this is not being polled.
    pub(crate) fn into_pool<I: CallInput<T> + Send + 'static>(
        self,
        work: impl Work<I>,
    ) -> impl Future<Output = ()> + Send + 'static {
        let tasks = Arc::new(Tasks::new(Some(JoinSet::default())));
        self.shared.add_pool(&tasks);
        let owner = PoolOwner {
            pool: Arc::new(Pool {
                shared: Arc::clone(&self.shared),
                work,
                idle: AtomicUsize::new(0),
                is_parallel: AtomicBool::new(false),
                has_timers: AtomicBool::new(false),
                tasks,
                span: OnceLock::new(),
            }),
            _receiver: self,
        };
        async move {
            let (pool, shared) = (&owner.pool, &owner.pool.shared);
            pool.is_parallel.store(is_parallel(), Ordering::Relaxed);
            if let Some(span) = shared.carries_spans().then(span::current).flatten() {
                pool.span.get_or_init(|| span);
            }
            // With no timers, tokio's panic should come here and not once for every item. Only a
            // timeout that was asked for is worth ending the consumer.
            let try_timers = || drop(tokio::time::sleep(Duration::ZERO));
            let has_timers = match shared.watchlist.is_kept() {
                true => {
                    try_timers();
                    true
                }
                false => TIME_PASSES && shielded(try_timers).is_some(),
            };
            pool.has_timers.store(has_timers, Ordering::Relaxed);
            Timer::adopt(shared.erased());
            shared.ensure_timer();
            pool.spawn_worker::<I>();
            shared.reached(Phase::Ended).await;
            let mut tasks = pool.tasks.lock().take().unwrap_or_default();
            // So that what the handler holds is free when this returns. After a shutdown's
            // deadline a handler may be blocking its thread, and is not waited for.
            if !shared.view(|view| view.was_aborted()) {
                while tasks.join_next().await.is_some() {}
            }
        }
    }
}

impl<T, K> Drop for PoolOwner<T, K> {
    fn drop(&mut self) {
        let tasks = self.pool.tasks.lock().take();
        drop(tasks);
        self.pool.shared.command(Command::Pool { begins: false });
    }
}

impl<T: Send + 'static, K> Pool<T, K> {
    #[cold]
    fn spawn_worker<I: CallInput<T> + Send + 'static>(self: &Arc<Self>)
    where
        K: Work<I>,
    {
        if let Some(tasks) = &mut *self.tasks.lock() {
            self.idle.fetch_add(1, Ordering::AcqRel);
            tasks.spawn(Arc::clone(self).serve::<I>());
        }
    }

    // Spelt out, because the compiler cannot see that a future which spawns itself is `Send`.
    #[expect(clippy::manual_async_fn)]
    fn serve<I: CallInput<T> + Send + 'static>(self: Arc<Self>) -> impl Future<Output = ()> + Send
    where
        K: Work<I>,
    {
        async move {
            let mut worker = Worker::<T, I>::new(&self.shared, &self.idle);
            let mut caller = pin!(Caller::new(self.has_timers.load(Ordering::Relaxed)));
            let mut span = None;
            poll_fn(|cx| self.poll_serve(&mut worker, caller.as_mut(), &mut span, cx)).await;
            // An ended task keeps its memory until it is joined.
            if let Some(tasks) = &mut *self.tasks.lock() {
                while tasks.try_join_next().is_some() {}
            }
        }
    }

    fn poll_serve<I: CallInput<T> + Send + 'static>(
        self: &Arc<Self>,
        worker: &mut Worker<'_, T, I>,
        mut caller: Pin<&mut Caller<I, K>>,
        span: &mut Option<SharedSpan>,
        cx: &mut Context<'_>,
    ) -> Poll<()>
    where
        K: Work<I>,
    {
        loop {
            let mut next = None;
            if !caller.is_running() {
                let Some(item) = ready!(worker.poll_next(cx)) else {
                    return Poll::Ready(());
                };
                if worker.may_hold_up_another() && self.must_yield(worker) {
                    worker.defer(item);
                    cx.waker().wake_by_ref();
                    return Poll::Pending;
                }
                worker.begin_call(&item);
                if self.shared.carries_spans() {
                    *span = worker.span_of(&item, self.span.get());
                }
                next = Some(item);
            }
            let entered = span.as_ref().map(|span| span.enter());
            let call = (worker.call(), &self.shared.timer);
            worker.end_call(ready!(caller.as_mut().poll(&self.work, next, call, cx)));
            drop(entered);
            *span = None;
        }
    }

    /// Tokio keeps the task that was woken last for this thread alone, where a handler that
    /// computes for long would strand it. Yielding lets it run, and leaves this worker for any
    /// thread to take.
    fn must_yield<I: CallInput<T> + Send + 'static>(
        self: &Arc<Self>,
        worker: &mut Worker<'_, T, I>,
    ) -> bool
    where
        K: Work<I>,
    {
        let was_last_idle = worker.become_busy();
        if was_last_idle {
            self.spawn_worker::<I>();
        }
        worker.may_strand(was_last_idle) && self.is_parallel.load(Ordering::Relaxed)
    }
}
