//! A consumer's day beside the plain loop, judged by the time from publishing to storing.

mod view;

use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use rayon::prelude::*;
use serde::Serialize;

use crate::day::model::{Answer, Store, quantile};
use crate::day::{Day, plain, simulated};
use crate::destination::Destination;
use crate::exit;
use crate::output::Format;
use crate::scenario::{Scenario, Source};

pub const RUNS: u32 = 5;
const MAX_LANES: usize = 1024;
const CHART_POINTS: u32 = 80;

#[derive(Serialize)]
struct Compared<'a> {
    scenario: &'a str,
    seed: u64,
    runs: u32,
    workers: usize,
    target_s: f64,
    /// Our p99 over the loop's, each counted as at least the target.
    p99_ratio: f64,
    pushpace: Figures,
    plain_loop: Figures,
    #[serde(skip)]
    title: String,
}

/// Means over the runs.
#[derive(Default, Serialize)]
struct Figures {
    p50_s: f64,
    p99_s: f64,
    on_time_ratio: f64,
    good_lost: f64,
    calls: f64,
    failed_calls: f64,
    /// For each stretch of the first run, when it began and the time of its slowest message.
    #[serde(skip)]
    slowest: Vec<(f64, f64)>,
}

impl Figures {
    fn add(&mut self, store: &Store, day: &Day, target: Duration, runs: u32) {
        // A lost message has no time, and shows in `good_lost` and the share on time.
        let stored = || store.times().filter(|&time| time < Duration::MAX);
        let (good, runs) = (store.times().count() as f64, f64::from(runs));
        self.p50_s += quantile(stored(), 0.5).as_secs_f64() / runs;
        self.p99_s += quantile(stored(), 0.99).as_secs_f64() / runs;
        let late = store.times().filter(|&time| time > target).count() as f64;
        self.on_time_ratio -= late / good.max(1.0) / runs;
        self.good_lost += (good - stored().count() as f64) / runs;
        self.calls += store.calls.len() as f64 / runs;
        let failed = store.calls.iter().filter(|call| call.answer != Answer::Stored);
        self.failed_calls += failed.count() as f64 / runs;
        if self.slowest.is_empty() {
            let step = day.length / CHART_POINTS;
            let point = |at| Some((at, store.slowest(at..at + step)?));
            let points = (0..CHART_POINTS).filter_map(|n| point(step * n));
            self.slowest =
                points.map(|(at, time)| (at.as_secs_f64(), time.as_secs_f64())).collect();
        }
    }
}

/// Refuses what a day cannot honour. `flags` are the command's own, and whether each was given.
pub fn check(scenarios: &[Scenario], source: Option<Source>, flags: &[(&str, bool)]) -> Result<()> {
    if scenarios.iter().any(|it| it.day().is_none()) {
        return Err(exit::usage("a [day] cannot be run together with other inputs"));
    }
    if scenarios.iter().any(|it| it.setup.workers > MAX_LANES) {
        return Err(exit::usage(format_args!("a [day] may have at most {MAX_LANES} workers")));
    }
    let own = [
        ("--source", source.is_some()),
        ("--priorities", scenarios.iter().any(Scenario::has_classes)),
        ("--tenants", scenarios.iter().any(Scenario::has_tenants)),
    ];
    match flags.iter().chain(&own).find(|(_, is_given)| *is_given) {
        Some((flag, _)) => Err(exit::usage(format_args!("{flag} does not apply to a [day]"))),
        None => Ok(()),
    }
}

pub fn run(
    scenarios: &[Scenario],
    (seed, runs): (u64, u32),
    format: Format,
    in_detail: bool,
    report: Option<&Path>,
) -> Result<()> {
    Destination::REPORT.check(report)?;
    let days = scenarios.par_iter().filter_map(|it| Some(compare(it, it.day()?, seed, runs)));
    let days = days.collect::<Result<Vec<_>>>()?;
    let printed = format.print(&days, || view::describe(&days, in_detail));
    if let Some(path) = report {
        view::page(&days).write(path)?;
    }
    printed
}

fn compare<'a>(scenario: &'a Scenario, day: &Day, seed: u64, runs: u32) -> Result<Compared<'a>> {
    let setup = &scenario.setup;
    let target = setup.target.expect("a day has a target").latency();
    let [mut pushpace, mut plain_loop] =
        [(); 2].map(|()| Figures { on_time_ratio: 1.0, ..Figures::default() });
    for seed in (0..runs).map(|run| seed.wrapping_add(run.into())) {
        pushpace.add(&simulated::run(day, seed, setup.builder())?, day, target, runs);
        let (_, theirs) = plain::best(day, seed, setup.workers, setup.batch.map_or(1, |it| it.cap));
        plain_loop.add(&theirs, day, target, runs);
    }
    let target_s = target.as_secs_f64();
    Ok(Compared {
        scenario: &scenario.name,
        seed,
        runs,
        workers: setup.workers,
        target_s,
        p99_ratio: pushpace.p99_s.max(target_s) / plain_loop.p99_s.max(target_s),
        pushpace,
        plain_loop,
        title: scenario.title(),
    })
}
