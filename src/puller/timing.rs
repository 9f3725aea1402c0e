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
    last_finish: Nanos,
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
        self.last_finish = now;
        let mut took = time::seconds(took);
        if !succeeded {
            if self.completions == 0.0 {
                self.busy = (self.busy - took).max(0.0);
                return;
            }
            // A fast failure is not capacity: it counts as no faster than those that finished.
            let mean = self.sum / self.completions;
            self.busy += (mean - took).max(0.0);
            took = took.max(mean);
        }
        let keep = 1.0 - 1.0 / (4.0 * workers as f64).max(32.0);
        self.busy *= keep;
        self.completions = (self.completions + 1.0) * keep;
        self.sum = (self.sum + took) * keep;
        self.sum_of_squares = (self.sum_of_squares + took * took) * keep;
    }

    pub(super) fn running(&self) -> usize {
        self.running
    }

    /// How long no handler has been running.
    pub(super) fn idle_for(&self, now: Nanos) -> Nanos {
        if self.running == 0 { now.saturating_sub(self.last_finish) } else { 0 }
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::SECOND;

    #[track_caller]
    fn assert_close(actual: Option<f64>, expected: f64) {
        assert!((actual.unwrap() / expected - 1.0).abs() < 1e-3, "{actual:?} is not {expected}");
    }

    impl ServiceTime {
        fn serve(&mut self, seconds: Nanos, succeeded: bool, workers: usize) {
            self.start(self.clock);
            self.finish(self.clock + seconds * SECOND, seconds * SECOND, succeeded, workers);
        }
    }

    #[test]
    fn a_failure_may_raise_the_service_time_but_not_lower_it() {
        let mut service = ServiceTime::default();
        service.serve(500, false, 1);
        assert_eq!(service.mean(), None);
        service.serve(6, true, 1);
        assert_close(service.mean(), 6.0);
        (0..1000).for_each(|_| service.serve(2, false, 1));
        assert_close(service.quantile(0.99), 6.0);
        service.serve(60, false, 1);
        assert_close(service.mean(), 6.0 + 54.0 / 32.0);
    }

    #[test]
    fn it_remembers_four_items_for_each_worker_and_at_least_32() {
        for (workers, memory) in [(1, 32), (100, 400)] {
            let mut service = ServiceTime::default();
            (0..10_000).for_each(|_| service.serve(1, true, workers));
            (0..memory).for_each(|_| service.serve(2, true, workers));
            assert_close(service.mean(), 2.0 - (1.0 - 1.0 / f64::from(memory)).powi(memory));
        }
    }

    #[test]
    fn with_the_spread_of_an_exponential_law_the_quantile_is_that_laws() {
        let mut service = ServiceTime::default();
        [0, 6].repeat(50).into_iter().for_each(|took| service.serve(took, true, 1_000_000));
        assert_close(service.quantile(0.99), 3.0 * 100f64.ln());
        assert_close(service.quantile(0.5), 3.0);
    }

    fn after(millis: &[Nanos]) -> RoundTrip {
        let mut round_trip = RoundTrip::default();
        millis.iter().for_each(|sample| round_trip.record(sample * MILLISECOND));
        round_trip
    }

    #[test]
    fn the_round_trip_moves_by_an_eighth_of_each_error() {
        assert_close(after(&[20, 20, 36]).mean(), 0.022);
        assert_close(Some(after(&[20, 20, 36]).high()), 0.026);
        assert_close(Some(after(&[20, 20, 36, 14]).high()), 0.021 + 2.0 * 0.00275);
    }

    #[test]
    fn one_very_late_answer_counts_as_about_four_round_trips() {
        assert_close(after(&[21, 21, 60_000]).mean(), 0.029);
        let jumpy = RoundTrip { deviation: 1.0, ..after(&[20, 20]) };
        assert_close(Some(jumpy.high()), 0.060);
    }

    #[test]
    fn an_upper_bound_can_only_lower_it() {
        for (bound, mean) in [(12, 0.019), (28, 0.020)] {
            let mut round_trip = after(&[20, 20]);
            round_trip.record_upper_bound(bound * MILLISECOND);
            assert_close(round_trip.mean(), mean);
        }
    }
}
