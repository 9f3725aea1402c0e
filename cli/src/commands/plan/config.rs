//! The plan as settings that the library's `Config` reads.

use pushpace::Target;
use serde::Serialize;

use super::trial::Policy;
use crate::duration;

#[derive(Debug, Serialize)]
pub struct Config {
    policy: Policy,
    target: String,
    target_quantile: f64,
    workers: usize,
    capacity: usize,
}

impl Config {
    pub fn new(workers: usize, capacity: usize, policy: Policy, target: Target) -> Self {
        let (target, target_quantile) = (duration::exact(target.latency()), target.quantile());
        Self { policy, target, target_quantile, workers, capacity }
    }

    pub fn toml(&self) -> String {
        toml::to_string(self).expect("TOML has a form for each of these values")
    }
}
