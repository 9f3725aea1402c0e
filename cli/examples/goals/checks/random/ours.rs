//! Runs our policies on a random load, in the simulator.

use pushpace::policy::{Pace, Reject, Shed};
use pushpace::sim::{Job, Run, Simulation, Source};
use pushpace::{Buffer, Builder, Error};

use super::fixed::Tally;
use super::load::RandomLoad;

/// The same as for the forecasts on the arena.
const FORECAST_CAPACITY: usize = 128;

pub fn simulate(
    load: &RandomLoad,
    source: Source,
    set_up: impl FnOnce(Builder<Job>) -> Builder<Job>,
) -> Result<(Tally, Run), Error> {
    let builder = set_up(Buffer::builder("random").workers(load.workers).target(load.target));
    let mut tally = Tally::default();
    let run = Simulation::new(builder).source(source).run_observed(load.jobs.clone(), |item| {
        tally.add(item.admitted(), item.job().service(), item.finished(), load.target);
    })?;
    Ok((tally, run))
}

pub fn shed(load: &RandomLoad) -> Result<(Tally, Run), Error> {
    simulate(load, Source::Backlog, |builder| builder.policy(Shed::new(load.target)))
}

pub fn pace(load: &RandomLoad) -> Result<(Tally, Run), Error> {
    simulate(load, Source::Stall, |builder| builder.policy(Pace::new()))
}

/// A policy that does not steer the latency, so that the forecast has to foresee it.
pub fn reject(load: &RandomLoad) -> Result<(Tally, Run), Error> {
    simulate(load, Source::Backlog, |it| it.policy(Reject::new()).capacity(FORECAST_CAPACITY))
}
