//! Looking at a buffer without keeping it open.

use std::fmt::{self, Debug};
use std::sync::Arc;

use tokio::sync::Notify;

use super::shared::Shared;
use super::timer::Timer;
use crate::engine::{Phase, Watch};
use crate::forecast::{Health, Prediction};
use crate::time::Nanos;
use crate::{ConfigError, Snapshot};

/// A buffer whose item type is forgotten.
pub(super) trait Observed: Send + Sync {
    fn name(&self) -> &str;
    fn timer(&self) -> &Timer;
    fn signal(&self) -> &Notify;
    fn snapshot(&self) -> Snapshot;
    fn health(&self) -> Health;
    fn predict(&self) -> Option<Prediction>;
    fn has_ended(&self) -> bool;
    /// `None` once the buffer is closed. While the watch holds, its end is signalled.
    fn watch(&self, watch: Watch) -> Option<bool>;
    fn end_watch(&self);
    fn depth_and_window(&self) -> (usize, usize);
    fn on_timer(&self) -> Nanos;
    /// Asks under the lock, so that the last word is the true one.
    fn set_has_timer(&self, has_timer: &dyn Fn() -> bool);
}

impl<T: Send> Observed for Shared<T> {
    fn name(&self) -> &str {
        &self.name
    }

    fn timer(&self) -> &Timer {
        &self.timer
    }

    fn signal(&self) -> &Notify {
        &self.signal
    }

    fn snapshot(&self) -> Snapshot {
        self.read(|engine| engine.snapshot(&self.name))
    }

    fn health(&self) -> Health {
        self.with(|engine| engine.health())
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
        self.with(|engine| (engine.depth(), engine.window()))
    }

    fn on_timer(&self) -> Nanos {
        let now = self.timer.now();
        self.with(|engine| engine.on_timer(now))
    }

    fn set_has_timer(&self, has_timer: &dyn Fn() -> bool) {
        self.with(|engine| engine.set_has_timer(has_timer()));
    }
}

/// A view of a buffer. It is cheap to clone, does not keep the buffer open, and still answers
/// after the buffer has ended.
#[derive(Clone)]
pub struct Monitor(Arc<dyn Observed>);

impl Monitor {
    pub(super) fn new(buffer: Arc<dyn Observed>) -> Self {
        Self(buffer)
    }

    pub(super) fn buffer(&self) -> &dyn Observed {
        &*self.0
    }

    /// Everything that is known of the buffer now. It copies the histograms, which takes some
    /// microseconds.
    pub fn snapshot(&self) -> Snapshot {
        self.0.snapshot()
    }

    /// The system time of an item admitted now. `None` before there is a service time to go by,
    /// and for any order but first in, first out.
    pub fn predict(&self) -> Option<Prediction> {
        self.0.predict()
    }

    /// The buffer's state in one word, as of the last 100 ms.
    pub fn health(&self) -> Health {
        self.0.health()
    }

    /// How many items are waiting for a worker.
    pub fn depth(&self) -> usize {
        self.0.depth_and_window().0
    }

    /// How many items may be running or waiting now. It is the prefetch or credit to give a
    /// source that pushes.
    pub fn window(&self) -> usize {
        self.0.depth_and_window().1
    }

    /// Waits until the [window](Self::window) differs from `known`, and returns it. `None` once
    /// the buffer is closed.
    ///
    /// # Cancel safety
    ///
    /// It holds nothing, and may be dropped and called again.
    pub async fn window_changed(&self, known: usize) -> Option<usize> {
        self.outlast(0, usize::MAX, Some(known)).await?;
        Some(self.window())
    }

    /// A signal for a source that must be polled all the time but can be paused: pause when
    /// `pause_at` items are waiting, and resume when no more than `resume_at` are.
    ///
    /// # Errors
    ///
    /// Unless `resume_at` is below `pause_at`.
    pub fn flow(&self, resume_at: usize, pause_at: usize) -> Result<Flow, ConfigError> {
        if resume_at >= pause_at {
            let valid = format!("below `pause_at`, which is {pause_at}");
            return Err(ConfigError::new("resume_at", resume_at, valid));
        }
        Ok(Flow { monitor: self.clone(), resume_at, pause_at, paused: false })
    }

    /// Returns when the depth is out of the range or the window is another; `None` if closed.
    async fn outlast(&self, least: usize, most: usize, window: Option<usize>) -> Option<()> {
        let watch = Watch { least_waiting: least, most_waiting: most, window };
        loop {
            let signalled = self.0.signal().notified();
            if !self.0.watch(watch)? {
                return Some(());
            }
            let mut watching = Watching(Some(&*self.0));
            signalled.await;
            watching.0 = None;
        }
    }
}

/// Ends a watch that is given up, since it keeps items off the untimed path.
struct Watching<'a>(Option<&'a dyn Observed>);

impl Drop for Watching<'_> {
    fn drop(&mut self) {
        self.0.inspect(|buffer| buffer.end_watch());
    }
}

impl Debug for Monitor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Monitor").field(&self.0.name()).finish()
    }
}

/// Tells a source when to pause and when to resume. The two thresholds keep it from flapping.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let (tx, rx) = pushpace::Buffer::builder("events").capacity(100).build()?;
/// let mut flow = tx.monitor().flow(20, 80)?;
/// (0..80).try_for_each(|event| tx.try_send(event).map(drop))?;
/// assert_eq!(flow.changed().await, Some(true));
/// (0..60).for_each(|_| drop(rx.try_recv()));
/// assert_eq!(flow.changed().await, Some(false));
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct Flow {
    monitor: Monitor,
    resume_at: usize,
    pause_at: usize,
    paused: bool,
}

impl Flow {
    /// Whether the source should be paused now, for a loop that polls it anyway.
    pub fn should_pause(&mut self) -> bool {
        let depth = self.monitor.depth();
        self.paused = depth >= self.pause_at || (self.paused && depth > self.resume_at);
        self.paused
    }

    /// Waits for the next change: `true` to pause, `false` to resume, and `None` once the buffer
    /// is closed.
    ///
    /// # Cancel safety
    ///
    /// It holds nothing, and may be dropped and called again.
    pub async fn changed(&mut self) -> Option<bool> {
        let (least, most) = match self.paused {
            true => (self.resume_at + 1, usize::MAX),
            false => (0, self.pause_at - 1),
        };
        self.monitor.outlast(least, most, None).await?;
        self.paused = !self.paused;
        Some(self.paused)
    }
}
