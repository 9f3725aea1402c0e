//! The goals on random loads, which are judged by their worst cases.

pub mod fixed;
pub mod load;
pub mod ours;

use std::ops::Range;

use anyhow::Result;
use pushpace::forecast::Health;
use pushpace_cli::output::Table;
use pushpace_cli::output::show::{optional, percent};
use rayon::prelude::*;

use super::Figures;
use fixed::ALLOWANCE;
use load::RandomLoad;

/// How many of the worst loads are named for each figure.
const WORST: usize = 3;

/// What one load gave. A ratio is `None` if no rival held the target, which misses its goal.
struct Verdict {
    load: String,
    shed_work: Option<f64>,
    shed_late: f64,
    pace_work: Option<f64>,
    pace_late: f64,
    /// Whether the true p99 of service is under 0.8 of the target.
    is_reachable: bool,
    unreachable_time: f64,
    p99_coverage: Option<f64>,
}

impl Verdict {
    fn of(seed: u64) -> Result<Self> {
        let load = RandomLoad::new(seed);
        let ((shed, shed_run), (pace, _)) = (ours::shed(&load)?, ours::pace(&load)?);
        let (snapshot, (_, reject)) = (shed_run.snapshot(), ours::reject(&load)?);
        let unreachable = snapshot.time_in(Health::TargetUnreachable);
        Ok(Self {
            load: load.to_string(),
            shed_work: fixed::best_on_time(&load).map(|best| f64::from(shed.on_time) / best),
            shed_late: shed.late_share(),
            pace_work: fixed::best_throughput(&load).map(|best| pace.throughput() / best),
            pace_late: pace.late_share(),
            is_reachable: load.slow_share_of_target() < 0.8,
            unreachable_time: unreachable.div_duration_f64(snapshot.uptime()),
            p99_coverage: reject.snapshot().forecast().score().coverage().map(|it| it.p99()),
        })
    }
}

#[derive(Clone, Copy)]
enum Bound {
    AtLeast(f64),
    AtMost(f64),
}

impl Bound {
    /// How far a value is on the right side. One that does not exist is the worst of all.
    fn margin(self, value: Option<f64>) -> f64 {
        match (self, value) {
            (_, None) => f64::NEG_INFINITY,
            (Self::AtLeast(least), Some(value)) => value - least,
            (Self::AtMost(most), Some(value)) => most - value,
        }
    }
}

/// A figure, and the bounds that it must keep, each on a share of the loads.
struct Goal {
    name: &'static str,
    figure: fn(&Verdict) -> Option<f64>,
    applies: fn(&Verdict) -> bool,
    bounds: &'static [(Bound, f64)],
}

const WORK: &[(Bound, f64)] = &[(Bound::AtLeast(0.9), 1.0), (Bound::AtLeast(0.95), 0.98)];
const LATE: &[(Bound, f64)] = &[(Bound::AtMost(1.5 * ALLOWANCE), 0.98)];
const GOALS: [Goal; 6] = [
    Goal { name: "shed: work of best", figure: |it| it.shed_work, applies: |_| true, bounds: WORK },
    Goal { name: "pace: work of best", figure: |it| it.pace_work, applies: |_| true, bounds: WORK },
    Goal { name: "shed: late", figure: |it| Some(it.shed_late), applies: |_| true, bounds: LATE },
    Goal { name: "pace: late", figure: |it| Some(it.pace_late), applies: |_| true, bounds: LATE },
    Goal {
        name: "time wrongly unreachable",
        figure: |it| Some(it.unreachable_time),
        applies: |it| it.is_reachable,
        bounds: &[(Bound::AtMost(0.01), 1.0)],
    },
    Goal {
        name: "coverage of p99",
        figure: |it| it.p99_coverage,
        applies: |_| true,
        bounds: &[(Bound::AtLeast(0.98), 0.95)],
    },
];

pub fn random(seeds: Range<u64>) -> Result<Figures> {
    let verdicts = seeds.into_par_iter().map(Verdict::of).collect::<Result<Vec<_>>>()?;
    let mut figures = Figures::default();
    let mut shares = Table::new(["", "median", "worst", "bound", "loads within", "goal"]);
    let mut worst = Table::new(["", "figure", "load"]);
    for Goal { name, figure, applies, bounds } in GOALS {
        let margin = |verdict: &Verdict| bounds[0].0.margin(figure(verdict));
        let mut loads: Vec<_> = verdicts.iter().filter(|it| applies(it)).collect();
        loads.sort_by(|one, other| margin(one).total_cmp(&margin(other)));
        let at = |rank: usize| optional(loads.get(rank).and_then(|it| figure(it)), percent);
        for &(bound, goal) in bounds {
            let within = loads.iter().filter(|it| bound.margin(figure(it)) >= 0.0).count();
            let share = Some(within as f64 / loads.len() as f64);
            let bound = match bound {
                Bound::AtLeast(least) => format!("≥ {}", percent(least)),
                Bound::AtMost(most) => format!("≤ {}", percent(most)),
            };
            let what = format!("the share of loads with {name} {bound}");
            let share = figures.check(what, share, goal.., percent);
            shares.row([name, &at(loads.len() / 2), &at(0), &bound, &share, &percent(goal)]);
        }
        for (rank, verdict) in loads.iter().take(WORST).enumerate() {
            worst.row([if rank == 0 { name } else { "" }, &at(rank), &verdict.load]);
        }
    }
    Ok(figures.with("Over all the loads", shares).with("The worst loads", worst))
}
