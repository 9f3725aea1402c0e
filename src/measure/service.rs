//! The service time: a mean that follows a change at once, and a shape that outlasts it.
//!
//! Estimates rest on up to two thousand items, which keeps them steady under heavy tails. When
//! the detector sees a change, the items from before it are dropped. Their shape lives on as the
//! prior of the new regime, so a tail quantile is usable a few items later.

use super::change::{ChangeDetector, log2};
use super::ring::Ring;
use super::{Completion, Histogram, Shape};
use crate::time::{MILLISECOND, Nanos};

/// Items are forgotten a generation at a time, and two generations are kept.
const GENERATION: f64 = 1024.0;
/// The detector starts once this many items show what is usual.
const REFERENCE_ITEMS: f64 = 8.0;
/// How many items a starting estimate counts for, until that many have been seen.
const EXPECTED_WEIGHT: f64 = 4.0;
/// A failure quicker than this share of the mean did not do the work, and shows no capacity.
const FAST_FAILURE: f64 = 0.25;
/// The same limit, while there is no mean.
const FAST_FIRST_FAILURE: Nanos = 100 * MILLISECOND;

/// A mean is settled after this many items, and this many more for each that runs at once.
const SETTLED_ITEMS: f64 = 100.0;
const SETTLED_ROUNDS: f64 = 8.0;
/// For how many items a slow spell is expected back. At 1% late, these earn what a slowdown costs
/// a queue of 80.
const SLOWEST_MEMORY: u64 = 8192;

/// What is known of service time. Times are in nanoseconds.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct ServiceEstimate {
    /// The mean of finished items, or the starting estimate; zero if there is neither.
    pub(super) finished_mean: f64,
    /// The least that the mean can be, given how long the items in service have run.
    pub(super) running_mean: f64,
    /// How many items `finished_mean` rests on.
    pub(super) items: f64,
    pub(super) shape: Shape,
    /// The highest settled mean over the last few thousand items.
    pub(super) slowest_mean: f64,
    /// The latest start of an item that has finished.
    latest_start: Nanos,
}

impl ServiceEstimate {
    #[inline]
    pub(super) fn mean(&self) -> Option<f64> {
        (self.finished_mean > 0.0).then(|| self.finished_mean.max(self.running_mean))
    }
}

#[derive(Clone, Copy, Debug, Default)]
struct Moments {
    count: f64,
    sum: f64,
    log_sum: f64,
    log_squares: f64,
}

impl Moments {
    #[inline]
    fn add(&mut self, time: Nanos, log: f32) {
        let log = f64::from(log);
        self.count += 1.0;
        self.sum += time as f64;
        self.log_sum += log;
        self.log_squares += log * log;
    }

    fn less(&self, part: &Self) -> Self {
        Self {
            count: self.count - part.count,
            sum: self.sum - part.sum,
            log_sum: self.log_sum - part.log_sum,
            log_squares: self.log_squares - part.log_squares,
        }
    }
}

#[derive(Debug, Default)]
pub(crate) struct ServiceEstimator {
    expected: Option<Nanos>,
    /// Both generations, and the older one alone.
    moments: Moments,
    older: Moments,
    /// Both generations, and the newer one alone.
    times: Histogram,
    newer_times: Histogram,
    latest: Ring<Nanos, 128>,
    detector: ChangeDetector,
    /// The shape and log variance of the last regime.
    prior: Shape,
    prior_log_variance: Option<f64>,
    log_variance: Option<f64>,
    /// The shape is worked out again when the count reaches this.
    next_refresh: f64,
    /// Items that have counted since the buffer was built.
    seen: u64,
    /// The items seen when service was last near its slowest.
    slowest_at: u64,
    /// When service last turned quicker. Items that started earlier belong to the regime before.
    quicker_since: Nanos,
}

impl ServiceEstimator {
    pub(super) fn new(expected: Option<Nanos>) -> (Self, ServiceEstimate) {
        let finished_mean = expected.map_or(0.0, |expected| expected.max(1) as f64);
        let estimate = ServiceEstimate { finished_mean, ..ServiceEstimate::default() };
        (Self { expected, ..Self::default() }, estimate)
    }

