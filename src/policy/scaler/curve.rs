//! Service time against concurrency. The Universal Scalability Law makes it a + b(n − 1) +
//! cn(n − 1), which is linear in its coefficients, so the fit has a closed form.

use crate::model::Scalability;

/// The mean service time over some items that started at about one concurrency.
#[derive(Clone, Copy, Debug)]
pub(super) struct Point {
    pub(super) concurrency: f64,
    pub(super) service: f64,
    /// One over the variance of the logarithm of `service`.
    pub(super) weight: f64,
}

impl Point {
    fn terms(&self) -> [f64; 3] {
        let n = self.concurrency;
        [1.0, n - 1.0, n * (n - 1.0)].map(|term| term / self.service)
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Curve([f64; 3]);

/// A coefficient is used only if it explains more than chance would.
const EVIDENCE_PER_TERM: f64 = 1.0;

impl Curve {
    /// Least squares on relative error, with no coefficient below zero. `None` unless the points
    /// are spread over enough concurrency to show a slope.
    pub(super) fn fit(points: &[Point]) -> Option<Self> {
        let levels = points.iter().map(|point| point.concurrency);
        if levels.clone().fold(0.0, f64::max) < 1.1 * levels.fold(f64::INFINITY, f64::min) {
            return None;
        }
        let choices = [
            [true, false, false],
            [true, false, true],
            [true, true, false],
            [false, false, true],
            [true, true, true],
        ];
        let cost = |curve: &Self| {
            let terms = curve.0.iter().filter(|coefficient| **coefficient > 0.0).count();
            let miss = |point: &Point| {
                point.weight * (curve.service(point.concurrency) / point.service - 1.0).powi(2)
            };
            points.iter().map(miss).sum::<f64>() + EVIDENCE_PER_TERM * terms as f64
        };
        (choices.into_iter().filter_map(|used| Self::solve(points, used)))
            .min_by(|one, other| cost(one).total_cmp(&cost(other)))
    }

    fn solve(points: &[Point], used: [bool; 3]) -> Option<Self> {
        let mut rows = [[0.0; 4]; 3];
        for point in points {
            let terms = point.terms();
            for i in (0..3).filter(|&i| used[i]) {
                (0..3)
                    .filter(|&j| used[j])
                    .for_each(|j| rows[i][j] += point.weight * terms[i] * terms[j]);
                rows[i][3] += point.weight * terms[i];
            }
        }
        let scales = [0, 1, 2].map(|i| rows[i][i]);
        for i in (0..3).filter(|&i| used[i]) {
            if rows[i][i] <= 1e-9 * scales[i] {
                return None;
            }
            let pivot = rows[i].map(|value| value / rows[i][i]);
            for row in &mut rows {
                *row = std::array::from_fn(|j| row[j] - row[i] * pivot[j]);
            }
            rows[i] = pivot;
        }
        let coefficients = rows.map(|row| row[3]);
        (coefficients.iter().all(|coefficient| *coefficient >= 0.0)).then_some(Self(coefficients))
    }

    fn service(&self, n: f64) -> f64 {
        let [a, b, c] = self.0;
        a + b * (n - 1.0) + c * n * (n - 1.0)
    }

    /// The concurrency at which 1% more workers make service `elasticity`% slower, where 1 is the
    /// peak of throughput. It is infinite if they never do.
    pub(super) fn concurrency_at(&self, elasticity: f64) -> f64 {
        let [a, b, c] = self.0;
        let (square, linear, constant) =
            ((2.0 - elasticity) * c, (1.0 - elasticity) * (b - c), elasticity * (a - b));
        if constant <= 0.0 {
            return 1.0;
        }
        2.0 * constant / (linear + (linear * linear + 4.0 * square * constant).sqrt())
    }

    /// Far past the peak the time of one worker alone is not seen, and is given a floor.
    fn alone(&self) -> f64 {
        self.0[0].max(self.0[1]).max(self.0[2])
    }

    pub(super) fn sigma(&self) -> f64 {
        self.0[1] / self.alone()
    }

    pub(super) fn kappa(&self) -> f64 {
        self.0[2] / self.alone()
    }

    pub(super) fn peak(&self) -> Option<usize> {
        Scalability::new(1.0, self.sigma(), self.kappa()).ok()?.peak_concurrency()
    }
}
