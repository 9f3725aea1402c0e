//! Charts of whole runs.

use clap::ValueEnum;

use crate::comparison::{CAPACITIES, Comparison, Contender, Rival, Row, Trial};
use crate::outcome::Outcome;
use crate::output::show;
use crate::report::{Axis, Chart, Series};
use crate::scenario::Source;

const GREY: usize = 9;
const FAR_PAST_THE_TARGET: f64 = 2.0;
const LABELLED_CAPACITIES: [usize; 5] = [0, 8, 32, 128, 1024];

/// A contender has one colour throughout the page.
pub(super) fn color(contender: Contender) -> usize {
    match contender {
        Contender::SHED | Contender::AutoWorkers => 0,
        Contender::BLOCK => 1,
        Contender::PACE => 2,
        Contender::DIRP => 3,
        Contender::REJECT => 4,
        other => {
            let position = Contender::value_variants().iter().position(|it| *it == other);
            5 + position.unwrap_or(0) % 7
        }
    }
}

/// A simulated row for each contender. Where there is a choice it has the stall source, which
/// shows what delaying costs.
pub(super) fn one_row_each(comparison: &Comparison) -> Vec<&Row> {
    let is_shown = |row: &&Row| {
        !row.is_live
            && (row.source == Source::STALL
                || comparison.row(row.contender, Source::STALL).is_none())
    };
    comparison.rows.iter().filter(is_shown).collect()
}

/// A title that names the source, if all the rows have the same.
pub(super) fn titled(title: &str, rows: &[&Row]) -> String {
    match rows.first().filter(|first| rows.iter().all(|row| row.source == first.source)) {
        Some(first) => format!("{title}, {} source", first.source.name()),
        None => title.to_owned(),
    }
}

pub(super) fn run_by_run(comparison: &Comparison) -> Vec<Chart> {
    let rows = one_row_each(comparison);
    let chart = |title, y, figure: fn(&Outcome) -> Option<f64>| {
        rows.iter().fold(Chart::new(&titled(title, &rows), Axis::linear("Run"), y), |chart, row| {
            let runs = (1..).map(f64::from).zip(&row.best().outcomes);
            let points = runs.filter_map(|(run, outcome)| Some((run, figure(outcome)?)));
            chart.with(Series::line(&row.contender.name(), points).color(color(row.contender)))
        })
    };
    let time = |label| Axis::linear(label).seconds();
    vec![
        chart("System time, run by run", time("Mean system time"), |it| it.all.system_s.mean),
        chart("Throughput, run by run", Axis::linear("Items a second"), |it| it.throughput_per_s),
    ]
}

/// A labelled dot for each row: ours in their colours, and the rivals in grey.
fn dots(chart: Chart, rows: &[&Row], point: impl Fn(&Trial) -> Option<(f64, f64)>) -> Chart {
    let (mut ours, mut rivals) = (Vec::new(), Vec::new());
    for row in rows {
        let Some(point) = point(row.best()) else { continue };
        let dot = Series::scatter("", [point]).label(point, &row.contender.name());
        match row.contender {
            Contender::Rival(_) => rivals.push(dot.color(GREY).small()),
            contender => ours.push(dot.color(color(contender))),
        }
    }
    ours.into_iter().chain(rivals).fold(chart, Chart::with)
}

/// The axis is p99, so the target is marked only if it bounds that.
fn latency_chart(comparison: &Comparison, title: &str, y: Axis) -> Chart {
    let chart = Chart::new(title, Axis::log("p99 of system time").seconds(), y);
    match comparison.scenario.setup.target.filter(|target| target.quantile() == 0.99) {
        Some(target) => {
            let latency = target.latency().as_secs_f64();
            chart.marker(latency, &format!("target {}", show::seconds(latency)))
        }
        None => chart,
    }
}

fn p99_and_on_time(trial: &Trial) -> Option<(f64, f64)> {
    trial.mean(|it| it.all.system_s.p99).zip(trial.on_time_share())
}

