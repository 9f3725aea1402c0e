//! The figures of one run, under the keys that `simulate` and `compare` print.

mod batches;
mod groups;

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Result, bail};
use pushpace::sim::{Job, Passage, Run, Simulation, Times};
use pushpace::{Builder, Snapshot};
use serde::Serialize;

pub use batches::Batches;
pub use groups::{Group, Groups};

use crate::dependency::Figures;
use crate::output::printable;
use crate::scenario::{Scenario, Source};

#[derive(Clone, Debug, Serialize)]
pub struct Outcome {
    #[serde(flatten)]
    pub all: Group,
    pub duration_s: f64,
    pub throughput_per_s: Option<f64>,
    pub service_s: Mean,
    pub forecast: Forecast,
    /// Under a pull source.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub duplicates: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scaling: Option<Scaling>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub batches: Option<Batches>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dependency: Option<Figures>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub classes: BTreeMap<u32, Group>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub tenants: BTreeMap<u32, Group>,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Mean {
    pub mean: Option<f64>,
}

/// In seconds. All are `None` if no item was completed.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Spread {
    pub mean: Option<f64>,
    pub p50: Option<f64>,
    pub p90: Option<f64>,
    pub p99: Option<f64>,
    pub max: Option<f64>,
}

impl From<&Times> for Spread {
    fn from(times: &Times) -> Self {
        let [p50, p90, p99] = [0.5, 0.9, 0.99].map(|share| seconds(times.quantile(share)));
        Self { mean: seconds(times.mean()), p50, p90, p99, max: seconds(times.max()) }
    }
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Forecast {
    pub coverage: Coverage,
}

/// All are `None` if no item had a prediction.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Coverage {
    pub p50: Option<f64>,
    pub p90: Option<f64>,
    pub p99: Option<f64>,
}

impl From<&Snapshot> for Forecast {
    fn from(snapshot: &Snapshot) -> Self {
        let scored = snapshot.forecast().score().coverage();
        let coverage = Coverage {
            p50: scored.map(|it| it.p50()),
            p90: scored.map(|it| it.p90()),
            p99: scored.map(|it| it.p99()),
        };
        Self { coverage }
    }
}

/// What automatic workers had learnt at the end.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Scaling {
    pub workers: usize,
    pub sigma: Option<f64>,
    pub kappa: Option<f64>,
    pub peak_workers: Option<usize>,
}

impl Scaling {
    pub fn of(snapshot: &Snapshot) -> Option<Self> {
        snapshot.scaling().map(|learnt| Self {
            workers: snapshot.workers(),
            sigma: learnt.sigma(),
            kappa: learnt.kappa(),
            peak_workers: learnt.peak_workers(),
        })
    }
}

impl Outcome {
    /// Runs the scenario's load through a buffer, usually one that began as its `setup.builder()`.
    pub fn simulate(
        scenario: &Scenario,
        builder: Builder<Job>,
        source: Source,
        seed: u64,
        mut observer: impl FnMut(&Passage),
    ) -> Result<Self> {
        let mut groups = Groups::offered_in(scenario, seed);
        let observer = |passage: &Passage| {
            groups.add(passage.job(), passage.system_time(), passage.end_to_end_time());
            observer(passage);
        };
        let jobs = scenario.jobs(seed);
        let (run, dependency) = match &scenario.dependency {
            Some(dependency) => {
                let (run, figures) =
                    dependency.simulate(builder, source.simulated, jobs, seed, observer)?;
                (run, Some(figures))
            }
            None => {
                let simulation = Simulation::new(builder).source(source.simulated);
                (simulation.run_observed(jobs, observer)?, None)
            }
        };
        let counts = run.snapshot().counts();
        if counts.waiting() + counts.running() + counts.upstream() > 0 {
            bail!(
                "{} would last over 584 years, which is more than can be counted",
                printable(&scenario.name)
            );
        }
        Ok(Self { dependency, ..Self::of(&run, groups) })
    }

    fn of(run: &Run, groups: Groups) -> Self {
        let snapshot = run.snapshot();
        let target = snapshot.target().map(|target| target.latency());
        let (classes, tenants) = groups.finish(target);
        Self {
            all: Group::new(run.offered(), run.system_times(), run.end_to_end_times(), target),
            duration_s: run.duration().as_secs_f64(),
            throughput_per_s: run.throughput(),
            service_s: Mean { mean: seconds(run.mean_service_time()) },
            forecast: snapshot.into(),
            duplicates: snapshot.source().map(|_| run.duplicates()),
            scaling: Scaling::of(snapshot),
            batches: Batches::of(snapshot),
            dependency: None,
            classes,
            tenants,
        }
    }

    /// Undoes [`Scenario::sped_up`].
    pub fn slow_down(&mut self, speed: f64) {
        self.duration_s *= speed;
        self.throughput_per_s = self.throughput_per_s.map(|rate| rate / speed);
        self.service_s.mean = self.service_s.mean.map(|time| time * speed);
        let groups = self.classes.values_mut().chain(self.tenants.values_mut());
        for group in groups.chain([&mut self.all]) {
            for it in [&mut group.system_s, &mut group.end_to_end_s] {
                let times = [&mut it.mean, &mut it.p50, &mut it.p90, &mut it.p99, &mut it.max];
                times.into_iter().flatten().for_each(|time| *time *= speed);
            }
        }
    }
}

pub fn seconds(time: Option<Duration>) -> Option<f64> {
    time.as_ref().map(Duration::as_secs_f64)
}

/// Whether a target at this quantile allows this share of late items.
pub fn is_allowed(late: f64, quantile: f64) -> bool {
    // 1 − 0.9 is just under 0.1.
    const ROUNDING: f64 = 1e-12;
    late <= 1.0 - quantile + ROUNDING
}
