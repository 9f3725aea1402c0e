//! The adaptive limits of Netflix's concurrency-limits.

mod limits;

use std::ops::RangeInclusive;
use std::time::Duration;

use pushpace::ConfigError;
use pushpace::policy::{Admission, Configuring, Context, Finished, Offered, Policy};

pub use limits::{Aimd, Gradient2, Limit, Vegas};

use super::WhenFull;

const FIRST_LIMIT: f64 = 20.0;
const WINDOW: Duration = Duration::from_secs(1);

/// What a limit bounds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bounds {
    /// Items waiting or running, by their system time. Any more are rejected.
    Inside,
    /// Items running, by their service time.
    Workers,
}

/// Enforces a [`Limit`].
#[derive(Clone, Debug)]
pub struct Limiter<L> {
    algorithm: L,
    bounds: Bounds,
    range: RangeInclusive<f64>,
    limit: f64,
    /// Set if the algorithm sees the means of windows, and not every sample.
    window: Option<Window>,
}

#[derive(Clone, Copy, Debug, Default)]
struct Window {
    began: Duration,
    samples: f64,
    latency: f64,
    most_in_flight: usize,
}

impl Window {
    /// The mean latency and the most in flight, if this sample ends the window.
    fn add(&mut self, now: Duration, latency: f64, in_flight: usize) -> Option<(f64, usize)> {
        self.samples += 1.0;
        self.latency += latency;
        self.most_in_flight = self.most_in_flight.max(in_flight);
        (now - self.began >= WINDOW).then(|| {
            let ended = std::mem::replace(self, Self { began: now, ..Self::default() });
            (ended.latency / ended.samples, ended.most_in_flight)
        })
    }
}

impl<L: Limit> Limiter<L> {
    pub fn new(algorithm: L, bounds: Bounds, range: RangeInclusive<usize>, windowed: bool) -> Self {
        let (low, high) = (*range.start() as f64, *range.end().max(range.start()) as f64);
        let (limit, window) = (FIRST_LIMIT.clamp(low, high), windowed.then(Window::default));
        Self { algorithm, bounds, range: low..=high, limit, window }
    }

    fn apply<E>(&self, cx: &mut Context<'_, E>) {
        match self.bounds {
            Bounds::Inside => cx.set_limit(Some(self.limit as usize)),
            Bounds::Workers => cx.set_workers(self.limit as usize),
        }
    }
}

impl<L: Limit> Policy for Limiter<L> {
    fn name(&self) -> &str {
        L::NAME
    }

    fn on_configure(&mut self, cx: &mut Context<'_, Configuring>) -> Result<(), ConfigError> {
        self.apply(cx);
        Ok(())
    }

    fn on_offer(&mut self, cx: &mut Context<'_, Offered>) -> Admission {
        match self.bounds {
            Bounds::Inside => WhenFull::Reject.answer(cx),
            Bounds::Workers => Admission::admit(),
        }
    }

    fn on_finish(&mut self, cx: &mut Context<'_, Finished>) {
        let (latency, in_flight) = match self.bounds {
            Bounds::Inside => (cx.system_time(), cx.inside()),
            Bounds::Workers => (cx.service_time(), cx.running()),
        };
        let latency = latency.max(Duration::from_nanos(1)).as_secs_f64();
        let sample = match &mut self.window {
            Some(window) => window.add(cx.now(), latency, in_flight),
            None => Some((latency, in_flight)),
        };
        if let Some((latency, in_flight)) = sample {
            let next = self.algorithm.next(self.limit, latency, in_flight as f64);
            self.limit = next.clamp(*self.range.start(), *self.range.end());
            self.apply(cx);
        }
    }
}
