//! G/G/c/K, approximately.
//!
//! The chain has the form of M/M/c/K's: a head of states with a free worker, a geometric run of
//! waiting places, and the full state. [`variability`] sets the run's ratio from how irregular
//! arrivals and completions are over the time that the queue takes to move. [`head`] widens or
//! narrows the Poisson law of busy workers. The loss follows from the balance of work, and
//! [`times`] joins the wait to the service distribution.
//!
//! The result is exact for M/M/c/K and M/G/c/c, and in its means for M/G/1. Inside this module
//! the unit of time is the mean service time.

mod head;
mod times;
mod variability;

use std::collections::VecDeque;
use std::sync::{Arc, OnceLock};

use super::checked::Checked;
use super::geometric::Geometric;
use super::law::Law;
use super::mmck::ln_sum;
use super::steady_state::{Method, States, SteadyState};
use head::Head;
use variability::Variability;

pub(super) fn solve(queue: &Checked) -> SteadyState {
    let workers = queue.workers as f64;
    let load = queue.offered_load() / workers;
    let places = queue.places();
    let variability = Variability::of(queue);
    let head = Head::new(queue.offered_load(), workers, variability.peakedness);

    // What arrivals find, as logs of weights. The likeliest waiting place weighs 1.
    let ahead = Geometric::new(variability.ln_ratio, places);
    let ln_edge = variability.edge.ln();
    let ln_free = ahead.ln_weight(0.0) + ln_edge - head.loss_odds.max(f64::MIN_POSITIVE).ln();
    let ln_last = ahead.ln_weight(places);
    let ln_admitted = ln_sum(ln_free, ahead.total.ln());
    let is_reached = f64::from(head.loss_odds > 0.0);
    let wait_probability = is_reached * (ahead.total.ln() - ln_admitted).exp();
    let loss_odds = is_reached * (ln_edge + ln_last - ln_admitted).exp();

    let admitted = 1.0 / (1.0 + loss_odds);
    let utilisation = (load * admitted).min(1.0);
    // This is 1 − utilisation, in a form that stays accurate in overload.
    let free = (ln_free - ln_admitted).exp();
    let idle = if load <= 1.0 {
        1.0 - utilisation
    } else {
        admitted * free * (1.0 - load + head.loss_odds).max(0.0)
    };
    let states = Occupancy::new(head, idle, ahead, ln_last + variability.full_stay.ln());
    let (wait, system_time) = times::of(queue, &variability, ahead, wait_probability);
    SteadyState {
        method: method(queue),
        loss_probability: loss_odds * admitted,
        full_probability: match queue.arrivals.law {
            Law::Exponential => loss_odds * admitted,
            _ => states.full,
        },
        wait_probability,
        throughput: utilisation * workers / queue.mean_service,
        utilisation,
        wait,
        system_time,
        states: Arc::new(states),
    }
}

fn method(queue: &Checked) -> Method {
    let never_waits = queue.capacity == Some(0) || queue.workers == usize::MAX;
    match (&queue.arrivals.law, queue.workers, queue.capacity) {
        (Law::Exponential, ..) if never_waits => Method::Exact,
        (Law::Exponential, 1, None) => Method::ExactMeans,
        _ => Method::Approximate,
    }
}

/// Shares of time, which differ from what arrivals find unless those are Poisson.
#[derive(Debug)]
struct Occupancy {
    head: Head,
    head_weights: OnceLock<(usize, VecDeque<f64>)>,
    head_scale: f64,
    waiting: Geometric,
    waiting_scale: f64,
    full: f64,
}

impl Occupancy {
    fn new(head: Head, idle: f64, waiting: Geometric, ln_full: f64) -> Self {
        let head_scale = (idle * head.workers / head.idle_workers).min(1.0 / head.total);
        let all_busy = (1.0 - head_scale * head.total).max(0.0);
        let ln_total = ln_sum(waiting.total.ln(), ln_full);
        Self {
            head,
            head_weights: OnceLock::new(),
            head_scale,
            waiting,
            waiting_scale: if waiting.count == 0.0 { 0.0 } else { all_busy * (-ln_total).exp() },
            full: all_busy * (ln_full - ln_total).exp(),
        }
    }
}

impl States for Occupancy {
    fn probability(&self, inside: usize) -> f64 {
        let waiting = inside as f64 - self.head.workers;
        if waiting < 0.0 {
            let (lowest, weights) = self.head_weights.get_or_init(|| self.head.weights());
            let weight = inside.checked_sub(*lowest).and_then(|index| weights.get(index));
            weight.map_or(0.0, |weight| self.head_scale * weight)
        } else if waiting < self.waiting.count {
            self.waiting_scale * self.waiting.ln_weight(waiting).exp()
        } else {
            self.full * f64::from(waiting == self.waiting.count)
        }
    }
}
