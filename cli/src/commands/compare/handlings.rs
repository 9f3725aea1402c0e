//! Compares the ways of meeting a dependency's failures, on scenarios that have one.

use std::path::Path;

use anyhow::Result;
use pushpace::policy::Block;
use rayon::prelude::*;
use serde::Serialize;
use serde_json::Value;

use crate::comparison::{Choice, Trial, Variant};
use crate::dependency::{Dependency, Figures, Handling, Method};
use crate::outcome::Outcome;
use crate::output::show::{count, optional, percent, seconds};
use crate::output::{Format, Table};
use crate::progress;
use crate::report::{Axis, Chart, Page, Series};
use crate::scenario::{Scenario, Source};

const RUNS: u32 = 3;
const CHART_POINTS: u64 = 150;
const NOTE: &str = "Each figure is a mean over the runs. A rival has the settings that, in \
    hindsight, lose the fewest good items and then finish first.";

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
    /// The keys of `simulate`, each as its mean over the runs.
    #[serde(flatten)]
    means: Value,
    ci95: Option<Value>,
}

/// Every scenario must have a dependency. `only` names the one method to run.
pub(super) fn run(
    scenarios: Vec<Scenario>,
    only: Option<Method>,
    choice: &Choice,
    format: Format,
    report: Option<&Path>,
) -> Result<()> {
    let methods = |it: &Dependency| only.map_or_else(|| Method::usual_for(it), |only| vec![only]);
    let plan = |it: Scenario| (it.dependency.iter().flat_map(methods).collect(), it);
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
    let printed = format.print(&records.collect::<Result<Vec<_>>>()?, || {
        let each = all
            .iter()
            .map(|it| format!("{}\n{}\n\n{}", it.scenario.title(), it.finding(), it.table()));
        let terms = terms(&all).into_iter().map(|(name, about)| format!("{name}: {about}."));
        each.chain(terms).chain([NOTE.to_owned()]).collect::<Vec<_>>().join("\n")
    });
    if let Some(path) = report {
        page(&all).write(path)?;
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

    /// Rounded up, so that a loss in one run of many does not read as none.
    fn lost_count(&self) -> String {
        count(self.lost().ceil() as u64)
    }

    fn duration(&self) -> f64 {
        self.trial.mean(|outcome| Some(outcome.duration_s)).unwrap_or(0.0)
    }

    fn record<'a>(&self, scenario: &'a Scenario, choice: &Choice) -> Result<Record<'a>> {
        let runs = self.trial.outcomes.len();
        Ok(Record {
            scenario: &scenario.name,
            policy: "block",
            handling: self.name(),
            tuning: self.handling.tuning(),
            source: choice.source.unwrap_or(Source::BACKLOG).name(),
            runs,
            seed: choice.seed,
            workers: scenario.setup.workers,
            means: self.trial.json(|estimate| Some(estimate.mean))?,
            ci95: (runs > 1).then(|| self.trial.json(|estimate| estimate.margin)).transpose()?,
        })
    }
}

impl Compared {
    fn finding(&self) -> String {
        let losses =
            self.rows.iter().map(|row| format!("{} with {}", row.lost_count(), row.name()));
        let (items, losses) = (count(self.scenario.items()), losses.collect::<Vec<_>>());
        format!("Good items lost, of {items} items: {}.", losses.join(", "))
    }

    fn table(&self) -> Table {
        type Column = (&'static str, fn(&Figures) -> Option<f64>, fn(f64) -> String);
        let mut columns: Vec<Column> = vec![
            ("calls in outages", |it| it.outage_calls_ratio, percent),
            ("rate back after", |it| it.recovery_s, seconds),
            ("quota used", |it| it.quota_used_ratio, percent),
            ("refused", |it| it.refused_ratio, percent),
        ];
        columns.retain(|column| self.rows.iter().any(|row| row.mean(column.1).is_some()));
        let names = columns.iter().map(|column| column.0);
        let mut table =
            Table::new(["", "good lost"].into_iter().chain(names).chain(["duration", "settings"]));
        for row in &self.rows {
            let figures = columns.iter().map(|(_, figure, show)| optional(row.mean(*figure), show));
            let rest = [seconds(row.duration()), row.handling.tuning().unwrap_or_default()];
            table.row([row.name(), row.lost_count()].into_iter().chain(figures).chain(rest));
        }
        table
    }

    fn chart(&self) -> Chart {
        let (time, rate) = (Axis::linear("Time").seconds(), Axis::linear("Successes a second"));
        let line = |row: &Row| {
            let figures = row.trial.outcomes.first()?.dependency.as_ref()?;
            Some(Series::line(&row.name(), figures.success_rate(CHART_POINTS)))
        };
        let chart = Chart::new("Work done through the first run", time, rate);
        self.rows.iter().filter_map(line).fold(chart, Chart::with)
    }
}

/// Each method that was run, and what it is.
fn terms(all: &[Compared]) -> Vec<(String, String)> {
    let mut methods: Vec<_> =
        all.iter().flat_map(|it| &it.rows).map(|row| row.handling.method()).collect();
    methods.sort_by_key(|method| *method as u8);
    methods.dedup();
    methods.into_iter().map(|method| (method.name(), method.about())).collect()
}

fn page(all: &[Compared]) -> Page {
    let mut page = Page::new("Outages and quotas compared");
    for compared in all {
        page.heading(&compared.scenario.title()).finding(&compared.finding());
        page.table(&compared.table()).charts([compared.chart()]);
    }
    page.heading("The handlings").definitions(terms(all)).paragraph(NOTE);
    page
}
