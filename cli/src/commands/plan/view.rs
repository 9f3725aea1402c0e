//! The plan in words and tables, for the terminal and the report.

use super::demand::Point;
use super::outlook::Growth;
use super::search::Planner;
use super::{Plan, workers};
use crate::output::{Table, printable, show};

pub fn text(planner: Planner, plan: &Plan) -> String {
    let mut text = format!("{}\n{}\n\n", headline(planner, plan), demand(planner));
    text += &format!("{}\n\n{}\n", findings(planner, plan).join("\n"), plan.code);
    text += &format!("{AS_CONFIG}\n\n{}\n", plan.config.toml());
    text += &format!("{}\n{}\n", trials_caption(plan), trials(planner, plan));
    text += &format!("{WHAT_IF}\n{}", what_ifs(planner, plan));
    if let Some(growth) = &plan.growth {
        text += &format!("\n{}\n{}", breaking(growth), years(growth));
    }
    text.extend(plan.read_as.iter().map(|read_as| format!("\n{}", read_as.text())));
    text
}

pub const AS_CONFIG: &str = "Or as TOML, for pushpace::Config:";
pub const WHAT_IF: &str = "What if, end to end and losing nothing:";

/// `p99`.
pub fn quantile(planner: Planner) -> String {
    show::quantile(planner.target.quantile())
}

fn yes_or_no(holds: bool) -> String {
    if holds { "yes" } else { "no" }.to_owned()
}

/// With enough digits to show a thin margin.
fn factor(factor: f64) -> String {
    if factor < 10.0 { format!("{factor:.3}") } else { show::number(factor) }
}

fn count(workers: Option<usize>) -> String {
    show::optional(workers, |workers| show::count(workers as u64))
}

pub fn demand(planner: Planner) -> String {
    let demand = planner.demand;
    format!(
        "{}: {} items a second of {} each keep {} workers busy",
        printable(&demand.name),
        show::number(demand.arrival_rate()),
        show::seconds(demand.mean_service()),
        show::number(demand.offered_load())
    )
}

pub fn headline(planner: Planner, plan: &Plan) -> String {
    let (capacity, policy) = (show::count(plan.capacity as u64), plan.policy.name());
    let verb = if plan.holds { "Plan for" } else { "Misses" };
    format!(
        "{verb} {} end to end: {}, capacity {capacity}, policy {policy}",
        planner.target,
        workers(plan.workers)
    )
}

pub fn findings(planner: Planner, plan: &Plan) -> Vec<String> {
    let latency =
        plan.what_if[0].end_to_end_quantile_s.map_or("unbounded".to_owned(), show::seconds);
    let source = if planner.demand.is_memoryless() { " by the M/M/c formula" } else { "" };
    let utilisation = show::percent(plan.utilisation);
    let mut lines = vec![
        format!(
            "Utilisation is {utilisation}, and end-to-end {} is {latency}{source}.",
            quantile(planner)
        ),
        match plan.highest_load {
            Some(highest) => format!(
                "The target holds up to {} items a second, {} times this load.",
                show::number(highest.arrival_rate_per_s),
                factor(highest.factor)
            ),
            None => "These workers miss the target at any load.".to_owned(),
        },
    ];
    if let Some(fewest) = plan.fewest_workers.filter(|&fewest| fewest != plan.workers) {
        lines.push(format!("The fewest that hold it: {}.", workers(fewest)));
    }
    if planner.demand.plain_items().is_none() {
        lines.push(
            "The scenario's contention, order, keys and weights count, but are not in the code."
                .into(),
        );
    }
    lines
}

pub fn trials_caption(plan: &Plan) -> String {
    let verdict = if plan.confirmed { "Confirmed" } else { "Not confirmed" };
    format!("{verdict} by running {} items through the engine:", show::count(plan.items as u64))
}

