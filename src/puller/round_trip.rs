//! The time that a broker takes to answer.

use crate::time::{self, MILLISECOND, Nanos};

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

    #[track_caller]
    fn assert_close(actual: Option<f64>, expected: f64) {
        assert!((actual.unwrap() / expected - 1.0).abs() < 1e-3, "{actual:?} is not {expected}");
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
