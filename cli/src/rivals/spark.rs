//! Spark Streaming's rate estimator, with its default gains.

use std::time::Duration;

use pushpace::policy::{Admission, Admitted, Context, Finished, Offered, Policy};

use super::{ProcessingRate, WhenFull};

const INTEGRAL_GAIN: f64 = 0.2;

/// Each batch interval admits as many items as the workers can process in one, less a share for
/// the age of the oldest waiting item.
#[derive(Clone, Debug)]
pub struct RateEstimator {
    interval: Duration,
    least_rate: f64,
    when_full: WhenFull,
    measured: ProcessingRate,
    processing_rate: Option<f64>,
    interval_ends: Duration,
    quota: f64,
}

impl RateEstimator {
    pub const INTERVAL: Duration = Duration::from_secs(1);
    pub const LEAST_RATE: f64 = 100.0;

    /// However low `least_rate` is, one item may enter in each interval.
    pub fn new(interval: Duration, least_rate: f64, when_full: WhenFull) -> Self {
        let interval = interval.max(Duration::from_nanos(1));
        Self {
            interval,
            least_rate,
            when_full,
            measured: ProcessingRate::default(),
            processing_rate: None,
            interval_ends: interval,
            quota: f64::INFINITY,
        }
    }

    fn roll<E>(&mut self, cx: &mut Context<'_, E>) {
        if cx.now() < self.interval_ends {
            return;
        }
        self.interval_ends = cx.now().saturating_add(self.interval);
        self.processing_rate = self.measured.take(cx.workers()).or(self.processing_rate);
        let Some(processing_rate) = self.processing_rate else { return };
        let behind = cx.oldest_wait().unwrap_or_default().div_duration_f64(self.interval);
        let rate = (processing_rate * (1.0 - INTEGRAL_GAIN * behind)).max(self.least_rate);
        self.quota = rate * self.interval.as_secs_f64() + self.quota.clamp(0.0, 1.0).fract();
        cx.set_spacing(Duration::ZERO);
    }
}

impl Policy for RateEstimator {
    fn name(&self) -> &str {
        "spark"
    }

    fn on_offer(&mut self, cx: &mut Context<'_, Offered>) -> Admission {
        self.when_full.answer(cx)
    }

    fn on_admit(&mut self, cx: &mut Context<'_, Admitted>) {
        self.roll(cx);
        self.quota -= 1.0;
        if self.quota < 1.0 {
            cx.set_spacing(self.interval_ends.saturating_sub(cx.now()));
        }
    }

    fn on_finish(&mut self, cx: &mut Context<'_, Finished>) {
        self.measured.add(cx);
        self.roll(cx);
    }
}
