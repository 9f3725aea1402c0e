//! Charts that follow the items of one run, which are given in the order offered.

use std::time::Duration;

use pushpace::Target;
use pushpace::forecast::Prediction;
use pushpace::sim::{Passage, Times};

use super::{Axis, Chart, Series};
use crate::output::show;

/// A line has about this many points at most.
pub const POINTS: u64 = 500;
/// A longer run is sampled evenly.
pub const KEPT_ITEMS: u64 = 200_000;
const WINDOWS: usize = 120;
const LEAST_WINDOW: usize = 20;

pub fn windows(passages: &[Passage]) -> impl Iterator<Item = &[Passage]> {
    passages.chunks(passages.len().div_ceil(WINDOWS).max(LEAST_WINDOW))
}

/// Both clocks at the target's quantile, or else at p99.
pub fn latency(passages: &[Passage], target: Option<Target>) -> Chart {
    let share = target.map_or(0.99, |target| target.quantile());
    let line = |name, clock: fn(&Passage) -> Duration| {
        let point = |window: &[Passage]| {
            let time = window.iter().map(clock).collect::<Times>().quantile(share)?;
            Some((window[window.len() / 2].job().arrival().as_secs_f64(), time.as_secs_f64()))
        };
        Series::line(name, windows(passages).filter_map(point))
    };
    let x = Axis::linear("When the item was due").seconds();
    let chart =
        Chart::new("Latency through the run", x, Axis::log(&show::quantile(share)).seconds())
            .with(line("system time", Passage::system_time))
            .with(line("end-to-end time", Passage::end_to_end_time).dashed());
    target.into_iter().fold(chart, |chart, it| chart.rule(it.latency().as_secs_f64(), "target"))
}

/// The share of items that were lost. `passages` are those completed of every `stride`th item.
pub fn losses(passages: &[Passage], offered: u64, stride: u64) -> Chart {
    let sampled = offered.div_ceil(stride);
    let size = sampled.div_ceil(WINDOWS as u64).max(LEAST_WINDOW as u64);
    let before = |position| passages.partition_point(|it| it.index() < position * stride);
    let point = |first: u64| {
        let end = (first + size).min(sampled);
        let completed = (before(end) - before(first)) as f64;
        ((first.midpoint(end) * stride) as f64, 1.0 - completed / (end - first) as f64)
    };
    Chart::new("Losses through the run", Axis::linear("Item"), Axis::linear("Items lost").percent())
        .with(Series::line("", (0..sampled).step_by(size as usize).map(point)))
}

/// Predicted against observed latency. `covered` is the share of items within their predicted p90.
pub fn forecast(
    policy: &str,
    is_pulled: bool,
    passages: &[Passage],
    covered: Option<f64>,
) -> Option<Chart> {
    let (clock, time): (_, fn(&Passage) -> Duration) = match is_pulled {
        true => ("Time from publishing", Passage::end_to_end_time),
        false => ("System time", Passage::system_time),
    };
    let passages: Vec<_> =
        passages.iter().filter(|it| it.prediction().is_some()).copied().collect();
    if passages.is_empty() {
        return None;
    }
    let observed =
        |window: &[Passage], share| window.iter().map(time).collect::<Times>().quantile(share);
    let predicted = |window: &[Passage], quantile: fn(&Prediction) -> Duration| {
        let times = window.iter().filter_map(|it| it.prediction().as_ref().map(quantile));
        times.collect::<Times>().quantile(0.5)
    };
    let line = |name, time: &dyn Fn(&[Passage]) -> Option<Duration>| {
        let point = |window: &[Passage]| {
            Some((window[window.len() / 2].admitted().as_secs_f64(), time(window)?.as_secs_f64()))
        };
        Series::line(name, windows(&passages).filter_map(point))
    };
    let stride = passages.len().div_ceil(POINTS as usize);
    let items = passages.iter().step_by(stride);
    let items = items.map(|it| (it.admitted().as_secs_f64(), time(it).as_secs_f64()));
    let covered = show::optional(covered, show::percent);
    let title = format!("Predicted and observed: {policy}, p90 covers {covered}",);
    let (x, y) = (Axis::linear("Time of admission").seconds(), Axis::linear(clock).seconds());
    Some(
        Chart::new(&title, x, y)
            .with(Series::scatter("items", items).color(5))
            .with(line("observed p50", &|it| observed(it, 0.5)).color(0))
            .with(line("predicted p50", &|it| predicted(it, Prediction::p50)).color(11).dashed())
            .with(line("predicted p90", &|it| predicted(it, Prediction::p90)).color(1).dashed()),
    )
}