    pub(crate) fn seen(&self) -> u64 {
        self.seen
    }

    /// The latest service times of the current regime, in nanoseconds.
    pub(crate) fn latest(&self) -> Vec<f64> {
        let of_regime = self.latest.newest_first().take(self.moments.count as usize);
        of_regime.map(|time| time as f64).collect()
    }

    /// A sample of items is an unbiased one, so weights play no part here.
    #[inline]
    pub(super) fn record(&mut self, item: &Completion, estimate: &mut ServiceEstimate) {
        // A paused or coarse clock reads zero, which would make the service rate infinite.
        let time = item.service_time().max(1);
        if !item.succeeded && is_fast_failure(time, estimate) {
            return;
        }
        if item.started < self.quicker_since {
            return;
        }
        let log = log2(time);
        self.seen += 1;
        estimate.latest_start = estimate.latest_start.max(item.started);
        self.latest.push(time);
        self.add(time, log);
        let length = (time as f64 * self.moments.count / self.moments.sum) as f32;
        let concurrency = item.concurrency as f32 / item.weight.max(1) as f32;
        if let Some(since) = self.detector.observe(log, length, concurrency) {
            self.start_regime(since, estimate);
            if self.moments.sum / self.moments.count < estimate.finished_mean {
                self.quicker_since = item.started;
            }
        }
        estimate.items = self.moments.count;
        estimate.finished_mean = self.moments.sum / self.moments.count;
        if self.moments.count >= self.next_refresh {
            self.refresh(estimate);
        }
    }

    #[inline]
    fn add(&mut self, time: Nanos, log: f32) {
        self.moments.add(time, log);
        self.times.record(time, 1);
        self.newer_times.record(time, 1);
    }

    #[cold]
    fn start_regime(&mut self, since: usize, estimate: &mut ServiceEstimate) {
        (self.prior, self.prior_log_variance) = (estimate.shape, self.log_variance);
        (self.moments, self.older) = Default::default();
        self.times.clear();
        self.newer_times.clear();
        let latest = self.latest.clone();
        for time in latest.newest_first().take(since.max(1)) {
            self.add(time, log2(time));
        }
        self.next_refresh = 0.0;
    }

    #[cold]
    fn refresh(&mut self, estimate: &mut ServiceEstimate) {
        let Moments { count, .. } = self.moments;
        let learned = self.prior_log_variance.is_some();
        let prior_weight = if learned { 2.0 } else { 0.25 };
        let mean = estimate.finished_mean;
        estimate.shape = Shape::of(&self.times, mean, &self.prior, prior_weight);
        if let Some(expected) = self.expected {
            let weight = (EXPECTED_WEIGHT - self.seen as f64).max(0.0);
            let sum = self.moments.sum + expected as f64 * weight;
            estimate.finished_mean = sum / (count + weight);
        }
        self.set_reference();
        self.remember_slowest(estimate);
        if count - self.older.count >= GENERATION {
            self.moments = self.moments.less(&self.older);
            self.older = self.moments;
            std::mem::swap(&mut self.times, &mut self.newer_times);
            self.newer_times.clear();
        }
        self.next_refresh = self.moments.count + (count / 4.0).clamp(1.0, 256.0).floor();
    }

    fn remember_slowest(&mut self, estimate: &mut ServiceEstimate) {
        let count = self.moments.count;
        if count < SETTLED_ITEMS + SETTLED_ROUNDS * self.detector.concurrency() {
            return;
        }
        // Three standard errors down, so that chance alone never makes a slowdown.
        let mean = estimate.finished_mean / (1.0 + 3.0 * (estimate.shape.scv() / count).sqrt());
        if self.seen - self.slowest_at > SLOWEST_MEMORY {
            estimate.slowest_mean = 0.0;
        }
        if mean >= 0.8 * estimate.slowest_mean {
            estimate.slowest_mean = estimate.slowest_mean.max(mean);
            self.slowest_at = self.seen;
        }
    }

