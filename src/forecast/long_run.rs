//! A steady-state forecast.

use std::fmt::{self, Display};
use std::time::Duration;

use crate::measure::{Figure, Span};
use crate::model::SteadyState;
use crate::time::{duration, from_seconds};

/// Where the buffer would settle if the present load went on for ever. The model assumes that an
/// item which finds no room is lost, and its times are those of the admitted items.
#[derive(Clone, Debug)]
pub struct LongRun {
    pub(super) state: SteadyState,
    pub(super) fifo: bool,
}

impl LongRun {
    /// The mean time from admission to the end of service.
    pub fn mean_system_time(&self) -> Duration {
        duration(from_seconds(self.state.system_time().mean()))
    }

    /// The system time that a share `q` of items stay within; it is worked out on each call.
    ///
    /// `None` unless items are served first in, first out, and `q` is strictly between 0 and 1.
    pub fn system_time_quantile(&self, q: f64) -> Option<Duration> {
        let seconds = self.fifo.then(|| self.state.system_time().quantile(q))?;
        Some(duration(from_seconds(seconds.ok()?)))
    }

    /// The mean time from admission to the start of service.
    pub fn mean_wait(&self) -> Duration {
        duration(from_seconds(self.state.wait().mean()))
    }

    /// The mean number of waiting items.
    pub fn mean_in_queue(&self) -> f64 {
        self.state.mean_in_queue()
    }

    /// The share of offers that find no room. A policy that loses nothing delays them instead.
    pub fn loss_probability(&self) -> f64 {
        self.state.loss_probability()
    }
}

impl Display for LongRun {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [p50, p90, p99] = [0.5, 0.9, 0.99].map(|q| Span(self.system_time_quantile(q)));
        let mean = Span(Some(self.mean_system_time()));
        let full = Figure(Some(self.loss_probability() * 100.0));
        write!(f, "mean {mean}, p50 {p50}, p90 {p90}, p99 {p99}, ")?;
        write!(f, "no room for {full}%")
    }
}
