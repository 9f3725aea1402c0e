//! The states with a free worker.
//!
//! With a worker for every item, the number that are busy has a variance of `peakedness` times its
//! mean. A chain whose arrival rate is linear in that number matches both moments (Delbrouck's
//! method): it is Poisson at a peakedness of 1, binomial below and negative binomial above.

use std::collections::VecDeque;

use crate::model::poisson;

/// Weights are dropped from here down, so the walk costs a multiple of the deviation.
const NEGLIGIBLE: f64 = 1e-100;

#[derive(Clone, Copy, Debug)]
pub(super) struct Head {
    pub(super) workers: f64,
    offered_load: f64,
    peakedness: f64,
    /// The sum of the states' weights, the largest being 1.
    pub(super) total: f64,
    /// The same sum, of weight × free workers.
    pub(super) idle_workers: f64,
    /// Lost over admitted arrivals, if there were no waiting places.
    pub(super) loss_odds: f64,
}

impl Head {
    pub(super) fn new(offered_load: f64, workers: f64, peakedness: f64) -> Self {
        let mut head = Self {
            workers,
            offered_load,
            peakedness,
            total: 0.0,
            idle_workers: 0.0,
            loss_odds: 0.0,
        };
        let (shape, mut admitted, mut lost) = (head, 0.0, 0.0);
        shape.walk(|busy, weight| {
            head.total += weight;
            head.idle_workers += weight * (workers - busy);
            admitted += weight * shape.arrival_rate(busy);
            if busy + 1.0 == workers {
                let all_busy = weight * shape.arrival_rate(busy) / workers;
                lost = all_busy * shape.arrival_rate(workers) * peakedness;
            }
        });
        // The workers cannot carry more than their number.
        head.loss_odds = (lost / admitted).max(offered_load / workers - 1.0);
        head
    }

    /// The fewest busy workers that matter, and the weights from there up.
    pub(super) fn weights(&self) -> (usize, VecDeque<f64>) {
        let (mut lowest, mut weights) = (f64::INFINITY, VecDeque::new());
        self.walk(|busy, weight| {
            if busy < lowest {
                lowest = busy;
                weights.push_front(weight);
            } else {
                weights.push_back(weight);
            }
        });
        (lowest as usize, weights)
    }

    fn arrival_rate(&self, busy: f64) -> f64 {
        ((self.offered_load + (self.peakedness - 1.0) * busy) / self.peakedness).max(0.0)
    }

    /// Visits the states that matter, outwards from the likeliest.
    fn walk(&self, visit: impl FnMut(f64, f64)) {
        let last = self.workers - 1.0;
        let mode = (self.offered_load + 1.0 - self.peakedness).floor().clamp(0.0, last);
        poisson::walk(mode, last, NEGLIGIBLE, |busy| self.arrival_rate(busy), visit);
    }
}
