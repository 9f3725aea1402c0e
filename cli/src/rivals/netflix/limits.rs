//! The three algorithms. Each turns a limit and a latency sample into the next limit.

use std::ops::RangeInclusive;

pub trait Limit: Clone + Send + Sync + 'static {
    const NAME: &str;
    /// The published bounds on the limit.
    const RANGE: RangeInclusive<usize>;

    /// `latency` is in seconds, and above zero.
    fn next(&mut self, limit: f64, latency: f64, in_flight: f64) -> f64;
}

/// Follows the ratio of long-run latency to the latest.
#[derive(Clone, Debug, Default)]
pub struct Gradient2 {
    long_run: f64,
    samples: f64,
}

impl Limit for Gradient2 {
    const NAME: &str = "gradient2";
    const RANGE: RangeInclusive<usize> = 20..=200;

    fn next(&mut self, limit: f64, latency: f64, in_flight: f64) -> f64 {
        self.samples += 1.0;
        let weight = if self.samples <= 10.0 { 1.0 / self.samples } else { 2.0 / 601.0 };
        self.long_run += weight * (latency - self.long_run);
        let ratio = self.long_run / latency;
        if ratio > 2.0 {
            self.long_run *= 0.95;
        }
        if in_flight < limit / 2.0 {
            return limit;
        }
        let gradient = (1.5 * ratio).clamp(0.5, 1.0);
        0.8 * limit + 0.2 * (gradient * limit + 4.0)
    }
}

/// Estimates the queue from latency over its least, and keeps it to a few items.
#[derive(Clone, Debug, Default)]
pub struct Vegas {
    base: Option<f64>,
    since_reset: f64,
    /// From 0 to 1. Steps of the golden ratio spread it evenly, and repeatably.
    jitter: f64,
}

impl Limit for Vegas {
    const NAME: &str = "vegas";
    const RANGE: RangeInclusive<usize> = 1..=1000;

    fn next(&mut self, limit: f64, latency: f64, in_flight: f64) -> f64 {
        self.since_reset += 1.0;
        if self.since_reset >= 15.0 * (1.0 + self.jitter) * limit {
            let jitter = (self.jitter + 0.618_034).fract();
            *self = Self { base: None, since_reset: 0.0, jitter };
        }
        let Some(base) = self.base.filter(|base| *base <= latency) else {
            self.base = Some(latency);
            return limit;
        };
        let step = limit.log10().floor().max(1.0);
        match (limit * (1.0 - base / latency)).ceil() {
            _ if 2.0 * in_flight < limit => limit,
            queue if queue <= step => limit + 6.0 * step,
            queue if queue < 3.0 * step => limit + step,
            queue if queue > 6.0 * step => limit - step,
            _ => limit,
        }
    }
}

/// Adds one while latency is within a timeout, in seconds, and takes off a tenth when it is not.
#[derive(Clone, Debug)]
pub struct Aimd {
    pub timeout: f64,
}

impl Default for Aimd {
    fn default() -> Self {
        Self { timeout: 5.0 }
    }
}

impl Limit for Aimd {
    const NAME: &str = "aimd";
    const RANGE: RangeInclusive<usize> = 20..=200;

    fn next(&mut self, limit: f64, latency: f64, in_flight: f64) -> f64 {
        if latency > self.timeout {
            (0.9 * limit).floor()
        } else if 2.0 * in_flight >= limit {
            limit + 1.0
        } else {
            limit
        }
    }
}
