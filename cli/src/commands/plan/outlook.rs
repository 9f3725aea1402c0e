//! What would happen with other workers, more load, and growth.

use indicatif::ProgressBar;
use rayon::prelude::*;
use serde::Serialize;

use super::demand::Point;
use super::search::Planner;
use crate::scenario::MAX_WORKERS;

const CHANGES: usize = 9;
const YEARS: u32 = 3;

/// How many steps of progress the outlook takes.
pub fn steps(growth: Option<f64>) -> u64 {
    CHANGES as u64 + growth.map_or(0, |_| YEARS.into())
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Headroom {
    pub factor: f64,
    pub arrival_rate_per_s: f64,
}

#[derive(Debug, Serialize)]
pub struct WhatIf {
    pub change: &'static str,
    pub workers: usize,
    pub load_factor: f64,
    pub speedup: f64,
    pub utilisation: f64,
    pub end_to_end_quantile_s: Option<f64>,
    pub holds: bool,
    pub fewest_workers: Option<usize>,
    pub highest_arrival_rate_per_s: Option<f64>,
}

/// `fewest` and `highest` are those of the plan itself.
pub fn what_ifs(
    planner: Planner,
    workers: usize,
    fewest: Option<usize>,
    highest: Option<f64>,
    progress: &ProgressBar,
) -> Vec<WhatIf> {
    let planned = Point::at(workers);
    let changes: [_; CHANGES] = [
        ("none", planned),
        ("one worker fewer", Point::at(workers - 1)),
        ("one worker more", Point::at(workers + 1)),
        ("half as many workers again", Point::at(workers + workers.div_ceil(2))),
        ("twice the workers", Point::at(2 * workers)),
        ("workers 25% faster", Point { speed: 1.25, ..planned }),
        ("workers twice as fast", Point { speed: 2.0, ..planned }),
        ("50% more load", Point { load: 1.5, ..planned }),
        ("twice the load", Point { load: 2.0, ..planned }),
    ];
    let judge = |(change, point): (&'static str, Point)| {
        let Point { load, speed, .. } = point;
        let is_same_work = (load, speed) == (1.0, 1.0);
        let is_same_fleet = (point.workers, speed) == (workers, 1.0);
        let highest = if is_same_fleet { highest } else { planner.highest_load(point) };
        WhatIf {
            change,
            workers: point.workers,
            load_factor: load,
            speedup: speed,
            utilisation: planner.demand.utilisation(point),
            end_to_end_quantile_s: planner.latency(point),
            holds: planner.holds(point),
            fewest_workers: if is_same_work { fewest } else { planner.fewest_workers(load, speed) },
            highest_arrival_rate_per_s: highest.map(|it| it * planner.demand.arrival_rate()),
        }
    };
    let judged = changes.into_par_iter().with_max_len(1).filter_map(|change| {
        let row = (1..=MAX_WORKERS).contains(&change.1.workers).then(|| judge(change));
        progress.inc(1);
        row
    });
    let mut rows: Vec<_> = judged.collect();
    // With one or two workers, some changes come to the same.
    rows.dedup_by_key(|row| (row.workers, row.load_factor, row.speedup));
    rows
}

#[derive(Debug, Serialize)]
pub struct Growth {
    pub yearly: f64,
    pub monthly_factor: f64,
    /// The first month at whose end the target is missed: 0 if it is now, `None` if never.
    pub breaks_in_month: Option<u64>,
    pub years: Vec<Year>,
}

#[derive(Debug, Serialize)]
pub struct Year {
    pub year: u32,
    pub arrival_rate_per_s: f64,
    pub fewest_workers: Option<usize>,
}

impl Growth {
    pub fn new(
        planner: Planner,
        yearly: f64,
        highest: Option<f64>,
        progress: &ProgressBar,
    ) -> Self {
        let monthly_log = yearly.ln_1p() / 12.0;
        let breaks_in_month = match highest {
            Some(factor @ 1.0..) => {
                (yearly > 0.0).then(|| ((factor.ln() / monthly_log) as u64).saturating_add(1))
            }
            _ => Some(0),
        };
        let year = |year| {
            let load = (1.0 + yearly).powf(f64::from(year));
            let fewest_workers = planner.fewest_workers(load, 1.0);
            progress.inc(1);
            Year { year, arrival_rate_per_s: load * planner.demand.arrival_rate(), fewest_workers }
        };
        let years = (1..=YEARS).into_par_iter().map(year).collect();
        Self { yearly, monthly_factor: monthly_log.exp(), breaks_in_month, years }
    }
}