fn on_time_axis() -> Axis {
    Axis::linear("Items on time (system time)").percent()
}

/// One chart of the policies that lose items, and one of those that delay them.
pub(super) fn latency_and_work(comparison: &Comparison) -> Vec<Chart> {
    let (delaying, losing): (Vec<_>, Vec<_>) =
        one_row_each(comparison).into_iter().partition(|row| row.contender.delays());
    let on_time_rate = |trial: &Trial| {
        let rate = trial.mean(|it| Some(it.all.on_time? as f64 / it.duration_s));
        trial.mean(|it| it.all.system_s.p99).zip(rate)
    };
    let (shedding, rate) =
        ("Shedding: latency against on-time work", "On time a second (system time)");
    let title = titled("Delaying: latency against on-time work", &delaying);
    let charts = [
        close_up(comparison, shedding, on_time_axis(), losing, p99_and_on_time),
        close_up(comparison, &title, Axis::linear(rate), delaying, on_time_rate),
    ];
    charts.into_iter().flatten().collect()
}

/// Rows far past the target would squeeze the others into a corner, so the legend lists them.
fn close_up(
    comparison: &Comparison,
    title: &str,
    y: Axis,
    rows: Vec<&Row>,
    point: fn(&Trial) -> Option<(f64, f64)>,
) -> Option<Chart> {
    let edge = comparison.scenario.setup.target?.latency().as_secs_f64() * FAR_PAST_THE_TARGET;
    let is_near = |row: &&Row| point(row.best()).is_some_and(|(p99, _)| p99 <= edge);
    let (near, far): (Vec<_>, Vec<_>) = rows.iter().copied().partition(is_near);
    let (shown, listed) = if near.is_empty() { (far, near) } else { (near, far) };
    let work = || shown.iter().filter_map(|row| Some(point(row.best())?.1));
    let (least, most) = (work().reduce(f64::min)?, work().reduce(f64::max)?);
    let margin = (0.2 * (most - least)).max(0.02 * most);
    let mut chart =
        latency_chart(comparison, title, y.range((least - margin).max(0.0), most + margin));
    for row in listed {
        let p99 = show::optional(point(row.best()).map(|it| it.0), show::seconds);
        let note = format!("{} is off the chart, at {p99}", row.contender.name());
        chart = chart.with(Series::scatter(&note, []).color(color(row.contender)));
    }
    Some(dots(chart, &shown, point))
}

/// `Shed` beside the curve of every fixed capacity, if both were run.
pub fn against_fixed_capacity(comparison: &Comparison) -> Option<Chart> {
    let rows = one_row_each(comparison);
    let row = |contender| rows.iter().find(|row| row.contender == contender);
    let (shed, fixed) = (row(Contender::SHED)?, row(Contender::Rival(Rival::BestReject))?);
    let points: Vec<_> = fixed.trials.iter().map(p99_and_on_time).collect::<Option<_>>()?;
    let mut marks = Series::scatter("", points.clone()).color(1);
    let mut last_labelled = None;
    for (capacity, point) in CAPACITIES.iter().zip(&points) {
        if LABELLED_CAPACITIES.contains(capacity) && last_labelled.replace(point) != Some(point) {
            marks = marks.label(*point, &capacity.to_string());
        }
    }
    let point = p99_and_on_time(shed.best())?;
    let name = "Shed, given only the target";
    let chart =
        latency_chart(comparison, "A stated target against a guessed capacity", on_time_axis());
    Some(
        chart
            .with(Series::line("Fixed capacity, from 0 to 1024", points).color(1))
            .with(Series::scatter(name, [point]).label(point, "Shed").color(color(Contender::SHED)))
            .with(marks),
    )
}

pub(super) fn throughput_and_service(comparison: &Comparison) -> Chart {
    let (x, y) = (Axis::log("Mean service time").seconds(), Axis::linear("Items a second"));
    let chart = Chart::new("Throughput against service time", x, y);
    dots(chart, &one_row_each(comparison), |trial| trial.service().zip(trial.throughput()))
}
