//! Exact statistics of a set of durations.

use std::fmt::{self, Debug};
use std::time::Duration;

use crate::time::{Nanos, duration, nanos};

/// One time for every completed item of a run. Each statistic is `None` if there was none.
#[derive(Clone, PartialEq, Eq)]
pub struct Times {
    sorted: Vec<Nanos>,
    sum: u128,
}

impl Times {
    pub(super) fn new(mut times: Vec<Nanos>) -> Self {
        times.sort_unstable();
        Self { sum: times.iter().map(|time| u128::from(*time)).sum(), sorted: times }
    }

    pub(super) fn len(&self) -> u64 {
        self.sorted.len() as u64
    }

    /// The mean.
    pub fn mean(&self) -> Option<Duration> {
        mean(self.sum, self.len())
    }

    /// The least of the times that this share of them stay within. Also `None` unless `share` is
    /// from 0 to 1.
    pub fn quantile(&self, share: f64) -> Option<Duration> {
        if !(0.0..=1.0).contains(&share) {
            return None;
        }
        // The margin keeps 0.07 × 100 = 7.000000000000001 from rounding up to 8.
        let rank = (share * self.sorted.len() as f64 * (1.0 - 4.0 * f64::EPSILON)).ceil() as usize;
        self.sorted.get(rank.max(1) - 1).copied().map(duration)
    }

    /// The longest.
    pub fn max(&self) -> Option<Duration> {
        self.sorted.last().copied().map(duration)
    }

    /// How many are at most `bound`.
    pub fn count_at_most(&self, bound: Duration) -> u64 {
        let bound = nanos(bound);
        self.sorted.partition_point(|time| *time <= bound) as u64
    }
}

impl FromIterator<Duration> for Times {
    fn from_iter<I: IntoIterator<Item = Duration>>(times: I) -> Self {
        Self::new(times.into_iter().map(nanos).collect())
    }
}

impl Debug for Times {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Times")
            .field("mean", &self.mean())
            .field("p50", &self.quantile(0.5))
            .field("p99", &self.quantile(0.99))
            .field("max", &self.max())
            .finish_non_exhaustive()
    }
}

pub(super) fn mean(sum: u128, count: u64) -> Option<Duration> {
    let mean = sum.checked_div(u128::from(count))?;
    Some(duration(mean as Nanos))
}
