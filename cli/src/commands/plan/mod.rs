//! `pushpace plan`: the fewest workers, the capacity and the policy that hold a latency target.

mod args;
mod charts;
pub mod code;
mod config;
mod demand;
mod outlook;
mod rates;
mod replay;
mod search;
pub mod trial;
mod view;

use std::time::Duration;

use anyhow::{Result, bail};
use pushpace::Target;
use serde::Serialize;

pub use args::Args;

use crate::destination::Destination;
use crate::item::Item;
use crate::output::{self, show};
use crate::progress;
use crate::trace::ReadAs;
use config::Config;
use demand::{Demand, Point};
use outlook::{Growth, Headroom, WhatIf};
use search::Planner;
use trial::{Policy, Trial};

/// Each simulation holds 16 bytes an item, so long traces get fewer at a time.
const ITEMS_AT_ONCE: usize = 25_000_000;

#[derive(Debug, Serialize)]
struct Plan {
    workers: usize,
    capacity: usize,
    policy: Policy,
    /// By the method that chose the workers.
    holds: bool,
    /// By the library's own engine, with the capacity and the policy.
    confirmed: bool,
    method: &'static str,
    target_s: f64,
    target_quantile: f64,
    items: usize,
    arrival_rate_per_s: f64,
    mean_service_s: f64,
    offered_load: f64,
    utilisation: f64,
    fewest_workers: Option<usize>,
    highest_load: Option<Headroom>,
    growth: Option<Growth>,
    what_if: Vec<WhatIf>,
    simulations: Vec<Trial>,
    code: String,
    config: Config,
    #[serde(skip_serializing_if = "Option::is_none")]
    read_as: Option<ReadAs>,
}

pub fn run(args: Args) -> Result<()> {
    Destination::REPORT.check(args.report.as_deref())?;
    let (demand, target) = args.demand()?;
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let threads = (ITEMS_AT_ONCE / demand.count()).clamp(1, cores);
    let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build()?;
    let planner = Planner { demand: &demand, target };
    let plan = pool.install(|| Plan::new(planner, &args))?;
    if let Some(path) = &args.report {
        pool.install(|| charts::page(planner, &plan)).write(path)?;
    }
    args.format.print(&plan, || view::text(planner, &plan))?;
    if !plan.holds {
        bail!("{}", view::shortfall(planner, &plan));
    }
    if !plan.confirmed {
        output::warn(view::doubt(&plan));
    }
    Ok(())
}

impl Plan {
    fn new(planner: Planner, args: &Args) -> Result<Self> {
        let Planner { demand, target } = planner;
        let steps = 2 + outlook::steps(args.growth) + trial::STEPS;
        let progress = progress::bar("Planning", steps);
        let fewest_workers = planner.fewest_workers(1.0, 1.0);
        let Some(workers) = args.workers.or(fewest_workers) else {
            bail!("{}", view::impossible(planner));
        };
        let read_as = progress.suspend(|| read_as(planner, fewest_workers));
        progress.inc(1);
        let (point, rate) = (Point::at(workers), demand.arrival_rate());
        let capacity = planner.capacity(point);
        let highest = planner.highest_load(point);
        progress.inc(1);
        let simulations = trial::run_all(planner, workers, capacity, &progress)?;
        let chosen = trial::choose(&simulations, args.on_overload);
        let (policy, confirmed) = (chosen.policy, chosen.holds);
        Ok(Self {
            workers,
            capacity,
            policy,
            holds: planner.holds(point),
            confirmed,
            method: if demand.is_memoryless() { "formula" } else { "simulation" },
            target_s: target.latency().as_secs_f64(),
            target_quantile: target.quantile(),
            items: demand.count(),
            arrival_rate_per_s: rate,
            mean_service_s: demand.mean_service(),
            offered_load: demand.offered_load(),
            utilisation: demand.utilisation(point),
            fewest_workers,
            highest_load: highest
                .map(|factor| Headroom { factor, arrival_rate_per_s: factor * rate }),
            growth: args.growth.map(|yearly| Growth::new(planner, yearly, highest, &progress)),
            what_if: outlook::what_ifs(planner, workers, fewest_workers, highest, &progress),
            simulations,
            code: code::builder(workers, capacity, policy, target),
            config: Config::new(workers, capacity, policy, target),
            read_as,
        })
    }
}

/// How the trace was read, with a warning if the meaning of its stamps changes the plan.
fn read_as(planner: Planner, fewest: Option<usize>) -> Option<ReadAs> {
    let mut read_as = planner.demand.read_as()?.clone();
    if let Some(demand) = planner.demand.if_stamped_at_the_end()
        && let Some(as_arrivals) = fewest
        && let Some(as_ends) = (Planner { demand: &demand, ..planner }).fewest_workers(1.0, 1.0)
        && as_ends != as_arrivals
    {
        read_as.warn(format!(
            "the target takes {} if the time stamp marks the arrival, as is assumed, but {} if it \
             marks the end; {}",
            workers(as_arrivals),
            workers(as_ends),
            read_as.stamp_advice()
        ));
    }
    Some(read_as)
}

/// The fewest workers that keep the p99 of these items within each target.
pub(super) fn fewest_workers(items: Vec<Item>, targets: &[Duration]) -> Result<Vec<Option<usize>>> {
    let demand = &Demand::of_items(items)?;
    let fewest = |&target| Planner { demand, target: Target::new(target) }.fewest_workers(1.0, 1.0);
    Ok(targets.iter().map(fewest).collect())
}

/// `1 worker`, `8 workers`.
fn workers(count: usize) -> String {
    format!("{} worker{}", show::count(count as u64), if count == 1 { "" } else { "s" })
}
