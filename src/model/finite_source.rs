//! M/M/c/K/N, the machine repairman: the more items are inside, the fewer sources are left to send.

use std::sync::Arc;

use super::checked::Checked;
use super::distribution::TimeDistribution;
use super::stages::ListedStages;
use super::steady_state::{Method, SteadyState};

pub(super) fn solve(queue: &Checked, sources: usize) -> SteadyState {
    let workers = queue.workers.min(sources);
    let most = queue.capacity.map_or(sources, |places| workers.saturating_add(places).min(sources));
    let sending = |inside: usize| (sources - inside) as f64 * queue.offered_load();
    let states = birth_death(most, |inside| sending(inside) / (inside + 1).min(workers) as f64);

    let mut completions = vec![0.0; most - workers + 1];
    for (inside, share) in states[..most].iter().enumerate() {
        completions[(inside + 1).saturating_sub(workers)] += share * sending(inside);
    }
    let busy_workers: f64 = completions.iter().sum();
    completions.iter_mut().for_each(|rate| *rate /= busy_workers);
    let lost = states[most] * sending(most);
    let time = |with_service| {
        let stages =
            ListedStages::new(workers as f64, queue.mean_service, &completions, with_service);
        TimeDistribution::new(stages)
    };
    SteadyState {
        method: Method::Exact,
        loss_probability: lost / (lost + busy_workers),
        full_probability: states[most],
        wait_probability: completions[1..].iter().fold(0.0, |sum, share| sum + share).min(1.0),
        throughput: busy_workers / queue.mean_service,
        utilisation: (busy_workers / queue.workers as f64).min(1.0),
        wait: time(false),
        system_time: time(true),
        states: Arc::new(states),
    }
}

/// The law on `0..=last` in which `ratio(n)`, which never rises, leads from n to n + 1. Working
/// outwards from the likeliest state keeps every weight at or under 1.
fn birth_death(last: usize, ratio: impl Fn(usize) -> f64) -> Vec<f64> {
    let mode = (0..last).find(|&state| ratio(state) < 1.0).unwrap_or(last);
    // A subnormal weight may never round down to zero, and is slow to work with.
    let normal = |weight: f64| if weight < f64::MIN_POSITIVE { 0.0 } else { weight };
    let mut weights = vec![1.0; last + 1];
    for state in (0..mode).rev() {
        weights[state] = normal(weights[state + 1] / ratio(state));
    }
    for state in mode..last {
        weights[state + 1] = normal(weights[state] * ratio(state));
    }
    let total: f64 = weights.iter().sum();
    weights.iter_mut().for_each(|weight| *weight /= total);
    weights
}
