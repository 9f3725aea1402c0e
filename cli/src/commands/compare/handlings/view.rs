//! A comparison of handlings, for the terminal and the report. Both give the verdict first.

use super::{Compared, Row, methods, verdict};
use crate::dependency::Figures;
use crate::output::Table;
use crate::output::show::{count, optional, percent, seconds};
use crate::report::{Axis, Chart, Page, Series};

const CHART_POINTS: u64 = 150;
const NOTES: [&str; 2] = [
    "A good item is one that a working dependency accepts. Each figure is a mean over the runs.",
    "A rival has the settings that, in hindsight, lose the fewest good items and then finish first.",
];

/// A figure that only some dependencies have.
struct Column {
    name: &'static str,
    meaning: &'static str,
    figure: fn(&Figures) -> Option<f64>,
    show: fn(f64) -> String,
}

const COLUMNS: [Column; 4] = [
    Column {
        name: "calls in outages",
        meaning: "The rate of calls during outages, as a share of the rate before them",
        figure: |it| it.outage_calls_ratio,
        show: percent,
    },
    Column {
        name: "rate back after",
        meaning: "The time from the end of the last outage until 90% as many calls succeed as before",
        figure: |it| it.recovery_s,
        show: seconds,
    },
    Column {
        name: "quota used",
        meaning: "The share of the dependency's quota that was used",
        figure: |it| it.quota_used_ratio,
        show: percent,
    },
    Column {
        name: "refused",
        meaning: "The share of calls that the quota refused",
        figure: |it| it.refused_ratio,
        show: percent,
    },
];

pub(super) fn describe(all: &[Compared], in_detail: bool) -> String {
    let (caption, table) = summary(all);
    let mut parts = vec![verdict::sentences(all).join("\n") + "\n", format!("{caption}\n{table}")];
    let shows_columns = in_detail || all.len() == 1;
    if in_detail && all.len() > 1 {
        parts.extend(all.iter().map(|it| format!("{}\n{}", it.scenario.title(), by_handling(it))));
    }
    let glossary = Table::of_pairs(terms(all, shows_columns));
    parts.extend([glossary.to_string(), NOTES.join("\n")]);
    parts.extend((!shows_columns).then(|| "Add --detail for every figure.".to_owned()));
    parts.join("\n")
}

pub(super) fn page(all: &[Compared]) -> Page {
    let mut page = Page::new("Outages and quotas compared");
    let (lead, (caption, table)) = (verdict::most_telling(all), summary(all));
    page.finding(&verdict::sentences(all).join(" "));
    if all.len() > 1 {
        page.paragraph(&format!("The charts show {}.", lead.scenario.title()));
    }
    page.charts(charts(lead)).paragraph(&caption).table(&table);
    page.heading("The terms").definitions(terms(all, true)).paragraph(&NOTES.join(" "));
    if all.len() > 1 {
        page.heading("In detail");
        for load in all {
            page.fold(&load.scenario.title(), |page| {
                page.table(&by_handling(load)).charts(charts(load));
            });
        }
    }
    page
}

/// One table and its caption, however many loads there are.
fn summary(all: &[Compared]) -> (String, Table) {
    if let [load] = all {
        return (load.scenario.title(), by_handling(load));
    }
    let methods = methods(all);
    let names = methods.iter().map(|method| method.name());
    let mut table = Table::new(["load".to_owned()].into_iter().chain(names));
    for load in all {
        let cell = |row: &Row| format!("{} ({})", lost_count(row), seconds(row.duration()));
        let cells = methods.iter().map(|&method| optional(load.row(method), cell));
        table.row([load.scenario.name.clone()].into_iter().chain(cells));
    }
    ("Good items lost, and in brackets the time until the last success:".to_owned(), table)
}

fn by_handling(load: &Compared) -> Table {
    let columns: Vec<_> = COLUMNS.iter().filter(|column| has_figure(load, column)).collect();
    let header = ["handling", "good lost"].into_iter().chain(columns.iter().map(|it| it.name));
    let mut table = Table::new(header.chain(["duration", "settings"]));
    for row in &load.rows {
        let figures = columns.iter().map(|column| optional(row.mean(column.figure), column.show));
        let rest = [seconds(row.duration()), row.handling.tuning().unwrap_or_default()];
        table.row([row.name(), lost_count(row)].into_iter().chain(figures).chain(rest));
    }
    table
}

fn has_figure(load: &Compared, column: &Column) -> bool {
    load.rows.iter().any(|row| row.mean(column.figure).is_some())
}

/// Rounded up, so that a loss in one run of many does not read as none.
fn lost_count(row: &Row) -> String {
    count(row.lost().ceil() as u64)
}

/// What each handling that was run does, and then what the columns of a load's own table mean.
fn terms(all: &[Compared], with_columns: bool) -> Vec<(String, String)> {
    let is_shown = |column: &&Column| with_columns && all.iter().any(|it| has_figure(it, column));
    let columns = COLUMNS.iter().filter(is_shown).map(|it| (it.name.into(), it.meaning.into()));
    methods(all).into_iter().map(|it| (it.name(), it.about())).chain(columns).collect()
}

fn charts(load: &Compared) -> [Chart; 2] {
    let chart = |title, unit, points: fn(&Figures) -> Vec<(f64, f64)>| {
        let line = |row: &Row| {
            let figures = row.trial.outcomes.first()?.dependency.as_ref()?;
            // A handling keeps its colour from one load to the next.
            Some(Series::line(&row.name(), points(figures)).color(row.handling.method() as usize))
        };
        let chart = Chart::new(title, Axis::linear("Time").seconds(), Axis::linear(unit));
        load.rows.iter().filter_map(line).fold(chart, Chart::with)
    };
    [
        chart("Items completed in the first run", "Items so far", |it| {
            it.successes_so_far(CHART_POINTS).collect()
        }),
        chart("Rate of work in the first run", "Successes a second", |it| {
            it.success_rate(CHART_POINTS).collect()
        }),
    ]
}
