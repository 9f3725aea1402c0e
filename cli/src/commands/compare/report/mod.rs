//! The page of `compare --report`.

mod charts;
mod study;
mod timeline;

use anyhow::Result;

pub use charts::against_fixed_capacity;

use super::text;
use crate::comparison::Comparison;
use crate::report::{Chart, Page};

pub(super) fn page(comparisons: &[Comparison]) -> Result<Page> {
    let mut page = Page::new("Back-pressure policies compared");
    page.paragraph("Every policy meets the same items, in the engine that runs a real buffer.");
    for note in text::legend(comparisons) {
        page.paragraph(note);
    }
    if comparisons.iter().any(|it| study::case(it).is_some()) {
        page.heading("The model");
        page.paragraph(study::ABOUT_THE_MODEL);
        page.charts(study::model_charts()?);
    }
    for comparison in comparisons {
        page.heading(&comparison.scenario.name);
        let about = comparison.scenario.about.as_ref().map(|about| format!("{about}. "));
        page.paragraph(&format!("{}{}.", about.unwrap_or_default(), text::conditions(comparison)));
        for verdict in text::verdicts(comparison) {
            page.paragraph(&verdict);
        }
        if study::case(comparison) == Some(1) {
            page.paragraph(study::ABOUT_THE_SWEEP);
        }
        page.charts(charts_of(comparison)?);
        for table in text::tables(comparison) {
            page.table(&table);
        }
    }
    Ok(page)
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
