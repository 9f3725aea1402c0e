//! An item of simulated work.

use std::time::Duration;

use super::batch_cost::{BatchCost, CallCost};
use crate::ConfigError;
use crate::time::{self, Nanos};

/// An item that arrives at a scheduled time and needs some service.
///
/// Its priority, tenant, key and weight are labels. As with any item, they take effect when a
/// closure on the builder reads them.
///
/// ```
/// # use std::time::Duration;
/// let job = pushpace::sim::Job::new(Duration::from_secs(1), Duration::from_millis(20));
/// assert_eq!(job.with_priority(2).priority(), 2);
/// ```
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Job {
    pub(super) arrival: Nanos,
    pub(super) service: Nanos,
    pub(super) call: CallCost,
    contention: Contention,
    key: u64,
    tenant: u32,
    weight: usize,
    priority: u8,
}

impl Job {
    /// A job due `arrival` after the start, which takes `service` when it runs alone.
    pub fn new(arrival: Duration, service: Duration) -> Self {
        Self {
            arrival: time::nanos(arrival),
            service: time::nanos(service),
            call: CallCost::default(),
            contention: Contention::default(),
            key: 0,
            tenant: 0,
            weight: 1,
            priority: 0,
        }
    }

    /// The same job with other times.
    #[must_use]
    pub fn at(self, arrival: Duration, service: Duration) -> Self {
        Self { arrival: time::nanos(arrival), service: time::nanos(service), ..self }
    }

    /// Makes the job slower the more workers are busy when it starts.
    #[must_use]
    pub fn with_contention(self, contention: Contention) -> Self {
        Self { contention, ..self }
    }

    /// Sets what a call costs if this job is the first in it.
    #[must_use]
    pub fn with_batch_cost(self, cost: BatchCost) -> Self {
        Self { call: cost.mean, ..self }
    }

    /// Sets the priority class. The default, 0, is the highest.
    #[must_use]
    pub fn with_priority(self, priority: u8) -> Self {
        Self { priority, ..self }
    }

    /// Sets the tenant. The default is 0.
    #[must_use]
    pub fn with_tenant(self, tenant: u32) -> Self {
        Self { tenant, ..self }
    }

    /// Sets the key. The default is 0.
    #[must_use]
    pub fn with_key(self, key: u64) -> Self {
        Self { key, ..self }
    }

    /// Sets the weight, such as a size in bytes. The default is 1.
    #[must_use]
    pub fn with_weight(self, weight: usize) -> Self {
        Self { weight, ..self }
    }

    /// When the job is due, counted from the start.
    pub fn arrival(&self) -> Duration {
        time::duration(self.arrival)
    }

    /// The service time with no contention.
    pub fn service(&self) -> Duration {
        time::duration(self.service)
    }

    /// The time of one call for all these jobs, if `busy` workers are busy when it starts.
    pub(super) fn call_time<'a>(
        jobs: impl Iterator<Item = &'a Self> + Clone,
        busy: usize,
    ) -> Nanos {
        let Some(first) = jobs.clone().next() else { return 0 };
        let alone = first.call.of(jobs.map(|job| job.service));
        if first.contention == Contention::default() {
            return alone;
        }
        time::nearest(alone as f64 * first.contention.slowdown(busy))
    }

    /// How other busy workers slow the job down.
    pub fn contention(&self) -> Contention {
        self.contention
    }

    /// The priority class.
    pub fn priority(&self) -> u8 {
        self.priority
    }

    /// The tenant.
    pub fn tenant(&self) -> u32 {
        self.tenant
    }

    /// The key.
    pub fn key(&self) -> u64 {
        self.key
    }

    /// The weight.
    pub fn weight(&self) -> usize {
        self.weight
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Item {
    pub(super) job: Job,
    /// Its place among the jobs.
    pub(super) index: u64,
}

/// How handlers that share a resource slow each other down. The default is not at all.
///
/// With n workers busy, service takes 1 + σ(n − 1) + κn(n − 1) times as long, as in the Universal
/// Scalability Law.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Contention {
    sigma: f64,
    kappa: f64,
}

impl Contention {
    /// Fails unless both coefficients are finite and not negative.
    pub fn new(sigma: f64, kappa: f64) -> Result<Self, ConfigError> {
        for (name, value) in [("sigma", sigma), ("kappa", kappa)] {
            if !(value.is_finite() && value >= 0.0) {
                return Err(ConfigError::new(name, value, "finite and at least 0"));
            }
        }
        Ok(Self { sigma, kappa })
    }

    /// σ, the share of the work that is done one at a time.
    pub fn sigma(&self) -> f64 {
        self.sigma
    }

    /// κ, the cost that each pair of workers adds.
    pub fn kappa(&self) -> f64 {
        self.kappa
    }

    fn slowdown(&self, busy: usize) -> f64 {
        let n = busy.max(1) as f64;
        1.0 + self.sigma * (n - 1.0) + self.kappa * (n * (n - 1.0))
    }
}
