//! Least squares for a [`Cost`], on relative errors and with no negative coefficient.

use crate::batch::{Bend, Cost};

/// The terms of a cost, by their places in the equations.
const FIXED: usize = 0;
const EACH: usize = 1;
const EXTRA: usize = 2;
/// A knee is tried at and between this many of the largest points, which bounds the time of a fit.
const KNEES: usize = 12;

/// The typical time of the batches of about one size.
#[derive(Clone, Copy, Debug)]
pub(super) struct Point {
    pub(super) items: f64,
    pub(super) time: f64,
    pub(super) weight: f64,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Fit {
    pub(super) cost: Cost,
    /// The weighted sum of squared relative errors.
    pub(super) error: f64,
}

/// The best straight line and the best bent one. Of fits that are equally good, as they all are
/// through one point, the first is in proportion to the size, which is safe to grow by.
///
/// A knee is tried at each point, and so has many chances to fit noise. Its error is raised by
/// `knee_handicap` to make up for that.
pub(super) fn straight_and_bent(points: &[Point], knee_handicap: f64) -> (Fit, Fit) {
    let better = |best: Fit, other: Fit| if other.error < best.error - 1e-9 { other } else { best };
    let none = Fit { cost: Cost::default(), error: f64::INFINITY };
    let square = Equations::new(points, Bend::Square);
    let lines = [&[EACH][..], &[FIXED], &[FIXED, EACH]];
    let straight = lines.into_iter().filter_map(|terms| square.solve(terms)).fold(none, better);
    let squares = [&[EXTRA][..], &[EACH, EXTRA], &[FIXED, EXTRA], &[FIXED, EACH, EXTRA]];
    let squares = squares.into_iter().filter_map(|terms| square.solve(terms));
    let knees = points.windows(2).rev().take(KNEES);
    let knees = knees.flat_map(|pair| [pair[0].items, pair[0].items.midpoint(pair[1].items)]);
    let knees = knees.flat_map(|knee| {
        let knee = Equations::new(points, Bend::Knee(knee));
        [knee.solve(&[FIXED, EXTRA]), knee.solve(&[FIXED, EACH, EXTRA])]
    });
    let knees = knees.flatten().map(|fit| Fit { error: fit.error + knee_handicap, ..fit });
    (straight, squares.chain(knees).fold(straight, better))
}

/// The normal equations for the three terms.
struct Equations {
    products: [[f64; 3]; 3],
    sums: [f64; 3],
    weight: f64,
    bend: Bend,
}

impl Equations {
    fn new(points: &[Point], bend: Bend) -> Self {
        let (mut products, mut sums, mut weight) = ([[0.0; 3]; 3], [0.0; 3], 0.0);
        for point in points {
            let terms = [1.0, point.items, bend.of(point.items)].map(|term| term / point.time);
            for (row, term) in terms.iter().enumerate() {
                sums[row] += point.weight * term;
                for (product, other) in products[row].iter_mut().zip(terms) {
                    *product += point.weight * term * other;
                }
            }
            weight += point.weight;
        }
        Self { products, sums, weight, bend }
    }

    /// Fits these terms alone. `None` if the points do not settle them, or one would be negative.
    fn solve(&self, terms: &[usize]) -> Option<Fit> {
        let (mut products, mut sums) = (self.products, self.sums);
        for &pivot in terms {
            if products[pivot][pivot] <= 1e-9 * self.products[pivot][pivot] {
                return None;
            }
            for &row in terms.iter().filter(|&&row| row != pivot) {
                let factor = products[row][pivot] / products[pivot][pivot];
                products[row] =
                    [0, 1, 2].map(|at| products[row][at] - factor * products[pivot][at]);
                sums[row] -= factor * sums[pivot];
            }
        }
        let found =
            [0, 1, 2].map(|at| if terms.contains(&at) { sums[at] / products[at][at] } else { 0.0 });
        let explained: f64 = found.iter().zip(self.sums).map(|(found, sum)| found * sum).sum();
        let cost =
            Cost { fixed: found[FIXED], each: found[EACH], extra: found[EXTRA], bend: self.bend };
        found.iter().all(|&it| it >= 0.0).then_some(Fit { cost, error: self.weight - explained })
    }
}
