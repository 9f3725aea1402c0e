//! The engine behind its lock.
//!
//! Invariant: wakers, hooks and destructors run only after the lock is released.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock, Weak};
use std::task::Waker;

use tokio::sync::Notify;

use super::hooks::{Hooks, shielded};
use super::sync::{AtomicUsize, JoinSet, Mutex, MutexGuard, ParkingMutex};
use super::timer::{Observed, Timer};
use crate::engine::{Effects, Engine, Leftover, Offer, Phase, Watch};
use crate::error_chain::with_causes;
use crate::export::Log;
use crate::forecast::{Diagnosis, Prediction};
use crate::runtime::error::{Cause, Error};
use crate::runtime::report::Report;
use crate::time::{NEVER, Nanos};
use crate::{DiscardReason, Failure, Snapshot, span};

pub(crate) type Core<T> = Engine<T, Waker>;
/// A pool's workers. `None` once its consumer is gone, or a shutdown has given up on its handlers.
pub(crate) type Tasks = ParkingMutex<Option<JoinSet>>;

pub(crate) struct Shared<T> {
    engine: Mutex<Core<T>>,
    /// A copy of the engine's mode, which saves locking twice for each item while all are timed.
    may_skip_clock: AtomicBool,
    has_tags: bool,
    carries_spans: bool,
    pub(crate) name: Arc<str>,
    pub(crate) hooks: Hooks<T>,
    pub(crate) timer: Timer,
    pub(crate) log: Log,
    /// Then its consumer logs the failures, since it knows where each message is.
    is_pulled: bool,
    senders: AtomicUsize,
    receivers: AtomicUsize,
    /// Raised when the phase changes, when the timer's task is lost, and for watches.
    signal: Notify,
    pools: parking_lot::Mutex<Vec<Weak<Tasks>>>,
    /// The first reason to end with an error, other than the engine's own.
    cause: OnceLock<Cause>,
    /// This buffer without its item type, so that only `new` needs `T: Send + 'static`.
    erased: Weak<dyn Observed>,
}

impl<T: Send + 'static> Shared<T> {
    pub(crate) fn new(name: Arc<str>, engine: Core<T>, hooks: Hooks<T>) -> Arc<Self> {
        let shared = Arc::new_cyclic(|this: &Weak<Self>| Self {
            has_tags: !(hooks.tagger.is_empty() && engine.is_plain()),
            carries_spans: engine.carries_spans(),
            is_pulled: engine.settings().pulled,
            log: Log::new(&name),
            engine: Mutex::new(engine),
            may_skip_clock: AtomicBool::new(false),
            name,
            hooks,
            timer: Timer::new(),
            senders: AtomicUsize::new(0),
            receivers: AtomicUsize::new(0),
            signal: Notify::new(),
            pools: parking_lot::Mutex::default(),
            cause: OnceLock::new(),
            erased: this.clone(),
        });
        shared.timer.export(&*shared, true);
        shared
    }
}

impl<T> Shared<T> {
    /// Runs a step under the lock, and then its effects.
    #[inline]
    pub(crate) fn with<R>(&self, step: impl FnOnce(&mut Core<T>) -> R) -> R {
        let mut engine = self.engine.lock();
        let result = step(&mut engine);
        if engine.has_effects() {
            self.unlock_and_apply(engine);
        }
        result
    }

    /// Like `with`, after telling the engine the time.
    #[inline]
    pub(crate) fn timed<R>(&self, step: impl FnOnce(&mut Core<T>) -> R) -> R {
        let now = self.timer.now();
        self.with(|engine| {
            engine.advance(now);
            if engine.is_sampling() != self.may_skip_clock() {
                self.may_skip_clock.store(engine.is_sampling(), Ordering::Relaxed);
            }
            step(engine)
        })
    }

    #[inline]
    pub(crate) fn may_skip_clock(&self) -> bool {
        self.may_skip_clock.load(Ordering::Relaxed)
    }

