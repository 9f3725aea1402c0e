//! Distributions of gaps and service times.

use std::time::Duration;

use rand::RngExt;
use rand_distr::{Exp1, Gamma, StandardNormal};
use rand_pcg::Pcg64Mcg;

use crate::ConfigError;
use crate::time::{self, Nanos};

/// Beyond this, nearly all of a law's mean lies in draws too rare to be seen in any run.
const MAX_CV: f64 = 1000.0;

/// A distribution of durations with a given mean. `cv` is the standard deviation ÷ the mean.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Law {
    mean: Nanos,
    shape: Shape,
}

/// A distribution with mean 1.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Shape {
    Constant,
    Exponential,
    Uniform,
    LogNormal { sigma: f64 },
    Hyperexponential { fast_share: f64 },
    Erlang(Gamma<f64>),
}

impl Law {
    fn new(mean: Duration, shape: Shape) -> Self {
        let mean = time::nanos(mean);
        Self { mean, shape }
    }

    /// Always the mean.
    pub fn constant(mean: Duration) -> Self {
        Self::new(mean, Shape::Constant)
    }

    /// Memoryless. As gaps, it gives Poisson arrivals.
    pub fn exponential(mean: Duration) -> Self {
        Self::new(mean, Shape::Exponential)
    }

    /// Uniform from half to 1.5 times the mean.
    pub fn uniform(mean: Duration) -> Self {
        Self::new(mean, Shape::Uniform)
    }

    /// Log-normal. Fails unless `cv` is from 0 to 1,000.
    pub fn lognormal_cv(mean: Duration, cv: f64) -> Result<Self, ConfigError> {
        if !(0.0..=MAX_CV).contains(&cv) {
            return Err(ConfigError::new("cv", cv, format!("from 0 to {MAX_CV}")));
        }
        let sigma = (cv * cv).ln_1p().sqrt();
        Ok(Self::new(mean, Shape::LogNormal { sigma }))
    }

    /// A fast and a slow exponential that each give half of the mean. Fails unless `cv` is from
    /// 1 to 1,000.
    pub fn hyperexponential_cv(mean: Duration, cv: f64) -> Result<Self, ConfigError> {
        if !(1.0..=MAX_CV).contains(&cv) {
            return Err(ConfigError::new("cv", cv, format!("from 1 to {MAX_CV}")));
        }
        let fast_share = (1.0 + ((cv * cv - 1.0) / (cv * cv + 1.0)).sqrt()) / 2.0;
        Ok(Self::new(mean, Shape::Hyperexponential { fast_share }))
    }

    /// The sum of `k` exponential stages. Fails if `k` is 0.
    pub fn erlang(mean: Duration, k: u32) -> Result<Self, ConfigError> {
        let stages = f64::from(k);
        let gamma = Gamma::new(stages, 1.0 / stages);
        let gamma = gamma.map_err(|_| ConfigError::new("k", k, "at least 1"))?;
        Ok(Self::new(mean, Shape::Erlang(gamma)))
    }

    /// The mean.
    pub fn mean(&self) -> Duration {
        time::duration(self.mean)
    }

    pub(super) fn draw(&self, rng: &mut Pcg64Mcg) -> Nanos {
        let factor: f64 = match self.shape {
            Shape::Constant => return self.mean,
            Shape::Exponential => rng.sample(Exp1),
            Shape::Uniform => 0.5 + rng.random::<f64>(),
            Shape::LogNormal { sigma } => {
                (sigma * (rng.sample::<f64, _>(StandardNormal) - sigma / 2.0)).exp()
            }
            Shape::Hyperexponential { fast_share } => {
                let fast = rng.random::<f64>() < fast_share;
                let share = if fast { fast_share } else { 1.0 - fast_share };
                rng.sample::<f64, _>(Exp1) / (2.0 * share)
            }
            Shape::Erlang(gamma) => rng.sample(gamma),
        };
        time::nearest(self.mean as f64 * factor)
    }
}
