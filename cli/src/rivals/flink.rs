//! Flink's buffer debloating.

use std::time::Duration;

use pushpace::ConfigError;
use pushpace::policy::{Admission, Configuring, Context, Finished, Offered, Policy};

use super::{ProcessingRate, WhenFull};

const PERIOD: Duration = Duration::from_millis(200);
const WEIGHT: f64 = 2.0 / 21.0;
/// The size is applied once it has moved by this share.
const THRESHOLD: f64 = 0.25;

/// Sizes the queue to what the workers can drain in a given time.
#[derive(Clone, Debug)]
pub struct Debloat {
    drain_time: f64,
    when_full: WhenFull,
    size: f64,
    applied: f64,
    rate: ProcessingRate,
    period_ends: Duration,
}

impl Debloat {
    pub const DRAIN_TIME: Duration = Duration::from_secs(1);

    pub fn new(drain_time: Duration, first_size: usize, when_full: WhenFull) -> Self {
        let size = first_size.max(1) as f64;
        Self {
            drain_time: drain_time.as_secs_f64(),
            when_full,
            size,
            applied: size,
            rate: ProcessingRate::default(),
            period_ends: PERIOD,
        }
    }

    fn apply<E>(&mut self, cx: &mut Context<'_, E>) {
        self.applied = self.size;
        cx.set_limit(Some(cx.workers().saturating_add(self.size.round() as usize)));
    }
}

impl Policy for Debloat {
    fn name(&self) -> &str {
        "flink"
    }

    fn on_configure(&mut self, cx: &mut Context<'_, Configuring>) -> Result<(), ConfigError> {
        self.apply(cx);
        Ok(())
    }

    fn on_offer(&mut self, cx: &mut Context<'_, Offered>) -> Admission {
        self.when_full.answer(cx)
    }

    fn on_finish(&mut self, cx: &mut Context<'_, Finished>) {
        self.rate.add(cx);
        if cx.now() < self.period_ends {
            return;
        }
        self.period_ends = cx.now().saturating_add(PERIOD);
        let Some(rate) = self.rate.take(cx.workers()) else { return };
        let wanted = (rate * self.drain_time).min(2.0 * self.size);
        self.size += WEIGHT * (wanted - self.size);
        self.size = self.size.min(cx.capacity() as f64).max(1.0);
        if (self.size - self.applied).abs() >= THRESHOLD * self.applied {
            self.apply(cx);
        }
    }
}
