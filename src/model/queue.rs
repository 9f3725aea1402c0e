//! The description of a single queue, and the choice of a model for it.

use super::error::ModelError;
use super::mmck::Head;
use super::service::ServiceTime;
use super::steady_state::SteadyState;

/// A single queue in front of identical workers.
#[derive(Clone, Debug, PartialEq)]
#[must_use]
pub struct Queue {
    arrival_rate: f64,
    service: ServiceTime,
    workers: usize,
    capacity: Option<usize>,
}

impl Queue {
    /// One worker, Poisson arrivals and no bound on the queue.
    pub fn new(arrival_rate: f64, service: ServiceTime) -> Self {
        Self {
            arrival_rate,
            service,
            workers: 1,
            capacity: None,
        }
    }

    /// The number of workers, c.
    pub fn workers(self, workers: usize) -> Self {
        Self { workers, ..self }
    }

    /// Room for waiting items, so K = workers + capacity. An arrival that finds no room is lost.
    pub fn capacity(self, capacity: usize) -> Self {
        Self {
            capacity: Some(capacity),
            ..self
        }
    }

    /// The queue's long-run behaviour.
    pub fn solve(&self) -> Result<SteadyState, ModelError> {
        let head = Head::new(self.arrival_rate, self.service.mean, self.workers)?;
        let load = self.arrival_rate * self.service.mean / self.workers as f64;
        if self.capacity.is_none() && load >= 1.0 {
            return Err(ModelError::Unstable { load });
        }
        let capacity = self
            .capacity
            .map_or(f64::INFINITY, |capacity| capacity as f64);
        Ok(head.with_capacity(capacity).steady_state())
    }
}
