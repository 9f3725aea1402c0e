//! A chain's distribution at a later time: step by step while that is cheap, else by squaring.

use nalgebra::{DMatrix, DVector};

use crate::model::analysis::uniformised::{self, normalised};

/// Smaller entries are dropped, as their products would be slow subnormal numbers.
const FLOOR: f64 = 1e-150;
/// At this mean number of ticks, so many terms give the exponential to the last digit.
const SHORT: f64 = 1.0 / 64.0;
const TERMS: u32 = 8;

fn step(chances: &DMatrix<f64>, shares: &[f64]) -> Vec<f64> {
    let next = chances.tr_mul(&DVector::from_column_slice(shares));
    next.iter().map(|&share| if share < FLOOR { 0.0 } else { share }).collect()
}

/// Rounding would otherwise double with each squaring.
fn stochastic(mut weights: DMatrix<f64>) -> DMatrix<f64> {
    weights.apply(|weight| *weight *= f64::from(*weight >= FLOOR));
    let totals = weights.column_sum();
    weights.column_iter_mut().for_each(|mut column| column.component_div_assign(&totals));
    weights
}

/// The square, unless it is the same: then so are all higher powers.
fn squared(chances: &DMatrix<f64>) -> Option<DMatrix<f64>> {
    let square = stochastic(chances * chances);
    let differs = |(new, old): (&f64, &f64)| (new - old).abs() > 1e-14 * old + 1e-140;
    square.iter().zip(chances).any(differs).then_some(square)
}

pub(super) fn after_steps(
    chances: &DMatrix<f64>,
    mut shares: Vec<f64>,
    mut steps: u128,
) -> Vec<f64> {
    let mut chances = chances.clone();
    while steps > shares.len() as u128 / 8 + 1 {
        if steps % 2 == 1 {
            shares = step(&chances, &shares);
        }
        match squared(&chances) {
            Some(square) => (chances, steps) = (square, steps / 2),
            None => steps = 1,
        }
    }
    normalised((0..steps).fold(shares, |shares, _| step(&chances, &shares)))
}

pub(super) fn after_time(rates: &DMatrix<f64>, shares: Vec<f64>, time: f64) -> Vec<f64> {
    let leaving = rates.column_sum();
    let (states, tick_rate) = (shares.len(), leaving.max());
    let mean_ticks = tick_rate * time;
    if mean_ticks == 0.0 {
        return shares;
    }
    let mut tick = rates / tick_rate;
    tick.set_diagonal(&leaving.map(|rate| (tick_rate - rate) / tick_rate));
    if mean_ticks < 100.0 + states as f64 {
        return uniformised::after(shares, mean_ticks, |shares| {
            *shares = step(&tick, shares);
            0..states
        });
    }
    let halvings = (mean_ticks / SHORT).log2().ceil();
    let short = tick * (mean_ticks / halvings.exp2());
    let identity = DMatrix::identity(states, states);
    let horner = |sum: DMatrix<f64>, term| &short * sum / f64::from(term) + &identity;
    let mut chances = stochastic((1..=TERMS).rev().fold(identity.clone(), horner));
    for _ in 0..halvings as u32 {
        let Some(square) = squared(&chances) else { break };
        chances = square;
    }
    normalised(step(&chances, &shares))
}
