//! A time that stays close to its mean, from its characteristic function (Gil-Pelaez's formula).
//!
//! Euler's method needs more terms the narrower the distribution is, and new ones for each time.
//! Here about a hundred serve all times.

use std::f64::consts::{PI, TAU};

use super::inversion::{Complex, Transform};
use crate::model::distribution::Tail;

/// Beyond this many deviations from the mean, even an exponential tail is negligible.
const REACH: f64 = 30.0;
const MOST_TERMS: usize = 1024;

#[derive(Debug)]
pub(super) struct Narrow {
    mean: f64,
    deviation: f64,
    /// The characteristic function of the standard score, at each [`frequency`].
    terms: Vec<Complex>,
}

fn frequency(index: usize) -> f64 {
    (index as f64 + 0.5) * TAU / (2.0 * REACH)
}

impl Narrow {
    /// `None` unless the time is narrow, and its characteristic function fades like a normal one's.
    pub(super) fn of(transform: &impl Transform, mean: f64) -> Option<Self> {
        let at = |rate: f64| transform.at(Complex::new(0.0, -rate)) * Complex::cis(-rate * mean);
        let rate = 10.0 / mean;
        let deviation = (-2.0 * at(rate).norm().ln()).sqrt() / rate;
        if !(1e-8..1.0 / REACH).contains(&(deviation / mean)) {
            return None;
        }
        let terms = (0..MOST_TERMS).map(|index| at(frequency(index) / deviation));
        let terms: Vec<_> = terms.take_while(|term| term.norm() > 1e-13).collect();
        (terms.len() < MOST_TERMS).then_some(Self { mean, deviation, terms })
    }
}

impl Tail for Narrow {
    fn mean(&self) -> f64 {
        self.mean
    }

    fn survival(&self, time: f64) -> f64 {
        let score = (time - self.mean) / self.deviation;
        if score.abs() > REACH {
            return f64::from(score < 0.0);
        }
        let part = |(index, term): (usize, &Complex)| {
            (term * Complex::cis(-frequency(index) * score)).im / (index as f64 + 0.5)
        };
        0.5 + self.terms.iter().enumerate().map(part).sum::<f64>() / PI
    }
}
