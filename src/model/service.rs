//! The law of service times.

use std::sync::Arc;

use super::error::{ModelError, positive, sample, within};
use super::law::{Law, Stream};
use super::table::Table;

/// The limit on a squared coefficient of variation.
pub(super) const MOST_SCV: f64 = 1e6;
const MEASURED_POINTS: usize = 192;

/// The law of service times. `scv` is the squared coefficient of variation, variance ÷ mean²,
/// from 0 to a million. The model that is given a law checks its parameters.
///
/// ```
/// use pushpace::model::ServiceTime;
///
/// // An arrival tends to meet a long item, so the wait for it grows with the variability.
/// assert_eq!(ServiceTime::constant(10.0).mean_residual()?, 5.0);
/// assert_eq!(ServiceTime::exponential(10.0).mean_residual()?, 10.0);
/// assert_eq!(ServiceTime::lognormal(10.0, 4.0).mean_residual()?, 25.0);
/// # Ok::<(), pushpace::model::ModelError>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
pub struct ServiceTime {
    pub(super) mean: f64,
    scv: f64,
    least_scv: f64,
    law: Law,
}

impl ServiceTime {
    fn new(mean: f64, scv: f64, law: Law) -> Self {
        Self { mean, scv, least_scv: 0.0, law }
    }

    /// Memoryless service: Kendall's M.
    pub fn exponential(mean: f64) -> Self {
        Self::new(mean, 1.0, Law::Exponential)
    }

    /// The same time for every item: Kendall's D.
    pub fn constant(time: f64) -> Self {
        Self::new(time, 0.0, Law::Constant)
    }

    /// The sum of so many exponential stages, at least one: Kendall's Eₖ.
    pub fn erlang(mean: f64, stages: u32) -> Self {
        let scv = f64::from(stages).recip();
        Self::new(mean, scv, Law::with_scv(scv))
    }

    /// Log-normal service, which most handlers resemble.
    pub fn lognormal(mean: f64, scv: f64) -> Self {
        Self::new(mean, scv, Law::lognormal(scv))
    }

    /// A fast and a slow exponential that each give half of the mean: Kendall's H₂. `scv` must be
    /// at least 1.
    pub fn hyperexponential(mean: f64, scv: f64) -> Self {
        Self { least_scv: 1.0, ..Self::new(mean, scv, Law::with_scv(scv)) }
    }

    /// The distribution of observed service times, in any order.
    ///
    /// # Errors
    ///
    /// If there is none, if one is negative or not finite, or if all are zero.
    pub fn measured(times: impl IntoIterator<Item = f64>) -> Result<Self, ModelError> {
        let (mut times, mean) = sample("service time", times, 1)?;
        times.iter_mut().for_each(|time| *time /= mean);
        let scv = times.iter().map(|time| (time - 1.0).powi(2)).sum::<f64>() / times.len() as f64;
        let table = Table::of_sorted(&times, MEASURED_POINTS);
        Ok(Self::new(mean, scv.min(MOST_SCV), Law::Measured(Arc::new(table))))
    }

    /// From rising pairs of a level and its quantile as a multiple of the mean.
    pub(crate) fn from_quantiles(
        mean: f64,
        scv: f64,
        quantiles: impl IntoIterator<Item = (f64, f64)>,
    ) -> Self {
        let pairs = quantiles.into_iter();
        let table = Table::new(pairs.map(|(level, multiple)| (multiple, 1.0 - level)));
        Self::new(mean, scv.min(MOST_SCV), Law::Measured(Arc::new(table)))
    }

    /// The mean service time.
    pub fn mean(&self) -> f64 {
        self.mean
    }

    /// The squared coefficient of variation.
    pub fn scv(&self) -> f64 {
        self.scv
    }

    /// The mean time left of the item that a random observer finds in service.
    ///
    /// # Errors
    ///
    /// If a parameter is out of range.
    pub fn mean_residual(&self) -> Result<f64, ModelError> {
        Ok(self.mean * (1.0 + self.checked()?.scv) / 2.0)
    }

    /// The shape, if the parameters are valid.
    pub(super) fn checked(&self) -> Result<Stream, ModelError> {
        positive("mean service time", self.mean)?;
        Ok(Stream {
            scv: within("service scv", self.scv, self.least_scv, MOST_SCV)?,
            law: self.law.clone(),
        })
    }
}
