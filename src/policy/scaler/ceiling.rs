//! The most workers that are worth running, found by experiment.
//!
//! The ceiling doubles until service slows nearly in proportion. From then on it alternates above
//! and below a centre, and each trial moves the centre towards where the fitted curve flattens.

use std::ops::RangeInclusive;

use super::curve::{Curve, Point};
use super::trial::Trial;
use crate::policy::{Context, Finished};

/// The centre lies where 1% more workers give 0.07% more throughput: over 99% of the peak.
const CENTRE_ELASTICITY: f64 = 0.93;
/// How far the probes lie from the centre.
const PROBE: f64 = 1.18;
const LONGEST_STEP: f64 = 1.5;
/// With the best count far above the maximum, only one trial in this many runs below it.
const RARE_PROBE: u32 = 8;
const POINTS: usize = 48;
/// In standard errors.
const CHANGE: f64 = 3.5;

#[derive(Debug)]
pub(super) struct Ceiling {
    centre: f64,
    is_climbing: bool,
    /// Trials to run above the centre before the next below it.
    trials_above: u32,
    trial: Trial,
    points: Vec<Point>,
    curve: Option<Curve>,
}

impl Ceiling {
    pub(super) fn new(min: usize) -> Self {
        Self {
            centre: 2.0 * min as f64,
            is_climbing: true,
            trials_above: 0,
            trial: Trial::default(),
            points: Vec::new(),
            curve: None,
        }
    }

    pub(super) fn workers(&self) -> usize {
        let below = ((self.centre / PROBE).round() as usize).max(1);
        match (self.is_climbing, self.trials_above) {
            (true, _) => self.centre as usize,
            (false, 0) => below,
            (false, _) => ((self.centre * PROBE).round() as usize).max(below + 1),
        }
    }

    pub(super) fn curve(&self) -> Option<Curve> {
        self.curve
    }

    /// Nothing finishes, so no trial can. Unless contention is known, more workers may get by.
    pub(super) fn on_hang(&mut self, workers: usize) {
        if self.is_climbing {
            self.centre = self.centre.max(2.0 * workers as f64);
        }
    }

    pub(super) fn on_finish(&mut self, cx: &Context<'_, Finished>, range: RangeInclusive<usize>) {
        let is_urgent = self.is_climbing && cx.workers() >= self.centre as usize;
        if let Some(point) = self.trial.observe(cx, is_urgent) {
            self.conclude(point, cx.workers(), *range.end());
            self.centre = self.centre.clamp(*range.start() as f64, *range.end() as f64);
        }
    }

    fn conclude(&mut self, point: Point, workers: usize, max: usize) {
        if self.shows_change(&point) {
            self.points.clear();
        }
        self.points.drain(..self.points.len().saturating_sub(POINTS - 1));
        self.points.push(point);
        self.curve = Curve::fit(&self.points);
        let best = self.curve.map(|curve| curve.concurrency_at(CENTRE_ELASTICITY));

        let is_at_the_top = point.concurrency >= 0.9 * max as f64;
        if self.is_climbing && !self.shows_contention(&point) && !is_at_the_top {
            self.centre = 2.0 * workers as f64;
        } else if self.is_climbing {
            self.is_climbing = false;
            self.centre =
                best.unwrap_or(point.concurrency).clamp(point.concurrency / 4.0, point.concurrency);
        } else {
            let from = self.centre;
            self.centre = best.unwrap_or(from).clamp(from / LONGEST_STEP, from * LONGEST_STEP);
            let is_far_above = best.is_some_and(|best| best > LONGEST_STEP * max as f64);
            self.trials_above = match self.trials_above {
                0 if is_far_above && self.centre >= max as f64 => RARE_PROBE - 1,
                0 => 1,
                left => left - 1,
            };
        }
    }

    /// Whether no curve of the law could pass through both this point and a recent one. Its
    /// service time grows with concurrency, and no faster than the square.
    fn shows_change(&self, point: &Point) -> bool {
        self.points.iter().rev().take(4).any(|earlier| {
            let (more, slower, error) = compare(earlier, point);
            let least = (2.0 * more).min(0.0) - CHANGE * error;
            let most = (2.0 * more).max(0.0) + CHANGE * error;
            !(least..=most).contains(&slower)
        })
    }

    fn shows_contention(&self, point: &Point) -> bool {
        let is_well_below = |earlier: &&Point| earlier.concurrency * 1.3 < point.concurrency;
        self.points.iter().rev().find(is_well_below).is_some_and(|earlier| {
            let (more, slower, error) = compare(earlier, point);
            slower > 0.75 * more && slower > 0.2 * more + 2.5 * error
        })
    }
}

/// The logarithms of the ratios of concurrency and of service time, and the error of the second.
fn compare(earlier: &Point, later: &Point) -> (f64, f64, f64) {
    (
        (later.concurrency / earlier.concurrency).ln(),
        (later.service / earlier.service).ln(),
        (earlier.weight.recip() + later.weight.recip()).sqrt(),
    )
}
