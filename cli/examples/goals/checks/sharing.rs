//! The goals for shared things: a database among workers, and workers among classes and tenants.

use anyhow::{Context, Result};
use pushpace_cli::comparison::{Choice, Contender, Ratio, Rival, Trial};
use pushpace_cli::output::Table;
use pushpace_cli::output::show::{number, optional, percent, seconds};
use pushpace_cli::scenario::{Order, Scenario, Source};

use super::{Figures, compare, row};

/// A difference below this share is a tie.
const TIE: f64 = 0.001;

pub fn workers(scenarios: Vec<Scenario>, choice: &Choice) -> Result<Figures> {
    use Rival::{AimdWorkers, BestWorkers, Gradient2Workers, VegasWorkers};
    let rivals = [BestWorkers, Gradient2Workers, VegasWorkers, AimdWorkers].map(Contender::Rival);
    let mut figures = Figures::default();
    let mut table = Table::new(["", "throughput/s", "of best", "service", "x best", "tuning"]);
    for scenario in scenarios {
        let contenders = [Contender::AutoWorkers].into_iter().chain(rivals);
        let comparison = compare(&scenario, contenders, Source::BACKLOG, choice)?;
        let (name, auto) = (&scenario.name, row(&comparison, Contender::AutoWorkers));
        let best = row(&comparison, rivals[0]).best();
        table.row([name]);
        for row in &comparison.rows {
            let trial = row.best();
            let to_best = |figure: fn(&Trial) -> Option<f64>| Some(figure(trial)? / figure(best)?);
            let (kept, slowness) = if row.contender == Contender::AutoWorkers {
                let found = |ratio| comparison.finding(row, ratio).map(|it| it.value);
                let kept = found(Ratio::ThroughputToBestWorkers);
                let slowness = found(Ratio::ServiceTimeToBestWorkers);
                (
                    figures.check(format!("{name}: throughput kept"), kept, 0.93.., percent),
                    figures.check(
                        format!("{name}: service ÷ the best's"),
                        slowness,
                        ..=1.25,
                        number,
                    ),
                )
            } else {
                (
                    optional(to_best(Trial::throughput), percent),
                    optional(to_best(Trial::service), number),
                )
            };
            table.row([
                format!("  {}", row.contender.name()),
                optional(trial.throughput(), number),
                kept,
                optional(trial.service(), seconds),
                slowness,
                trial.variant.label.clone(),
            ]);
        }
        for rival in &rivals[1..] {
            let better = row(&comparison, *rival).trials.iter().filter(|it| beats(it, auto.best()));
            let miss = |it: &Trial| {
                format!("{name}: {} ({}) is better on both", rival.name(), it.variant.label)
            };
            figures.misses.extend(better.map(miss));
        }
    }
    Ok(figures.with("Whole runs, learning included", table))
}

fn beats(rival: &Trial, ours: &Trial) -> bool {
    rival.throughput() > ours.throughput().map(|it| it * (1.0 + TIE))
        && rival.service() < ours.service().map(|it| it * (1.0 - TIE))
}

pub fn classes(choice: &Choice) -> Result<Figures> {
    let mut figures = Figures::default();
    let mut table = Table::new(["", "with the discipline", "first in, first out"]);
    for contender in [Contender::SHED, Contender::REJECT] {
        let run = |name: &str, keeps_order: bool| -> Result<Trial> {
            let mut scenario = Scenario::built_in(name).context("no such scenario")?.swap_remove(0);
            if !keeps_order {
                scenario.setup.order = Order::default();
            }
            let comparison = compare(&scenario, [contender], Source::BACKLOG, choice)?;
            Ok(row(&comparison, contender).best().clone())
        };
        let urgent_on_time = |keeps_order| -> Result<_> {
            Ok(run("classes/priority", keeps_order)?.mean(|it| it.classes.get(&0)?.on_time_share()))
        };
        let cost_of_noise = |keeps_order| -> Result<_> {
            let calm = others_on_time(&run("classes/fair-tenants", keeps_order)?);
            let noisy = others_on_time(&run("classes/noisy-tenant", keeps_order)?);
            Ok(noisy.zip(calm).map(|(noisy, calm)| 1.0 - noisy / calm))
        };
        let what = format!("{}: high class on time", contender.name());
        let cell = figures.check(&what, urgent_on_time(true)?, 0.99.., percent);
        table.row([what, cell, optional(urgent_on_time(false)?, percent)]);
        let what = format!("{}: cost of the noisy tenant to the others", contender.name());
        let cell = figures.check(&what, cost_of_noise(true)?, ..0.05, percent);
        table.row([what, cell, optional(cost_of_noise(false)?, percent)]);
    }
    Ok(figures.with("Shares of the items offered", table))
}

/// Of the items that all tenants but 0 offered.
fn others_on_time(trial: &Trial) -> Option<f64> {
    trial.mean(|outcome| {
        let others = || outcome.tenants.range(1..).map(|(_, group)| group);
        let on_time = others().map(|it| it.on_time).sum::<Option<u64>>()?;
        Some(on_time as f64 / others().map(|it| it.offered).sum::<u64>() as f64)
    })
}
