//! Charts that follow the first run from its start to its end.

use std::time::Duration;

use anyhow::Result;
use pushpace::sim::Passage;

use super::charts::{color, one_row_each, titled};
use crate::comparison::{Comparison, Contender, Row};
use crate::report::run::{self, KEPT_ITEMS, POINTS, windows};
use crate::report::{Axis, Chart, Series};

/// About `most` of a row's items, evenly spread and in the order offered.
fn sample(comparison: &Comparison, row: &Row, most: u64) -> Result<Vec<Passage>> {
    let stride = comparison.scenario.items().div_ceil(most);
    let mut passages = comparison.passages(row, |passage| passage.index() % stride == 0)?;
    passages.sort_by_key(Passage::index);
    Ok(passages)
}

/// Both clocks for each item. A backlog shows best that delay only moves the waiting.
pub(super) fn item_by_item(comparison: &Comparison) -> Result<Vec<Chart>> {
    let source = comparison.rows.last().map(|row| row.source);
    let rows: Vec<_> =
        comparison.rows.iter().filter(|row| !row.is_live && Some(row.source) == source).collect();
    let runs =
        rows.iter().map(|row| sample(comparison, row, POINTS)).collect::<Result<Vec<_>>>()?;
    let longest = runs.iter().flatten().map(Passage::end_to_end_time).max().unwrap_or_default();
    let chart = |name: &str, time: fn(&Passage) -> Duration| {
        let y = Axis::linear(name).seconds().range(0.0, longest.as_secs_f64() * 1.05);
        let title = titled(&format!("{name}, item by item"), &rows);
        let mut chart = Chart::new(&title, Axis::linear("Item"), y);
        for (position, (row, run)) in rows.iter().zip(&runs).enumerate() {
            let points = run.iter().map(|it| (it.index() as f64 + 1.0, time(it).as_secs_f64()));
            let line = Series::line(&row.contender.name(), points).color(color(row.contender));
            // Lines often coincide, and the last would hide the others.
            chart = chart.with(if position > 0 && position + 1 == rows.len() {
                line.dashed()
            } else {
                line
            });
        }
        chart
    };
    Ok(vec![
        chart("System time", Passage::system_time),
        chart("End-to-end time", Passage::end_to_end_time),
    ])
}

pub(super) fn workers(comparison: &Comparison) -> Result<Chart> {
    let mut chart = Chart::new("Busy workers", Axis::linear("Item"), Axis::log("Busy workers"));
    for row in one_row_each(comparison) {
        let passages = sample(comparison, row, KEPT_ITEMS)?;
        let points = windows(&passages).map(|window| {
            let busy = window.iter().map(|it| it.concurrency() as f64).sum::<f64>();
            (window[0].index() as f64, busy / window.len() as f64)
        });
        chart = chart.with(Series::line(&row.contender.name(), points).color(color(row.contender)));
    }
    Ok(chart)
}

/// Predicted against observed latency, under one of the library's policies if any was run.
pub(super) fn forecast(comparison: &Comparison) -> Result<Option<Chart>> {
    let rows = one_row_each(comparison);
    let preferred = [Contender::SHED, Contender::REJECT, Contender::AutoWorkers, Contender::BLOCK];
    // A comparison of batches is about `pace`, under which the rivals run too.
    let mut preferred =
        comparison.scenario.setup.batch.map(|_| Contender::PACE).into_iter().chain(preferred);
    let found = preferred.find_map(|it| rows.iter().find(|row| row.contender == it));
    let Some(row) = found.or(rows.first()) else { return Ok(None) };
    let passages = sample(comparison, row, KEPT_ITEMS)?;
    let covered = row.best().outcomes[0].forecast.coverage.p90;
    Ok(run::forecast(
        &row.contender.name(),
        row.source.kind == crate::scenario::SourceKind::Pull,
        &passages,
        covered,
    ))
}
