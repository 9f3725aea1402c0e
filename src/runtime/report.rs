//! The account of a buffer that has ended.

use std::fmt::{self, Display};
use std::time::Duration;

use crate::measure::{Figure, Latencies, Span};
use crate::{Counts, Snapshot};

/// What became of every item, once a buffer has ended.
///
/// ```
/// # use std::time::Duration;
/// # use tokio::time::sleep;
/// # #[tokio::main(flavor = "current_thread", start_paused = true)]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # use pushpace::Buffer;
/// let (tx, rx) = Buffer::builder("jobs").build()?;
/// tx.send_many(0..4_u32).await?;
/// drop(tx);
/// while let Some(_job) = rx.recv().await {
///     sleep(Duration::from_millis(500)).await;
/// }
/// let report = rx.finished().await?;
/// assert_eq!((report.counts().handled(), report.elapsed()), (4, Duration::from_secs(2)));
/// assert_eq!(report.throughput(), Some(2.0));
/// assert_eq!(report.latencies().queue_wait().max(), Some(Duration::from_millis(1500)));
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct Report(Box<Snapshot>);

impl Report {
    pub(crate) fn new(snapshot: Snapshot) -> Self {
        Self(Box::new(snapshot))
    }

    /// How many items were handled, returned, discarded and so on.
    pub fn counts(&self) -> &Counts {
        self.0.counts()
    }

    /// Histograms of how long the handled items waited and ran.
    pub fn latencies(&self) -> &Latencies {
        self.0.latencies()
    }

    /// The time from when the buffer was built until it ended.
    pub fn elapsed(&self) -> Duration {
        self.0.uptime()
    }

    /// Items handled a second, over the buffer's life. `None` if no time passed.
    pub fn throughput(&self) -> Option<f64> {
        let elapsed = self.elapsed().as_secs_f64();
        (elapsed > 0.0).then(|| self.counts().handled() as f64 / elapsed)
    }

    /// The buffer's last state.
    pub fn snapshot(&self) -> &Snapshot {
        &self.0
    }
}

impl Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.write_heading(f)?;
        self.0.write_observed(f, self.latencies())?;
        let (rate, elapsed) = (Figure(self.throughput()), Span(Some(self.elapsed())));
        writeln!(f, "\n{:<11}{rate}/s for {elapsed}\n", "throughput")?;
        write!(f, "{}\n{:<11}{}", self.latencies(), "score", self.0.forecast().score())
    }
}
