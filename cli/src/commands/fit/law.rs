//! Fits each law that a scenario can name, and tests it by Kolmogorov-Smirnov at the 5% level.

use std::f64::consts::SQRT_2;

use pushpace::model::KsTest;
use serde::Serialize;
use statrs::function::{erf::erfc, gamma::gamma_lr};

use super::sample::Sample;
use crate::output::show;

/// The limit of a scenario's `cv`.
pub const MAX_CV: f64 = 1000.0;
const MAX_STAGES: f64 = 1000.0;
/// A time this close to the mean, as a share of it, counts as the constant.
const CONSTANT_TOLERANCE: f64 = 0.01;
/// The test says nothing about fewer times.
const FEWEST: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(tag = "law", rename_all = "lowercase")]
pub enum Shape {
    Constant,
    Exponential,
    Uniform,
    Erlang { k: u32 },
    Lognormal { cv: f64 },
    Hyperexponential { cv: f64 },
}

impl Shape {
    pub fn name(self) -> &'static str {
        match self {
            Self::Constant => "constant",
            Self::Exponential => "exponential",
            Self::Uniform => "uniform",
            Self::Erlang { .. } => "erlang",
            Self::Lognormal { .. } => "lognormal",
            Self::Hyperexponential { .. } => "hyperexponential",
        }
    }

    /// The name with its parameter.
    pub fn label(self) -> String {
        let name = self.name();
        match self {
            Self::Erlang { k } => format!("{name}, k {k}"),
            Self::Lognormal { cv } | Self::Hyperexponential { cv } => {
                format!("{name}, cv {}", show::number(cv))
            }
            _ => name.to_owned(),
        }
    }

    /// The law with this squared coefficient of variation.
    pub fn with_scv(scv: f64) -> Self {
        match scv.recip().round().min(MAX_STAGES) {
            _ if scv == 0.0 => Self::Constant,
            _ if scv > 1.0 => Self::Hyperexponential { cv: scv.sqrt().min(MAX_CV) },
            1.0 => Self::Exponential,
            stages => Self::Erlang { k: stages as u32 },
        }
    }

    /// The share of times up to this multiple of the mean.
    pub fn cdf(self, multiple: f64) -> f64 {
        let exponential = |multiple: f64| -(-multiple).exp_m1();
        match self {
            _ if multiple <= 0.0 => 0.0,
            Self::Constant => f64::from(multiple >= 1.0),
            Self::Exponential => exponential(multiple),
            Self::Uniform => (multiple - 0.5).clamp(0.0, 1.0),
            Self::Erlang { k } => gamma_lr(f64::from(k), f64::from(k) * multiple),
            Self::Lognormal { cv } => {
                let sigma = (cv * cv).ln_1p().sqrt();
                erfc(-(multiple.ln() / sigma + sigma / 2.0) / SQRT_2) / 2.0
            }
            Self::Hyperexponential { cv } => {
                let fast = (1.0 + ((cv * cv - 1.0) / (cv * cv + 1.0)).sqrt()) / 2.0;
                [fast, 1.0 - fast].map(|it| it * exponential(2.0 * it * multiple)).iter().sum()
            }
        }
    }
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Fit {
    #[serde(flatten)]
    pub shape: Shape,
    pub mean_s: f64,
    pub ks_statistic: f64,
    pub ks_critical: Option<f64>,
    pub fits: Option<bool>,
}

impl Fit {
    fn new(shape: Shape, mean_s: f64, ks_statistic: f64, ks_critical: Option<f64>) -> Self {
        let fits = ks_critical.map(|critical| ks_statistic <= critical);
        Self { shape, mean_s, ks_statistic, ks_critical, fits }
    }
}

/// Every law that can apply, the best first.
///
/// That is the closest, but an exponential that passes goes before laws that only have a
/// parameter more.
pub fn ranked(sample: &Sample) -> Vec<Fit> {
    let mut fits = vec![constant(sample)];
    if sample.scv > 0.0 {
        let (mean, cv) = (sample.mean, sample.scv.sqrt().min(MAX_CV));
        let stages = sample.scv.recip().round().min(MAX_STAGES) as u32;
        let by_moments = [
            Some(Shape::Uniform),
            (stages > 1).then_some(Shape::Erlang { k: stages }),
            (cv > 1.0).then_some(Shape::Hyperexponential { cv }),
        ];
        fits.push(exponential(sample));
        fits.extend(lognormal(sample));
        fits.extend(
            by_moments.into_iter().flatten().map(|shape| {
                Fit::new(shape, mean, distance(sample, shape, mean), kolmogorov(sample))
            }),
        );
    }
    let is_preferred = |fit: &Fit| fit.shape == Shape::Exponential && fit.fits == Some(true);
    // Gaps of zero, as in batches, put every law equally far away.
    let varies_alike = |fit: &Fit| fit.shape == Shape::with_scv(sample.scv);
    fits.sort_by(|a, b| {
        let closer = a.ks_statistic.total_cmp(&b.ks_statistic);
        is_preferred(b)
            .cmp(&is_preferred(a))
            .then(closer)
            .then(varies_alike(b).cmp(&varies_alike(a)))
    });
    fits
}

fn distance(sample: &Sample, shape: Shape, mean: f64) -> f64 {
    sample.distance(|time| shape.cdf(time / mean))
}

fn root_count(sample: &Sample) -> Option<f64> {
    let count = sample.sorted().len();
    (count >= FEWEST).then(|| (count as f64).sqrt())
}

/// The critical value for a law that is given beforehand. It is lenient to a fitted one.
fn kolmogorov(sample: &Sample) -> Option<f64> {
    root_count(sample).map(|root| 1.358 / (root + 0.12 + 0.11 / root))
}

fn constant(sample: &Sample) -> Fit {
    let (times, slack) = (sample.sorted(), sample.mean * CONSTANT_TOLERANCE);
    let below = times.partition_point(|&time| time < sample.mean - slack);
    let above = times.len() - times.partition_point(|&time| time <= sample.mean + slack);
    let distance = below.max(above) as f64 / times.len() as f64;
    Fit::new(Shape::Constant, sample.mean, distance, kolmogorov(sample))
}

fn exponential(sample: &Sample) -> Fit {
    let (shape, mean) = (Shape::Exponential, sample.mean);
    match KsTest::exponential(sample.sorted().iter().copied()) {
        Ok(test) => Fit::new(shape, mean, test.statistic(), test.critical_value(0.05).ok()),
        Err(_) => Fit::new(shape, mean, distance(sample, shape, mean), None),
    }
}

/// By the mean and variance of the logarithms, for which Lilliefors' critical value holds.
fn lognormal(sample: &Sample) -> Option<Fit> {
    let positive = &sample.sorted()[sample.sorted().partition_point(|&time| time == 0.0)..];
    let logs = || positive.iter().map(|time| time.ln());
    let centre = logs().sum::<f64>() / positive.len() as f64;
    let variance =
        logs().map(|log| (log - centre).powi(2)).sum::<f64>() / (positive.len() - 1) as f64;
    let (mean, cv) = ((centre + variance / 2.0).exp(), variance.exp_m1().sqrt());
    let critical = root_count(sample).map(|root| 0.895 / (root - 0.01 + 0.85 / root));
    let shape = Shape::Lognormal { cv };
    (1e-6..=MAX_CV)
        .contains(&cv)
        .then(|| Fit::new(shape, mean, distance(sample, shape, mean), critical))
}
