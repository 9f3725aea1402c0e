//! Waits and system times when service is exponential.
//!
//! While all c workers are busy, completions are a Poisson stream. An item waits for one more
//! completion than there are items ahead of it, and each later tick of the same stream ends its
//! own service with probability 1/c. So a time exceeds t if the item needs more ticks than fell
//! within t, and the chance of needing more than n ticks has a closed form.

use super::distribution::{Tail, TimeDistribution};
use super::error::{ModelError, at_least, positive};
use super::geometric::{Geometric, falling_sum};
use super::poisson;

/// The time of an item that may have to wait behind a geometric number of others.
#[derive(Clone, Copy, Debug)]
pub(super) struct Stages {
    pub(super) workers: f64,
    pub(super) mean_service: f64,
    pub(super) wait_probability: f64,
    /// How many are already waiting, given that the item waits.
    pub(super) ahead: Geometric,
    pub(super) with_service: bool,
}

impl Stages {
    /// The chance that an item which had to wait is in service after this many ticks.
    fn in_service_after(&self, ticks: f64, ln_stay: f64) -> f64 {
        let starts = ticks.min(self.ahead.count);
        if starts == 0.0 {
            return 0.0;
        }
        // A geometric sum over the tick at which service began, led by its first or last term.
        let slope = self.ahead.ln_ratio - ln_stay;
        let ahead = if slope > 0.0 { starts - 1.0 } else { 0.0 };
        let largest = self.ahead.ln_weight(ahead) + ln_stay * (ticks - ahead - 1.0);
        largest.exp() * falling_sum(slope, starts) / self.ahead.total
    }
}

impl Tail for Stages {
    fn mean(&self) -> f64 {
        let completions = self.wait_probability * (self.ahead.mean() + 1.0);
        self.mean_service * (completions / self.workers + f64::from(self.with_service))
    }

    fn survival(&self, time: f64) -> f64 {
        let services = time / self.mean_service;
        let at_once = f64::from(self.with_service) * (-services).exp();
        if self.wait_probability == 0.0 {
            return at_once;
        }
        if (services * self.workers).is_infinite() {
            return 0.0;
        }
        // A lone worker finishes at every tick; the floor keeps that log finite.
        let ln_stay = (-1.0 / self.workers).ln_1p().max(-800.0);
        let after_waiting = poisson::average(services * self.workers, self.ahead.count, |ticks| {
            let waiting = self.ahead.at_least(ticks);
            if self.with_service {
                waiting + self.in_service_after(ticks, ln_stay)
            } else {
                waiting
            }
        });
        self.wait_probability * after_waiting + (1.0 - self.wait_probability) * at_once
    }
}

/// The time of an item that waits for a number of completions with any distribution.
#[derive(Debug)]
pub(super) struct ListedStages {
    workers: f64,
    mean_service: f64,
    mean_completions: f64,
    with_service: bool,
    /// The chance of needing more than each number of ticks, up to the longest wait.
    unfinished: Vec<f64>,
}

impl ListedStages {
    /// `completions` holds the chance of waiting for none, for one, and so on. It is not empty.
    pub(super) fn new(
        workers: f64,
        mean_service: f64,
        completions: &[f64],
        with_service: bool,
    ) -> Self {
        let mut unfinished = vec![0.0; completions.len()];
        for ticks in (1..completions.len()).rev() {
            unfinished[ticks - 1] = unfinished[ticks] + completions[ticks];
        }
        let mean_completions = unfinished.iter().sum();
        if with_service {
            let mut in_service = 0.0;
            for (unfinished, starting) in unfinished.iter_mut().zip(completions) {
                in_service = in_service * (1.0 - 1.0 / workers) + starting;
                *unfinished += in_service;
            }
        }
        Self { workers, mean_service, mean_completions, with_service, unfinished }
    }
}

impl Tail for ListedStages {
    fn mean(&self) -> f64 {
        self.mean_service * (self.mean_completions / self.workers + f64::from(self.with_service))
    }

    fn survival(&self, time: f64) -> f64 {
        let last = self.unfinished.len() - 1;
        let mean_ticks = time / self.mean_service * self.workers;
        if mean_ticks.is_infinite() {
            return 0.0;
        }
        poisson::average(mean_ticks, last as f64, |ticks| {
            let stay = (1.0 - 1.0 / self.workers).powf((ticks - last as f64).max(0.0));
            self.unfinished[last.min(ticks as usize)] * stay
        })
    }
}

/// The system time of an item that finds `inside` others, waiting or in service, in a
/// first-in, first-out queue with exponential service. It needs no arrival rate.
///
/// ```
/// // 8 in service and 31 waiting: 32 completions at 40 a second, then its own 0.2 s.
/// let time = pushpace::model::system_time_at_depth(8, 0.2, 39)?;
/// assert!((time.mean() - 1.0).abs() < 1e-12);
/// assert!((time.quantile(0.99)? - 1.776).abs() < 1e-3);
/// # Ok::<(), pushpace::model::ModelError>(())
/// ```
///
/// # Errors
///
/// If `workers` or `mean_service` is not above zero.
pub fn system_time_at_depth(
    workers: usize,
    mean_service: f64,
    inside: usize,
) -> Result<TimeDistribution, ModelError> {
    Ok(TimeDistribution::new(Stages {
        workers: at_least("workers", workers, 1)? as f64,
        mean_service: positive("mean service time", mean_service)?,
        wait_probability: f64::from(inside >= workers),
        ahead: Geometric::point(inside.saturating_sub(workers) as f64),
        with_service: true,
    }))
}
