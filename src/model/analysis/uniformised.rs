//! A chain in continuous time as a chain in discrete time that steps at Poisson ticks.
//!
//! Every term is positive, so even very small probabilities keep their digits.

use std::ops::Range;

use crate::model::poisson;

/// Probabilities under this are dropped.
pub(super) const FLOOR: f64 = 1e-100;
/// A normal law falls to the floor within this many deviations.
pub(super) const REACH: f64 = 22.0;

/// The most ticks that matter when so many are expected.
pub(super) fn most_ticks(mean: f64) -> f64 {
    if mean == 0.0 { 0.0 } else { (mean + REACH * mean.sqrt() + 100.0).ceil() }
}

/// The distribution after a Poisson number of ticks. `step` moves a distribution on by one, and
/// returns the range outside which it is zero.
pub(super) fn after(
    mut shares: Vec<f64>,
    mean_ticks: f64,
    mut step: impl FnMut(&mut Vec<f64>) -> Range<usize>,
) -> Vec<f64> {
    let mut sum: Vec<f64> = shares.iter().map(|share| share * (-mean_ticks).exp()).collect();
    for ticks in 1..=most_ticks(mean_ticks) as u64 {
        let held = step(&mut shares);
        let weight = poisson::ln_probability(ticks as f64, mean_ticks).exp();
        if weight > FLOOR {
            let pairs = sum[held.clone()].iter_mut().zip(&shares[held]);
            pairs.for_each(|(sum, share)| *sum += weight * share);
        }
    }
    normalised(sum)
}

pub(super) fn normalised(mut weights: Vec<f64>) -> Vec<f64> {
    let total: f64 = weights.iter().sum();
    weights.iter_mut().for_each(|weight| *weight /= total);
    weights
}
