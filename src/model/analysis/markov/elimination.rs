//! Solves a chain by removing one state at a time, after Grassmann, Taksar and Heyman.
//!
//! Nothing is subtracted, so rare states keep their digits. The diagonal is never read, so the same
//! steps serve probabilities and rates.

use nalgebra::DMatrix;

use crate::model::analysis::uniformised::normalised;

/// Some states of a chain, each with its moves as they were when all later ones had been removed.
struct Reduced {
    rows: Vec<Vec<f64>>,
    /// The weight of moving to an earlier state, or out of the set.
    leaving: Vec<f64>,
    /// The time from entering the state until such a move, times that weight.
    stay: Vec<f64>,
}

fn reduce(moves: &DMatrix<f64>, states: &[usize]) -> Reduced {
    let row = |&from: &usize| states.iter().map(|&to| moves[(from, to)]).collect();
    let mut rows: Vec<Vec<f64>> = states.iter().map(row).collect();
    let outside: Vec<_> = (0..moves.ncols()).filter(|to| !states.contains(to)).collect();
    let exit = |&from: &usize| outside.iter().map(|&to| moves[(from, to)]).sum();
    let mut leaving: Vec<f64> = states.iter().map(exit).collect();
    let mut stay = vec![1.0; states.len()];
    for last in (0..states.len()).rev() {
        let exit = leaving[last];
        let total = (exit + rows[last][..last].iter().sum::<f64>()).max(f64::MIN_POSITIVE);
        leaving[last] = total;
        let onward: Vec<f64> = rows[last][..last].iter().map(|weight| weight / total).collect();
        for (from, row) in rows[..last].iter_mut().enumerate().filter(|(_, row)| row[last] > 0.0) {
            let via = row[last];
            row.iter_mut().zip(&onward).for_each(|(weight, share)| *weight += via * share);
            leaving[from] += via * (exit / total);
            stay[from] += via * (stay[last] / total);
        }
    }
    Reduced { rows, leaving, stay }
}

/// The stationary distribution of a closed class.
pub(super) fn stationary(moves: &DMatrix<f64>, class: &[usize]) -> Vec<f64> {
    let Reduced { rows, leaving, .. } = reduce(moves, class);
    let mut weights = vec![1.0];
    for state in 1..class.len() {
        let entering: f64 =
            weights.iter().zip(&rows).map(|(weight, row)| weight * row[state]).sum();
        // The largest weight stays at 1, so that a long climb cannot overflow.
        let scale = leaving[state].max(entering);
        weights.iter_mut().for_each(|weight| *weight *= leaving[state] / scale);
        weights.push(entering / scale);
    }
    normalised(weights)
}

/// From each of these states, the mean time until the chain is in none of them.
pub(super) fn time_to_leave(moves: &DMatrix<f64>, states: &[usize]) -> Vec<f64> {
    let Reduced { rows, leaving, stay } = reduce(moves, states);
    let mut times: Vec<f64> = Vec::with_capacity(states.len());
    for (state, row) in rows.iter().enumerate() {
        let onward = row.iter().zip(&times).filter(|(weight, _)| **weight > 0.0);
        let later: f64 = onward.map(|(weight, time)| weight * time).sum();
        times.push((stay[state] + later) / leaving[state]);
    }
    times
}
