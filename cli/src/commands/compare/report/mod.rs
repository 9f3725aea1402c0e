//! The page of `compare --report`.

mod charts;
mod study;
mod timeline;

use anyhow::Result;
use rayon::prelude::*;

pub use charts::against_fixed_capacity;

use super::summary::{self, Entry, Summary};
use super::{detail, verdict};
use crate::comparison::{Comparison, Contender, Ratio};
use crate::output::{printable, show};
use crate::report::{Chart, Page};

pub(super) fn page(comparisons: &[Comparison]) -> Result<Page> {
    let charts = comparisons.par_iter().map(charts_of).collect::<Result<Vec<_>>>()?;
    let summaries = Summary::all(comparisons);
    let traces = || comparisons.iter().filter_map(|it| it.scenario.read_as());
    let mut page = Page::new("Back-pressure policies compared");
    for (position, summary) in summaries.iter().enumerate() {
        let mut sentences = verdict::sentences(summary);
        let gain = greatest_gain(summary);
        // That finding names the load of its chart. Any other is about all the loads.
        let must_name_load = gain.is_none() && summary.loads.len() > 1;
        let dirp = sentences.iter().position(|it| it.starts_with("Against block, dirp"));
        let (finding, charts) = gain.unwrap_or_else(|| {
            let first = comparisons.iter().position(|it| std::ptr::eq(it, summary.loads[0]));
            let charts = charts[first.unwrap_or(0)].iter().take(2).cloned().collect();
            (sentences.remove(dirp.unwrap_or(0)), charts)
        });
        if dirp.is_some() {
            page.heading("The standard blocking policy (SBP, or block) against DIRP");
        } else if position > 0 {
            page.heading(summary.question.heading());
        }
        page.finding(&finding);
        traces().filter(|_| position == 0).for_each(|it| page.warnings_of(it));
        if must_name_load {
            page.paragraph(&format!("The charts show {}.", summary.loads[0].scenario.title()));
        }
        page.charts(charts);
        for text in sentences.iter().map(String::as_str).chain(summary.caption().lines()) {
            page.paragraph(text);
        }
        page.table(&summary.table());
    }
    page.heading("The policies").definitions(summary::policies(&summaries));
    page.paragraph(&summary::notes(&summaries).join(" "));

    page.heading("In detail");
    for (comparison, charts) in comparisons.iter().zip(charts) {
        page.fold(&comparison.scenario.title(), |page| add_detail(page, comparison, charts));
    }
    if comparisons.iter().any(|it| study::case(it).is_some()) {
        let charts = study::model_charts()?;
        page.fold("Why no one capacity suits every service time", |page| {
            page.paragraph(study::ABOUT_THE_MODEL).charts(charts);
        });
    }
    page.fold("How to read the detailed tables", |page| {
        page.paragraph("Every policy meets the same items, in the engine that runs a real buffer.");
        for note in detail::legend(comparisons) {
            page.paragraph(note);
        }
    });
    traces().for_each(|it| page.explain(it));
    Ok(page)
}

/// The finding and the chart of the load on which `shed` compares best with a fixed capacity.
fn greatest_gain(summary: &Summary) -> Option<(String, Vec<Chart>)> {
    let gains = summary.rows(Entry::simulated(Contender::SHED)).filter_map(|(load, row)| {
        Some((load, row, load.finding(row, Ratio::OnTimeToBestCapacity)?.value))
    });
    // The charts of a live run come from another simulation.
    let gains = gains.filter(|(load, ..)| load.rows.iter().all(|row| !row.is_live));
    let (load, shed, gain) = gains.max_by(|a, b| a.2.total_cmp(&b.2))?;
    let among = match summary.loads.len() {
        1 => String::new(),
        count => format!(", its best of {count} loads"),
    };
    let verb = if load.holds(shed)? { "holds" } else { "misses" };
    let finding = format!(
        "Told only the target, shed {verb} it on {}{among}, and finishes {} times as many \
         items on time (system time) as the best fixed capacity that rejects (best-reject).",
        printable(&load.scenario.name),
        show::number(gain),
    );
    Some((finding, vec![against_fixed_capacity(load)?]))
}

fn add_detail(page: &mut Page, comparison: &Comparison, charts: Vec<Chart>) {
    page.paragraph(&format!("{}.", detail::conditions(comparison)));
    for verdict in detail::verdicts(comparison) {
        page.paragraph(&verdict);
    }
    if study::case(comparison) == Some(1) {
        page.paragraph(study::ABOUT_THE_SWEEP);
    }
    page.charts(charts);
    for table in detail::tables(comparison) {
        page.table(&table);
    }
}

fn charts_of(comparison: &Comparison) -> Result<Vec<Chart>> {
    // Charts replay the rows, and those of a live run are set up for its speed.
    if comparison.rows.iter().any(|row| row.is_live) {
        return charts_of(&comparison.simulated_again()?);
    }
    let scenario = &comparison.scenario;
    Ok(match study::case(comparison) {
        Some(1) => study::sweep(comparison)?,
        Some(2 | 3) if comparison.runs > 1 => charts::run_by_run(comparison),
        Some(_) => timeline::item_by_item(comparison)?,
        None => {
            let mut all = if scenario.is_contended() {
                vec![charts::throughput_and_service(comparison), timeline::workers(comparison)?]
            } else if scenario.setup.target.is_some() {
                let mut all = charts::latency_and_work(comparison);
                all.extend(against_fixed_capacity(comparison));
                all
            } else {
                timeline::item_by_item(comparison)?
            };
            all.extend(timeline::forecast(comparison)?);
            all
        }
    })
}
