//! The system time of one item, from the depth that it finds.
//!
//! An item with n others waiting ahead of it starts after n + 1 completions, whatever the arrival
//! rate. That wait is near a gamma law. It is joined to the measured service distribution by
//! adding, in quadrature, the distances of each quantile from the mean.

use std::fmt::{self, Debug, Display};
use std::time::Duration;

use super::{Servers, Situation};
use crate::measure::{Load, Meter, Span};
use crate::time::{Nanos, duration};

/// The quantiles predicted, and where they lie in a normal law.
pub(super) const QUANTILES: [f64; 3] = [0.5, 0.9, 0.99];
const NORMAL_SCORES: [f64; 3] = [0.0, 1.281_552, 2.326_348];
/// With more items inside than this, over 1% of items are caught by a slowdown that comes once in
/// a thousand or so. Then the p99 allows for the slowdowns seen lately.
const EXPOSED_ITEMS: usize = 12;
/// The first items to finish are the quick ones, so the p99 doubts the mean until this many have,
/// and four more for each worker. Chosen on random loads.
const COLD_ITEMS: usize = 128;
/// By about this share the throughput moves as automatic workers probe, on the `contention` suite.
const PROBING_DOUBT: f64 = 0.03;

/// How long an item will take, until the end of its service.
///
/// For a pull consumer, and for a stream with an [`origin`](crate::Builder::origin), it is the time
/// from publishing of a message published at one moment. For any other buffer it is the system time
/// of an item admitted at that moment.
#[derive(Clone, Copy, PartialEq)]
pub struct Prediction {
    /// In nanoseconds, as are the next two; single precision, since every timed item carries one.
    pub(super) quantiles: [f32; 3],
    pub(super) wait: f32,
    pub(super) service: f32,
    pub(super) basis: Basis,
}

/// What made a prediction, with what that needs to learn from it.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Basis {
    /// With the items inside at the time: as many predictions are made before this one is scored.
    Formula {
        inside: f32,
    },
    Experience {
        rough: f32,
        class: Class,
    },
}

impl Prediction {
    /// The time that half of such items stay within.
    pub fn p50(&self) -> Duration {
        duration(self.quantiles[0] as Nanos)
    }

    /// The time that nine in ten such items stay within.
    pub fn p90(&self) -> Duration {
        duration(self.quantiles[1] as Nanos)
    }

    /// The time that 99 in 100 such items stay within.
    pub fn p99(&self) -> Duration {
        duration(self.quantiles[2] as Nanos)
    }

    /// The mean time until its service starts.
    pub fn mean_wait(&self) -> Duration {
        duration(self.wait as Nanos)
    }

    /// What the model alone says; `None` if it has no basis.
    #[inline]
    pub(super) fn uncalibrated(meter: &Meter, situation: &Situation) -> Option<Self> {
        let load = meter.load();
        let service = load.service_nanos()?;
        let level = situation.level;
        let inside = level.running + level.waiting;
        if !situation.fifo || situation.is_halted() {
            return None;
        }
        let shape = load.service_shape();
        let mut quantiles = shape.headline().map(|multiple| multiple * service);
        let mut wait = 0.0;
        if let Some(law) = Wait::of_newcomer(meter, situation, service) {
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
            let cold = (COLD_ITEMS + 4 * level.workers) as f64 / meter.service.seen() as f64;
            quantiles[2] += (wait * cold.min(2.0).powi(2) / 2.0).min(longest - wait);
        }
        if inside > EXPOSED_ITEMS {
            quantiles[2] *= load.recent_slowdown();
        }
        Some(Self {
            quantiles: quantiles.map(|quantile| quantile as f32),
            wait: wait as f32,
            service: service as f32,
            basis: Basis::Formula { inside: inside as f32 },
        })
    }
}

/// The time that busy workers take over a number of completions, in nanoseconds.
pub(super) struct Wait {
    pub(super) mean: f64,
    variance: f64,
}

impl Wait {
    /// For an item admitted now; `None` if it can start at once.
    #[inline]
    fn of_newcomer(meter: &Meter, situation: &Situation, service: f64) -> Option<Self> {
        let (level, servers, load) = (situation.level, situation.servers(), meter.load());
        if servers.is_rate_bound(service) {
            return (level.waiting > 0)
                .then(|| Self::after(level.waiting + 1, servers, service, load));
        }
        let ahead = (level.running + level.waiting + 1).saturating_sub(level.workers);
        if ahead == 0 {
            return None;
        }
        let mut wait = Self::after(ahead, servers, service, load);
        // A long wait outlasts the present number of automatic workers.
        if let Some(gap) = meter.busy_gap().filter(|_| situation.has_auto_workers) {
            let share = ahead as f64 / (ahead + 4 * level.workers) as f64;
            wait.mean += (gap * ahead as f64 - wait.mean) * share;
            wait.variance += (wait.mean * share * PROBING_DOUBT).powi(2);
        }
        // At the head of a burst the workers have only just started. Unless service is memoryless
        // they have more left than usual, and will finish in step.
        let scv = load.service_shape().scv();
        let usual_age = service * (1.0 + scv) / 2.0;
        let age = situation.running_ages / level.running.max(1) as f64;
        let extra = (usual_age - age).max(0.0) * (1.0 - scv).max(0.0).powi(2);
        wait.mean += extra;
        wait.variance += extra * extra / 3.0;
        Some(wait)
    }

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
    pub(super) fn after(completions: usize, servers: Servers, service: f64, load: &Load) -> Self {
        let (completions, workers) = (completions as f64, servers.workers.max(1) as f64);
        if servers.is_rate_bound(service) {
            // Starts are evenly spaced, and only the time until the first is in doubt.
            let gap = servers.start_gap;
            return Self { mean: (completions - 0.5) * gap, variance: gap * gap / 12.0 };
        }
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

/// What is ahead of an item. Each class has multiples of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Class {
    /// Less than half a call's worth.
    Little,
    /// Up to two calls' worth.
    Some,
    Much,
    /// A backlog outside, and so a full buffer. The multiples are of the time inside.
    Backlog,
}

impl Class {
    #[inline]
    pub(super) fn of(wait: f64, service: f64) -> Self {
        match wait {
            _ if 2.0 * wait < service => Self::Little,
            _ if wait < 2.0 * service => Self::Some,
            _ => Self::Much,
        }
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
