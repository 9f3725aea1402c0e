//! The clock, and the one task of each buffer that keeps its deadlines and exports its metrics.
//!
//! The task starts with the first item, on the caller's runtime, and sleeps while the buffer is at
//! rest. With no runtime the engine does without it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::runtime::{self, Handle};
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

use super::hooks::shielded;
use super::sync::TIME_PASSES;
use crate::engine::{Command, Core, Phase, View};
use crate::export::{Exporter, Log};
use crate::forecast::{Diagnosis, Prediction};
use crate::time::{MILLISECOND, NEVER, Nanos, duration, nanos};
use crate::{Snapshot, Stuck};

/// A buffer whose item type is forgotten, for its timer and its monitors.
pub(crate) trait Observed: Send + Sync {
    fn name(&self) -> &str;
    fn timer(&self) -> &Timer;
    fn log(&self) -> &Log;
    fn signal(&self) -> &Notify;
    fn snapshot(&self) -> Snapshot;
    fn diagnosis(&self) -> Diagnosis;
    fn stuck(&self, most: usize) -> Vec<Stuck>;
    /// Tells its stuck items from those of any other buffer.
    fn stamp(&self) -> u32;
    fn predict(&self) -> Option<Prediction>;
    /// Runs a step on the core, which has been told the time.
    fn steer(&self, step: &mut dyn FnMut(&mut Core));
    /// The same, but it tells the core nothing.
    fn look(&self, reading: &mut dyn FnMut(&mut Core));
    fn on_timer(&self) -> Nanos;
    fn ask_to_close(&self);
    /// Ends the buffer now. Returns how many items had not started.
    fn abort_and_drop(&self) -> usize;
    /// A controller has been made, or dropped.
    fn count_controller(&self, is_new: bool);
}

impl dyn Observed + '_ {
    pub(crate) fn with_core<R>(&self, step: impl FnOnce(&mut Core) -> R) -> R {
        let (mut step, mut result) = (Some(step), None);
        self.steer(&mut |core| result = step.take().map(|step| step(core)));
        result.unwrap_or_else(|| unreachable!("the step has run"))
    }

    pub(crate) fn view<R: Default>(&self, reading: impl Fn(View<'_>) -> R) -> R {
        let mut result = R::default();
        self.look(&mut |core| result = reading(core.view()));
        result
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.view(|view| view.phase() == Phase::Ended)
    }

    /// Asks under the lock, so that the last word is the true one.
    fn set_has_timer(&self, has_timer: &dyn Fn() -> bool) {
        self.look(&mut |core| _ = core.command(Command::HasTimer(has_timer())));
    }

    /// Also makes sure that the metrics and the log are up to date.
    pub(crate) fn last_snapshot(&self) -> Snapshot {
        self.timer().export(self, true);
        shielded(|| self.log().flush(NEVER));
        self.snapshot()
    }
}

/// Timers tick at 1 ms. Sleeping longer than this is a stall, which is not made up for.
const MOST_OVERSLEPT: Nanos = 2 * MILLISECOND;

const MISSING: u8 = 0;
const RUNNING: u8 = 1;
/// The runtime has no timers, or the buffer has ended.
const RETIRED: u8 = 2;

pub(crate) struct Timer {
    /// On tokio's clock, so that tests on paused time work.
    epoch: Instant,
    task: AtomicU8,
    /// Where the latest task runs, and what wakes it.
    keeper: Mutex<Option<(runtime::Id, Arc<Notify>)>>,
    pub(crate) exporter: Exporter,
    /// By how many nanoseconds the sleeps for pushbacks have been too long so far.
    overslept: AtomicU64,
}

impl Timer {
    pub(crate) fn new() -> Self {
        Self {
            epoch: Instant::now(),
            task: AtomicU8::new(MISSING),
            keeper: Mutex::new(None),
            exporter: Exporter::default(),
            overslept: AtomicU64::new(0),
        }
    }

    #[inline]
    pub(crate) fn now(&self) -> Nanos {
        if TIME_PASSES { self.at(Instant::now()) } else { 0 }
    }

    #[inline]
    pub(crate) fn at(&self, instant: Instant) -> Nanos {
        nanos(instant.saturating_duration_since(self.epoch))
    }

    /// `None` for a time that never comes.
    pub(crate) fn instant(&self, at: Nanos) -> Option<Instant> {
        self.epoch.checked_add(duration(at)).filter(|_| at != NEVER)
    }

    #[inline]
    pub(crate) fn is_missing(&self) -> bool {
        TIME_PASSES && self.task.load(Ordering::Relaxed) == MISSING
    }

    /// What is left of a pushback once the time overslept is taken off. So pushbacks under a
    /// timer tick are right on average.
    pub(crate) fn shorten(&self, pushback: Duration) -> Duration {
        let spend = |credit: Nanos| Some(credit.saturating_sub(nanos(pushback)));
        let (Ok(credit) | Err(credit)) =
            self.overslept.fetch_update(Ordering::Relaxed, Ordering::Relaxed, spend);
        pushback.saturating_sub(duration(credit))
    }

