//! The two times that size the window.
//!
//! The buffer's meter averages over seconds, for forecasts. A window must follow a change within
//! a few messages, so these forget by count and not by time.

use crate::time::{self, MILLISECOND, Nanos};

/// Service time as busy time per completion, so that it rises while handlers hang.
#[derive(Debug, Default)]
pub(super) struct ServiceTime {
    clock: Nanos,
    running: usize,
    /// Decayed sums. The moments are of finished handlers only.
    busy: f64,
    completions: f64,
    sum: f64,
    sum_of_squares: f64,
}

impl ServiceTime {
    pub(super) fn advance(&mut self, now: Nanos) {
        self.busy += time::seconds(now.saturating_sub(self.clock)) * self.running as f64;
        self.clock = self.clock.max(now);
    }

    pub(super) fn start(&mut self, now: Nanos) {
        self.advance(now);
        self.running += 1;
    }

    pub(super) fn finish(&mut self, now: Nanos, took: Nanos, succeeded: bool, workers: usize) {
        self.advance(now);
        self.running -= 1;
        let mut took = time::seconds(took);
        if !succeeded {
            // A fast failure is not capacity: it counts as no faster than the mean.
            let Some(mean) = self.mean() else { return };
            self.busy += (mean - took).max(0.0);
            took = took.max(mean);
        }
        let keep = 1.0 - 1.0 / (4.0 * workers as f64).max(32.0);
        self.busy *= keep;
        self.completions = (self.completions + 1.0) * keep;
        self.sum = (self.sum + took) * keep;
        self.sum_of_squares = (self.sum_of_squares + took * took) * keep;
    }

    /// In seconds, and above zero.
    pub(super) fn mean(&self) -> Option<f64> {
        (self.completions > 0.0).then(|| (self.busy / self.completions).max(1e-9))
    }

    /// An upper quantile in seconds, exact for constant and for exponential service.
    pub(super) fn quantile(&self, quantile: f64) -> Option<f64> {
        let mean = self.mean()?;
        let variance =
            self.sum_of_squares / self.completions - (self.sum / self.completions).powi(2);
        let deviations = (-(1.0 - quantile).ln() - 1.0).max(0.0);
        Some(mean + deviations * variance.max(0.0).sqrt())
    }
}

/// The time from a fetch to its first message, smoothed as TCP smooths its own (RFC 6298).
#[derive(Debug, Default)]
pub(super) struct RoundTrip {
    first: Option<f64>,
    mean: Option<f64>,
    deviation: f64,
}

impl RoundTrip {
    pub(super) fn record(&mut self, sample: Nanos) {
        let sample = time::seconds(sample);
        // The first answer may have waited for a connection or a group, so it never stands alone.
        let Some(first) = self.first else {
            return self.first = Some(sample);
        };
        let mean = *self.mean.get_or_insert(sample.min(first));
        // One answer that sat out a reconnection must not open the window wide.
        let error = sample.min(4.0 * mean + time::seconds(MILLISECOND)) - mean;
        self.deviation += (error.abs() - self.deviation) / 8.0;
        self.mean = Some(mean + error / 8.0);
    }

    /// Takes a time that the source vouches for.
    pub(super) fn record_stated(&mut self, sample: Nanos) {
        self.first.get_or_insert(time::seconds(sample));
        self.record(sample);
    }

    /// Takes a time that may include a wait for the message to be published.
    pub(super) fn record_upper_bound(&mut self, sample: Nanos) {
        if self.mean.is_some_and(|mean| time::seconds(sample) < mean) {
            self.record(sample);
        }
    }

    /// In seconds.
    pub(super) fn mean(&self) -> Option<f64> {
        self.mean
    }

    /// A time in seconds that few round trips exceed; zero until one is known.
    pub(super) fn high(&self) -> f64 {
        let mean = self.mean.unwrap_or(0.0);
        mean + (2.0 * self.deviation).min(2.0 * mean)
    }
}
