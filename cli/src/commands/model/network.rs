//! Open and closed networks.

use anyhow::{Result, bail};
use pushpace::model::{ModelError, Network, NetworkState, Station};
use serde_json::json;

use super::answer::{Answer, Label, grid, per_second, whole_grid};
use super::flags;
use crate::exit::usage;
use crate::output::{Table, show};
use crate::report::{Axis, Chart, Series};

const EXAMPLES: &str = "\
Examples:
  pushpace model network --arrival-rate 90 --station api,20ms,workers=4 --station db,3ms,visits=3
  pushpace model network --users 20 --think-time 4s --station cpu,125ms,visits=16 \\
      --station disk1,300ms,visits=10 --station disk2,200ms,visits=5";

#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// A stage and the mean service time of one visit. With workers=inf it is a plain delay
    #[arg(long = "station", value_name = "NAME,TIME[,visits=X][,workers=N]")]
    #[arg(value_parser = station, required = true)]
    stations: Vec<(String, Station)>,

    /// For an open network: requests that arrive, a second or with a unit, as in 40 or 1200/h
    #[arg(long, value_name = "RATE", value_parser = crate::rate::parse_positive)]
    #[arg(required_unless_present = "users", conflicts_with_all = ["users", "think_time"])]
    arrival_rate: Option<f64>,

    /// For a closed network: users who each wait for a response before they go on
    #[arg(long, value_name = "N")]
    users: Option<usize>,

    /// A user's mean pause between a response and the next request [default: 0]
    #[arg(long, value_name = "TIME", value_parser = flags::time)]
    think_time: Option<f64>,
}

fn station(text: &str) -> Result<(String, Station), String> {
    let fields: Vec<&str> = text.split(',').map(str::trim).collect();
    let [name, time, ref options @ ..] = fields[..] else {
        return Err("expected a name and a mean service time, as in db,3ms,visits=3".to_owned());
    };
    let mut station = Station::new(name, flags::positive_time(time)?);
    for option in options {
        station = match option.split_once('=') {
            Some(("visits", visits)) => {
                station.visits(visits.parse().map_err(|_| format!("`{visits}` is not a number"))?)
            }
            Some(("workers", workers)) => {
                station.workers(flags::count_or_infinite(workers)?.unwrap_or(usize::MAX))
            }
            _ => return Err(format!("`{option}` is neither visits=X nor workers=N")),
        };
    }
    Ok((name.to_owned(), station))
}

pub fn answer(args: &Args) -> Result<Answer> {
    let network = Network::new(args.stations.iter().map(|(_, station)| station.clone()))?;
    let mut names = std::collections::HashSet::new();
    if let Some((name, _)) = args.stations.iter().find(|(name, _)| !names.insert(name)) {
        return Err(usage(format_args!("two stations are named `{name}`")));
    }
    let (bottleneck, most) = (network.bottleneck(), network.max_throughput());
    let limit = bottleneck.zip(most).map(|(name, most)| {
        format!("bottleneck is {name}, which saturates at {}", per_second(most))
    });
    let think_time = args.think_time.unwrap_or(0.0);
    let (title, state) = match args.arrival_rate.map(|rate| network.open(rate)) {
        Some(Err(ModelError::Unstable { load, .. })) => bail!(
            "the network is unstable: its {} and is offered {} of that",
            limit.unwrap_or_default(),
            show::percent(load)
        ),
        Some(open) => ("Open network", open?),
        None => ("Closed network", network.closed(args.users.unwrap_or(0), think_time)?),
    };

    let header = ["station", "utilisation", "visits", "mean inside", "per visit", "per request"];
    let (mut table, mut rows) = (Table::new(header), Vec::new());
    for station in state.stations() {
        table.row([
            station.name().to_owned(),
            show::percent(station.utilisation()),
            per_second(station.throughput()),
            show::number(station.mean_in_system()),
            show::seconds(station.mean_time_per_visit()),
            show::seconds(station.mean_time_per_request()),
        ]);
        rows.push(json!({
            "name": station.name(),
            "utilisation": station.utilisation(),
            "throughput_per_s": station.throughput(),
            "mean_in_system": station.mean_in_system(),
            "visit_s": {"mean": station.mean_time_per_visit()},
            "request_s": {"mean": station.mean_time_per_request()},
        }));
    }
    Ok(Answer::new("network", title, Label::Exact)
        .fields(json!({
            "throughput_per_s": state.throughput(),
            "response_s": {"mean": state.mean_response_time()},
            "bottleneck": bottleneck,
            "max_throughput_per_s": most,
        }))
        .rows("stations", rows)
        .figures([
            ("Throughput", per_second(state.throughput())),
            ("Mean response time", show::seconds(state.mean_response_time())),
        ])
        .table(table)
        .notes(limit.map(|limit| format!("The {limit}.")))
        .charts(move || match state.throughput_by_users() {
            [] => open_charts(&network, &state),
            throughputs => closed_charts(&network, throughputs, think_time),
        }))
}

fn open_charts(network: &Network, state: &NetworkState) -> Vec<Chart> {
    let rate = state.throughput();
    let highest = network.max_throughput().map_or(2.0 * rate, |most| rate.max(0.98 * most));
    let sweep: Vec<_> = grid(highest / 100.0, highest).flat_map(|at| network.open(at)).collect();
    let chart =
        |title, y| Chart::new(title, Axis::linear("requests a second"), y).marker(rate, "given");
    let response = sweep.iter().map(|state| (state.throughput(), state.mean_response_time()));
    let mut shares = chart("Utilisation by load", Axis::linear("utilisation").percent());
    for (index, station) in state.stations().iter().enumerate() {
        let point = |at: &NetworkState| (at.throughput(), at.stations()[index].utilisation());
        shares = shares.with(Series::line(station.name(), sweep.iter().map(point)));
    }
    let times = chart("Response time by load", Axis::log("mean response time").seconds());
    vec![times.with(Series::line("", response)), shares]
}

fn closed_charts(network: &Network, throughputs: &[f64], think_time: f64) -> Vec<Chart> {
    let counts = whole_grid(1, throughputs.len());
    let points = counts.iter().map(|&users| (users as f64, throughputs[users - 1]));
    let responses = points.clone().map(|(users, rate)| (users, users / rate - think_time));
    let chart = |title, y| Chart::new(title, Axis::linear("users"), y);
    let mut rates = chart("Throughput by users", Axis::linear("requests a second"));
    if let Some((name, most)) = network.bottleneck().zip(network.max_throughput()) {
        rates = rates.rule(most, &format!("{name} saturated"));
    }
    let times = chart("Response time by users", Axis::linear("mean response time").seconds());
    vec![rates.with(Series::scatter("", points)), times.with(Series::scatter("", responses))]
}
