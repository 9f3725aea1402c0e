//! What all handles of one buffer share.
//!
//! Invariant: wakers, hooks and destructors run only after the lock is released.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock, Weak};
use std::task::Waker;
use std::time::Duration;

use tokio::sync::Notify;

use super::controller::Feeder;
use super::error::Cause;
use super::monitor::Observed;
use super::pool::Tasks;
use super::sync::{AtomicUsize, Mutex, MutexGuard};
use super::tagger::Tagger;
use super::timer::Timer;
use super::{Error, Failure, Monitor, Report};
use crate::engine::{DiscardReason, Effects, Engine, Phase};

pub(super) type Core<T> = Engine<T, Waker>;
pub(crate) type DiscardHook<T> = Box<dyn Fn(T, DiscardReason) + Send + Sync>;
type FailureHook = Box<dyn Fn(&Failure) + Send + Sync>;

/// What is done about handlers that fail.
#[derive(Default)]
pub(super) struct Supervision {
    pub(super) on_failure: Option<FailureHook>,
    pub(super) stop_on_failure: bool,
    pub(super) handler_timeout: Option<Duration>,
}

pub(super) struct Shared<T> {
    engine: Mutex<Core<T>>,
    /// A hint that saves locking twice for each item while all are timed.
    express: AtomicBool,
    pub(super) name: Arc<str>,
    pub(super) tagger: Tagger<T>,
    on_discard: Option<DiscardHook<T>>,
    pub(super) supervision: Supervision,
    pub(super) senders: AtomicUsize,
    pub(super) receivers: AtomicUsize,
    /// Raised when the phase changes, and for watches.
    pub(super) signal: Notify,
    pub(super) timer: Timer,
    pub(super) pools: parking_lot::Mutex<Vec<Weak<Tasks>>>,
    pub(super) feeder: OnceLock<Feeder<T>>,
    /// By how many nanoseconds the timers have overslept the pushbacks so far.
    pub(super) overslept: AtomicU64,
    /// The first reason to end with an error, other than the engine's own.
    cause: OnceLock<Cause>,
    /// This buffer without its item type, so that only `new` needs `T: Send + 'static`.
    erased: Weak<dyn Observed>,
}

impl<T: Send + 'static> Shared<T> {
    pub(super) fn new(
        name: Arc<str>,
        engine: Core<T>,
        tagger: Tagger<T>,
        on_discard: Option<DiscardHook<T>>,
        supervision: Supervision,
    ) -> Arc<Self> {
        let shared = Arc::new_cyclic(|this: &Weak<Self>| Self {
            engine: Mutex::new(engine),
            express: AtomicBool::new(false),
            name,
            tagger,
            on_discard,
            supervision,
            senders: AtomicUsize::new(0),
            receivers: AtomicUsize::new(0),
            signal: Notify::new(),
            timer: Timer::new(),
            pools: parking_lot::Mutex::default(),
            feeder: OnceLock::new(),
            overslept: AtomicU64::new(0),
            cause: OnceLock::new(),
            erased: this.clone(),
        });
        shared.timer.export(&*shared, true);
        shared
    }
}

impl<T> Shared<T> {
    /// Runs an operation under the lock, and then its effects.
    #[inline]
    pub(super) fn with<R>(&self, operation: impl FnOnce(&mut Core<T>) -> R) -> R {
        let mut engine = self.engine.lock();
        let result = operation(&mut engine);
        if engine.has_effects() {
            self.unlock_and_apply(engine);
        }
        result
    }

    /// The same, after telling the engine the time.
    #[inline]
    pub(super) fn timed<R>(&self, operation: impl FnOnce(&mut Core<T>) -> R) -> R {
        let now = self.timer.now();
        self.with(|engine| {
            engine.advance(now);
            if engine.is_sampling() != self.may_be_express() {
                self.express.store(engine.is_sampling(), Ordering::Relaxed);
            }
            operation(engine)
        })
    }

    #[inline]
    pub(super) fn may_be_express(&self) -> bool {
        self.express.load(Ordering::Relaxed)
    }

    /// Reads the engine as of now.
    pub(super) fn read<R>(&self, reading: impl FnOnce(&mut Core<T>) -> R) -> R {
        self.timed(|engine| {
            engine.settle();
            reading(engine)
        })
    }

    #[inline(never)]
    fn unlock_and_apply(&self, mut engine: MutexGuard<'_, Core<T>>) {
        let Effects { wakers, discards, signal, rearm } = engine.take_effects();
        drop(engine);
        wakers.to_wake.into_iter().for_each(Waker::wake);
        for (item, reason) in discards {
            // A hook or a destructor that panics must not cost the other items their turn.
            shielded(|| match &self.on_discard {
                Some(hook) => hook(item, reason),
                None => drop(item),
            });
        }
        if signal {
            self.signal.notify_waiters();
        }
        if rearm && let Some(buffer) = self.erased.upgrade() {
            Timer::rearm(buffer);
        }
    }

    /// A buffer that was first used outside a runtime gets its timer once it is inside one.
    pub(super) fn ensure_timer(&self) {
        if self.timer.is_missing()
            && let Some(buffer) = self.erased.upgrade()
        {
            Timer::start(buffer);
        }
    }

    pub(super) fn monitor(&self) -> Monitor {
        match self.erased.upgrade() {
            Some(buffer) => Monitor::new(buffer),
            None => unreachable!("every handle holds the buffer"),
        }
    }

    pub(super) async fn reached(&self, phase: Phase) {
        loop {
            let signalled = self.signal.notified();
            if self.with(|engine| engine.phase()) >= phase {
                return;
            }
            signalled.await;
        }
    }

    pub(super) fn asked_to_close(&self) -> Option<&Notify> {
        self.feeder.get()?.asked_to_close.as_ref()
    }

    pub(super) fn set_cause(&self, cause: Cause) {
        self.cause.get_or_init(|| cause);
    }

    pub(super) fn report(&self) -> Report {
        let monitor = self.monitor();
        self.timer.export(monitor.buffer(), true);
        Report::new(monitor.snapshot())
    }

    /// The result of a consumer, once the buffer has ended.
    pub(super) fn conclude(&self) -> Result<Report, Error> {
        let fault = self.with(|engine| engine.fault().cloned());
        match self.cause.get().cloned().or(fault.map(Cause::from)) {
            Some(cause) => Err(Error::new(cause, self.report())),
            None => Ok(self.report()),
        }
    }
}

/// Runs user code whose panic is none of the caller's business. The panic hook has reported it.
pub(super) fn shielded(code: impl FnOnce()) {
    catch_unwind(AssertUnwindSafe(code)).ok();
}
