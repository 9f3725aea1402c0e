//! Distributions with a mean of 1: the shapes of service times and of gaps between arrivals.

use std::f64::consts::SQRT_2;
use std::sync::Arc;

use statrs::function::erf::erfc;
use statrs::function::gamma::checked_gamma_ur;

use super::table::{Cell, Table};

/// Below this squared coefficient of variation, a law is constant to the precision of a float.
const LEAST_SCV: f64 = 1e-24;
/// Past this many stages the incomplete gamma function is slow, and its normal limit is close.
const MOST_EXACT_STAGES: f64 = 1e4;
const TABLE_STEPS: usize = 128;

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Law {
    Constant,
    Exponential,
    /// Erlang's law, if the stages are a whole number. There is more than one.
    Gamma {
        stages: f64,
    },
    LogNormal {
        sigma: f64,
    },
    /// A fast and a slow exponential that each give half of the mean.
    Hyperexponential {
        slow_share: f64,
    },
    Measured(Arc<Table>),
}

impl Law {
    /// The usual stand-in when only the variability is known: gamma below 1, and
    /// hyperexponential above.
    pub(super) fn with_scv(scv: f64) -> Self {
        if scv < LEAST_SCV {
            Self::Constant
        } else if scv < 1.0 {
            let stages = scv.recip();
            Self::Gamma { stages }
        } else if scv == 1.0 {
            Self::Exponential
        } else {
            let slow_share = (1.0 - ((scv - 1.0) / (scv + 1.0)).sqrt()) / 2.0;
            Self::Hyperexponential { slow_share }
        }
    }

    pub(super) fn lognormal(scv: f64) -> Self {
        if scv < LEAST_SCV {
            return Self::Constant;
        }
        let sigma = scv.ln_1p().sqrt();
        Self::LogNormal { sigma }
    }

    /// The chance of exceeding `time`, which is not negative.
    pub(super) fn survival(&self, time: f64) -> f64 {
        match *self {
            Self::Constant => f64::from(time < 1.0),
            Self::Exponential => (-time).exp(),
            Self::Gamma { stages } if stages > MOST_EXACT_STAGES => {
                normal_survival(gamma_score(time.cbrt(), stages.recip()))
            }
            Self::Gamma { stages } => {
                checked_gamma_ur(stages, stages * time).unwrap_or(f64::from(time < 1.0))
            }
            Self::LogNormal { sigma } => normal_survival(time.ln() / sigma + sigma / 2.0),
            Self::Hyperexponential { slow_share } => [slow_share, 1.0 - slow_share]
                .map(|share| share * (-2.0 * share * time).exp())
                .iter()
                .sum(),
            Self::Measured(ref table) => table.survival(time),
        }
    }

    pub(super) fn table(&self) -> Arc<Table> {
        let (first, last): (f64, f64) = match *self {
            Self::Measured(ref table) => return Arc::clone(table),
            Self::Constant => return Arc::new(Table::new([(1.0, 0.0)])),
            Self::Exponential => (2e-3, 24.0),
            Self::Gamma { stages } => {
                let at = |score: f64| 1.0 - 1.0 / (9.0 * stages) + score / (3.0 * stages.sqrt());
                (at(-4.5).powi(3).max(2e-3), at(6.5).powi(3))
            }
            Self::LogNormal { sigma } => {
                let at = |score: f64| (sigma * (score - sigma / 2.0)).exp();
                (at(-4.0), at(5.0 + 2.0 * sigma))
            }
            Self::Hyperexponential { slow_share } => (2e-3, 12.0 / slow_share),
        };
        let times = (0..=TABLE_STEPS)
            .map(|step| first * (last / first).powf(step as f64 / TABLE_STEPS as f64));
        Arc::new(Table::new(times.map(|time| (time, self.survival(time)))))
    }

    /// ln E[exp(−rate × time)]: the log of the chance that no event of a Poisson stream falls
    /// within the time.
    pub(super) fn ln_transform(&self, rate: f64) -> f64 {
        match *self {
            Self::Constant => -rate,
            Self::Exponential => -rate.ln_1p(),
            Self::Gamma { stages } => -stages * (rate / stages).ln_1p(),
            Self::Hyperexponential { slow_share } => {
                let odds = |of: fn(f64, f64) -> f64| {
                    let phase = |share: f64| share * of(rate, 2.0 * share) / (rate + 2.0 * share);
                    phase(slow_share) + phase(1.0 - slow_share)
                };
                -(odds(|event, _| event) / odds(|_, end| end)).ln_1p()
            }
            Self::LogNormal { .. } | Self::Measured(_) => {
                let table = self.table();
                // A table's mean is only close to 1, and slow streams would magnify the gap.
                let rate = rate / table.mean();
                let hit = |cell: Cell| cell.share * -(-rate * cell.middle()).exp_m1();
                (-table.cells().map(hit).sum::<f64>().min(1.0)).ln_1p()
            }
        }
    }
}

/// A law as a stream of back-to-back intervals: arrivals, or one busy worker's completions.
#[derive(Clone, Debug)]
pub(super) struct Stream {
    pub(super) law: Law,
    pub(super) scv: f64,
}

impl Stream {
    /// The variance over the mean of the number of events, in a window whose length is about
    /// 1/`rate` intervals. It runs from the law's scv in long windows to 1 in short ones.
    pub(super) fn dispersion(&self, rate: f64) -> f64 {
        if self.law == Law::Exponential || rate * (1.0 + self.scv) < 1e-6 {
            return self.scv;
        }
        let hit = -self.law.ln_transform(rate).exp_m1();
        (2.0 / hit - 2.0 / rate - 1.0).max(0.0)
    }
}

pub(super) fn normal_survival(score: f64) -> f64 {
    0.5 * erfc(score / SQRT_2)
}

/// The normal score of a gamma law with mean 1, by Wilson and Hilferty's cube root.
pub(super) fn gamma_score(cube_root: f64, scv: f64) -> f64 {
    (cube_root - 1.0 + scv / 9.0) * 3.0 / scv.sqrt()
}
