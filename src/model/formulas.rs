//! The laws and one-line formulas of queueing.

use super::error::{ModelError, at_least, not_negative, positive, stable};
use super::queue::Queue;
use super::service::ServiceTime;

fn offered(offered_load: f64, workers: usize) -> Result<Queue, ModelError> {
    Ok(Queue::new(positive("offered load", offered_load)?, ServiceTime::exponential(1.0))
        .workers(workers))
}

/// Erlang B: the share of Poisson arrivals that are lost when there is no room to wait. It holds
/// for any law of service. `offered_load` is the arrival rate × the mean service time.
///
/// ```
/// assert!((pushpace::model::erlang_b(2.0, 2)? - 0.4).abs() < 1e-12);
/// # Ok::<(), pushpace::model::ModelError>(())
/// ```
///
/// # Errors
///
/// If an input is not above zero.
pub fn erlang_b(offered_load: f64, workers: usize) -> Result<f64, ModelError> {
    Ok(offered(offered_load, workers)?.capacity(0).solve()?.loss_probability())
}

/// Erlang C: the share of arrivals that have to wait in M/M/c.
///
/// ```
/// assert!((pushpace::model::erlang_c(2.5, 5)? - 0.1303713).abs() < 1e-7);
/// # Ok::<(), pushpace::model::ModelError>(())
/// ```
///
/// # Errors
///
/// If an input is not above zero, or if the offered load is not below the number of workers.
pub fn erlang_c(offered_load: f64, workers: usize) -> Result<f64, ModelError> {
    Ok(offered(offered_load, workers)?.solve()?.wait_probability())
}

fn stable_load(offered_load: f64, workers: usize) -> Result<f64, ModelError> {
    stable(positive("offered load", offered_load)? / at_least("workers", workers, 1)? as f64)
}

/// Sakasegawa's approximation of the mean number waiting in M/M/c: u^√(2(c + 1)) ÷ (1 − u) at
/// utilisation u. It is exact for one worker, and otherwise best near full load.
///
/// ```
/// // The exact figure is 0.059044.
/// assert!((pushpace::model::sakasegawa_mean_in_queue(4.0, 8)? - 0.105650).abs() < 1e-6);
/// # Ok::<(), pushpace::model::ModelError>(())
/// ```
///
/// # Errors
///
/// As for [`erlang_c`].
pub fn sakasegawa_mean_in_queue(offered_load: f64, workers: usize) -> Result<f64, ModelError> {
    let load = stable_load(offered_load, workers)?;
    Ok(load.powf((2.0 * (workers as f64 + 1.0)).sqrt()) / (1.0 - load))
}

/// Gunther's approximation of the mean number waiting in M/M/c: uc(1/(1 − uᶜ) − 1) at utilisation
/// u. It is exact for one and for two workers, and too low for more.
///
/// ```
/// // The exact figure is 0.059044.
/// assert!((pushpace::model::gunther_mean_in_queue(4.0, 8)? - 0.015686).abs() < 1e-6);
/// # Ok::<(), pushpace::model::ModelError>(())
/// ```
///
/// # Errors
///
/// As for [`erlang_c`].
pub fn gunther_mean_in_queue(offered_load: f64, workers: usize) -> Result<f64, ModelError> {
    let load = stable_load(offered_load, workers)?;
    Ok(offered_load / (-load.ln() * workers as f64).exp_m1())
}

/// The utilisation law: the share of its time for which a worker is busy. A result above 1 means
/// that the workers cannot reach this throughput.
///
/// ```
/// assert!((pushpace::model::utilisation(24.0, 0.053, 2)? - 0.636).abs() < 1e-12);
/// # Ok::<(), pushpace::model::ModelError>(())
/// ```
///
/// # Errors
///
/// If the throughput is negative, or another input is not above zero.
pub fn utilisation(throughput: f64, mean_service: f64, workers: usize) -> Result<f64, ModelError> {
    let busy =
        not_negative("throughput", throughput)? * positive("mean service time", mean_service)?;
    Ok(busy / at_least("workers", workers, 1)? as f64)
}

/// Little's law: mean number inside = throughput × mean time inside, for any system in the long
/// run. Any two give the third.
///
/// ```
/// let law = pushpace::model::LittlesLaw::from_throughput_and_count(350.0, 2.0)?;
/// assert!((law.mean_time() - 0.005714).abs() < 1e-6);
/// # Ok::<(), pushpace::model::ModelError>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct LittlesLaw {
    throughput: f64,
    mean_time: f64,
    mean_count: f64,
}

impl LittlesLaw {
    /// Finds the mean number inside.
    ///
    /// # Errors
    ///
    /// If an input is not above zero.
    pub fn from_throughput_and_time(throughput: f64, mean_time: f64) -> Result<Self, ModelError> {
        let mean_count = positive("throughput", throughput)? * positive("mean time", mean_time)?;
        Ok(Self { throughput, mean_time, mean_count })
    }

    /// Finds the mean time inside.
    ///
    /// # Errors
    ///
    /// If an input is not above zero.
    pub fn from_throughput_and_count(throughput: f64, mean_count: f64) -> Result<Self, ModelError> {
        let mean_time = positive("mean count", mean_count)? / positive("throughput", throughput)?;
        Ok(Self { throughput, mean_time, mean_count })
    }

    /// Finds the throughput.
    ///
    /// # Errors
    ///
    /// If an input is not above zero.
    pub fn from_count_and_time(mean_count: f64, mean_time: f64) -> Result<Self, ModelError> {
        let throughput = positive("mean count", mean_count)? / positive("mean time", mean_time)?;
        Ok(Self { throughput, mean_time, mean_count })
    }

    /// Items that pass through in a unit of time.
    pub fn throughput(&self) -> f64 {
        self.throughput
    }

    /// The mean time that an item spends inside.
    pub fn mean_time(&self) -> f64 {
        self.mean_time
    }

    /// The mean number of items inside.
    pub fn mean_count(&self) -> f64 {
        self.mean_count
    }
}
