//! Poisson probabilities and averages that stay accurate and cheap for any mean.

use std::f64::consts::TAU;

use statrs::function::gamma::ln_gamma;

/// Up to this mean an average takes every count in turn; past it, blocks of counts.
const LARGEST_SUMMED_MEAN: f64 = 16_384.0;
/// Past this mean the deviation is under a ten-millionth of it.
const LARGEST_RANDOM_MEAN: f64 = 1e14;
/// A term this small beside the largest changes no sum.
const NEGLIGIBLE: f64 = 1e-18;

/// ln P(N = count). Stirling's series cancels the large terms before they are rounded.
pub(super) fn ln_probability(count: f64, mean: f64) -> f64 {
    if count == 0.0 {
        return -mean;
    }
    if count < 50.0 {
        return count * mean.ln() - mean - ln_gamma(count + 1.0);
    }
    let excess = count - mean;
    let deviance = count * ln_ratio(count, mean) - excess;
    let square = count * count;
    let stirling = (1.0 / 12.0 - (1.0 / 360.0 - 1.0 / (1260.0 * square)) / square) / count;
    -deviance - stirling - 0.5 * (TAU * count).ln()
}

/// ln(a / b), accurate also when the two are close.
pub(super) fn ln_ratio(a: f64, b: f64) -> f64 {
    if a > 0.5 * b { ((a - b) / b).ln_1p() } else { (a / b).ln() }
}

/// The mean of `value(N)`, in at most about 2,500 calls.
///
/// `value` must change on no finer scale than its distance from `edge`, as exponentials that
/// meet there do.
pub(super) fn average(mean: f64, edge: f64, value: impl Fn(f64) -> f64) -> f64 {
    if mean > LARGEST_RANDOM_MEAN {
        return value(mean);
    }
    let (mut sum, mut total) = (0.0, 0.0);
    let mut add = |count: f64, weight: f64| {
        sum += weight * value(count);
        total += weight;
    };
    if mean <= LARGEST_SUMMED_MEAN {
        for_each_likely_count(mean, f64::INFINITY, add);
    } else {
        let deviation = mean.sqrt();
        let mut first = (mean - 9.0 * deviation).floor();
        while first < mean + 9.0 * deviation {
            let reach = ((first - edge).abs() / 32.0).min(deviation / 128.0).floor();
            let width = 2.0 * reach + 1.0;
            add(first + reach, width * ln_probability(first + reach, mean).exp());
            first += width;
        }
    }
    sum / total
}

/// Visits the counts up to `last` that matter, with weights relative to the likeliest of them.
pub(super) fn for_each_likely_count(mean: f64, last: f64, visit: impl FnMut(f64, f64)) {
    walk(mean.floor().min(last), last, NEGLIGIBLE, |_| mean, visit);
}

/// Visits the numbers of busy workers up to `last`, outwards from the `mode`, whose weight is 1,
/// until the weights are `negligible`. The law is Poisson if the arrival rate is the same at each.
pub(super) fn walk(
    mode: f64,
    last: f64,
    negligible: f64,
    arrival_rate: impl Fn(f64) -> f64,
    mut visit: impl FnMut(f64, f64),
) {
    visit(mode, 1.0);
    let (mut busy, mut weight) = (mode, 1.0);
    while busy > 0.0 && weight > negligible {
        weight *= busy / arrival_rate(busy - 1.0);
        busy -= 1.0;
        visit(busy, weight);
    }
    let (mut busy, mut weight) = (mode, 1.0);
    while busy < last && weight > negligible {
        weight *= arrival_rate(busy) / (busy + 1.0);
        busy += 1.0;
        visit(busy, weight);
    }
}