    /// Whether anything is read from an item or kept beside it.
    #[inline]
    pub(crate) fn has_tags(&self) -> bool {
        self.has_tags
    }

    #[inline]
    pub(crate) fn carries_spans(&self) -> bool {
        cfg!(feature = "tracing") && self.carries_spans
    }

    /// Runs a step that offers an item. If that is admitted, the caller's span goes with it.
    #[inline(always)]
    pub(crate) fn offering(&self, step: impl FnOnce(&mut Core<T>) -> Offer<T>) -> Offer<T> {
        let mut span = self.carries_spans().then(span::current).flatten();
        self.timed(|engine| {
            let offer = step(engine);
            if let Some(place) = offer.place().filter(|_| span.is_some()) {
                engine.keep_span(place, &mut span);
            }
            offer
        })
    }

    /// Reads the engine as of now.
    pub(crate) fn read<R>(&self, reading: impl FnOnce(&mut Core<T>) -> R) -> R {
        self.timed(|engine| {
            engine.end_step();
            reading(engine)
        })
    }

    #[inline(never)]
    fn unlock_and_apply(&self, mut engine: MutexGuard<'_, Core<T>>) {
        if let Some(waker) = engine.effects().take_lone_wake() {
            drop(engine);
            return waker.wake();
        }
        if let Some(discard) = engine.effects().take_lone_discard() {
            drop(engine);
            return self.discard(discard);
        }
        let Effects { wakers, discards, leftovers, signal, rearm } =
            std::mem::take(engine.effects());
        drop(engine);
        wakers.to_wake.into_iter().for_each(Waker::wake);
        discards.into_iter().for_each(|discard| self.discard(discard));
        for leftover in leftovers {
            if let (Leftover::GivenUp(it), false) = (&leftover, self.is_pulled) {
                shielded(|| self.log.given_up(self.timer.now(), &it.failure.reason(), it.attempts));
            }
            shielded(|| match (leftover, &self.hooks.on_give_up) {
                (Leftover::GivenUp(given_up), Some(hook)) => hook(given_up),
                (leftover, _) => drop(leftover),
            });
        }
        if signal {
            self.signal.notify_waiters();
        }
        if rearm && let Some(buffer) = self.erased.upgrade() {
            Timer::rearm(buffer);
        }
    }

    /// A hook or a destructor that panics must not cost the other items their turn.
    fn discard(&self, (item, reason): (T, DiscardReason)) {
        let is_loss = match reason {
            DiscardReason::Full | DiscardReason::Evicted | DiscardReason::Shed => false,
            DiscardReason::Closed => !self.is_pulled,
            _ => true,
        };
        if is_loss {
            shielded(|| self.log.discarded(self.timer.now(), reason.as_str(), || None));
        }
        shielded(|| match &self.hooks.on_discard {
            Some(hook) => hook(item, reason),
            None => drop(item),
        });
    }

    /// A buffer that was first used outside a runtime gets its timer once it is inside one.
    pub(crate) fn ensure_timer(&self) {
        if self.timer.is_missing() {
            Timer::start(self.erased());
        }
    }

    pub(crate) fn erased(&self) -> Arc<dyn Observed> {
        self.erased.upgrade().unwrap_or_else(|| unreachable!("every handle holds the buffer"))
    }

    pub(crate) fn add_sender(&self) {
        self.senders.fetch_add(1, Ordering::Relaxed);
    }

    pub(crate) fn remove_sender(&self) {
        if self.senders.fetch_sub(1, Ordering::AcqRel) == 1 {
            self.timed(|engine| engine.close());
        }
    }

    pub(crate) fn add_receiver(&self) {
        self.receivers.fetch_add(1, Ordering::Relaxed);
    }

    pub(crate) fn remove_receiver(&self) {
        if self.receivers.fetch_sub(1, Ordering::AcqRel) == 1 {
            self.timed(|engine| engine.stop());
        }
    }

