//! The system time of one item, from the depth that it finds.
//!
//! An item with n others waiting ahead of it starts after n + 1 completions, whatever the arrival
//! rate. That wait is near a gamma law. It is joined to the measured service distribution by
//! adding, in quadrature, the distances of each quantile from the mean.

use std::fmt::{self, Debug, Display};
use std::time::Duration;

use super::Situation;
use crate::measure::{Load, Span};
use crate::time::{Nanos, duration};

/// The quantiles predicted, and where they lie in a normal law.
pub(super) const QUANTILES: [f64; 3] = [0.5, 0.9, 0.99];
const NORMAL_SCORES: [f64; 3] = [0.0, 1.281_552, 2.326_348];

/// How long an item admitted at one moment will be in the buffer, its service included.
#[derive(Clone, Copy, PartialEq)]
pub struct Prediction {
    /// In nanoseconds, as are the next two; single precision, since every timed item carries one.
    pub(super) quantiles: [f32; 3],
    pub(super) wait: f32,
    pub(super) service: f32,
    /// Items inside at the time: as many predictions are made before this one is scored.
    pub(super) inside: f32,
}

impl Prediction {
    /// The system time that half of such items stay within.
    pub fn p50(&self) -> Duration {
        duration(self.quantiles[0] as Nanos)
    }

    /// The system time that nine in ten such items stay within.
    pub fn p90(&self) -> Duration {
        duration(self.quantiles[1] as Nanos)
    }

    /// The system time that 99 in 100 such items stay within.
    pub fn p99(&self) -> Duration {
        duration(self.quantiles[2] as Nanos)
    }

    /// The mean time until its service starts.
    pub fn mean_wait(&self) -> Duration {
        duration(self.wait as Nanos)
    }

    /// What the model alone says; `None` if it has no basis.
    #[inline]
    pub(super) fn uncalibrated(load: &Load, situation: &Situation) -> Option<Self> {
        let service = load.service_nanos()?;
        let level = situation.level;
        let inside = level.running + level.waiting;
        let ahead = (inside + 1).saturating_sub(level.workers);
        if !situation.fifo {
            return None;
        }
        let shape = load.service_shape();
        let mut quantiles = shape.headline().map(|multiple| multiple * service);
        let mut wait = 0.0;
        if ahead > 0 {
            let law = Wait::after(ahead, level.workers, service, load);
            let longest = situation.max_wait as f64;
            wait = law.mean.min(longest);
            let service_variance = shape.scv() * service * service;
            let service_share = service_variance / (service_variance + law.variance).max(1e-9);
            for (quantile, score) in quantiles.iter_mut().zip(NORMAL_SCORES) {
                let time = if score == 0.0 {
                    let of_service = (*quantile - service) * service_share;
                    law.mean + service + of_service + law.excess(0.0) * (1.0 - service_share)
                } else {
                    law.system_time(score, service, *quantile)
                };
                *quantile = time.min(longest + *quantile);
            }
        }
        Some(Self {
            quantiles: quantiles.map(|quantile| quantile as f32),
            wait: wait as f32,
            service: service as f32,
            inside: inside as f32,
        })
    }
}

/// The time that busy workers take over a number of completions, in nanoseconds.
pub(super) struct Wait {
    pub(super) mean: f64,
    variance: f64,
}

impl Wait {
    /// How far above the mean a quantile lies, by its normal score: the first terms of the
    /// Cornish-Fisher expansion for a gamma law.
    #[inline]
    fn excess(&self, score: f64) -> f64 {
        score * self.variance.sqrt() + (score * score - 1.0) * self.variance / (3.0 * self.mean)
    }

    /// An upper quantile of this wait and a service, given the same quantile of that service.
    #[inline]
    pub(super) fn system_time(&self, score: f64, service: f64, slow_service: f64) -> f64 {
        let (of_wait, of_service) =
            (self.excess(score).max(0.0), (slow_service - service).max(0.0));
        self.mean + service + (of_wait * of_wait + of_service * of_service).sqrt()
    }

    #[inline]
    pub(super) fn after(completions: usize, workers: usize, service: f64, load: &Load) -> Self {
        let (completions, workers) = (completions as f64, workers.max(1) as f64);
        let scv = load.service_shape().scv();
        let gap = service / workers;
        let mean = completions * gap;
        // Many workers' completions look Poisson over less than a service time, and only over
        // several do they vary as service does.
        let settled = completions / (completions + workers / 2.0);
        let dispersion = 1.0 + (scv - 1.0) * settled;
        let doubt_in_mean = scv / load.service_items().max(1.0);
        Self { mean, variance: completions * gap * gap * dispersion + mean * mean * doubt_in_mean }
    }
}

impl Debug for Prediction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Prediction")
            .field("p50", &self.p50())
            .field("p90", &self.p90())
            .field("p99", &self.p99())
            .field("mean_wait", &self.mean_wait())
            .finish()
    }
}

impl Display for Prediction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let times = [self.mean_wait(), self.p50(), self.p90(), self.p99()];
        let [wait, p50, p90, p99] = times.map(|time| Span(Some(time)));
        write!(f, "wait {wait}, p50 {p50}, p90 {p90}, p99 {p99}")
    }
}
