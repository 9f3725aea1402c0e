//! The core behind its lock, and the tuner behind another.
//!
//! Invariants: wakers, hooks and destructors run only after both locks are released, and whoever
//! holds both took the tuner's first.

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock, Weak};
use std::task::Waker;

use tokio::sync::Notify;

use super::hooks::{Hooks, shielded};
use super::reporter::Reporter;
use super::stock::{Chores, Done, Kept, Stock};
use super::sync::{AtomicUsize, JoinSet, Mutex, MutexGuard, ParkingMutex};
use super::tagger::Tagged;
use super::timer::{Observed, Timer};
use super::watchlist::Watchlist;
use crate::engine::{CallId, Command, Core, Fate, Leave, Phase, Status, Step, View};
use crate::export::Log;
use crate::forecast::{Diagnosis, Prediction};
use crate::puller::SourceStats;
use crate::runtime::error::{Cause, Error};
use crate::runtime::report::Report;
use crate::time::{NEVER, Nanos};
use crate::tuner::Tuner;
use crate::{DiscardReason, Failure, GivenUp, Snapshot, Stuck, span};

/// A pool's workers. `None` once its consumer is gone, or a shutdown has given up on its handlers.
pub(crate) type Tasks = ParkingMutex<Option<JoinSet>>;

/// Ends a buffer now, and gives back the items that never started.
pub(crate) trait Abort<T>: Send + Sync {
    fn abort(&self) -> Vec<T>;
}

pub(crate) struct Shared<T> {
    stock: Mutex<Stock<T>>,
    tuner: Mutex<Tuner>,
    pub(crate) name: Arc<str>,
    pub(crate) hooks: Hooks<T>,
    pub(crate) timer: Timer,
    pub(crate) reporter: Reporter,
    pub(crate) watchlist: Watchlist<T>,
    carries_spans: bool,
    /// A hint. Without it the clock is read before the lock is taken, which keeps that brief.
    has_short_cut: AtomicBool,
    /// A stream or a broker feeds the buffer, and closes it once it has passed on what it holds.
    closes_itself: bool,
    is_asked_to_close: AtomicBool,
    /// As a pull consumer last reported it.
    source: parking_lot::Mutex<Option<SourceStats>>,
    senders: AtomicUsize,
    receivers: AtomicUsize,
    controllers: AtomicUsize,
    /// Raised when the phase or the settings change, when the timer's task is lost, and for watches.
    signal: Notify,
    pools: parking_lot::Mutex<Vec<Weak<Tasks>>>,
    /// The first reason to end with an error, other than the core's own.
    cause: OnceLock<Cause>,
    /// This buffer as its handles hold it, so that only `new` needs `T: Send + 'static`.
    erased: (Weak<dyn Observed>, Weak<dyn Abort<T>>),
}

/// The lock, held for a step that has yet to run.
#[must_use]
pub(crate) struct Locked<'a, T> {
    shared: &'a Shared<T>,
    stock: MutexGuard<'a, Stock<T>>,
}

impl<T> Locked<'_, T> {
    /// Runs the step, and its effects after unlocking.
    #[inline]
    pub(crate) fn run<R>(mut self, step: impl FnOnce(&mut Stock<T>) -> R) -> R {
        let result = step(&mut self.stock);
        if self.stock.has_chores() {
            self.shared.unlock_and_apply(self.stock);
        }
        result
    }
}

