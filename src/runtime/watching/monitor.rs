//! Looking at a buffer without keeping it open.

use std::fmt::{self, Debug};
use std::sync::Arc;

use crate::engine::{Core, Phase, Watch};
use crate::forecast::{Diagnosis, Health, Prediction};
use crate::runtime::shared::Observed;
use crate::{Snapshot, Stuck};

/// A view of a buffer. It is cheap to clone, does not keep the buffer open, and still answers
/// after the buffer has ended.
///
/// ```
/// use pushpace::{Buffer, forecast::Health};
///
/// let (tx, rx) = Buffer::builder("jobs").workers(2).capacity(10).build()?;
/// let monitor = tx.monitor();
/// tx.try_send(1_u32)?;
/// assert_eq!((monitor.waiting(), monitor.window()), (1, 12));
/// assert_eq!(monitor.health(), Health::WarmingUp);
/// drop((tx, rx));
/// assert_eq!(monitor.snapshot().counts().discarded(), 1);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Monitor(pub(crate) Arc<dyn Observed>);

impl Monitor {
    pub(crate) fn new(buffer: Arc<dyn Observed>) -> Self {
        Self(buffer)
    }

    /// Everything that is known of the buffer now. It copies the histograms, which takes some
    /// microseconds.
    pub fn snapshot(&self) -> Snapshot {
        self.0.snapshot().naming(self.stuck(1).pop())
    }

    /// Up to `most` of the items that run far longer than is usual, have failed or are held, and of
    /// the tenants that are held back. Those with the most behind them come first, and then those
    /// that have been stuck for longest. [`Controller::give_up`](crate::Controller::give_up) has an
    /// example.
    ///
    /// Nothing is kept for it between calls. While something is stuck, a call looks at every item.
    pub fn stuck(&self, most: usize) -> Vec<Stuck> {
        self.0.stuck(most)
    }

    /// Predicts how long the next item will take, waiting and service together.
    ///
    /// For a pull consumer, and for a stream with an [`origin`](crate::Builder::origin), that is a
    /// message published now, behind the whole backlog. In an outage it is the time if that ended
    /// now. For any other buffer it is an item admitted now.
    ///
    /// It gives `None` until there is a service time to go by, and during a pause. By the time from
    /// admission, it does so in an outage too, and with priorities or newest first.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use pushpace::Buffer;
    /// let builder = Buffer::builder("jobs").expected_service_time(Duration::from_millis(100));
    /// let (tx, _rx) = builder.build()?;
    /// let when_empty = tx.monitor().predict().unwrap();
    /// for job in 0..20_u32 {
    ///     tx.try_send(job)?;
    /// }
    /// assert!(tx.monitor().predict().unwrap().p50() > 10 * when_empty.p50());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn predict(&self) -> Option<Prediction> {
        self.0.predict()
    }

    /// The buffer's state in one word, as of the last 100 ms.
    pub fn health(&self) -> Health {
        self.0.diagnosis().health()
    }

    /// The state with its reason, and the answers for liveness and readiness probes. It takes no
    /// snapshot, so it is cheap enough for every probe.
    pub fn diagnosis(&self) -> Diagnosis {
        self.0.diagnosis().naming(self.stuck(1).first())
    }

    /// How many items are waiting for a worker.
    pub fn waiting(&self) -> usize {
        self.0.view(|view| view.waiting())
    }

    /// How many items may be running or waiting now. If a broker pushes messages to you, this is
    /// the prefetch limit to give it.
    pub fn window(&self) -> usize {
        self.0.view(|view| view.window())
    }

    /// Waits until the [window](Self::window) differs from `known`, and returns it. `None` once
    /// the buffer is closed.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # use pushpace::Buffer;
    /// let (tx, _rx) = Buffer::builder::<u32>("jobs").capacity(10).build()?;
    /// let monitor = tx.monitor();
    /// let known = monitor.window();
    /// tx.controller().set_capacity(20)?;
    /// assert_eq!(monitor.window_changed(known).await, Some(known + 10));
    /// # Ok(()) }
    /// ```
    ///
    /// # Cancel safety
    ///
    /// It holds nothing, and may be dropped and called again.
    pub async fn window_changed(&self, known: usize) -> Option<usize> {
        self.outlast(Watch { least_waiting: 0, most_waiting: usize::MAX, window: Some(known) })
            .await?;
        Some(self.window())
    }

    /// Returns when the watch no longer holds; `None` if the buffer is closed.
    pub(super) async fn outlast(&self, watch: Watch) -> Option<()> {
        let holds =
            |core: &mut Core| (core.view().phase() == Phase::Open).then(|| core.watch(watch));
        loop {
            let signalled = self.0.signal().notified();
            if !self.0.with_core(holds)? {
                return Some(());
            }
            signalled.await;
        }
    }
}

impl Debug for Monitor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Monitor").field(&self.0.name()).finish()
    }
}
