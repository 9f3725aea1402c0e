//! A log-linear histogram that stores only the range of buckets in use.

use std::fmt::{self, Debug, Display};
use std::time::Duration;

use super::Span;
use crate::time::{Nanos, SECOND, duration, nanos};

/// 32 buckets to each doubling, so a bucket's middle is within 1/64 of all that it holds.
const PRECISION_BITS: u32 = 5;
const OCTAVE: usize = 1 << PRECISION_BITS;

/// A distribution of durations. Its count, sum, mean and maximum are those of the values
/// recorded; its quantiles are within 1.6% of theirs.
///
/// When only a sample of items is timed, each counts for as many items as it stands for.
#[derive(Clone, Default)]
pub struct Histogram {
    /// Counts from bucket `first` on.
    buckets: Vec<u64>,
    first: usize,
    /// Kept apart: waits are often zero, and would stretch the range over twenty doublings.
    zeros: u64,
    count: u64,
    sum: u128,
    /// The least value above zero, or zero if there is none.
    least: Nanos,
    max: Nanos,
}

#[inline]
fn bucket_of(value: Nanos) -> usize {
    let shift = (value | OCTAVE as u64).ilog2() - PRECISION_BITS;
    shift as usize * OCTAVE + (value >> shift) as usize
}

/// The least and greatest value that a bucket holds.
fn bounds_of(bucket: usize) -> (Nanos, Nanos) {
    let shift = (bucket / OCTAVE).saturating_sub(1);
    let low = ((bucket - shift * OCTAVE) as u64) << shift;
    (low, low + ((1 << shift) - 1))
}

impl Histogram {
    /// How many durations were recorded.
    pub fn count(&self) -> u64 {
        self.count
    }

    /// The total of all durations.
    pub fn sum(&self) -> Duration {
        let second = u128::from(SECOND);
        u64::try_from(self.sum / second)
            .map_or(Duration::MAX, |seconds| Duration::new(seconds, (self.sum % second) as u32))
    }

    /// The mean, or `None` if the histogram is empty.
    pub fn mean(&self) -> Option<Duration> {
        let mean = self.sum.checked_div(self.count.into())?;
        Some(duration(mean as Nanos))
    }

    /// The longest duration, or `None` if the histogram is empty.
    pub fn max(&self) -> Option<Duration> {
        (self.count > 0).then(|| duration(self.max))
    }

    /// The least duration that a share `q` of those recorded do not exceed. `None` if the
    /// histogram is empty, or if `q` is not from 0 to 1.
    pub fn quantile(&self, q: f64) -> Option<Duration> {
        if !(0.0..=1.0).contains(&q) {
            return None;
        }
        // The allowance stops 0.07 × 100 = 7.000000000000001 from asking for the eighth value.
        let rank = ((q * self.count as f64 * (1.0 - 1e-12)).ceil() as u64).max(1);
        if rank >= self.count {
            return self.max();
        }
        let mut seen = 0;
        let (value, _) = self.values().find(|&(_, count)| {
            seen += count;
            seen >= rank
        })?;
        Some(duration(value))
    }

    /// How many durations were at most `limit`. Those within 3.2% of the limit share a bucket
    /// with it, and are counted in proportion.
    pub fn count_at_most(&self, limit: Duration) -> u64 {
        let limit = nanos(limit);
        if limit >= self.max {
            return self.count;
        }
        if limit < self.least {
            return self.zeros;
        }
        let index = bucket_of(limit) - self.first;
        let (low, high) = self.occupied_bounds(index);
        let share = (limit - low + 1) as f64 / (high - low + 1) as f64;
        let below: u64 = self.buckets[..index].iter().sum();
        self.zeros + below + (self.buckets[index] as f64 * share) as u64
    }

