//! A time's distribution from its Laplace transform, by Abate and Whitt's Euler method.

use std::f64::consts::PI;
use std::fmt::Debug;
use std::panic::RefUnwindSafe;

use crate::model::distribution::Tail;

pub(super) type Complex = nalgebra::Complex<f64>;

/// Aliasing shrinks by the exponential of this, and rounding grows by the root of that.
const DAMPING: f64 = 21.0;
const AVERAGED: usize = 16;
const TOLERANCE: f64 = 1e-10;
/// A narrow distribution needs about twice its mean ÷ its deviation.
const MOST_TERMS: usize = 4096;

pub(super) trait Transform: Debug + Send + Sync + RefUnwindSafe {
    /// E[exp(−s × time)], where the real part of `s` is not negative.
    fn at(&self, s: Complex) -> Complex;
}

/// A time with a smooth density above zero. Probabilities are good to about 1e-9.
#[derive(Debug)]
pub(super) struct Inverted<T> {
    pub(super) transform: T,
    pub(super) mean: f64,
    pub(super) above_zero: f64,
}

impl<T: Transform> Tail for Inverted<T> {
    fn mean(&self) -> f64 {
        self.mean
    }

    fn survival(&self, time: f64) -> f64 {
        // No rate that a model accepts acts outside this range.
        if time < 1e-60 || self.above_zero == 0.0 {
            return self.above_zero;
        } else if time > 1e70 {
            return 0.0;
        }
        let term = |index: usize| {
            let point = Complex::new(DAMPING / 2.0, PI * index as f64);
            let size = ((1.0 - self.transform.at(point / time)) / point).re;
            (DAMPING / 2.0).exp() * if index.is_multiple_of(2) { size } else { -size }
        };
        let mut sums = vec![term(0) / 2.0];
        let mut estimate = f64::INFINITY;
        loop {
            for index in sums.len()..sums.len() + (sums.len() / 2).max(AVERAGED) {
                sums.push(sums[index - 1] + term(index));
            }
            let before = std::mem::replace(&mut estimate, binomial_average(&sums));
            if (estimate - before).abs() < TOLERANCE || sums.len() > MOST_TERMS {
                // Below the method's own error, a tail is noise and would mislead a root finder.
                return if estimate < TOLERANCE { 0.0 } else { estimate.min(self.above_zero) };
            }
        }
    }
}

fn binomial_average(sums: &[f64]) -> f64 {
    let mut last = sums[sums.len() - AVERAGED..].to_vec();
    for width in (1..AVERAGED).rev() {
        for index in 0..width {
            last[index] = last[index].midpoint(last[index + 1]);
        }
    }
    last[0]
}