impl<T: Send + 'static> Shared<T> {
    pub(crate) fn new(name: Arc<str>, mut core: Core, tuner: Tuner, hooks: Hooks<T>) -> Arc<Self> {
        // Counted for each thread, so that a test repeats exactly whatever runs beside it.
        thread_local!(static BUFFERS: Cell<u64> = const { Cell::new(0) });
        core.command(Command::Seed(BUFFERS.replace(BUFFERS.get() + 1)));
        let settings = core.view().settings();
        let (is_pulled, is_fed) = (settings.source_waits, settings.has_one_sender);
        let shared = Arc::new_cyclic(|this: &Weak<Self>| Self {
            reporter: Reporter::new(&name, core.view().settings()),
            watchlist: Watchlist::new(core.view().settings().handler_timeout),
            carries_spans: core.view().settings().carries_spans(),
            closes_itself: is_pulled || is_fed,
            stock: Mutex::new(Stock::new(core)),
            tuner: Mutex::new(tuner),
            name,
            hooks,
            timer: Timer::new(),
            has_short_cut: AtomicBool::new(false),
            is_asked_to_close: AtomicBool::new(false),
            source: parking_lot::Mutex::default(),
            senders: AtomicUsize::new(0),
            receivers: AtomicUsize::new(0),
            controllers: AtomicUsize::new(0),
            signal: Notify::new(),
            pools: parking_lot::Mutex::default(),
            cause: OnceLock::new(),
            erased: (this.clone(), this.clone()),
        });
        shared.tuned(|_, _| ());
        shared.timer.export(&*shared, true);
        shared
    }
}

impl<T> Shared<T> {
    /// Runs a step under the lock, and then its effects.
    #[inline]
    pub(crate) fn with<R>(&self, step: impl FnOnce(&mut Stock<T>) -> R) -> R {
        Locked { shared: self, stock: self.stock.lock() }.run(step)
    }

    /// Like `with`, after telling the core the time.
    #[inline]
    pub(crate) fn timed<R>(&self, step: impl FnOnce(&mut Stock<T>) -> R) -> R {
        self.lock_for(None).run(step)
    }

