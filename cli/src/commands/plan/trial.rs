//! Runs the plan through the library's own engine, under each policy that it could name.

use anyhow::Result;
use indicatif::ProgressBar;
use pushpace::policy::{Block, Pace, Reject, Shed};
use pushpace::sim::{Simulation, Times};
use rayon::prelude::*;
use serde::Serialize;

use super::demand::Point;
use super::search::Planner;

const POLICIES: [Policy; 4] = [Policy::Pace, Policy::Block, Policy::Shed, Policy::Reject];
const LOADS: [f64; 2] = [1.0, 2.0];
pub const STEPS: u64 = (POLICIES.len() * LOADS.len()) as u64;

/// The value of `--on-overload`.
#[derive(Clone, Copy, Debug, Default, clap::ValueEnum)]
pub enum Overload {
    /// Hold the source back and lose nothing, as with a broker
    #[default]
    Wait,
    /// Never delay the source, and drop what would be late
    Shed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Policy {
    Pace,
    Block,
    Shed,
    Reject,
}

impl Policy {
    pub fn name(self) -> &'static str {
        match self {
            Self::Pace => "pace",
            Self::Block => "block",
            Self::Shed => "shed",
            Self::Reject => "reject",
        }
    }
}

#[derive(Debug, Serialize)]
pub struct Trial {
    pub policy: Policy,
    pub load_factor: f64,
    /// The target's quantile, over the items that were served.
    pub system_quantile_s: Option<f64>,
    pub end_to_end_quantile_s: Option<f64>,
    /// Of all items, those served within the target end to end.
    pub on_time_ratio: f64,
    pub discarded_ratio: f64,
    pub throughput_per_s: Option<f64>,
    pub holds: bool,
}

pub fn run_all(
    planner: Planner,
    workers: usize,
    capacity: usize,
    progress: &ProgressBar,
) -> Result<Vec<Trial>> {
    let cases = LOADS.map(|load| POLICIES.map(|policy| (policy, load))).concat();
    let trials = cases.into_par_iter().with_max_len(1).map(|(policy, load)| {
        let trial = run(planner, Point { load, ..Point::at(workers) }, capacity, policy);
        progress.inc(1);
        trial
    });
    trials.collect()
}

fn run(planner: Planner, point: Point, capacity: usize, policy: Policy) -> Result<Trial> {
    let Planner { demand, target } = planner;
    let builder = demand.builder(point.workers, capacity);
    let builder = match policy {
        Policy::Pace => builder.policy(Pace::new().target(target)),
        Policy::Block => builder.policy(Block::new()).target(target),
        Policy::Shed => builder.policy(Shed::new(target)),
        Policy::Reject => builder.policy(Reject::new()).target(target),
    };
    let run = Simulation::new(builder).run(demand.jobs(point))?;
    let quantile = |times: &Times| times.quantile(target.quantile()).map(|it| it.as_secs_f64());
    let on_time = run.end_to_end_times().count_at_most(target.latency());
    Ok(Trial {
        policy,
        load_factor: point.load,
        system_quantile_s: quantile(run.system_times()),
        end_to_end_quantile_s: quantile(run.end_to_end_times()),
        on_time_ratio: on_time as f64 / run.offered() as f64,
        discarded_ratio: run.unserved() as f64 / run.offered() as f64,
        throughput_per_s: run.throughput(),
        holds: on_time >= planner.needed() as u64 && planner.is_stable(point),
    })
}

/// The model-tuned policy, which guards the target best in overload, unless only the plain one
/// holds at the planned load.
pub fn choose(trials: &[Trial], overload: Overload) -> &Trial {
    let [tuned, plain] = match overload {
        Overload::Wait => [Policy::Pace, Policy::Block],
        Overload::Shed => [Policy::Shed, Policy::Reject],
    }
    .map(|policy| trials.iter().find(|it| it.policy == policy).expect("every policy is tried"));
    if plain.holds && !tuned.holds { plain } else { tuned }
}
