//! Looking at a buffer without keeping it open.

use std::fmt::{self, Debug};
use std::sync::Arc;

use tokio::sync::Notify;

use super::shared::Shared;
use super::timer::Timer;
use crate::Snapshot;
use crate::engine::{Phase, Watch};
use crate::forecast::{Health, Prediction};
use crate::time::Nanos;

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
    pub fn waiting(&self) -> usize {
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

    /// Returns when the depth is out of the range or the window is another; `None` if closed.
    pub(super) async fn outlast(
        &self,
        least: usize,
        most: usize,
        window: Option<usize>,
    ) -> Option<()> {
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