    /// Takes the lock and tells the core the time, unless the step takes the short cut.
    #[inline(always)]
    pub(crate) fn lock_for(&self, kind: Option<Step<'_>>) -> Locked<'_, T> {
        let kind = kind.filter(|_| self.has_short_cut.load(Ordering::Relaxed));
        let now = kind.is_none().then(|| self.timer.now());
        let mut stock = self.stock.lock();
        if !kind.is_some_and(|kind| stock.core.try_short_cut(kind)) {
            stock.core.advance(now.unwrap_or_else(|| self.timer.now()));
        }
        Locked { shared: self, stock }
    }

    pub(crate) fn command(&self, command: Command<'_>) -> usize {
        self.timed(|stock| stock.core.command(command))
    }

    /// Reads the core as its last step left it.
    pub(crate) fn view<R>(&self, reading: impl FnOnce(View<'_>) -> R) -> R {
        reading(self.stock.lock().core.view())
    }

    /// Runs the builder's closures on an item, in the caller's span.
    #[inline]
    pub(crate) fn tag(&self, item: &T) -> Tagged {
        let mut tagged = Tagged::NONE;
        self.hooks.tagger.read(item, &mut tagged);
        if let Some(span) = self.carries_spans().then(span::current).flatten() {
            tagged.luggage().span = Some(span);
        }
        tagged
    }

    #[inline]
    pub(crate) fn carries_spans(&self) -> bool {
        cfg!(feature = "tracing") && self.carries_spans
    }

    /// Ends a call, and starts no other.
    #[inline]
    pub(crate) fn finish(&self, call: CallId, mut done: Done<T>) {
        self.lock_for(done.is_ok().then_some(Step::Finish(&call))).run(|stock| {
            let ending = stock.ending(&call, &mut done);
            stock.core.finish(call, ending);
        });
        shielded(|| drop(done));
    }

    /// The source's names for the items of a call.
    pub(crate) fn ids_of(&self, call: &CallId) -> Vec<u64> {
        self.view(|view| view.items_of(call).map(|it| view.id_of(it)).collect())
    }

    /// Tells the log and the user's hooks of a failure. The call's slot must still be held, so that
    /// the buffer does not end first.
    #[cold]
    pub(crate) fn report_failure(&self, call: &CallId, failure: &Arc<Failure>) {
        let ids = self.ids_of(call);
        // A batch that fails whole does not say which of its items is at fault.
        let is_placed = ids.len() == 1 || failure.names_items();
        for (place, failure) in Failure::each(failure) {
            let is_told_later = self.hooks.copier.is_none();
            self.reporter.on_failure(
                self.timer.now(),
                failure,
                call.attempt,
                ids.get(place).filter(|_| is_placed),
                is_told_later,
            );
            if let Some(hook) = &self.hooks.supervision.on_failure {
                shielded(|| hook(failure));
            }
            if self.hooks.supervision.stop_on_failure {
                self.set_cause(Cause::Handler(Arc::clone(failure)));
                self.command(Command::Stop);
            }
        }
    }

    #[inline(never)]
    fn unlock_and_apply(&self, mut stock: MutexGuard<'_, Stock<T>>) {
        stock.take_exits();
        if !stock.has_chores() {
            return;
        } else if let Some(waker) = stock.take_lone_wake() {
            drop(stock);
            return waker.wake();
        }
        let Chores { effects, leftovers, incidents } = stock.take_chores();
        drop(stock);
        effects.wakers.to_wake.into_iter().for_each(Waker::wake);
        incidents
            .into_iter()
            .for_each(|incident| self.reporter.on_incident(self.timer.now(), incident));
        leftovers.into_iter().for_each(|(kept, fate)| self.dispose_of(kept, fate));
        // If another has the tuner, the next step asks again.
        if let Some(tuner) = effects.feed.then(|| self.tuner.try_lock()).flatten() {
            self.feed(tuner, |_, _| ());
        }
        if effects.signal {
            self.signal.notify_waiters();
        }
        if effects.rearm
            && let Some(buffer) = self.erased.0.upgrade()
        {
            Timer::rearm(buffer);
        }
    }

    /// A hook or a destructor that panics must not cost the other items their turn.
    fn dispose_of(&self, mut kept: Kept<T>, fate: Fate) {
        match fate {
            Fate::GivenUp { attempts, why } => {
                let failure = Failure::of_giving_up(kept.failure(), why);
                self.reporter.on_give_up(self.timer.now(), &failure, attempts, why);
                if let Some(hook) = &self.hooks.on_give_up {
                    shielded(|| hook(GivenUp { item: kept.item.take(), failure, attempts }));
                }
            }
            Fate::Discarded(reason) => {
                kept.item.take().into_iter().for_each(|item| self.discard(item, reason))
            }
            _ => {}
        }
        shielded(|| drop(kept));
    }

    /// Gives the hook an item that the core has counted as discarded.
    pub(crate) fn discard(&self, item: T, reason: DiscardReason) {
        self.reporter.on_discard(&self.timer, reason);
        shielded(|| match &self.hooks.on_discard {
            Some(hook) => hook(item, reason),
            None => drop(item),
        });
    }

    /// Has the tuner read the log, and the core take its answer. `reading` sees the two agree.
    fn feed<R>(
        &self,
        mut tuner: MutexGuard<'_, Tuner>,
        reading: impl FnOnce(&Tuner, &Core) -> R,
    ) -> R {
        if self.reporter.is_pulled {
            tuner.source.clone_from(&self.source.lock());
        }
        let log = self.stock.lock().core.read_log(&mut tuner.records);
        let tuning = tuner.digest(log, &mut |_, _, _| {});
        let mut stock = self.stock.lock();
        stock.core.tune(&tuning);
        self.stock.set_flooded(stock.core.view().is_flooded());
        let has_short_cut = stock.core.view().has_short_cut();
        if self.has_short_cut.load(Ordering::Relaxed) != has_short_cut {
            self.has_short_cut.store(has_short_cut, Ordering::Relaxed);
        }
        // What has been written meanwhile can wait for the next step, or this could go on for ever.
        stock.core.effects().feed = false;
        let result = reading(&tuner, &stock.core);
        drop(tuner);
        if stock.has_chores() {
            self.unlock_and_apply(stock);
        }
        result
    }

    /// Reads the tuner and the core's status as of now.
    fn tuned<R>(&self, reading: impl FnOnce(&Tuner, (Status, Arc<str>)) -> R) -> R {
        self.command(Command::Look);
        let status =
            self.feed(self.tuner.lock(), |_, core| (core.view().status(), core.policy_name()));
        reading(&self.tuner.lock(), status)
    }

    pub(crate) fn set_source_stats(&self, stats: SourceStats) {
        *self.source.lock() = Some(stats);
    }

    /// A buffer that was first used outside a runtime gets its timer once it is inside one.
    #[inline]
    pub(crate) fn ensure_timer(&self) {
        if self.timer.is_missing() {
            Timer::start(self.erased());
        }
    }

    pub(crate) fn erased(&self) -> Arc<dyn Observed> {
        self.erased.0.upgrade().unwrap_or_else(|| unreachable!("every handle holds the buffer"))
    }

    pub(crate) fn aborter(&self) -> Arc<dyn Abort<T>> {
        self.erased.1.upgrade().unwrap_or_else(|| unreachable!("every handle holds the buffer"))
    }

    pub(crate) fn add_sender(&self) {
        self.senders.fetch_add(1, Ordering::Relaxed);
    }

    pub(crate) fn remove_sender(&self) {
        if self.senders.fetch_sub(1, Ordering::AcqRel) == 1 {
            self.command(Command::Close(Leave::Nothing));
            self.resume_if_deserted();
        }
    }

    pub(crate) fn add_receiver(&self) {
        self.receivers.fetch_add(1, Ordering::Relaxed);
    }

    pub(crate) fn remove_receiver(&self) {
        if self.receivers.fetch_sub(1, Ordering::AcqRel) == 1 {
            self.command(Command::Stop);
        }
    }

    pub(crate) fn add_pool(&self, tasks: &Arc<Tasks>) {
        self.command(Command::Pool { begins: true });
        let mut pools = self.pools.lock();
        pools.retain(|tasks| tasks.strong_count() > 0);
        pools.push(Arc::downgrade(tasks));
        drop(pools);
        self.resume_if_deserted();
    }

    /// A pause that nothing is left to end would keep the items, and their consumer, for ever.
    pub(crate) fn resume_if_deserted(&self) {
        let has_no_sender = self.senders.load(Ordering::Acquire) == 0;
        let is_deserted = |view: View<'_>| {
            (has_no_sender || view.settings().has_one_sender)
                && view.has_pause()
                && view.is_served()
        };
        if (has_no_sender || self.closes_itself)
            && self.controllers.load(Ordering::Acquire) == 0
            && self.view(is_deserted)
        {
            self.reporter.on_deserted(self.timer.now());
            self.command(Command::ResumeAll);
        }
    }

    /// Closes the buffer, or leaves that to its source, which must first pass on what it holds.
    pub(crate) fn ask_to_close(&self) {
        self.is_asked_to_close.store(true, Ordering::Release);
        match self.closes_itself {
            true => self.with(|stock| stock.core.effects().signal = true),
            false => _ = self.command(Command::Close(Leave::Nothing)),
        }
    }

    #[inline]
    pub(crate) fn is_asked_to_close(&self) -> bool {
        self.is_asked_to_close.load(Ordering::Acquire)
    }

    /// Waits until `is_over` holds. If the timer's runtime shuts down meanwhile, the caller's takes over.
    pub(crate) async fn until(&self, is_over: impl Fn() -> bool) {
        loop {
            let signalled = self.signal.notified();
            if is_over() {
                return;
            }
            signalled.await;
            self.ensure_timer();
        }
    }

    pub(crate) async fn reached(&self, phase: Phase) {
        self.until(|| self.view(|view| view.phase()) >= phase).await;
    }

    pub(crate) fn set_cause(&self, cause: Cause) {
        self.cause.get_or_init(|| cause);
    }

    /// The result of a consumer, once the buffer has ended.
    pub(crate) fn conclude(&self) -> Result<Report, Error> {
        let fault = self.view(|view| view.fault().cloned());
        let report = || Report::new(self.erased().last_snapshot());
        let Some(cause) = self.cause.get().cloned().or(fault.map(Cause::from)) else {
            return Ok(report());
        };
        self.timer.exporter.set_failed();
        let error = Error::new(cause, report());
        self.reporter.on_error(&error);
        Err(error)
    }
}

impl<T: Send> Abort<T> for Shared<T> {
    /// Drops the running handlers too, whether or not anything polls their consumers.
    fn abort(&self) -> Vec<T> {
        let unhandled = self.timed(|stock| {
            stock.core.command(Command::Abort);
            stock.take_withdrawn()
        });
        let pools = std::mem::take(&mut *self.pools.lock());
        for tasks in pools.iter().filter_map(Weak::upgrade) {
            let tasks = tasks.lock().take();
            drop(tasks);
        }
        unhandled
    }
}

impl<T: Send> Observed for Shared<T> {
    fn name(&self) -> &str {
        &self.name
    }

