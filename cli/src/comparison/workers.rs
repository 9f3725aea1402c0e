//! The search for the best fixed number of workers in each phase.

use std::time::Duration;

use anyhow::Result;
use pushpace::Builder;
use pushpace::sim::{Job, Simulation};
use rayon::prelude::*;

use super::Variant;
use crate::rivals::WorkersPerPhase;
use crate::scenario::{Scenario, Setup};

/// About how many times the search runs each item.
pub(super) const SEARCH_RUNS: u64 = 40;
/// The search keeps its jobs in memory, so of a long phase it runs only the start.
const MOST_KEPT: usize = 2_000_000;
const LEAST_PER_PHASE: usize = 1000;
const STEP: f64 = 1.25;
/// The climb ends once throughput has fallen to this share of the best.
const PAST_THE_PEAK: f64 = 0.85;
const FINE_STEPS: usize = 12;
const COUNTS_SHOWN: usize = 8;

/// The throughput of a buffer on some jobs.
pub type Measure<'a> = &'a (dyn Fn(Builder<Job>, &[Job]) -> Result<f64> + Sync);

pub(super) fn simulated_throughput(builder: Builder<Job>, jobs: &[Job]) -> Result<f64> {
    Ok(Simulation::new(builder).run(jobs.iter().copied())?.throughput().unwrap_or(0.0))
}

/// Runs each phase alone at many counts, and switches between the best of each.
pub fn best_per_phase(scenario: &Scenario, seed: u64, measure: Measure) -> Result<Variant> {
    let (mut jobs, items) = (scenario.jobs(seed), scenario.phase_items());
    let most = (MOST_KEPT / items.len().max(1)).max(LEAST_PER_PHASE);
    let head = |&count: &u64| {
        let mut phase = jobs.by_ref().take(count as usize);
        let head = from_zero(phase.by_ref().take(most));
        phase.for_each(drop);
        head
    };
    let phases: Vec<_> = items.iter().map(head).collect();
    let setup = Setup { min_workers: None, ..scenario.setup.clone() };
    let counts = phases.par_iter().map(|jobs| {
        // A short queue keeps the workers as busy as a long one, and ends sooner.
        let at = |workers| Setup { workers, capacity: workers, ..Setup::default() }.builder();
        best_count(setup.workers, |workers| measure(at(workers), jobs))
    });
    let counts = counts.collect::<Result<Vec<_>>>()?;
    let shown: Vec<_> = counts.iter().take(COUNTS_SHOWN).map(usize::to_string).collect();
    let more = if counts.len() > COUNTS_SHOWN { ", ..." } else { "" };
    let policy = WorkersPerPhase::new(items.into_iter().zip(counts).collect());
    Ok(Variant::of(format_args!("workers {}{more}", shown.join(", ")), &setup, policy))
}

fn from_zero(jobs: impl Iterator<Item = Job>) -> Vec<Job> {
    let mut start: Option<Duration> = None;
    let shift =
        |job: Job| job.at(job.arrival() - *start.get_or_insert(job.arrival()), job.service());
    jobs.map(shift).collect()
}

/// Climbs in steps until well past the peak, and then looks closely on both sides of the best.
pub fn best_count(most: usize, throughput: impl Fn(usize) -> Result<f64>) -> Result<usize> {
    let (mut count, mut best, mut highest) = (1, 1, throughput(1)?);
    while count < most {
        count = ((count as f64 * STEP).ceil() as usize).min(most);
        match throughput(count)? {
            rate if rate > highest => (best, highest) = (count, rate),
            rate if rate < PAST_THE_PEAK * highest => break,
            _ => {}
        }
    }
    let (low, high) = ((best as f64 / STEP).ceil() as usize, (best as f64 * STEP) as usize);
    for count in (low..=high.min(most)).step_by((high - low) / FINE_STEPS + 1) {
        let rate = throughput(count)?;
        if rate > highest {
            (best, highest) = (count, rate);
        }
    }
    Ok(best)
}
