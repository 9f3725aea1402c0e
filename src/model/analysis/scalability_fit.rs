//! Least-squares fits of the Universal Scalability Law.
//!
//! Latency is (1 − σ)/λ + (σ/λ)n + (κ/λ)n(n − 1), and the valid laws are those in which none of
//! the three weights is negative. So each choice of terms is fitted freely, and the best valid
//! result is the constrained optimum.

use levenberg_marquardt::{LeastSquaresProblem, LevenbergMarquardt};
use nalgebra::{DMatrix, DVector, Dyn, Owned};

use crate::model::error::{ModelError, at_least, not_negative, positive};
use crate::model::scalability::Scalability;

/// Choices of terms, the simplest first. The first three leave out κ.
const TERMS: [&[usize]; 6] = [&[0], &[1], &[0, 1], &[0, 2], &[1, 2], &[0, 1, 2]];

impl Scalability {
    /// Fits the law to pairs of a concurrency and the throughput measured at it, by least squares
    /// in the throughput, with σ from 0 to 1 and κ not negative. Where the data show no coherence
    /// cost κ is exactly 0, which is Amdahl's law.
    ///
    /// ```
    /// use pushpace::model::Scalability;
    ///
    /// let measured = [(1.0, 1800.0), (2.0, 3302.8), (4.0, 5179.9), (8.0, 5830.0), (16.0, 4396.9)];
    /// let law = Scalability::fit(measured)?;
    /// assert!((law.sigma() - 0.05).abs() < 1e-4 && (law.kappa() - 0.02).abs() < 1e-4);
    /// assert_eq!(law.peak_concurrency(), Some(7));
    /// # Ok::<(), pushpace::model::ModelError>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If a concurrency is not above zero, if a throughput is negative or not finite, if all
    /// throughputs are zero, or if there are fewer than three different concurrencies.
    pub fn fit(measurements: impl IntoIterator<Item = (f64, f64)>) -> Result<Self, ModelError> {
        best(&levels(measurements, 3)?, &TERMS)
    }

    /// Like [`fit`](Self::fit), with κ held at 0. Two different concurrencies are enough.
    ///
    /// # Errors
    ///
    /// As for [`fit`](Self::fit).
    pub fn fit_amdahl(
        measurements: impl IntoIterator<Item = (f64, f64)>,
    ) -> Result<Self, ModelError> {
        best(&levels(measurements, 2)?, &TERMS[..3])
    }
}

/// The measurements at one concurrency.
struct Level {
    concurrency: f64,
    mean_throughput: f64,
    /// The root of their number.
    weight: f64,
}

impl Level {
    fn term(&self, term: usize) -> f64 {
        let n = self.concurrency.max(1.0);
        [1.0, n, n * (n - 1.0)][term]
    }
}

fn levels(
    measurements: impl IntoIterator<Item = (f64, f64)>,
    fewest: usize,
) -> Result<Vec<Level>, ModelError> {
    let check = |(concurrency, throughput)| {
        Ok((positive("concurrency", concurrency)?, not_negative("throughput", throughput)?))
    };
    let mut pairs = measurements.into_iter().map(check).collect::<Result<Vec<_>, ModelError>>()?;
    pairs.sort_by(|a, b| a.0.total_cmp(&b.0));
    let level = |same: &[(f64, f64)]| Level {
        concurrency: same[0].0,
        mean_throughput: same.iter().map(|pair| pair.1).sum::<f64>() / same.len() as f64,
        weight: (same.len() as f64).sqrt(),
    };
    let levels: Vec<_> = pairs.chunk_by(|a, b| a.0 == b.0).map(level).collect();
    at_least("number of different concurrencies", levels.len(), fewest)?;
    Ok(levels)
}

fn best(levels: &[Level], choices: &[&[usize]]) -> Result<Scalability, ModelError> {
    let highest = levels.iter().map(|level| level.mean_throughput).fold(0.0, f64::max);
    positive("highest throughput", highest)?;
    let mut best: Option<(f64, Scalability)> = None;
    for terms in choices {
        let (fit, report) = LevenbergMarquardt::new().minimize(Fit::new(levels, terms, highest));
        // A further term must gain more than rounding can.
        let error = report.objective_function;
        if error < best.map_or(f64::INFINITY, |(least, _)| least * (1.0 - 1e-12) - 1e-26) {
            best = fit.law().map(|law| (error, law)).or(best);
        }
    }
    let no_law = || ModelError::unsolvable("no scalability law fits these measurements");
    best.map(|(_, law)| law).ok_or_else(no_law)
}

/// One choice of terms. Throughputs are measured against the highest.
struct Fit<'a> {
    levels: &'a [Level],
    terms: &'a [usize],
    highest: f64,
    weights: DVector<f64>,
}

impl<'a> Fit<'a> {
    /// Starts with each term alone holding the throughput to the highest, so none is far off.
    fn new(levels: &'a [Level], terms: &'a [usize], highest: f64) -> Self {
        let start = |&term: &usize| {
            let usable = levels.iter().filter(|level| level.mean_throughput > 0.0);
            let alone = usable.map(|level| {
                level.concurrency * highest / level.mean_throughput / level.term(term).max(1.0)
            });
            alone.fold(f64::MAX, f64::min)
        };
        let weights = DVector::from_iterator(terms.len(), terms.iter().map(start));
        Self { levels, terms, highest, weights }
    }

    /// The floor makes a step across the pole look as bad as it is.
    fn latency(&self, level: &Level) -> f64 {
        let parts = self.terms.iter().zip(&self.weights);
        let latency: f64 = parts.map(|(&term, weight)| weight * level.term(term)).sum();
        latency.max(1e-9 * level.concurrency)
    }

    fn law(&self) -> Option<Scalability> {
        let mut all = [0.0; 3];
        self.terms.iter().zip(&self.weights).for_each(|(&term, weight)| all[term] = *weight);
        let alone = all[0] + all[1];
        let law = Scalability::new(self.highest / alone, all[1] / alone, all[2] / alone).ok();
        law.filter(|_| all[0] >= 0.0)
    }
}

impl LeastSquaresProblem<f64, Dyn, Dyn> for Fit<'_> {
    type ResidualStorage = Owned<f64, Dyn>;
    type JacobianStorage = Owned<f64, Dyn, Dyn>;
    type ParameterStorage = Owned<f64, Dyn>;

    fn set_params(&mut self, weights: &DVector<f64>) {
        self.weights.copy_from(weights);
    }

    fn params(&self) -> DVector<f64> {
        self.weights.clone()
    }

    fn residuals(&self) -> Option<DVector<f64>> {
        let miss = |level: &Level| {
            let fitted = level.concurrency / self.latency(level);
            level.weight * (fitted - level.mean_throughput / self.highest)
        };
        Some(DVector::from_iterator(self.levels.len(), self.levels.iter().map(miss)))
    }

    fn jacobian(&self) -> Option<DMatrix<f64>> {
        Some(DMatrix::from_fn(self.levels.len(), self.terms.len(), |row, column| {
            let level = &self.levels[row];
            let slope = level.concurrency * level.term(self.terms[column]);
            -level.weight * slope / self.latency(level).powi(2)
        }))
    }
}
