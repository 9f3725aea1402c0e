//! The steady state of one queue.

use anyhow::Result;
use pushpace::model::{Method, SteadyState, TimeDistribution};
use serde_json::json;

use super::answer::{Answer, Times, grid, whole_grid};
use super::queue::{Described, QueueArgs, Summary};
use crate::output::{Table, show};
use crate::report::{Axis, Chart, Series};

#[derive(Debug, Default, PartialEq, clap::Args)]
#[group(skip)]
pub struct Args {
    #[command(flatten)]
    queue: QueueArgs,

    /// Also list the probabilities of 0 to N items inside, up to 100000
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(..=100_000))]
    states: Option<u32>,
}

pub fn answer(args: &Args) -> Result<Answer> {
    let described = args.queue.describe()?;
    let state = described.solve(&described.queue(described.arrival_rate))?;
    let (summary, residual) =
        (Summary::of(&state, &described.notation), described.service.mean_residual()?);
    let name = described.notation.to_string();
    let title =
        if state.method() == Method::ExactMeans { format!("{name}, means") } else { name.clone() };
    let mut answer = Answer::new(&name, &title, summary.method)
        .fields(json!(summary))
        .fields(json!({"mean_residual_service_s": residual}))
        .figures(
            summary
                .figures()
                .into_iter()
                .chain([("Mean residual service", show::seconds(residual))]),
        )
        .table(Times::table([("System time", summary.system_s), ("Wait", summary.wait_s)]))
        .notes(described.caveat(state.method()));

    if let Some(last) = args.states {
        let last = described.notation.most_inside.unwrap_or(usize::MAX).min(last as usize);
        let (mut table, mut rows) =
            (Table::new(["inside", "probability", "cumulative"]), Vec::new());
        let mut cumulative = 0.0_f64;
        for inside in 0..=last {
            let probability = state.state_probability(inside);
            cumulative = (cumulative + probability).min(1.0);
            table.row([inside.to_string(), show::percent(probability), show::percent(cumulative)]);
            rows.push(
                json!({"inside": inside, "probability": probability, "cumulative": cumulative}),
            );
        }
        answer = answer.table(table).rows("states", rows);
    }
    Ok(answer.charts(move || charts(&described, &state)))
}

fn charts(described: &Described, state: &SteadyState) -> Vec<Chart> {
    let times = [("system time", state.system_time()), ("wait", state.wait())];
    let mut charts =
        vec![tails("Items that take longer", Axis::linear, times), occupancy(described, state)];
    // A simulation for each point would take minutes.
    if state.method() == Method::Simulated {
        return charts;
    }
    let solve = |rate| Some((rate, described.queue(rate).solve().ok()?));
    let sweep: Vec<(f64, SteadyState)> = described.rates().filter_map(solve).collect();
    let line = |name, figure: fn(&SteadyState) -> f64| {
        Series::line(name, sweep.iter().map(|(rate, state)| (*rate, figure(state))))
    };
    let by_load = |title, y| {
        Chart::new(title, Axis::linear("arrivals a second"), y)
            .marker(described.arrival_rate, "given")
    };
    charts.push(
        by_load("System time by load", Axis::log("system time").seconds())
            .with(line("mean", |state| state.system_time().mean()))
            .with(line("p99", |state| Times::of(state.system_time()).p99)),
    );
    charts.push(
        by_load("Waiting and loss by load", Axis::linear("share").percent())
            .with(line("admitted items that wait", SteadyState::wait_probability))
            .with(line("arrivals lost", SteadyState::loss_probability)),
    );
    charts
}

/// The share of items beyond each time, down to one in a thousand.
pub fn tails<'a>(
    title: &str,
    scale: fn(&str) -> Axis,
    times: impl IntoIterator<Item = (impl AsRef<str>, &'a TimeDistribution)>,
) -> Chart {
    let share = Axis::log("share of items").percent().range(1e-3, 1.0);
    let chart = Chart::new(title, scale("time").seconds(), share).rule(0.01, "p99");
    times.into_iter().fold(chart, |chart, (name, time)| {
        // Even in the log of the odds, so that both ends of the curve are smooth.
        let levels = grid(-7.0, 6.9).map(|log_odds| 1.0 / (1.0 + log_odds.exp()));
        let point = |beyond: f64| Some((time.quantile(1.0 - beyond).ok()?, beyond));
        chart.with(Series::line(name.as_ref(), levels.filter_map(point)))
    })
}

fn occupancy(described: &Described, state: &SteadyState) -> Chart {
    let notation = &described.notation;
    let most = notation.most_inside.into_iter().chain(notation.population).min();
    let busy = state.mean_in_system() - state.mean_in_queue();
    let waiting = state.throughput() * state.wait().quantile(0.999).unwrap_or(0.0);
    let spread = 5.0 * busy.sqrt() + 3.0;
    let highest = ((busy + spread + waiting) as usize).min(most.unwrap_or(usize::MAX));
    let states = whole_grid(((busy - 2.0 * spread) as usize).min(highest), highest);
    let points = states.iter().map(|&inside| (inside as f64, state.state_probability(inside)));
    Chart::new("Items inside", Axis::linear("items"), Axis::linear("share of time").percent())
        .with(Series::scatter("", points))
}
