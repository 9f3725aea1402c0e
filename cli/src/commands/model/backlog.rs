//! How long until a backlog clears or a buffer fills.

use anyhow::Result;
use pushpace::model::{Backlog, TimeDistribution};
use serde_json::json;

use super::answer::{Answer, Label, Times};
use super::flags::{self, Service};
use crate::output::{Table, show};
use crate::report::{Axis, Chart, Series};

const EXAMPLES: &str = "\
Arrivals are Poisson and service is exponential. A backlog has cleared when no item is waiting.

Examples:
  pushpace model backlog --inside 50000 --workers 8 --arrival-rate 30 --service-time 200ms
  pushpace model backlog --inside 7 --workers 8 --capacity 132 --arrival-rate 66 \\
      --service-time 200ms --at 1s,3s,10s";

/// Each point of a curve is a whole solution, so there are few.
const CURVE_POINTS: u32 = 24;

#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The items waiting and in service now
    #[arg(long, value_name = "N")]
    inside: usize,

    /// Items that keep arriving, a second or with a unit, as in 40 or 1200/h. It may be 0
    #[arg(long, value_name = "RATE", value_parser = crate::rate::parse)]
    arrival_rate: f64,

    #[command(flatten)]
    service: Service,

    /// The number of workers
    #[arg(long, value_name = "N", default_value_t = 1)]
    workers: usize,

    /// Room for waiting items [default: no bound]
    #[arg(long, value_name = "N")]
    capacity: Option<usize>,

    /// Also give the time until so many items are inside
    #[arg(long, value_name = "N")]
    until: Option<usize>,

    /// Also give the state after these times
    #[arg(long, value_name = "TIME", value_parser = flags::time, value_delimiter = ',')]
    at: Vec<f64>,
}

pub fn answer(args: &Args) -> Result<Answer> {
    let mean_service = args.service.mean()?;
    let mut backlog =
        Backlog::new(args.inside, args.arrival_rate, mean_service).workers(args.workers);
    if let Some(places) = args.capacity {
        backlog = backlog.capacity(places);
    }
    let until = args.until.map(|goal| backlog.time_to_reach(goal)).transpose()?.flatten();
    let events = [
        ("clear_s", "nothing waits".to_owned(), true, backlog.time_to_clear()?),
        (
            "fill_s",
            "the buffer is full".to_owned(),
            args.capacity.is_some(),
            backlog.time_to_fill()?,
        ),
        ("until_s", format!("{} inside", args.until.unwrap_or(0)), args.until.is_some(), until),
    ];
    let load = args.arrival_rate * mean_service / args.workers as f64;
    let mut answer =
        Answer::new("backlog", &format!("From {} items inside", args.inside), Label::Exact)
            .fields(json!({"load": load}));
    let (mut rows, mut notes, mut timed) = (Vec::new(), Vec::new(), Vec::new());
    for (key, event, is_asked, time) in events {
        let times = time.as_ref().map(Times::of);
        answer = answer.fields(json!({key: times}));
        if let Some((time, times)) = time.zip(times) {
            rows.push((format!("Until {event}"), times));
            timed.extend((times.mean > 0.0).then_some((event, time)));
        } else if is_asked {
            let load = show::percent(load);
            notes.push(format!("Until {event}: never, in effect, at a load of {load}."));
        }
    }

    let (mut table, mut later) =
        (Table::new(["after", "mean inside", "mean waiting", "empty", "full"]), Vec::new());
    for &time in &args.at {
        let state = backlog.at(time)?;
        table.row([
            show::seconds(time),
            show::number(state.mean_in_system()),
            show::number(state.mean_in_queue()),
            show::percent(state.empty_probability()),
            show::percent(state.full_probability()),
        ]);
        later.push(json!({
            "time_s": time,
            "mean_in_system": state.mean_in_system(),
            "mean_in_queue": state.mean_in_queue(),
            "empty_probability": state.empty_probability(),
            "full_probability": state.full_probability(),
        }));
    }
    let soonest =
        rows.iter().map(|(_, times)| times.p99).filter(|&time| time > 0.0).reduce(f64::min);
    let horizon =
        args.at.iter().copied().reduce(f64::max).or(soonest).unwrap_or(20.0 * mean_service);
    Ok(answer.rows("at", later).table(Times::table(rows)).notes(notes).table(table).charts(
        move || {
            let chances = timed.iter().map(|(event, time)| chance_by_then(event, time));
            course(&backlog, horizon).into_iter().chain(chances).collect()
        },
    ))
}

fn chance_by_then(event: &str, time: &TimeDistribution) -> Chart {
    let log_odds =
        (0..=CURVE_POINTS).map(|step| 12.0 * (f64::from(step) / f64::from(CURVE_POINTS) - 0.5));
    let chances = log_odds.map(|log_odds| 1.0 / (1.0 + (-log_odds).exp()));
    let points = chances.filter_map(|chance| Some((time.quantile(chance).ok()?, chance)));
    let (x, y) =
        (Axis::linear("time from now").seconds(), Axis::linear("chance by then").percent());
    Chart::new(&format!("Until {event}"), x, y).with(Series::line("", points))
}

/// `None` if the horizon is further than the state can be followed.
fn course(backlog: &Backlog, horizon: f64) -> Option<Chart> {
    let point = |step| {
        let time = horizon * f64::from(step) / f64::from(CURVE_POINTS);
        Some((time, backlog.at(time).ok()?.mean_in_system()))
    };
    let points: Vec<_> = (0..=CURVE_POINTS).rev().map(point).collect::<Option<_>>()?;
    let (x, y) = (Axis::linear("time from now").seconds(), Axis::linear("mean items inside"));
    Some(Chart::new("The expected course", x, y).with(Series::line("", points)))
}
