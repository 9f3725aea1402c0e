//! Every figure of comparisons, for `--detail` and the report.

use std::collections::{BTreeMap, BTreeSet};

use crate::comparison::{Comparison, Estimate, Row, Trial};
use crate::outcome::{Group, Outcome};
use crate::output::Table;
use crate::output::show::{self, number, optional, percent, seconds};

pub(super) fn describe(comparisons: &[Comparison]) -> String {
    let mut parts = Vec::new();
    for comparison in comparisons {
        let mut text = format!("{}\n{}\n", comparison.scenario.title(), conditions(comparison));
        for table in tables(comparison) {
            text += &format!("\n{table}");
        }
        for (position, sentence) in verdicts(comparison).iter().enumerate() {
            text += &format!("{}{sentence}\n", if position == 0 { "\n" } else { "" });
        }
        parts.push(text);
    }
    parts.push(legend(comparisons).join("\n"));
    parts.join("\n\n")
}

pub(super) fn conditions(comparison: &Comparison) -> String {
    let Comparison { scenario, runs, seed, .. } = comparison;
    match runs {
        1 => format!("{}; seed {seed}", scenario.setup),
        _ => format!("{}; {runs} runs from seed {seed}", scenario.setup),
    }
}

/// What the reader needs to know about these tables.
pub(super) fn legend(comparisons: &[Comparison]) -> Vec<&'static str> {
    let any = |test: fn(&Comparison) -> bool| comparisons.iter().any(test);
    let notes = [
        (true, show::CLOCKS),
        (
            true,
            "Delaying cuts the first and not the second: only shedding or more workers cut end-to-end time.",
        ),
        (true, "A delayed stall source loses the time; a backlog source keeps its schedule."),
        (any(|it| it.runs > 1), "± is half the 95% confidence interval of the mean over the runs."),
        (
            any(|it| it.scenario.setup.target.is_some()),
            "On time and late are by system time, and ! misses the target.",
        ),
        (true, "Lost and on time are shares of the items offered, and late of those completed."),
        (
            any(|it| it.rows.iter().any(|row| row.contender.is_rival())),
            "Rivals are our implementations, tuned in hindsight. T is the target, S the mean service time.",
        ),
        (
            any(|it| it.scenario.is_contended() && it.rows.iter().any(|row| row.is_live)),
            "Live handlers queue for a real lock, whose curve is not the simulated one: compare live with live.",
        ),
    ];
    notes.into_iter().filter_map(|(applies, note)| applies.then_some(note)).collect()
}

/// The main table, and one each for the classes and the tenants.
pub(super) fn tables(comparison: &Comparison) -> Vec<Table> {
    let scenario = &comparison.scenario;
    let mut tables = vec![main_table(comparison)];
    tables.extend(scenario.has_classes().then(|| groups(comparison, "class", |it| &it.classes)));
    tables.extend(scenario.has_tenants().then(|| groups(comparison, "tenant", |it| &it.tenants)));
    tables
}

type Cell<'a> = Box<dyn Fn(&Row) -> String + 'a>;

fn main_table(comparison: &Comparison) -> Table {
    let (scenario, rows) = (&comparison.scenario, &comparison.rows);
    let time = |figure: fn(&Outcome) -> Option<f64>| -> Cell {
        Box::new(move |row| optional(row.best().mean(figure), seconds))
    };
    let estimate = |figure: fn(&Outcome) -> Option<f64>, show: fn(f64) -> String| -> Cell {
        Box::new(move |row| optional(row.best().estimate(figure), |it| with_margin(it, show)))
    };
    let share = |figure: fn(&Trial) -> Option<f64>| -> Cell {
        Box::new(move |row| optional(figure(row.best()), percent))
    };
    let mut columns: Vec<(&str, Cell)> = vec![
        ("policy", Box::new(|row| row.contender.name())),
        ("source", Box::new(origin)),
        ("system mean", estimate(|it| it.all.system_s.mean, seconds)),
        ("p99", time(|it| it.all.system_s.p99)),
        ("end-to-end mean", estimate(|it| it.all.end_to_end_s.mean, seconds)),
        ("p99", time(|it| it.all.end_to_end_s.p99)),
        ("throughput/s", estimate(|it| it.throughput_per_s, number)),
        ("lost", share(Trial::lost_share)),
    ];
    if let Some(target) = scenario.setup.target {
        let late = move |row: &Row| {
            let mark = if row.best().holds(target.quantile()) { "" } else { "!" };
            optional(row.best().late_share(), |late| percent(late) + mark)
        };
        columns
            .extend([("on time (system)", share(Trial::on_time_share)), ("late", Box::new(late))]);
    }
    if scenario.is_contended() {
        columns.push(("service", time(|it| it.service_s.mean)));
    }
    if rows.iter().any(|row| row.contender.is_rival()) {
        columns.push(("tuning", Box::new(|row| row.best().variant.label.clone())));
    }
    let cells = rows.iter().map(|row| columns.iter().map(move |(_, cell)| cell(row)));
    Table::new(columns.iter().map(|(header, _)| header)).with_rows(cells)
}

fn origin(row: &Row) -> String {
    format!("{}{}", row.source.name(), if row.is_live { ", live" } else { "" })
}

fn with_margin(estimate: Estimate, show: fn(f64) -> String) -> String {
    let mean = show(estimate.mean);
    match estimate.margin.map(|margin| 100.0 * margin / estimate.mean.max(f64::MIN_POSITIVE)) {
        None => mean,
        Some(share) if share < 9.95 => format!("{mean} ±{share:.1}%"),
        Some(share) => format!("{mean} ±{share:3.0}%"),
    }
}

fn groups(comparison: &Comparison, kind: &str, of: fn(&Outcome) -> &BTreeMap<u32, Group>) -> Table {
    let header =
        ["policy", "source", kind, "system p99", "end-to-end p99", "lost", "on time (system)"];
    let mut table = Table::new(header);
    for row in &comparison.rows {
        let trial = row.best();
        let labels: BTreeSet<_> = trial.outcomes.iter().flat_map(|it| of(it).keys()).collect();
        for label in labels {
            let mean =
                |figure: fn(&Group) -> Option<f64>| trial.mean(|it| figure(of(it).get(label)?));
            table.row([
                row.contender.name(),
                origin(row),
                label.to_string(),
                optional(mean(|it| it.system_s.p99), seconds),
                optional(mean(|it| it.end_to_end_s.p99), seconds),
                optional(mean(Group::lost_share), percent),
                optional(mean(Group::on_time_share), percent),
            ]);
        }
    }
    table
}

/// A sentence for each row that has findings. A backlog catches up, so its throughput tells
/// nothing where a stall source's is at hand.
pub(super) fn verdicts(comparison: &Comparison) -> Vec<String> {
    let mut told = Vec::new();
    let mut sentences = Vec::new();
    for row in &comparison.rows {
        let findings: Vec<_> = comparison.findings(row).iter().map(ToString::to_string).collect();
        if !findings.is_empty() && !told.contains(&(row.contender, row.is_live)) {
            told.push((row.contender, row.is_live));
            let name = row.contender.name();
            sentences.push(format!("{name}, {}: {}.", origin(row), findings.join("; ")));
        }
    }
    sentences
}
