//! The Universal Scalability Law, and Amdahl's as its special case.

use super::error::{LARGEST, ModelError, not_negative, positive};

/// Throughput against concurrency n: X(n) = λn ÷ (1 + σ(n − 1) + κn(n − 1)).
///
/// λ is the throughput of one worker alone, σ the share of the work that is done one at a time,
/// and κ the cost of keeping each pair of workers coherent. With κ = 0 it is Amdahl's law.
///
/// ```
/// let law = pushpace::model::Scalability::new(1800.0, 0.05, 0.02)?;
/// assert!((law.throughput(4.0) - 5179.856).abs() < 1e-3);
/// assert_eq!(law.peak_concurrency(), Some(7));
/// # Ok::<(), pushpace::model::ModelError>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Scalability {
    lambda: f64,
    sigma: f64,
    kappa: f64,
}

impl Scalability {
    /// The law with these coefficients.
    ///
    /// # Errors
    ///
    /// Unless `lambda` is above zero, and the others are not negative.
    pub fn new(lambda: f64, sigma: f64, kappa: f64) -> Result<Self, ModelError> {
        Ok(Self {
            lambda: positive("lambda", lambda)?,
            sigma: not_negative("sigma", sigma)?,
            kappa: not_negative("kappa", kappa)?,
        })
    }

    /// Amdahl's law, for work of which a share `serial` is done one at a time.
    ///
    /// # Errors
    ///
    /// As for [`new`](Self::new).
    pub fn amdahl(lambda: f64, serial: f64) -> Result<Self, ModelError> {
        Self::new(lambda, serial, 0.0)
    }

    /// λ, the throughput of one worker alone.
    pub fn lambda(&self) -> f64 {
        self.lambda
    }

    /// σ, the contention.
    pub fn sigma(&self) -> f64 {
        self.sigma
    }

    /// κ, the coherence cost.
    pub fn kappa(&self) -> f64 {
        self.kappa
    }

    /// The throughput at this concurrency. One that is negative or NaN counts as 0.
    pub fn throughput(&self, concurrency: f64) -> f64 {
        bounded(concurrency, 0.0) / self.latency(concurrency)
    }

    /// The time that one item takes at this concurrency, by Little's law. Below a concurrency of 1
    /// it is that of one alone.
    pub fn latency(&self, concurrency: f64) -> f64 {
        let n = bounded(concurrency, 1.0);
        (1.0 + (self.sigma + self.kappa * n) * (n - 1.0)) / self.lambda
    }

    /// The whole concurrency with the highest throughput. `None` if throughput never falls.
    pub fn peak_concurrency(&self) -> Option<usize> {
        if self.sigma >= 1.0 {
            return Some(1);
        }
        let below = ((1.0 - self.sigma) / self.kappa).sqrt().floor().max(1.0);
        let peak = below + f64::from(self.throughput(below + 1.0) > self.throughput(below));
        (peak < 1e15).then_some(peak as usize)
    }

    /// The highest throughput: at the peak, or the limit λ ÷ σ. `None` if it grows without bound.
    pub fn max_throughput(&self) -> Option<f64> {
        match self.peak_concurrency() {
            Some(peak) => Some(self.throughput(peak as f64)),
            None => Some(self.lambda / self.sigma).filter(|limit| limit.is_finite()),
        }
    }
}

fn bounded(concurrency: f64, least: f64) -> f64 {
    if concurrency > least { concurrency.min(LARGEST) } else { least }
}