    fn timer(&self) -> &Timer {
        &self.timer
    }

    fn log(&self) -> &Log {
        &self.reporter.log
    }

    fn signal(&self) -> &Notify {
        &self.signal
    }

    fn steer(&self, step: &mut dyn FnMut(&mut Core)) {
        self.timed(|stock| step(&mut stock.core));
    }

    fn look(&self, reading: &mut dyn FnMut(&mut Core)) {
        self.with(|stock| reading(&mut stock.core));
    }

    fn snapshot(&self) -> Snapshot {
        self.tuned(|tuner, (status, policy)| tuner.snapshot(&self.name, policy, status))
    }

    fn diagnosis(&self) -> Diagnosis {
        let (is_closed, has_fault) =
            self.view(|view| (view.phase() != Phase::Open, view.fault().is_some()));
        self.tuner.lock().diagnosis().of_buffer(is_closed, has_fault)
    }

    fn stuck(&self, most: usize) -> Vec<Stuck> {
        let found: Vec<_> = self.timed(|stock| {
            let found = stock.core.view().stuck(most).into_iter();
            found.map(|it| (it, stock.kept(it.ticket.token).label())).collect()
        });
        found.into_iter().map(|(finding, label)| self.reporter.describe(finding, label)).collect()
    }

    fn stamp(&self) -> u32 {
        self.reporter.stamp
    }

    fn predict(&self) -> Option<Prediction> {
        self.tuned(|tuner, (status, _)| tuner.predict(&status))
    }

    fn on_timer(&self) -> Nanos {
        let now = self.timer.now();
        for (call, copies) in self.watchlist.take_overdue(now) {
            let failure = Arc::new(Failure::timeout(crate::time::duration(call.timeout)));
            self.report_failure(&call, &failure);
            self.finish(call, Done::failed(failure, copies));
        }
        let (next, has_ended) = self
            .with(|stock| (stock.core.on_timer(now), stock.core.view().phase() == Phase::Ended));
        shielded(|| self.reporter.log.flush(if has_ended { NEVER } else { now }));
        next.min(self.watchlist.next_due())
    }

    fn ask_to_close(&self) {
        Self::ask_to_close(self);
    }

    fn abort_and_drop(&self) -> usize {
        self.abort().len()
    }

    fn count_controller(&self, is_new: bool) {
        if is_new {
            self.controllers.fetch_add(1, Ordering::Relaxed);
        } else if self.controllers.fetch_sub(1, Ordering::AcqRel) == 1 {
            self.resume_if_deserted();
        }
    }
}
