//! The time that a birth-death chain takes to reach a state for the first time.
//!
//! It is a sum of independent steps, each from a state to its neighbour. A step's transform
//! follows from that of the step before it by a 2 × 2 matrix, so a run of states with equal rates
//! costs only the logarithm of its length.

use nalgebra::Matrix2;

use super::inversion::{Complex, Inverted, Transform};
use super::narrow::Narrow;
use crate::model::distribution::TimeDistribution;

/// A mean above this counts as never.
const LONGEST: f64 = 1e30;
/// At so small an imaginary argument, a transform is 1 − argument × mean to the last digit.
const PROBE: f64 = 1e-60;

/// Neighbouring states with the same rates.
#[derive(Clone, Copy, Debug)]
pub(super) struct Run {
    pub(super) towards: f64,
    pub(super) away: f64,
    pub(super) states: usize,
}

/// States in order, from the far end of the chain up to the last before the goal.
#[derive(Debug)]
pub(super) struct Passage {
    /// Those behind the start, into which the chain may stray.
    pub(super) behind: Vec<Run>,
    /// Those that it must cross, the start being the first.
    pub(super) ahead: Vec<Run>,
}

impl Passage {
    pub(super) fn time(self) -> Option<TimeDistribution> {
        let probe = self.at(Complex::new(0.0, PROBE));
        let mean = probe.im.abs() / PROBE;
        let above_zero = f64::from(mean > 0.0);
        let ends = (probe.re - 1.0).abs() < 1e-11 && mean <= LONGEST;
        ends.then(|| match Narrow::of(&self, mean) {
            Some(narrow) => TimeDistribution::new(narrow),
            None => TimeDistribution::new(Inverted { transform: self, mean, above_zero }),
        })
    }
}

impl Transform for Passage {
    fn at(&self, s: Complex) -> Complex {
        let mut shortfall = Complex::ZERO;
        for run in &self.behind {
            run.cross(s, &mut shortfall);
        }
        self.ahead.iter().map(|run| run.cross(s, &mut shortfall)).product()
    }
}

impl Run {
    /// The transform of the time to cross the run. `shortfall` is 1 − the transform of the latest
    /// single step.
    fn cross(&self, s: Complex, shortfall: &mut Complex) -> Complex {
        if self.states == 1 {
            let stays = s + *shortfall * self.away;
            let leaves = (stays + self.towards).inv();
            *shortfall = stays * leaves;
            return leaves * self.towards;
        }
        let (delay, back) = (s / self.towards, Complex::from(self.away / self.towards));
        let drift = Complex::from((self.away - self.towards) / self.towards);
        // The matrix is the identity + change ÷ scale. Kept apart, a small change keeps its digits
        // and a large one cannot overflow.
        let (mut change, mut scale) = (Matrix2::new(delay, back, delay, drift), 1.0);
        let (mut crossed, mut left) = (Complex::ONE, self.states);
        while left > 0 {
            let size = change.iter().map(Complex::l1_norm).fold(scale, f64::max);
            if !(1e-10..1e10).contains(&size) {
                let shrink = (-size.log2().ceil()).exp2();
                (change, scale) = (change.map(|entry| entry * shrink), scale * shrink);
            }
            if left % 2 == 1 {
                let grown = change.m11 + change.m12 * *shortfall + scale;
                *shortfall = (change.m21 + (change.m22 + scale) * *shortfall) / grown;
                crossed *= scale / grown;
            }
            left /= 2;
            change = change * change + change.map(|entry| entry * (2.0 * scale));
            scale *= scale;
        }
        crossed
    }
}