    pub(crate) fn add_pool(&self, tasks: &Arc<Tasks>) {
        self.timed(|engine| engine.add_pool());
        let mut pools = self.pools.lock();
        pools.retain(|tasks| tasks.strong_count() > 0);
        pools.push(Arc::downgrade(tasks));
    }

    /// Drops the running handlers, whether or not anything polls their consumers.
    pub(crate) fn abort_workers(&self) {
        let pools = std::mem::take(&mut *self.pools.lock());
        for tasks in pools.iter().filter_map(Weak::upgrade) {
            let tasks = tasks.lock().take();
            drop(tasks);
        }
    }

    /// Waits for a phase. If the timer's runtime shuts down meanwhile, the caller's takes over.
    pub(crate) async fn reached(&self, phase: Phase) {
        loop {
            let signalled = self.signal.notified();
            if self.with(|engine| engine.phase()) >= phase {
                return;
            }
            signalled.await;
            self.ensure_timer();
        }
    }

    /// The item's slot must still be held, so that the buffer does not end first.
    #[cold]
    pub(crate) fn report_failure(&self, failure: &Arc<Failure>) {
        // With no copy the item is given up, and that line says all.
        if !self.is_pulled && self.hooks.copier.is_some() {
            shielded(|| self.log.failed(self.timer.now(), &failure.reason(), None, || None));
        }
        if let Some(hook) = &self.hooks.supervision.on_failure {
            shielded(|| hook(failure));
        }
        if self.hooks.supervision.stop_on_failure {
            self.set_cause(Cause::Handler(Arc::clone(failure)));
            self.timed(|engine| engine.stop());
        }
    }

    pub(crate) fn set_cause(&self, cause: Cause) {
        self.cause.get_or_init(|| cause);
    }

    pub(crate) fn report(&self) -> Report {
        let buffer = self.erased();
        shielded(|| self.log.flush(NEVER));
        self.timer.export(&*buffer, true);
        Report::new(buffer.snapshot())
    }

    /// The result of a consumer, once the buffer has ended.
    pub(crate) fn conclude(&self) -> Result<Report, Error> {
        let fault = self.with(|engine| engine.fault().cloned());
        match self.cause.get().cloned().or(fault.map(Cause::from)) {
            Some(cause) => {
                self.timer.exporter.set_failed();
                let error = Error::new(cause, self.report());
                shielded(|| self.log.ended(&with_causes(&error)));
                Err(error)
            }
            None => Ok(self.report()),
        }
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
        &self.log
    }

    fn signal(&self) -> &Notify {
        &self.signal
    }

    fn snapshot(&self) -> Snapshot {
        self.read(|engine| engine.snapshot(&self.name))
    }

    fn diagnosis(&self) -> Diagnosis {
        self.with(|engine| engine.diagnosis())
    }

    fn predict(&self) -> Option<Prediction> {
        self.read(|engine| engine.predict())
    }

    fn has_ended(&self) -> bool {
        self.with(|engine| engine.phase() == Phase::Ended)
    }

    fn watch(&self, watch: Watch) -> Option<bool> {
        self.with(|engine| (engine.phase() == Phase::Open).then(|| engine.watch(watch)))
    }

    fn end_watch(&self) {
        self.with(|engine| engine.end_watch());
    }

    fn depth_and_window(&self) -> (usize, usize) {
        self.with(|engine| (engine.waiting(), engine.window()))
    }

    fn on_timer(&self) -> Nanos {
        let now = self.timer.now();
        let (next, has_ended) =
            self.with(|engine| (engine.on_timer(now), engine.phase() == Phase::Ended));
        shielded(|| self.log.flush(if has_ended { NEVER } else { now }));
        next
    }

    fn set_has_timer(&self, has_timer: &dyn Fn() -> bool) {
        self.with(|engine| engine.set_has_timer(has_timer()));
    }
}
