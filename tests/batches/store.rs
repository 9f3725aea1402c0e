//! A seeded random store that takes batches, and the loads that are put on it.

use std::sync::Arc;
use std::time::Duration;

use futures::{Stream, StreamExt, stream};
use parking_lot::Mutex;
use pushpace::policy::Pace;
use pushpace::pull::MemorySource;
use pushpace::{Batch, Buffer, Builder, Report};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;
use statrs::distribution::{ContinuousCDF, Normal};
use tokio::time::{Instant, sleep, sleep_until};

/// Long enough that the timer's whole milliseconds do not matter. Costs are in seconds.
pub const TARGET: Duration = Duration::from_secs(1);
pub const CAP: usize = 1000;
/// How long a load lasts, in seconds.
const LENGTH: f64 = 480.0;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Shape {
    Linear,
    /// Each item costs more, the larger its batch.
    Crowded,
    /// Linear, but every other minute each item costs ten times as much.
    Tenfold,
}

#[derive(Clone, Copy, Debug)]
pub struct Store {
    seed: u64,
    shape: Shape,
    pub workers: usize,
    pub fixed: f64,
    each: f64,
    doubles_at: f64,
    /// The standard deviation of the logarithm of a call's time.
    pub noise: f64,
}

#[derive(Clone, Copy, Debug)]
pub enum Feed {
    /// An endless stream under `Pace`.
    Stream,
    /// A backlog at a broker.
    Broker,
    /// So many items a second at random times, under `Block`.
    Poisson(f64),
}

pub struct Run {
    pub report: Report,
    pub throughput: f64,
}

impl Run {
    pub fn late(&self) -> f64 {
        let times = self.report.snapshot().latencies().system_time();
        1.0 - times.count_at_most(TARGET) as f64 / times.count() as f64
    }

    pub fn median(&self) -> f64 {
        self.report.snapshot().latencies().system_time().quantile(0.5).unwrap().as_secs_f64()
    }

    pub fn calls(&self) -> f64 {
        self.report.snapshot().batches().unwrap().batches() as f64
    }
}

impl Store {
    pub fn random(seed: u64, shape: Shape) -> Self {
        let mut rng = Pcg64Mcg::seed_from_u64(seed);
        let mut between = |low: f64, high: f64| low * (high / low).powf(rng.random());
        let (each, crowded_from) = (between(0.002, 0.01), between(0.02, 0.4));
        Self {
            seed,
            shape,
            workers: 1 << rng.random_range(0..3),
            fixed: rng.random_range(0.01..0.25),
            each,
            doubles_at: if shape == Shape::Crowded { crowded_from / each } else { f64::INFINITY },
            noise: rng.random_range(-0.05..0.3_f64).max(0.0),
        }
    }

    fn median_time(&self, items: usize, slowdown: f64) -> f64 {
        self.fixed + slowdown * self.each * items as f64 * (1.0 + items as f64 / self.doubles_at)
    }

    fn slowdowns(&self) -> [f64; 2] {
        [1.0, if self.shape == Shape::Tenfold { 10.0 } else { 1.0 }]
    }

    /// The throughput of the best fixed size with at most this share late, from the true costs, if its
    /// items never waited and its workers never idled.
    pub fn best_throughput(&self, most_late: f64) -> f64 {
        let on_time = |items| {
            let (mut rate, mut late) = (0.0, 0.0);
            for slowdown in self.slowdowns() {
                let time = self.median_time(items, slowdown);
                let phase = items as f64 / time / (self.noise * self.noise / 2.0).exp() / 2.0;
                late += phase * Normal::standard().cdf(time.ln() / self.noise.max(1e-9));
                rate += phase;
            }
            (late <= most_late * rate).then_some(rate)
        };
        (1..=CAP).filter_map(on_time).fold(0.0, f64::max) * self.workers as f64
    }

    pub async fn run(self, batch: Batch, feed: Feed) -> Run {
        let start = Instant::now();
        let (length, rng) = (Duration::from_secs_f64(LENGTH), Pcg64Mcg::seed_from_u64(!self.seed));
        let (rng, work) = (Mutex::new(rng), Arc::new(Mutex::new(0.0)));
        let done = Arc::clone(&work);
        let handler = move |items: Vec<u32>| {
            let now = start.elapsed().as_secs_f64();
            let median = self.median_time(items.len(), self.slowdowns()[(now / 60.0) as usize % 2]);
            let score = Normal::standard().inverse_cdf(rng.lock().random_range(1e-12..1.0));
            let time = median * (self.noise * score).exp();
            *done.lock() += items.len() as f64 * ((LENGTH - now) / time).clamp(0.0, 1.0);
            sleep(Duration::from_secs_f64(time))
        };
        let buffer: Builder<u32> = Buffer::builder("store").workers(self.workers).target(TARGET);
        let report = match feed {
            Feed::Stream => {
                let items = stream::iter(0..).take_until(sleep(length));
                buffer.policy(Pace::new()).batches(batch).consume(items, handler).await
            }
            Feed::Broker => {
                let most = LENGTH * self.workers as f64 / self.each;
                let queue = MemorySource::from_iter(0..most as u32);
                let consumer = buffer.pull(queue.round_trip(Duration::from_millis(2))).unwrap();
                consumer.batches(batch).run_until(sleep(length), handler).await
            }
            Feed::Poisson(rate) => {
                let items = poisson(self.seed, rate).take_until(sleep(length));
                buffer.batches(batch).consume(items, handler).await
            }
        };
        Run { report: report.unwrap(), throughput: *work.lock() / LENGTH }
    }
}

fn poisson(seed: u64, rate: f64) -> impl Stream<Item = u32> {
    let (mut rng, mut due) = (Pcg64Mcg::seed_from_u64(seed), Instant::now());
    stream::iter(0..).then(move |item| {
        due += Duration::from_secs_f64(-rng.random_range(1e-12..1.0_f64).ln() / rate);
        let arrival = sleep_until(due);
        async move {
            arrival.await;
            item
        }
    })
}
