//! A queue's long-run behaviour.

use std::fmt::Debug;
use std::panic::RefUnwindSafe;
use std::sync::Arc;

use super::distribution::TimeDistribution;

/// The share of time spent with each number of items inside.
pub(super) trait States: Debug + Send + Sync + RefUnwindSafe {
    fn probability(&self, inside: usize) -> f64;
}

impl States for Vec<f64> {
    fn probability(&self, inside: usize) -> f64 {
        self.get(inside).copied().unwrap_or(0.0)
    }
}

/// How far a [`SteadyState`] can be trusted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Method {
    /// Every figure is exact, to rounding.
    Exact,
    /// The means, the throughput and the empty, wait and loss probabilities are exact. Quantiles
    /// and the other state probabilities are approximate.
    ExactMeans,
    /// Every figure is approximate.
    Approximate,
    /// Every figure is from a simulation, and carries its sampling error.
    Simulated,
}

/// A queue's long-run behaviour, from [`Queue::solve`](super::Queue::solve).
///
/// Times, and the probability of waiting, are those of admitted items.
#[derive(Clone, Debug)]
pub struct SteadyState {
    pub(super) method: Method,
    pub(super) loss_probability: f64,
    pub(super) full_probability: f64,
    pub(super) wait_probability: f64,
    pub(super) throughput: f64,
    pub(super) utilisation: f64,
    pub(super) wait: TimeDistribution,
    pub(super) system_time: TimeDistribution,
    pub(super) states: Arc<dyn States>,
}

impl SteadyState {
    /// Whether the figures are exact or approximate.
    pub fn method(&self) -> Method {
        self.method
    }

    /// The share of time with exactly this many items inside, waiting or in service.
    pub fn state_probability(&self, inside: usize) -> f64 {
        self.states.probability(inside)
    }

    /// The share of time with nothing inside.
    pub fn empty_probability(&self) -> f64 {
        self.state_probability(0)
    }

    /// The share of time with no room left. It equals the loss probability if arrivals are Poisson.
    pub fn full_probability(&self) -> f64 {
        self.full_probability
    }

    /// The share of arrivals that find no room. With capacity 0 this is Erlang B.
    pub fn loss_probability(&self) -> f64 {
        self.loss_probability
    }

    /// The share of admitted items that find no free worker. With no bound this is Erlang C.
    pub fn wait_probability(&self) -> f64 {
        self.wait_probability
    }

    /// The mean number of items waiting or in service, L.
    pub fn mean_in_system(&self) -> f64 {
        self.throughput * self.system_time.mean()
    }

    /// The mean number of items waiting, Lq.
    pub fn mean_in_queue(&self) -> f64 {
        self.throughput * self.wait.mean()
    }

    /// Items served per unit of time.
    pub fn throughput(&self) -> f64 {
        self.throughput
    }

    /// The share of time for which a worker is busy.
    pub fn utilisation(&self) -> f64 {
        self.utilisation
    }

    /// The time from admission to the start of service, Wq.
    pub fn wait(&self) -> &TimeDistribution {
        &self.wait
    }

    /// The time from admission to the end of service, W.
    pub fn system_time(&self) -> &TimeDistribution {
        &self.system_time
    }
}
