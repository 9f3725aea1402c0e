//! Runs a comparison again on the real runtime and clock, sped up.

mod stage;
mod timer;

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use pushpace::sim::{Job, Times};
use tokio::runtime::Runtime;

use crate::comparison::{self, Choice, Comparison, Contender, Rival, Row, Trial, Variant};
use crate::outcome::{Group, Groups, Mean, Outcome, Scaling, seconds};
use crate::output::show;
use crate::scenario::{Scenario, SourceKind};
use crate::{exit, output};
use stage::{Performance, perform};
use timer::Timer;

/// By default a scenario is sped up until its mean service is this short. A sleep overshoots by
/// about a hundredth of it.
const SHORTEST_SERVICE: Duration = Duration::from_millis(10);
/// Nor is it sped up below this length, since a faster run is less faithful.
const SHORTEST_RUN: Duration = Duration::from_secs(3);
const LONGEST_RUN: Duration = Duration::from_secs(3600);
const MAX_ITEMS: u64 = 5_000_000;
/// How long each number of workers is tried, in the search for the best.
const LOAD_TEST: Duration = Duration::from_secs(1);

/// A scenario that has been checked, and not yet run live.
#[derive(Debug)]
pub struct LivePlan {
    original: Scenario,
    plan: comparison::Plan,
    speed: f64,
    least_time: Duration,
}

impl LivePlan {
    pub fn new(scenario: Scenario, choice: &Choice, speed: Option<f64>) -> Result<Self> {
        if choice.source.is_some_and(|source| source.kind == SourceKind::Pull) {
            return Err(exit::usage("--live has no broker, so it cannot take --source pull"));
        }
        if scenario.setup.batch.is_some() {
            return Err(exit::usage("--live does not serve batches"));
        }
        if scenario.items() > MAX_ITEMS {
            return Err(exit::usage(format_args!("--live takes at most {MAX_ITEMS} items")));
        }
        let speed = match (speed, &scenario.setup.pushback) {
            (None | Some(1.0), Some(_)) => 1.0,
            (Some(_), Some(_)) => return Err(exit::usage("a pushback runs only at --speed 1")),
            (Some(speed), None) => speed,
            (None, None) => usual_speed(&scenario, choice.seed),
        };
        let fast = scenario.sped_up(speed);
        let least_time = least_time(&fast, choice.seed);
        if least_time > LONGEST_RUN {
            let (name, time) =
                (output::printable(&scenario.name), show::seconds(least_time.as_secs_f64()));
            let advice = "and the limit is an hour; raise --speed";
            return Err(exit::usage(format_args!("{name} would run live for {time}, {advice}")));
        }
        let mut choice = Choice { runs: Some(1), ..choice.clone() };
        if choice.contenders.is_empty() {
            choice.contenders = Contender::usual_for(&scenario);
            choice.contenders.retain(|it| match it {
                Contender::Library(_) => !scenario.is_contended(),
                other => other.sets_workers(),
            });
        }
        let plan = comparison::Plan::new(fast, &choice)?;
        let unscaled = choice.contenders.iter().filter(|it| it.has_own_times() && speed != 1.0);
        let unscaled: Vec<_> = unscaled.map(|it| it.name()).collect();
        if !unscaled.is_empty() {
            output::warn(format_args!(
                "the intervals of {} are not sped up with the load; to keep them in proportion, \
                 give --speed 1",
                unscaled.join(", ")
            ));
        }
        Ok(Self { original: scenario, plan, speed, least_time })
    }

    /// Simulates the sped-up scenario, and then runs all its rows live at the same time. Each
    /// simulated row is followed by its live one, and the figures are at the original speed.
    pub fn run(self) -> Result<Comparison> {
        let Self { original, plan, speed, least_time } = self;
        let simulated = plan.run(&indicatif::ProgressBar::hidden())?;
        let longest =
            simulated.rows.iter().filter_map(|it| it.best().mean(|it| Some(it.duration_s)));
        let longest = longest.fold(least_time.as_secs_f64(), f64::max);
        let (name, time) = (output::printable(&original.name), show::seconds(longest));
        ensure!(
            longest <= LONGEST_RUN.as_secs_f64(),
            "{name} would run live for {time}, and the limit is an hour; raise --speed"
        );
        output::note(format_args!(
            "Running {name} live at {speed} times its speed, for about {time}"
        ));

        let runtime = Runtime::new().context("cannot start the runtime")?;
        let theatre = Theatre { runtime, timer: Timer::start(), simulated: &simulated };
        let mut rows = Vec::new();
        for (row, trial) in simulated.rows.iter().zip(theatre.trials()?) {
            rows.extend([row.clone(), row.live(trial)]);
        }
        let trials = rows.iter_mut().flat_map(|row| &mut row.trials);
        trials.flat_map(|trial| &mut trial.outcomes).for_each(|it| it.slow_down(speed));
        Ok(Comparison { scenario: original, rows, runs: 1, seed: simulated.seed })
    }
}

