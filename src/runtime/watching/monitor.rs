//! Looking at a buffer without keeping it open.

use std::fmt::{self, Debug};
use std::sync::Arc;

use crate::Snapshot;
use crate::engine::Watch;
use crate::forecast::{Diagnosis, Health, Prediction};
use crate::runtime::shared::Observed;

/// A view of a buffer. It is cheap to clone, does not keep the buffer open, and still answers
/// after the buffer has ended.
#[derive(Clone)]
pub struct Monitor(Arc<dyn Observed>);

impl Monitor {
    pub(crate) fn new(buffer: Arc<dyn Observed>) -> Self {
        Self(buffer)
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
        self.diagnosis().health()
    }

    /// The state with its reason, and the answers for liveness and readiness probes. It takes no
    /// snapshot, so it is cheap enough for every probe.
    pub fn diagnosis(&self) -> Diagnosis {
        self.0.diagnosis()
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
    pub(crate) async fn outlast(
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
