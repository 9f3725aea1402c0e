//! D/D/c up to full load: each item finds a free worker, so nothing waits and nothing is lost.

use std::sync::Arc;

use super::checked::Checked;
use super::distribution::TimeDistribution;
use super::error::ROUNDING;
use super::law::Law;
use super::steady_state::{Method, States, SteadyState};

pub(super) fn applies(queue: &Checked) -> bool {
    [&queue.arrivals.law, &queue.service.law] == [&Law::Constant; 2]
        && queue.offered_load() <= queue.workers as f64 * (1.0 + ROUNDING)
}

pub(super) fn solve(queue: &Checked) -> SteadyState {
    let busy = Busy(queue.offered_load().min(queue.workers as f64));
    SteadyState {
        method: Method::Exact,
        loss_probability: 0.0,
        full_probability: f64::from(queue.capacity == Some(0)) * busy.probability(queue.workers),
        wait_probability: 0.0,
        throughput: queue.arrival_rate,
        utilisation: busy.0 / queue.workers as f64,
        wait: TimeDistribution::observed(vec![0.0], 1.0),
        system_time: TimeDistribution::observed(vec![queue.mean_service], 1.0),
        states: Arc::new(busy),
    }
}

/// The number inside moves between the two whole numbers around this mean.
#[derive(Debug)]
struct Busy(f64);

impl States for Busy {
    fn probability(&self, inside: usize) -> f64 {
        (1.0 - (inside as f64 - self.0).abs()).max(0.0)
    }
}
