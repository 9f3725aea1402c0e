//! The goals of the per-item forecast.

use anyhow::{Context, Result};
use pushpace_cli::comparison::{Choice, Contender};
use pushpace_cli::output::Table;
use pushpace_cli::output::show::{number, optional, percent, seconds};
use pushpace_cli::scenario::{Scenario, Source};

use super::pinball::PinballLoss;
use super::{Figures, compare, row};

/// Coverage is the mean over the runs, and the losses are those of the first.
pub fn forecast(scenarios: Vec<Scenario>, choice: &Choice) -> Result<Figures> {
    let mut figures = Figures::default();
    let mut table = Table::new([
        "",
        "p50 covers",
        "p90 covers",
        "p99 covers",
        "pinball loss",
        "x last 200",
        "x depth/throughput",
    ]);
    let (count, mut log_sums) = (scenarios.len() as f64, [0.0; 2]);
    for mut scenario in scenarios {
        scenario.setup.capacity = 128;
        let comparison = compare(&scenario, [Contender::REJECT], Source::BACKLOG, choice)?;
        let (name, row) = (&scenario.name, row(&comparison, Contender::REJECT));
        let loss = PinballLoss::of(&comparison.passages(row, |_| true)?);
        let loss = loss.with_context(|| format!("{name} has no item to score"))?;
        let ratios = [loss.recent_items, loss.depth_over_throughput].map(|it| loss.forecast / it);
        log_sums = [0, 1].map(|rival| log_sums[rival] + ratios[rival].ln());
        let p90 = row.best().mean(|it| it.forecast.coverage.p90);
        let p99 = row.best().mean(|it| it.forecast.coverage.p99);
        table.row([
            name.clone(),
            optional(row.best().mean(|it| it.forecast.coverage.p50), percent),
            figures.check(format!("{name}: coverage of p90"), p90, 0.87..=0.93, percent),
            figures.check(format!("{name}: coverage of p99"), p99, 0.98..=0.998, percent),
            seconds(loss.forecast),
            number(ratios[0]),
            number(ratios[1]),
        ]);
    }
    let [recent, depth] = log_sums.map(|sum| (sum / count).exp());
    let recent = figures.check("the loss ÷ that of the last 200", Some(recent), ..=0.7, number);
    table.row(["geometric mean", "", "", "", "", &recent, &number(depth)]);
    Ok(figures.with("Under reject with capacity 128; the pinball loss is at p90", table))
}
