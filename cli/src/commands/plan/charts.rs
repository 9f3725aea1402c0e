//! The report on a plan.

use rayon::prelude::*;

use super::demand::Point;
use super::outlook::Growth;
use super::search::Planner;
use super::{Plan, view};
use crate::output::{printable, show};
use crate::progress;
use crate::report::{Axis, Chart, Page, Series};
use crate::scenario::MAX_WORKERS;

const POINTS: usize = 16;

pub fn page(planner: Planner, plan: &Plan) -> Page {
    let mut page = Page::new(&format!("Plan: {}", printable(&planner.demand.name)));
    page.finding(&format!("{}.", view::headline(planner, plan)));
    plan.read_as.iter().for_each(|read_as| page.warnings_of(read_as));
    if plan.holds && !plan.confirmed {
        page.warning(&view::doubt(plan));
    }
    page.paragraph(&format!(
        "{}. {}",
        view::demand(planner),
        view::findings(planner, plan).join(" ")
    ));
    page.charts([by_workers(planner, plan), by_load(planner, plan)]).code(&plan.code);
    page.paragraph(view::AS_CONFIG).code(&plan.config.toml());
    plan.read_as.iter().for_each(|read_as| page.explain(read_as));
    page.heading("Policies").paragraph(&view::trials_caption(plan));
    page.table(&view::trials(planner, plan)).paragraph(show::CLOCKS);
    page.heading("What if").paragraph(view::WHAT_IF).table(&view::what_ifs(planner, plan));
    if let Some(growth) = &plan.growth {
        page.heading("Growth").paragraph(&view::breaking(growth)).table(&view::years(growth));
        page.charts([by_month(plan, growth)]);
    }
    page
}

/// The target's quantile at each point, against its place on the x axis.
fn latency_chart(planner: Planner, title: &str, x: Axis, points: Vec<(f64, Point)>) -> Chart {
    let progress = progress::bar("Drawing", points.len() as u64);
    let measured = points.into_par_iter().filter_map(|(x, point)| {
        let latency = planner.latency(point);
        progress.inc(1);
        Some((x, latency?))
    });
    let measured: Vec<_> = measured.collect();
    let y = Axis::log(&format!("end-to-end {}", view::quantile(planner))).seconds();
    Chart::new(title, x, y)
        .with(Series::line("", measured.clone()))
        .with(Series::scatter("", measured).color(0))
        .rule(planner.target.latency().as_secs_f64(), "target")
}

fn by_workers(planner: Planner, plan: &Plan) -> Chart {
    let first = (plan.offered_load as usize + 1).min(plan.workers);
    let most = plan.workers.max(plan.fewest_workers.unwrap_or(first));
    let last = (most + (most - first).max(6)).min(MAX_WORKERS);
    let step = (last - first).div_ceil(POINTS).max(1);
    let mut counts: Vec<_> = (first..=last).step_by(step).chain([plan.workers]).collect();
    counts.sort_unstable();
    counts.dedup();
    let points = counts.into_iter().map(|workers| (workers as f64, Point::at(workers))).collect();
    let x = Axis::linear("workers").range(first as f64 - 1.0, last as f64 + 1.0);
    latency_chart(planner, "Latency by workers", x, points).marker(plan.workers as f64, "plan")
}

fn by_load(planner: Planner, plan: &Plan) -> Chart {
    let highest = plan.highest_load.map_or(1.0, |highest| highest.factor);
    let last = (1.5 * highest.max(1.0)).min(0.99 / plan.utilisation);
    let grid = (1..=POINTS).map(|step| last * step as f64 / POINTS as f64);
    let mut loads: Vec<_> = grid.chain([1.0, highest]).collect();
    loads.sort_by(f64::total_cmp);
    let planned = Point::at(plan.workers);
    let points =
        loads.into_iter().map(|load| (load * plan.arrival_rate_per_s, Point { load, ..planned }));
    let title = format!("Latency by load, with {}", super::workers(plan.workers));
    latency_chart(planner, &title, Axis::linear("items a second"), points.collect())
        .marker(plan.arrival_rate_per_s, "now")
}

fn by_month(plan: &Plan, growth: &Growth) -> Chart {
    let months = (2 * growth.breaks_in_month.unwrap_or(0).min(60)).max(12) as i32;
    let rate = |month| plan.arrival_rate_per_s * growth.monthly_factor.powi(month);
    let chart = Chart::new("Load by month", Axis::linear("month"), Axis::linear("items a second"))
        .with(Series::line("", (0..=months).map(|month| (f64::from(month), rate(month)))));
    let chart = (plan.highest_load.iter())
        .fold(chart, |chart, it| chart.rule(it.arrival_rate_per_s, "the highest that holds"));
    let breaks = growth.breaks_in_month.filter(|&month| month <= months as u64);
    breaks.into_iter().fold(chart, |chart, month| chart.marker(month as f64, "breaks"))
}