fn usual_speed(scenario: &Scenario, seed: u64) -> f64 {
    let by_service = scenario.mean_service().div_duration_f64(SHORTEST_SERVICE);
    by_service.min(least_time(scenario, seed).div_duration_f64(SHORTEST_RUN)).round().max(1.0)
}

/// No policy that loses nothing can finish sooner.
fn least_time(scenario: &Scenario, seed: u64) -> Duration {
    let ends = scenario.jobs(seed).map(|job| job.arrival().saturating_add(job.service()));
    ends.max().unwrap_or_default()
}

struct Theatre<'a> {
    runtime: Runtime,
    timer: Timer,
    simulated: &'a Comparison,
}

impl Theatre<'_> {
    fn trials(&self) -> Result<Vec<Trial>> {
        let Comparison { scenario, rows, seed, .. } = self.simulated;
        let variants = rows.iter().map(|row| self.variant(row)).collect::<Result<Vec<_>>>()?;
        let start = |(row, variant): (&Row, &Variant)| {
            let (jobs, stalls) =
                (scenario.jobs(*seed).collect(), row.source.kind == SourceKind::Stall);
            let run = perform(variant.builder(), jobs, stalls, LONGEST_RUN, self.timer.clone());
            self.runtime.spawn(run)
        };
        let running: Vec<_> = rows.iter().zip(&variants).map(start).collect();
        let finish = |(run, variant)| {
            let performance: Result<_> =
                self.runtime.block_on::<tokio::task::JoinHandle<_>>(run)?;
            Ok(Trial { variant, outcomes: vec![outcome(scenario, *seed, &performance?)] })
        };
        running.into_iter().zip(variants).map(finish).collect()
    }

    /// Real contention has a curve of its own, so the best workers are searched for afresh.
    fn variant(&self, row: &Row) -> Result<Variant> {
        let Comparison { scenario, seed, .. } = self.simulated;
        if row.contender != Contender::Rival(Rival::BestWorkers) {
            return Ok(row.best().variant.clone());
        }
        comparison::best_per_phase(scenario, *seed, &|builder, jobs: &[Job]| {
            let run = perform(builder, jobs.to_vec(), false, LOAD_TEST, self.timer.clone());
            let served = self.runtime.block_on(run)?.served;
            // Work, unlike a count of items, does not depend on which items the test reached.
            let in_time = served.iter().filter(|it| it.finished <= LOAD_TEST);
            Ok(in_time.map(|it| it.job.service().as_secs_f64()).sum())
        })
    }
}

fn outcome(scenario: &Scenario, seed: u64, performance: &Performance) -> Outcome {
    let Performance { served, snapshot } = performance;
    let system = |it: &stage::Served| it.finished - it.admitted;
    let end_to_end = |it: &stage::Served| it.finished.saturating_sub(it.job.arrival());
    let mut groups = Groups::offered_in(scenario, seed);
    served.iter().for_each(|it| groups.add(&it.job, system(it), end_to_end(it)));
    let target = snapshot.target().map(|target| target.latency());
    let (classes, tenants) = groups.finish(target);
    let service: Times = served.iter().map(|it| it.finished - it.started).collect();
    let duration_s = seconds(served.iter().map(|it| it.finished).max()).unwrap_or(0.0);
    let (system, end_to_end) =
        (served.iter().map(system).collect(), served.iter().map(end_to_end).collect());
    Outcome {
        all: Group::new(scenario.items(), &system, &end_to_end, target),
        duration_s,
        throughput_per_s: (duration_s > 0.0).then(|| served.len() as f64 / duration_s),
        service_s: Mean { mean: seconds(service.mean()) },
        forecast: snapshot.into(),
        duplicates: None,
        batches: None,
        scaling: Scaling::of(snapshot),
        dependency: None,
        classes,
        tenants,
    }
}
