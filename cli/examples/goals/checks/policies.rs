//! The goals of `Pace` and `Shed`.

use anyhow::Result;
use pushpace_cli::comparison::{Choice, Comparison, Contender, Ratio, Rival};
use pushpace_cli::output::Table;
use pushpace_cli::output::show::{number, optional, percent, seconds};
use pushpace_cli::scenario::{Scenario, Source};

use super::{Figures, compare, row};

fn ratio(comparison: &Comparison, contender: Contender, ratio: Ratio) -> Option<f64> {
    Some(comparison.finding(row(comparison, contender), ratio)?.value)
}

pub fn study(scenarios: Vec<Scenario>, choice: &Choice) -> Result<Figures> {
    let mut figures = Figures::default();
    let header =
        ["", "policy", "system", "x service", "end-to-end", "throughput/s", "of block", "lost"];
    let mut table = Table::new(header);
    for scenario in scenarios {
        let contenders = [Contender::BLOCK, Contender::DIRP, Contender::PACE];
        let comparison = compare(&scenario, contenders, Source::STALL, choice)?;
        for contender in contenders {
            let (name, trial) = (&scenario.name, row(&comparison, contender).best());
            let slowness = ratio(&comparison, contender, Ratio::SystemTimeToServiceTime);
            let kept = ratio(&comparison, contender, Ratio::ThroughputToBlock);
            let (slowness, kept) = if contender == Contender::PACE {
                (
                    figures.check(format!("{name}: system ÷ service"), slowness, ..=1.35, number),
                    figures.check(format!("{name}: throughput kept"), kept, 0.95.., percent),
                )
            } else {
                (optional(slowness, number), optional(kept, percent))
            };
            table.row([
                if contender == Contender::BLOCK { name.clone() } else { String::new() },
                contender.name(),
                optional(trial.mean(|it| it.all.system_s.mean), seconds),
                slowness,
                optional(trial.mean(|it| it.all.end_to_end_s.mean), seconds),
                optional(trial.throughput(), number),
                kept,
                optional(trial.mean(|it| it.all.lost_share()), percent),
            ]);
        }
    }
    Ok(figures.with("Means with a stall source and no target", table))
}

pub fn targets(scenarios: Vec<Scenario>, choice: &Choice) -> Result<Figures> {
    let mut figures = Figures::default();
    let mut shed =
        Table::new(["", "late", "lost", "on time", "x best capacity", "of best rival", "which is"]);
    let mut pace = Table::new([
        "",
        "late",
        "late (backlog)",
        "lost",
        "throughput/s",
        "of best capacity",
        "which is",
    ]);
    for scenario in &scenarios {
        shed.row(shedding(scenario, choice, &mut figures)?);
        pace.row(pacing(scenario, choice, &mut figures)?);
    }
    Ok(figures.with("Shed", shed).with("Pace, with a stall source", pace))
}

fn late(comparison: &Comparison, contender: Contender, figures: &mut Figures) -> String {
    let (scenario, row) = (&comparison.scenario, row(comparison, contender));
    let allowed = scenario.setup.target.map_or(0.0, |target| 1.0 - target.quantile());
    let what = format!("{}: late under {}, {}", scenario.name, contender.name(), row.source.name());
    figures.check(what, row.best().late_share(), ..=allowed, percent)
}

/// The cells for a ratio to a yardstick, and for its name. If no rival holds the target there
/// is nothing to judge by, which is a miss.
fn against(
    comparison: &Comparison,
    contender: Contender,
    ratio: Ratio,
    figures: &mut Figures,
) -> [String; 2] {
    let what = format!("{}: {} of {}", comparison.scenario.name, ratio.key(), contender.name());
    let Some(finding) = comparison.finding(row(comparison, contender), ratio) else {
        return [figures.check(what, None, 0.97.., percent), "none holds the target".to_owned()];
    };
    [figures.check(what, Some(finding.value), 0.97.., percent), finding.against]
}

fn shedding(scenario: &Scenario, choice: &Choice, figures: &mut Figures) -> Result<Vec<String>> {
    let losing = Contender::usual_for(scenario).into_iter().filter(|it| !it.delays());
    let comparison = compare(scenario, losing.chain([Contender::SHED]), Source::BACKLOG, choice)?;
    let (name, trial) = (&scenario.name, row(&comparison, Contender::SHED).best());
    let gain = ratio(&comparison, Contender::SHED, Ratio::OnTimeToBestCapacity);
    let mut cells = vec![
        name.clone(),
        late(&comparison, Contender::SHED, figures),
        optional(trial.mean(|it| it.all.lost_share()), percent),
        optional(trial.on_time_share(), percent),
        match name.as_str() {
            "arena/swing" => figures.check(format!("{name}: the gain"), gain, 1.3.., number),
            _ => optional(gain, number),
        },
    ];
    cells.extend(against(&comparison, Contender::SHED, Ratio::OnTimeToBestRival, figures));
    Ok(cells)
}

fn pacing(scenario: &Scenario, choice: &Choice, figures: &mut Figures) -> Result<Vec<String>> {
    let contenders = [Contender::PACE, Contender::Rival(Rival::BestBlock)];
    let stall = compare(scenario, contenders, Source::STALL, choice)?;
    let backlog = compare(scenario, [Contender::PACE], Source::BACKLOG, choice)?;
    let (name, trial) = (&scenario.name, row(&stall, Contender::PACE).best());
    let lost = trial.mean(|it| it.all.lost_share());
    let mut cells = vec![
        name.clone(),
        late(&stall, Contender::PACE, figures),
        late(&backlog, Contender::PACE, figures),
        figures.check(format!("{name}: lost under pace"), lost, ..=0.0, percent),
        optional(trial.throughput(), number),
    ];
    cells.extend(against(&stall, Contender::PACE, Ratio::ThroughputToBestCapacity, figures));
    Ok(cells)
}
