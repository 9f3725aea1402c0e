//! The clock, and the one task of each buffer that keeps its deadlines and exports its metrics.
//!
//! The task starts with the first item, on the caller's runtime, and sleeps while the buffer is at
//! rest. With no runtime the engine does without it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};

use tokio::runtime::Handle;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

use super::monitor::Observed;
use super::sync::TIME_PASSES;
use crate::export::Exporter;
use crate::time::{NEVER, Nanos, duration, nanos};

const MISSING: u8 = 0;
const RUNNING: u8 = 1;
/// The runtime has no timers, or the buffer has ended.
const RETIRED: u8 = 2;

pub(super) struct Timer {
    /// On tokio's clock, so that tests on paused time work.
    epoch: Instant,
    task: AtomicU8,
    sooner: Notify,
    exporter: Exporter,
}

impl Timer {
    pub(super) fn new() -> Self {
        Self {
            epoch: Instant::now(),
            task: AtomicU8::new(MISSING),
            sooner: Notify::new(),
            exporter: Exporter::default(),
        }
    }

    #[inline]
    pub(super) fn now(&self) -> Nanos {
        if TIME_PASSES { self.at(Instant::now()) } else { 0 }
    }

    #[inline]
    pub(super) fn at(&self, instant: Instant) -> Nanos {
        nanos(instant.saturating_duration_since(self.epoch))
    }

    /// `None` for a time that never comes.
    pub(super) fn instant(&self, at: Nanos) -> Option<Instant> {
        self.epoch.checked_add(duration(at)).filter(|_| at != NEVER)
    }

    #[inline]
    pub(super) fn is_missing(&self) -> bool {
        TIME_PASSES && self.task.load(Ordering::Relaxed) == MISSING
    }

    /// The engine's next deadline has come nearer.
    pub(super) fn rearm(buffer: Arc<dyn Observed>) {
        let timer = buffer.timer();
        if timer.task.load(Ordering::Acquire) == RUNNING {
            timer.sooner.notify_one();
        } else if TIME_PASSES && !Self::start(Arc::clone(&buffer)) {
            buffer.set_has_timer(&|| timer.task.load(Ordering::Acquire) == RUNNING);
            timer.export(&*buffer, buffer.has_ended());
        }
    }

    /// Whether the task is running now.
    pub(super) fn start(buffer: Arc<dyn Observed>) -> bool {
        let Ok(runtime) = Handle::try_current() else {
            return false;
        };
        let task = &buffer.timer().task;
        match task.compare_exchange(MISSING, RUNNING, Ordering::AcqRel, Ordering::Acquire) {
            Ok(_) => {
                buffer.set_has_timer(&|| true);
                runtime.spawn(keep_time(Duty(buffer)));
                true
            }
            Err(state) => {
                buffer.timer().sooner.notify_one();
                state == RUNNING
            }
        }
    }

    /// Exports if that is due, or `regardless`.
    pub(super) fn export(&self, buffer: &dyn Observed, regardless: bool) {
        if TIME_PASSES {
            let snapshot = || buffer.snapshot();
            (self.exporter).poll(self.now(), regardless, buffer.health(), snapshot);
        }
    }
}

/// Tells the engine when the task is gone, as it is when its runtime shuts down.
struct Duty(Arc<dyn Observed>);

impl Drop for Duty {
    fn drop(&mut self) {
        let for_good = std::thread::panicking() || self.0.has_ended();
        let task = &self.0.timer().task;
        task.store(if for_good { RETIRED } else { MISSING }, Ordering::Release);
        (self.0).set_has_timer(&|| task.load(Ordering::Acquire) == RUNNING);
    }
}

async fn keep_time(duty: Duty) {
    let buffer = &*duty.0;
    let timer = buffer.timer();
    loop {
        let next = buffer.on_timer();
        let ended = buffer.has_ended();
        timer.export(buffer, ended || next == NEVER);
        if ended {
            return;
        }
        match timer.instant(next) {
            Some(deadline) => drop(timeout_at(deadline, timer.sooner.notified()).await),
            None => timer.sooner.notified().await,
        }
    }
}
