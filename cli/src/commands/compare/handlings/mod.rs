//! Compares the ways of meeting a dependency's failures, on scenarios that have one.

mod verdict;
mod view;

use std::path::Path;

use anyhow::Result;
use pushpace::policy::Block;
use rayon::prelude::*;
use serde::Serialize;

use crate::comparison::{Choice, Estimates, Trial, Variant};
use crate::dependency::{Dependency, Figures, Handling, Method};
use crate::outcome::Outcome;
use crate::output::Format;
use crate::progress;
use crate::scenario::{Scenario, Source};

const RUNS: u32 = 3;

struct Compared {
    scenario: Scenario,
    rows: Vec<Row>,
}

struct Row {
    handling: Handling,
    trial: Trial,
}

#[derive(Serialize)]
struct Record<'a> {
    scenario: &'a str,
    policy: &'static str,
    handling: String,
    tuning: Option<String>,
    source: &'static str,
    runs: usize,
    seed: u64,
    workers: usize,
    #[serde(flatten)]
    estimates: Estimates,
}

/// Every scenario must have a dependency. `only` names the one method to run.
pub(super) fn run(
    scenarios: Vec<Scenario>,
    only: Option<Method>,
    choice: &Choice,
    format: Format,
    in_detail: bool,
    report: Option<&Path>,
) -> Result<()> {
    let chosen = |it: &Dependency| only.map_or_else(|| Method::usual_for(it), |only| vec![only]);
    let plan = |it: Scenario| (it.dependency.iter().flat_map(chosen).collect(), it);
    let plans: Vec<(Vec<_>, _)> = scenarios.into_iter().map(plan).collect();
    let bar = progress::bar("Comparing", plans.iter().map(|plan| plan.0.len() as u64).sum());
    let compare = |(methods, scenario): (Vec<Method>, Scenario)| {
        let rows = methods.into_iter().map(|method| best(&scenario, method, choice));
        let rows = rows.inspect(|_| bar.inc(1)).collect::<Result<_>>()?;
        Ok(Compared { scenario, rows })
    };
    let all = plans.into_iter().map(compare).collect::<Result<Vec<_>>>()?;
    drop(bar);

    let records =
        all.iter().flat_map(|it| it.rows.iter().map(|row| row.record(&it.scenario, choice)));
    let records = records.collect::<Result<Vec<_>>>()?;
    let printed = format.print(&records, || view::describe(&all, in_detail));
    if let Some(path) = report {
        view::page(&all).write(path)?;
    }
    printed
}

fn best(scenario: &Scenario, method: Method, choice: &Choice) -> Result<Row> {
    let source = choice.source.unwrap_or(Source::BACKLOG);
    let seeds = (0..choice.runs.unwrap_or(RUNS)).map(|run| choice.seed.wrapping_add(run.into()));
    let try_with = |handling: Handling| {
        let mut scenario = scenario.clone();
        scenario.dependency.iter_mut().for_each(|dependency| dependency.handling = handling);
        let variant = Variant::of("", &scenario.setup, Block::new());
        let run = |seed| Outcome::simulate(&scenario, variant.builder(), source, seed, |_| {});
        let outcomes = seeds.clone().map(run).collect::<Result<_>>()?;
        Ok(Row { handling, trial: Trial { variant, outcomes } })
    };
    let rows = method.variants().into_par_iter().map(try_with).collect::<Result<Vec<_>>>()?;
    let best = rows
        .into_iter()
        .min_by(|a, b| (a.lost().total_cmp(&b.lost())).then(a.duration().total_cmp(&b.duration())));
    Ok(best.expect("every method has a variant"))
}

impl Row {
    fn name(&self) -> String {
        self.handling.method().name()
    }

    fn mean(&self, figure: fn(&Figures) -> Option<f64>) -> Option<f64> {
        self.trial.mean(|outcome| figure(outcome.dependency.as_ref()?))
    }

    fn lost(&self) -> f64 {
        self.mean(|it| Some(it.good_lost as f64)).unwrap_or(0.0)
    }

    /// The share of the good items that was lost, unless all items are bad.
    fn lost_share(&self) -> Option<f64> {
        self.trial.mean(|outcome| {
            let figures = outcome.dependency.as_ref()?;
            let good = outcome.all.offered - figures.bad;
            (good > 0).then(|| figures.good_lost as f64 / good as f64)
        })
    }

    fn duration(&self) -> f64 {
        self.trial.mean(|outcome| Some(outcome.duration_s)).unwrap_or(0.0)
    }

    fn record<'a>(&self, scenario: &'a Scenario, choice: &Choice) -> Result<Record<'a>> {
        Ok(Record {
            scenario: &scenario.name,
            policy: "block",
            handling: self.name(),
            tuning: self.handling.tuning(),
            source: choice.source.unwrap_or(Source::BACKLOG).name(),
            runs: self.trial.outcomes.len(),
            seed: choice.seed,
            workers: scenario.setup.workers,
            estimates: self.trial.estimates()?,
        })
    }
}

impl Compared {
    fn row(&self, method: Method) -> Option<&Row> {
        self.rows.iter().find(|row| row.handling.method() == method)
    }
}

/// Each method that was run on any load, in the order of `--help`.
fn methods(all: &[Compared]) -> Vec<Method> {
    let mut methods: Vec<_> =
        all.iter().flat_map(|it| &it.rows).map(|row| row.handling.method()).collect();
    methods.sort_by_key(|method| *method as u8);
    methods.dedup();
    methods
}
