//! M/M/c/K in closed form: a Poisson head of states with a free worker, then a geometric tail.
//!
//! Weights are logs, scaled so that the largest are near zero. The head costs O(√c) and the tail
//! O(1), whatever K is.

use super::checked::check_busy_workers;
use super::distribution::TimeDistribution;
use super::error::{ModelError, at_least, positive};
use super::geometric::Geometric;
use super::poisson::{self, ln_ratio};
use super::stages::Stages;
use super::steady_state::{Method, States, SteadyState};

/// The states in which a worker is free, which do not depend on K.
#[derive(Clone, Copy, Debug)]
pub(super) struct Head {
    workers: f64,
    mean_service: f64,
    offered_load: f64,
    /// The likeliest of these states. Its weight is 1.
    mode: f64,
    ln_total: f64,
}

impl Head {
    pub(super) fn new(
        arrival_rate: f64,
        mean_service: f64,
        workers: usize,
    ) -> Result<Self, ModelError> {
        let workers = at_least("workers", workers, 1)? as f64;
        let offered_load =
            positive("arrival rate", arrival_rate)? * positive("mean service time", mean_service)?;
        check_busy_workers(offered_load, workers)?;
        let mut total = 0.0;
        poisson::for_each_likely_count(offered_load, workers - 1.0, |_, weight| total += weight);
        Ok(Self {
            workers,
            mean_service,
            offered_load,
            mode: offered_load.floor().min(workers - 1.0),
            ln_total: total.ln(),
        })
    }

    /// Holds up to and including the state in which every worker is busy.
    fn ln_weight(&self, inside: f64) -> f64 {
        // Measured against a Poisson law that peaks at the mode, so that no large terms cancel.
        let pivot = self.mode.max(1.0);
        (inside - self.mode) * ln_ratio(self.offered_load, pivot)
            + poisson::ln_probability(inside, pivot)
            - poisson::ln_probability(self.mode, pivot)
    }

    /// `capacity` may be infinite if the load is under 1.
    pub(super) fn with_capacity(self, capacity: f64) -> Mmck {
        let ln_load = ln_ratio(self.offered_load, self.workers);
        let ahead = Geometric::new(ln_load, capacity);
        let ln_head_scale = ahead.ln_weight(0.0);
        let ln_all_busy = self.ln_weight(self.workers);
        let ln_waiting = ln_all_busy + ahead.total.ln();
        let ln_admitted = ln_sum(self.ln_total + ln_head_scale, ln_waiting);
        let ln_full = ln_all_busy + if ln_load > 0.0 { ln_load } else { ln_load * capacity };
        Mmck {
            head: self,
            ahead,
            ln_all_busy,
            ln_total: ln_sum(ln_admitted, ln_full),
            wait_probability: (ln_waiting - ln_admitted).exp(),
            ln_loss_odds: ln_full - ln_admitted,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Mmck {
    head: Head,
    ahead: Geometric,
    ln_all_busy: f64,
    ln_total: f64,
    wait_probability: f64,
    ln_loss_odds: f64,
}

impl Mmck {
    fn time(&self, with_service: bool) -> Stages {
        Stages {
            workers: self.head.workers,
            mean_service: self.head.mean_service,
            wait_probability: self.wait_probability,
            ahead: self.ahead,
            with_service,
        }
    }

    fn admitted_share(&self) -> f64 {
        1.0 / (1.0 + self.ln_loss_odds.exp())
    }

    pub(super) fn steady_state(self) -> SteadyState {
        let loss_probability = 1.0 / (1.0 + (-self.ln_loss_odds).exp());
        let busy_workers = self.head.offered_load * self.admitted_share();
        SteadyState {
            method: Method::Exact,
            loss_probability,
            full_probability: loss_probability,
            wait_probability: self.wait_probability,
            throughput: busy_workers / self.head.mean_service,
            utilisation: (busy_workers / self.head.workers).min(1.0),
            wait: TimeDistribution::new(self.time(false)),
            system_time: TimeDistribution::new(self.time(true)),
            states: std::sync::Arc::new(self),
        }
    }

    /// Whether one more waiting place raises throughput⁴ ÷ system time.
    fn gains_from_more_room(&self) -> bool {
        let Head { workers, offered_load, .. } = self.head;
        let mean_time = 1.0 + self.wait_probability * (self.ahead.mean() + 1.0) / workers;
        let newcomers_time = 1.0 + (self.ahead.count + 1.0) / workers;
        let idle_share = (1.0 - offered_load * self.admitted_share() / workers).max(0.0);
        // Both changes are proportional to the odds of a loss, which may underflow.
        let odds = self.ln_loss_odds.exp().max(1e-100);
        let throughput_gain = odds * idle_share / (1.0 + odds * (1.0 - idle_share));
        let time_gain = odds / (1.0 + odds) * (newcomers_time / mean_time - 1.0);
        4.0 * throughput_gain.ln_1p() > time_gain.ln_1p()
    }
}

impl States for Mmck {
    fn probability(&self, inside: usize) -> f64 {
        let waiting = inside as f64 - self.head.workers;
        let ln_weight = if waiting < 0.0 {
            self.head.ln_weight(inside as f64) + self.ahead.ln_weight(0.0)
        } else if waiting <= self.ahead.count {
            self.ln_all_busy + self.ahead.ln_weight(waiting)
        } else {
            return 0.0;
        };
        (ln_weight - self.ln_total).exp().min(1.0)
    }
}

/// ln(eᵃ + eᵇ), of which at least one is finite.
pub(super) fn ln_sum(a: f64, b: f64) -> f64 {
    a.max(b) + (-(a - b).abs()).exp().ln_1p()
}

/// The capacity at the knee of M/M/c/K: the number of waiting places that maximises
/// throughput⁴ ÷ mean system time. More places add delay faster than they add throughput.
///
/// ```
/// // 8 workers of 0.2 s each, offered exactly what they can serve.
/// assert_eq!(pushpace::model::knee_capacity(40.0, 0.2, 8)?, 6);
/// # Ok::<(), pushpace::model::ModelError>(())
/// ```
///
/// # Errors
///
/// If an input is not above zero.
pub fn knee_capacity(
    arrival_rate: f64,
    mean_service: f64,
    workers: usize,
) -> Result<usize, ModelError> {
    let head = Head::new(arrival_rate, mean_service, workers)?;
    let gains = |capacity: usize| head.with_capacity(capacity as f64).gains_from_more_room();
    let (mut low, mut high) = (0, workers.saturating_mul(8));
    while low < high {
        let middle = low + (high - low) / 2;
        if gains(middle) {
            low = middle + 1;
        } else {
            high = middle;
        }
    }
    Ok(low)
}
