//! A fixed number of workers for each phase, switched by an oracle.

use pushpace::ConfigError;
use pushpace::policy::{Configuring, Context, Policy, Start, Starting};

/// It loses nothing and serves in order, so the count of starts tells it the phase.
#[derive(Clone, Debug)]
pub struct WorkersPerPhase {
    /// The items and the workers of each phase. The phases repeat.
    phases: Vec<(u64, usize)>,
    phase: usize,
    started_in_phase: u64,
}

impl WorkersPerPhase {
    /// There must be at least one phase.
    pub fn new(phases: Vec<(u64, usize)>) -> Self {
        Self { phases, phase: 0, started_in_phase: 0 }
    }
}

impl Policy for WorkersPerPhase {
    fn name(&self) -> &str {
        "best-workers"
    }

    fn on_configure(&mut self, cx: &mut Context<'_, Configuring>) -> Result<(), ConfigError> {
        cx.set_workers(self.phases[self.phase].1);
        Ok(())
    }

    fn on_start(&mut self, cx: &mut Context<'_, Starting>) -> Start {
        self.started_in_phase += 1;
        if self.started_in_phase == self.phases[self.phase].0 {
            (self.phase, self.started_in_phase) = ((self.phase + 1) % self.phases.len(), 0);
            cx.set_workers(self.phases[self.phase].1);
        }
        Start::run()
    }
}
