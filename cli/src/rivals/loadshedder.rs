//! The queue of the little-loadshedder crate.

use std::time::Duration;

use pushpace::ConfigError;
use pushpace::policy::{Admission, Configuring, Context, Finished, Offered, Policy};

use super::WhenFull;

const WEIGHT: f64 = 0.01;

/// Sizes the queue by Little's law, so that the mean system time meets a target when it is full.
#[derive(Clone, Debug)]
pub struct LoadShedder {
    mean_target: f64,
    service: f64,
}

impl LoadShedder {
    pub fn new(mean_target: Duration) -> Self {
        let mean_target = mean_target.as_secs_f64();
        Self { mean_target, service: mean_target }
    }

    fn resize<E>(&self, cx: &mut Context<'_, E>) {
        let workers = cx.workers();
        let capacity = (workers as f64 * (self.mean_target / self.service - 1.0)) as usize;
        cx.set_limit(Some(workers.saturating_add(capacity.max(1))));
    }
}

impl Policy for LoadShedder {
    fn name(&self) -> &str {
        "loadshedder"
    }

    fn on_configure(&mut self, cx: &mut Context<'_, Configuring>) -> Result<(), ConfigError> {
        self.resize(cx);
        Ok(())
    }

    fn on_offer(&mut self, cx: &mut Context<'_, Offered>) -> Admission {
        WhenFull::Reject.answer(cx)
    }

    fn on_finish(&mut self, cx: &mut Context<'_, Finished>) {
        if cx.running() >= cx.workers() {
            self.service += WEIGHT * (cx.service_time().as_secs_f64() - self.service);
            self.resize(cx);
        }
    }
}
