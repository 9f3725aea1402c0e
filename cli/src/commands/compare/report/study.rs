//! The charts that belong to the study alone.

use std::time::Duration;

use anyhow::Result;
use pushpace::model::{Queue, ServiceTime, SteadyState};
use pushpace::sim::{Law, Phase, Simulation, Workload};
use rayon::prelude::*;

use super::charts::{color, one_row_each, titled};
use crate::comparison::{Comparison, Row};
use crate::report::{Axis, Chart, Series};

const WORKERS: usize = 8;
const CAPACITIES: [usize; 5] = [8, 16, 32, 64, 132];
const SERVICE: Duration = Duration::from_millis(200);
const SLOW_SERVICE: Duration = Duration::from_millis(304);
const GAPS_MS: std::ops::RangeInclusive<u32> = 5..=50;
const SWEEP_RUNS: u32 = 10;

pub(super) const ABOUT_THE_MODEL: &str = "M/M/c/K with 8 workers. Once items arrive faster than \
    the workers serve them the buffer is always full, and its capacity alone sets the system \
    time. A capacity that suits one service time does not suit another.";

pub(super) const ABOUT_THE_SWEEP: &str = "The charts sweep the time between arrivals. Blocking \
    stays under the model's curve because a run starts empty, and is over after 500 items.";

/// Which case of the study this is, if any.
pub(super) fn case(comparison: &Comparison) -> Option<u8> {
    comparison.scenario.name.strip_prefix("study/case-")?.parse().ok()
}

fn gap_axis() -> Axis {
    Axis::linear("Mean time between arrivals").seconds()
}

fn time_axis() -> Axis {
    Axis::linear("Mean system time").seconds()
}

/// A figure of M/M/c/K over the swept gaps.
fn model_curve(
    service: Duration,
    workers: usize,
    capacity: usize,
    figure: fn(&SteadyState) -> f64,
) -> Result<Vec<(f64, f64)>> {
    let point = |quarter_ms| {
        let gap = f64::from(quarter_ms) / 4000.0;
        let queue = Queue::new(1.0 / gap, ServiceTime::exponential(service.as_secs_f64()));
        Ok((gap, figure(&queue.workers(workers).capacity(capacity).solve()?)))
    };
    (4 * GAPS_MS.start()..=4 * GAPS_MS.end()).map(point).collect()
}

fn mean_system_time(state: &SteadyState) -> f64 {
    state.system_time().mean()
}

pub(super) fn model_charts() -> Result<Vec<Chart>> {
    let chart = |service: Duration| {
        let title = format!("The model's system time, service {} ms", service.as_millis());
        let mut chart = Chart::new(&title, gap_axis(), time_axis().range(0.0, 5.6))
            .marker(service.as_secs_f64() / WORKERS as f64, "saturation");
        for capacity in CAPACITIES {
            let curve = model_curve(service, WORKERS, capacity, mean_system_time)?;
            chart = chart.with(Series::line(&format!("capacity {capacity}"), curve));
        }
        Ok(chart)
    };
    [SERVICE, SLOW_SERVICE].into_iter().map(chart).collect()
}

/// Case 1 at every gap from 5 to 50 ms, with the model's curve over it.
pub(super) fn sweep(comparison: &Comparison) -> Result<Vec<Chart>> {
    let (rows, setup) = (one_row_each(comparison), &comparison.scenario.setup);
    let mut times =
        Chart::new(&titled("System time as the load varies", &rows), gap_axis(), time_axis());
    let title = titled("Throughput as the load varies", &rows);
    let mut rates = Chart::new(&title, gap_axis(), Axis::linear("Items a second"));
    for row in rows {
        let gaps = GAPS_MS.into_par_iter().map(|ms| Duration::from_millis(ms.into()));
        let swept = gaps.map(|gap| Ok((gap.as_secs_f64(), at_gap(comparison, row, gap)?)));
        let swept = swept.collect::<Result<Vec<_>>>()?;
        let dots = |figure: usize| {
            let points = swept.iter().map(|(gap, figures)| (*gap, figures[figure]));
            Series::scatter(&row.contender.name(), points).color(color(row.contender))
        };
        (times, rates) = (times.with(dots(0)), rates.with(dots(1)));
    }
    let model = |figure| -> Result<_> {
        let curve = model_curve(SERVICE, setup.workers, setup.capacity, figure)?;
        Ok(Series::line("M/M/c/K in the long run", curve).color(11))
    };
    Ok(vec![times.with(model(mean_system_time)?), rates.with(model(SteadyState::throughput)?)])
}

/// The mean system time and the throughput.
fn at_gap(comparison: &Comparison, row: &Row, gap: Duration) -> Result<[f64; 2]> {
    let items = comparison.scenario.items();
    let load = Workload::new([Phase::new(items, Law::uniform(gap), Law::constant(SERVICE))]);
    let (runs, mut sums) = (comparison.runs.min(SWEEP_RUNS), [0.0; 2]);
    for run in 0..runs {
        let simulation = Simulation::new(row.best().variant.builder()).source(row.source.simulated);
        let run = simulation.run(load.jobs(comparison.seed.wrapping_add(run.into())))?;
        sums[0] += run.system_times().mean().unwrap_or_default().as_secs_f64();
        sums[1] += run.throughput().unwrap_or(0.0);
    }
    Ok(sums.map(|sum| sum / f64::from(runs)))
}