pub fn trials(planner: Planner, plan: &Plan) -> Table {
    let [inside, whole] = ["system", "end-to-end"].map(|it| format!("{it} {}", quantile(planner)));
    let header = [
        "load",
        "policy",
        &inside,
        &whole,
        "on time (end to end)",
        "discarded",
        "served/s",
        "holds",
    ];
    Table::new(header).with_rows(plan.simulations.iter().map(|trial| {
        [
            format!("{}x", trial.load_factor),
            trial.policy.name().to_owned(),
            show::optional(trial.system_quantile_s, show::seconds),
            show::optional(trial.end_to_end_quantile_s, show::seconds),
            show::percent(trial.on_time_ratio),
            show::percent(trial.discarded_ratio),
            show::optional(trial.throughput_per_s, show::number),
            yes_or_no(trial.holds),
        ]
    }))
}

pub fn what_ifs(planner: Planner, plan: &Plan) -> Table {
    let quantile = quantile(planner);
    let header = ["change", "workers", "busy", &quantile, "holds", "holds up to", "workers needed"];
    let mut table = Table::new(header);
    for row in &plan.what_if {
        table.row([
            row.change.to_owned(),
            count(Some(row.workers)),
            show::percent(row.utilisation),
            show::optional(row.end_to_end_quantile_s, show::seconds),
            if row.utilisation >= 1.0 { "unstable".to_owned() } else { yes_or_no(row.holds) },
            show::optional(row.highest_arrival_rate_per_s, |it| format!("{}/s", show::number(it))),
            count(row.fewest_workers),
        ]);
    }
    table
}

pub fn breaking(growth: &Growth) -> String {
    let outcome = match growth.breaks_in_month {
        None => "never breaks".to_owned(),
        Some(0) => "is already missed".to_owned(),
        Some(month) => format!("breaks in month {}", show::count(month)),
    };
    format!("With growth of {} a year, the target {outcome}.", show::percent(growth.yearly))
}

pub fn years(growth: &Growth) -> Table {
    Table::new(["after year", "items a second", "workers needed"]).with_rows(
        growth.years.iter().map(|it| {
            [it.year.to_string(), show::number(it.arrival_rate_per_s), count(it.fewest_workers)]
        }),
    )
}

/// Why no number of workers holds the target.
pub fn impossible(planner: Planner) -> String {
    let (target, bound) = (planner.target, planner.target.latency().as_secs_f64());
    let cause = match planner.service_latency(1.0) {
        Some(service) if service >= bound => format!(
            "service alone has a {} of {}, before any waiting. Raise the target above that, lower \
             --target-quantile, or make the handler more than {} times as fast",
            quantile(planner),
            show::seconds(service),
            show::number(service / bound)
        ),
        _ if planner.demand.plain_items().is_none() => {
            "its contention, keys or weights keep more workers from helping".to_owned()
        }
        _ => "its bursts need more than a million, the most that a buffer has".to_owned(),
    };
    format!("no number of workers holds {target} end to end for this load: {cause}")
}

/// Why the workers that were given miss the target.
pub fn shortfall(planner: Planner, plan: &Plan) -> String {
    let Some(fewest) = plan.fewest_workers else {
        return impossible(planner);
    };
    let (given, fewest) = (workers(plan.workers), workers(fewest));
    if planner.is_stable(Point::at(plan.workers)) {
        return format!("{} is missed end to end with {given}; it takes {fewest}", planner.target);
    }
    format!(
        "the queue is unstable: the load is {} of what {given} can serve, so the backlog grows \
         for as long as it lasts; the target takes {fewest}",
        show::percent(plan.utilisation)
    )
}

/// Why a plan that holds was not confirmed.
pub fn doubt(plan: &Plan) -> String {
    let advice = if plan.method == "formula" {
        "it is exact, but within the simulation's noise of the target; add a worker for a margin"
    } else {
        "the capacity or the policy holds some items back; add a worker for a margin"
    };
    format!("the engine's run does not confirm the plan: {advice}")
}
