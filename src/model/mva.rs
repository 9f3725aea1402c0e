//! Mean value analysis, one station at a time.
//!
//! The usual recursion finds the chance that a station with several workers is empty by
//! subtraction, and fails near saturation. Here the rest of the network is first reduced to its
//! throughput at each population (Norton's theorem), which gives that chance as a product.

use super::mmck::ln_sum;

/// The mean gap between completions with 1, 2, ... users, while they only think.
pub(super) fn thinking(users: usize, think_time: f64) -> Vec<f64> {
    (1..=users).map(|users| think_time / users as f64).collect()
}

/// Adds a station to the network that `gaps` describe. Returns the time that a request spends
/// there with the most users.
pub(super) fn join(gaps: &mut [f64], demand: f64, workers: usize) -> f64 {
    let ln_steps: Vec<f64> = (1..=workers).map(|busy| (demand / busy as f64).ln()).collect();
    // The chance of each number inside; the last entry is for all workers busy.
    let mut ln_inside = vec![f64::NEG_INFINITY; workers + 1];
    ln_inside[0] = 0.0;
    let (mut mean_inside, mut residence) = (0.0, 0.0);
    for gap in gaps {
        let spare = |(busy, ln): (usize, &f64)| (workers - 1 - busy) as f64 * ln.exp();
        let spare_workers: f64 = ln_inside[..workers - 1].iter().enumerate().map(spare).sum();
        residence = demand / workers as f64 * (1.0 + mean_inside + spare_workers);

        let (ln_empty, ln_all_busy) = (ln_inside[0], ln_inside[workers]);
        if ln_all_busy.is_finite() {
            ln_inside[workers - 1] = ln_sum(ln_inside[workers - 1], ln_all_busy);
        }
        for busy in (1..=workers).rev() {
            ln_inside[busy] = ln_inside[busy - 1] + ln_steps[busy - 1];
        }
        ln_inside[0] = ln_empty + gap.ln();
        *gap = ln_inside.iter().map(|ln| ln.exp()).sum();
        let ln_gap = gap.ln();
        ln_inside.iter_mut().for_each(|ln| *ln -= ln_gap);
        mean_inside = residence / *gap;
    }
    residence
}
