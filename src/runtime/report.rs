//! The account of a buffer that has ended.

use std::fmt::{self, Display};
use std::time::Duration;

use crate::measure::{Figure, Latencies, Span};
use crate::{Counts, Snapshot};

/// What became of every item, once a buffer has ended.
#[derive(Clone, Debug)]
pub struct Report(Box<Snapshot>);

impl Report {
    pub(crate) fn new(snapshot: Snapshot) -> Self {
        Self(Box::new(snapshot))
    }

    /// Each item's fate.
    pub fn counts(&self) -> &Counts {
        self.0.counts()
    }

    /// What the handled items went through.
    pub fn latencies(&self) -> &Latencies {
        self.0.latencies()
    }

    /// From the buffer's building to its end.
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
        let (rate, elapsed) = (Figure(self.throughput()), Span(Some(self.elapsed())));
        writeln!(f, "\n{:<11}{rate}/s for {elapsed}", "throughput")?;
        write!(f, "{}\n{:<11}{}", self.latencies(), "score", self.0.forecast().score())
    }
}
