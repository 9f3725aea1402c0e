//! Sends a buffer's latencies to OpenTelemetry as real histograms.
//!
//! OpenTelemetry takes a histogram one sample at a time, and a snapshot has only counts. So each
//! item that is new since the last snapshot is recorded as a value within its bucket. The count is
//! exact, and an item within about 3% of a bound may land on its other side. The sum is kept as far
//! as those buckets allow. The minimum and the maximum are only somewhere in the right bucket.

use std::time::Duration;

use opentelemetry::KeyValue;
use opentelemetry::metrics::{self as otel, Meter};
use pushpace::Snapshot;
use pushpace::measure::{Histogram, Latencies};

/// The upper bounds of the buckets, in seconds. One more bucket holds all that is longer.
pub const BOUNDS: [f64; 14] =
    [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 60.0];
const BUCKETS: usize = BOUNDS.len() + 1;

type Times = fn(&Latencies) -> &Histogram;

const TIMES: [(&str, Times); 5] = [
    ("pushpace.upstream_wait", Latencies::upstream_wait),
    ("pushpace.queue_wait", Latencies::queue_wait),
    ("pushpace.service_time", Latencies::service_time),
    ("pushpace.system_time", Latencies::system_time),
    ("pushpace.end_to_end_time", Latencies::end_to_end_time),
];

/// The five histograms of one buffer.
pub struct Histograms([Series; 5]);

struct Series {
    instrument: otel::Histogram<f64>,
    times: Times,
    /// For each bucket, the items sent to it or to one below.
    sent_at_most: [u64; BUCKETS],
    sent_sum: Duration,
}

impl Histograms {
    /// Make one for each buffer. Those of buffers with the same name add up.
    pub fn new(meter: &Meter) -> Self {
        Self(TIMES.map(|(name, times)| Series {
            instrument:
                meter.f64_histogram(name).with_unit("s").with_boundaries(BOUNDS.into()).build(),
            times,
            sent_at_most: [0; BUCKETS],
            sent_sum: Duration::ZERO,
        }))
    }

    /// Records the items since the last call, at the cost of five calls to OpenTelemetry for each.
    /// Call it every second or so, and once more when the buffer has ended.
    pub fn record(&mut self, snapshot: &Snapshot) {
        let attributes = [KeyValue::new("buffer", snapshot.name().to_owned())];
        for series in &mut self.0 {
            series.record((series.times)(snapshot.latencies()), &attributes);
        }
    }
}

impl Series {
    fn record(&mut self, times: &Histogram, attributes: &[KeyValue]) {
        let buckets = self.take_new_items(times);
        let sum = times.sum().saturating_sub(self.sent_sum).as_secs_f64();
        self.sent_sum = times.sum();

        // Every value lies the same share of the way through its bucket, and that share is the one
        // that makes the values add up to the true sum.
        let least: f64 = buckets.iter().map(|it| it.items as f64 * it.low).sum();
        let most: f64 = buckets.iter().map(|it| it.items as f64 * it.high).sum();
        let share = if most > least { (sum - least) / (most - least) } else { 0.0 };
        for Bucket { low, high, items } in buckets {
            let value = (low + share * (high - low)).clamp(low, high);
            (0..items).for_each(|_| self.instrument.record(value, attributes));
        }
    }

    fn take_new_items(&mut self, times: &Histogram) -> [Bucket; BUCKETS] {
        let longest = times.max().unwrap_or_default().as_secs_f64();
        let new_items = times.count().saturating_sub(self.sent_at_most[BUCKETS - 1]);
        let (mut low, mut new_below) = (0.0, 0);
        std::array::from_fn(|index| {
            let (high, at_most) = match BOUNDS.get(index) {
                Some(&bound) => (bound, times.count_at_most(Duration::from_secs_f64(bound))),
                None => (longest.max(low), times.count()),
            };
            // A snapshot only estimates the side of a bound for items that are close to it, and the
            // next may judge them otherwise. Those that were sent must not be sent again.
            let new_at_most =
                at_most.saturating_sub(self.sent_at_most[index]).clamp(new_below, new_items);
            self.sent_at_most[index] += new_at_most;
            let bucket = Bucket { low, high, items: new_at_most - new_below };
            // A value that equals a bound belongs to the bucket below it.
            (low, new_below) = (high.next_up(), new_at_most);
            bucket
        })
    }
}

/// The least and the greatest value of a bucket, in seconds, and its new items.
struct Bucket {
    low: f64,
    high: f64,
    items: u64,
}