    fn set_reference(&mut self) {
        let count = self.moments.count;
        let mean = self.moments.log_sum / count;
        let squares = (self.moments.log_squares - mean * self.moments.log_sum).max(0.0);
        let variance = match self.prior_log_variance {
            Some(prior) => (squares + prior * REFERENCE_ITEMS) / (count - 1.0 + REFERENCE_ITEMS),
            None if count >= REFERENCE_ITEMS => squares / (count - 1.0),
            None => return,
        };
        self.log_variance = Some(variance);
        // A reference from few items is itself uncertain.
        self.detector.expect(mean, variance * (1.0 + 4.0 / count));
    }
}

fn is_fast_failure(time: Nanos, estimate: &ServiceEstimate) -> bool {
    if estimate.finished_mean > 0.0 {
        (time as f64) < estimate.finished_mean * FAST_FAILURE
    } else {
        time < FAST_FIRST_FAILURE
    }
}

/// The least that the mean can be, going by the items still in service. Without this a hang would
/// not show, as it finishes nothing.
pub(super) fn running_mean(estimate: &ServiceEstimate, now: Nanos, started: &[Nanos]) -> f64 {
    let mean = estimate.finished_mean;
    // One item in a hundred passes p99, but it is in service for longer, so is seen more often.
    let overdue_after = mean * estimate.shape.quantile(0.99) * 1.25;
    let usually_overdue = (0.01 * (1.0 + 4.0 * estimate.shape.scv())).min(0.25);
    let (mut overdue, mut overdue_ages, mut ages) = (0.0, 0.0, 0.0);
    for &started in started {
        let age = now.saturating_sub(started) as f64;
        ages += age;
        if age > overdue_after {
            // One that a later item has overtaken is slow by itself, like those that end a burst.
            overdue += f64::from(started >= estimate.latest_start);
            overdue_ages += age - overdue_after;
        }
    }
    let running = started.len() as f64;
    let usual = running * usually_overdue;
    let slowed = overdue > usual + 4.0 * usual.sqrt() && overdue * 2.0 >= running;
    let with_overdue = mean + overdue_ages / estimate.items.max(1.0);
    if slowed { with_overdue.max(ages / running) } else { with_overdue }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The estimate after items of these times in milliseconds, on this many workers.
    fn after(concurrency: usize, times: impl IntoIterator<Item = u64>) -> ServiceEstimate {
        let (mut estimator, mut estimate) = ServiceEstimator::new(None);
        for (started, time) in (0..).zip(times) {
            let item = Completion::of(started, started + time * MILLISECOND);
            estimator.record(&Completion { concurrency, ..item }, &mut estimate);
        }
        estimate
    }

    fn run(time: u64, items: usize) -> impl Iterator<Item = u64> + Clone {
        std::iter::repeat_n(time, items)
    }

    #[test]
    fn odd_items_and_slow_ones_that_end_together_start_no_regime() {
        assert_eq!(after(1, run(10, 500).chain([9000]).chain(run(10, 9))).items, 510.0);
        let burst = run(5, 72).chain(run(100, 8));
        let mixed = (0..200).map(|index| if index % 10 == 5 { 100 } else { 5 });
        assert_eq!(after(8, mixed.chain(burst.cycle().take(800))).items, 1000.0);
    }

    #[test]
    fn a_real_change_is_followed_within_a_round_and_a_slowdown_is_remembered() {
        let slowed = after(8, run(10, 500).chain(run(40, 8)));
        assert_eq!(slowed.mean(), Some(40e6));
        let recovered = after(8, run(10, 500).chain(run(40, 500)).chain(run(10, 8)));
        assert_eq!(recovered.mean(), Some(10e6));
        assert!((recovered.slowest_mean / 40e6 - 1.0).abs() < 0.05, "{recovered:?}");
        let long_ago = after(8, run(40, 500).chain(run(10, 9000)));
        assert!(long_ago.slowest_mean <= 10e6, "{long_ago:?}");
    }
}