    pub(crate) fn add_overslept(&self, late: Duration) {
        let earn = |credit: Nanos| Some(credit.saturating_add(nanos(late)).min(MOST_OVERSLEPT));
        self.overslept.fetch_update(Ordering::Relaxed, Ordering::Relaxed, earn).ok();
    }

    /// The engine's next deadline has come nearer.
    pub(crate) fn rearm(buffer: Arc<dyn Observed>) {
        let timer = buffer.timer();
        if timer.task.load(Ordering::Acquire) == RUNNING {
            timer.wake();
        } else if TIME_PASSES && !Self::start(Arc::clone(&buffer)) {
            buffer.set_has_timer(&|| timer.task.load(Ordering::Acquire) == RUNNING);
            timer.export(&*buffer, buffer.has_ended());
        }
    }

    /// Whether the task is running now.
    pub(crate) fn start(buffer: Arc<dyn Observed>) -> bool {
        let Ok(runtime) = Handle::try_current() else {
            return false;
        };
        let task = &buffer.timer().task;
        match task.compare_exchange(MISSING, RUNNING, Ordering::AcqRel, Ordering::Acquire) {
            Ok(_) => {
                buffer.set_has_timer(&|| true);
                Self::spawn(buffer, &runtime);
                true
            }
            Err(state) => {
                buffer.timer().wake();
                state == RUNNING
            }
        }
    }

    /// Moves the task to the caller's runtime. A sender may have started it on one that runs only now
    /// and then, as under `block_on`.
    pub(crate) fn adopt(buffer: Arc<dyn Observed>) {
        let Ok(runtime) = Handle::try_current() else { return };
        let home = buffer.timer().keeper.lock().as_ref().map(|keeper| keeper.0);
        let is_running = buffer.timer().task.load(Ordering::Acquire) == RUNNING;
        if is_running && home.is_some_and(|home| home != runtime.id()) {
            Self::spawn(buffer, &runtime);
        }
    }

    fn spawn(buffer: Arc<dyn Observed>, runtime: &Handle) {
        let sooner = Arc::new(Notify::new());
        let former = buffer.timer().keeper.lock().replace((runtime.id(), Arc::clone(&sooner)));
        former.into_iter().for_each(|(_, sooner)| sooner.notify_one());
        runtime.spawn(keep_time(TimerTask { buffer, sooner, has_run: false }));
    }

    fn wake(&self) {
        let sooner = self.keeper.lock().as_ref().map(|(_, sooner)| Arc::clone(sooner));
        sooner.into_iter().for_each(|sooner| sooner.notify_one());
    }

    /// Exports if that is due, or `regardless`.
    pub(crate) fn export(&self, buffer: &dyn Observed, regardless: bool) {
        if TIME_PASSES {
            let snapshot = || buffer.snapshot();
            (self.exporter).poll(self.now(), regardless, buffer.diagnosis().health(), snapshot);
        }
    }
}

/// Tells the engine when the task is gone, as it is when its runtime shuts down.
struct TimerTask {
    buffer: Arc<dyn Observed>,
    sooner: Arc<Notify>,
    has_run: bool,
}

impl TimerTask {
    fn is_replaced(&self) -> bool {
        let keeper = self.buffer.timer().keeper.lock();
        keeper.as_ref().is_some_and(|(_, sooner)| !Arc::ptr_eq(sooner, &self.sooner))
    }
}

impl Drop for TimerTask {
    fn drop(&mut self) {
        // Its last step may have seen a deadline that the new task has not.
        if self.is_replaced() {
            return self.buffer.timer().wake();
        }
        let for_good = std::thread::panicking() || self.buffer.has_ended();
        let task = &self.buffer.timer().task;
        task.store(if for_good { RETIRED } else { MISSING }, Ordering::Release);
        self.buffer.set_has_timer(&|| task.load(Ordering::Acquire) == RUNNING);
        // Whoever waits on another runtime starts a new task. A runtime that is gone drops that
        // unrun, and must not be asked again.
        if self.has_run && !for_good {
            self.buffer.signal().notify_waiters();
        }
    }
}

async fn keep_time(mut task: TimerTask) {
    task.has_run = true;
    let buffer = &*task.buffer;
    let timer = buffer.timer();
    while !task.is_replaced() {
        let next = buffer.on_timer();
        let ended = buffer.has_ended();
        timer.export(buffer, ended || next == NEVER);
        if ended {
            return;
        }
        match timer.instant(next.min(buffer.log().next_flush())) {
            Some(deadline) => drop(timeout_at(deadline, task.sooner.notified()).await),
            None => task.sooner.notified().await,
        }
    }
}