    /// Each distinct value, as far as buckets tell them apart, with its count; ascending.
    pub(super) fn values(&self) -> impl Iterator<Item = (Nanos, u64)> + '_ {
        let in_use = self.buckets.iter().enumerate().filter(|(_, n)| **n > 0);
        let zeros = (self.zeros > 0).then_some((0, self.zeros));
        zeros.into_iter().chain(in_use.map(|(index, &count)| {
            let (low, high) = self.occupied_bounds(index);
            (low.midpoint(high), count)
        }))
    }

    fn occupied_bounds(&self, index: usize) -> (Nanos, Nanos) {
        let (low, high) = bounds_of(self.first + index);
        (low.max(self.least), high.min(self.max))
    }

    #[inline]
    pub(super) fn record(&mut self, value: Nanos, weight: u32) {
        let weight = u64::from(weight);
        self.count += weight;
        if value == 0 {
            self.zeros += weight;
            return;
        }
        if value < self.least || value > self.max {
            self.cover(value, value);
        }
        self.sum += u128::from(value) * u128::from(weight);
        self.buckets[bucket_of(value) - self.first] += weight;
    }

    /// Widens the range to take in `least..=max`, by whole doublings so that it is rarely done.
    #[cold]
    fn cover(&mut self, least: Nanos, max: Nanos) {
        let first = bucket_of(least) / OCTAVE * OCTAVE;
        let end = (bucket_of(max) / OCTAVE + 1) * OCTAVE;
        if self.max == 0 {
            (self.first, self.least) = (first, least);
        }
        let before = self.first.saturating_sub(first);
        self.first -= before;
        let len = (self.buckets.len() + before).max(end - self.first);
        self.buckets.reserve_exact(len - self.buckets.len());
        self.buckets.resize(len, 0);
        self.buckets.rotate_right(before);
        self.least = self.least.min(least);
        self.max = self.max.max(max);
    }

    pub(super) fn merge(&mut self, other: &Self) {
        self.count += other.count;
        self.zeros += other.zeros;
        self.sum += other.sum;
        if other.max > 0 {
            self.cover(other.least, other.max);
            let ours = &mut self.buckets[other.first - self.first..];
            for (ours, theirs) in ours.iter_mut().zip(&other.buckets) {
                *ours += theirs;
            }
        }
    }

    /// Empties the histogram, and keeps its memory.
    pub(super) fn clear(&mut self) {
        let mut buckets = std::mem::take(&mut self.buckets);
        buckets.clear();
        *self = Self { buckets, ..Self::default() };
    }
}

/// A histogram at rest, in a byte or two for each bucket.
#[derive(Debug, Default)]
pub(super) struct Packed {
    /// All but the buckets.
    rest: Histogram,
    /// Seven bits of a count in each, low bits first. The top bit says that more follow.
    bytes: Box<[u8]>,
}

impl Packed {
    pub(super) fn new(mut histogram: Histogram) -> Self {
        let mut bytes = Vec::new();
        for mut count in std::mem::take(&mut histogram.buckets) {
            while count > 0x7F {
                bytes.push(count as u8 | 0x80);
                count >>= 7;
            }
            bytes.push(count as u8);
        }
        Self { rest: histogram, bytes: bytes.into() }
    }

    pub(super) fn unpack(&self) -> Histogram {
        let counts = self.bytes.split_inclusive(|byte| *byte <= 0x7F).map(|bytes| {
            bytes.iter().rev().fold(0, |count, byte| count << 7 | u64::from(byte & 0x7F))
        });
        Histogram { buckets: counts.collect(), ..self.rest }
    }
}

impl Debug for Histogram {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Histogram")
            .field("count", &self.count)
            .field("mean", &self.mean())
            .field("p50", &self.quantile(0.5))
            .field("p99", &self.quantile(0.99))
            .field("max", &self.max())
            .finish_non_exhaustive()
    }
}

impl Display for Histogram {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [p50, p90, p99, max] = [0.5, 0.9, 0.99, 1.0].map(|q| Span(self.quantile(q)));
        let mean = Span(self.mean());
        write!(f, "mean {mean}, p50 {p50}, p90 {p90}, p99 {p99}, max {max}")
    }
}
