//! A run's figures for the terminal and the report.

use std::collections::BTreeMap;

use super::Simulated;
use crate::dependency::Figures;
use crate::outcome::{Group, Outcome, Spread, is_allowed};
use crate::output::Table;
use crate::output::show::{CLOCKS, count, number, optional, percent, seconds};
use crate::scenario::Scenario;
use crate::trace::ReadAs;

pub(super) fn describe(scenario: &Scenario, result: &Simulated) -> String {
    let finding = finding(scenario, result);
    let mut parts =
        vec![format!("{finding}\n\n{}\n{}\n", scenario.title(), conditions(scenario, result))];
    parts.extend(tables(&result.outcome).iter().map(Table::to_string));
    parts.push(format!("{CLOCKS}\n"));
    parts.extend(result.read_as.map(ReadAs::text));
    parts.join("\n")
}

/// What the run comes to, in one sentence.
pub(super) fn finding(scenario: &Scenario, result: &Simulated) -> String {
    let (policy, all) = (&result.policy, &result.outcome.all);
    let (Some(inside), Some(whole)) = (all.system_s.p99, all.end_to_end_s.p99) else {
        return format!("{policy} completes no item.");
    };
    let lost = match all.discarded {
        0 => "nothing".to_owned(),
        _ => format!("{} of the items", optional(all.lost_share(), percent)),
    };
    let verdict = scenario.setup.target.zip(all.late_share()).map(|(target, late)| {
        let verb = if is_allowed(late, target.quantile()) { "holds" } else { "misses" };
        format!("{verb} the target of {target} (system time), and ")
    });
    let (verdict, inside, whole) = (verdict.unwrap_or_default(), seconds(inside), seconds(whole));
    format!(
        "{policy} {verdict}loses {lost}. p99 is {inside} of system time, and {whole} end to end."
    )
}

pub(super) fn conditions(scenario: &Scenario, result: &Simulated) -> String {
    let Simulated { policy, source, seed, .. } = result;
    format!("{policy}, {}; {source} source, seed {seed}", scenario.setup)
}

pub(super) fn tables(outcome: &Outcome) -> Vec<Table> {
    let mut tables = vec![totals(outcome), times(outcome)];
    tables.extend(outcome.dependency.as_ref().map(Figures::table));
    tables.extend(groups("class", &outcome.classes));
    tables.extend(groups("tenant", &outcome.tenants));
    tables
}

fn totals(outcome: &Outcome) -> Table {
    let all = &outcome.all;
    let mut table = Table::plain();
    table.row(["offered", &count(all.offered)]);
    table.row(["completed", &count(all.completed)]);
    table.row([
        "discarded",
        &count(all.discarded),
        &share_of(all.lost_share(), "of those offered"),
    ]);
    if let Some(on_time) = all.on_time {
        table.row([
            "on time (system)",
            &count(on_time),
            &share_of(all.on_time_share(), "of those offered"),
        ]);
        let late = count(all.completed - on_time);
        table.row(["late (system)", &late, &share_of(all.late_share(), "of those completed")]);
    }
    if let Some(duplicates) = outcome.duplicates {
        table.row(["served twice", &count(duplicates)]);
    }
    table.row(["duration", &seconds(outcome.duration_s)]);
    table.row(["throughput", &optional(outcome.throughput_per_s, |it| number(it) + "/s")]);
    table.row(["mean service", &optional(outcome.service_s.mean, seconds)]);
    if let Some(batches) = outcome.batches {
        let (left, size) = (batches.left, optional(batches.mean_size, number));
        let why = format!(
            "({} left full, {} after waiting, {} for an idle worker)",
            left.full, left.time, left.idle
        );
        table.row(["calls", &count(batches.calls), &why]);
        table.row(["mean batch", &size, &format!("(largest {})", batches.largest)]);
    }
    if let Some(scaling) = outcome.scaling {
        let peak = scaling.peak_workers.map(|peak| format!("throughput peaks at {peak}"));
        table.row(["last workers", &scaling.workers.to_string(), &peak.unwrap_or_default()]);
    }
    table
}

fn share_of(share: Option<f64>, whole: &str) -> String {
    share.map(|share| format!("({} {whole})", percent(share))).unwrap_or_default()
}

fn times(outcome: &Outcome) -> Table {
    let row = |name: &str, it: Spread| {
        let times = [it.mean, it.p50, it.p90, it.p99, it.max].map(|it| optional(it, seconds));
        [name.to_owned()].into_iter().chain(times)
    };
    let coverage = outcome.forecast.coverage;
    let shares = [coverage.p50, coverage.p90, coverage.p99].map(|it| optional(it, percent));
    let mut table = Table::new(["", "mean", "p50", "p90", "p99", "max"]);
    table.row(row("system time", outcome.all.system_s));
    table.row(row("end-to-end time", outcome.all.end_to_end_s));
    table.row(["within the forecast", "", &shares[0], &shares[1], &shares[2], ""]);
    table
}

fn groups(kind: &str, groups: &BTreeMap<u32, Group>) -> Option<Table> {
    let header =
        [kind, "offered", "completed", "lost", "on time (system)", "system p99", "end-to-end p99"];
    let mut table = Table::new(header);
    for (label, group) in groups {
        table.row([
            label.to_string(),
            count(group.offered),
            count(group.completed),
            optional(group.lost_share(), percent),
            optional(group.on_time_share(), percent),
            optional(group.system_s.p99, seconds),
            optional(group.end_to_end_s.p99, seconds),
        ]);
    }
    (!groups.is_empty()).then_some(table)
}
