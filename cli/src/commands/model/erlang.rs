//! Erlang's two formulas, and two approximations that stand in for the second.

use anyhow::Result;
use pushpace::model::{
    ModelError, Queue, ServiceTime, erlang_b, erlang_c, gunther_mean_in_queue,
    sakasegawa_mean_in_queue,
};
use serde_json::json;

use super::answer::{Answer, Label, grid, whole_grid};
use super::flags::Service;
use crate::output::{Table, show};
use crate::report::{Axis, Chart, Series};

const ERLANG_EXAMPLES: &str = "\
Examples:
  pushpace model erlang --workers 5 --offered-load 2.5
  pushpace model erlang --workers 8 --arrival-rate 960/h --service-time 15s";

const APPROXIMATION_EXAMPLES: &str = "\
Examples:
  pushpace model approximations --workers 8 --arrival-rate 4 --service-rate 1";

type Formula = fn(f64, usize) -> Result<f64, ModelError>;

const QUEUE_LENGTHS: [(&str, Label, Formula); 3] = [
    ("Erlang", Label::Exact, exact_mean_in_queue),
    ("Sakasegawa", Label::Approximation, sakasegawa_mean_in_queue),
    ("Gunther", Label::Approximation, gunther_mean_in_queue),
];

#[derive(Debug, clap::Args)]
#[command(after_help = ERLANG_EXAMPLES)]
pub struct Args {
    /// The number of workers
    #[arg(long, value_name = "N")]
    workers: usize,

    /// The arrival rate × the mean service time, in erlangs
    #[arg(long, value_name = "A", required_unless_present = "arrival_rate")]
    #[arg(conflicts_with_all = ["arrival_rate", "service_rate", "service_time"])]
    offered_load: Option<f64>,

    /// Items that arrive, a second or with a unit, as in 40 or 1200/h
    #[arg(long, value_name = "RATE", value_parser = crate::rate::parse_positive)]
    arrival_rate: Option<f64>,

    #[command(flatten)]
    service: Service,
}

pub fn answer(args: &Args) -> Result<Answer> {
    let load = match args.arrival_rate {
        Some(rate) => rate * args.service.mean()?,
        None => args.offered_load.unwrap_or_default(),
    };
    let workers = args.workers;
    let (lost, waiting) = (erlang_b(load, workers)?, erlang_c(load, workers).ok());
    let unstable = "Erlang C does not exist: the load is not below the number of workers, so a \
                    queue would grow without bound.";
    Ok(Answer::new("erlang", "Erlang B and C", Label::Exact)
        .fields(json!({"offered_load": load, "erlang_b": lost, "erlang_c": waiting}))
        .figures([
            ("Offered load", show::number(load)),
            ("Erlang B: lost, with no queue", show::percent(lost)),
            ("Erlang C: wait, with no bound", show::optional(waiting, show::percent)),
        ])
        .notes(waiting.is_none().then_some(unstable))
        .charts(move || {
            let spread = 4.0 * load.sqrt() + 2.0;
            let fewest = ((load - spread) as usize).min(workers).max(1);
            let counts = whole_grid(fewest, ((load + spread) as usize).max(workers));
            let line = |name, formula: Formula| {
                let point = |&count: &usize| Some((count as f64, formula(load, count).ok()?));
                Series::line(name, counts.iter().filter_map(point))
            };
            let (x, y) = (Axis::linear("workers"), Axis::linear("share of arrivals").percent());
            let chart = Chart::new("Arrivals that find every worker busy", x, y)
                .with(line("Erlang B", erlang_b))
                .with(line("Erlang C", erlang_c));
            vec![chart.marker(workers as f64, "given")]
        }))
}

#[derive(Debug, clap::Args)]
#[command(after_help = APPROXIMATION_EXAMPLES)]
pub struct Approximations {
    /// The number of workers
    #[arg(long, value_name = "N")]
    workers: usize,

    /// Items that arrive, a second or with a unit, as in 40 or 1200/h
    #[arg(long, value_name = "RATE", value_parser = crate::rate::parse_positive)]
    arrival_rate: f64,

    #[command(flatten)]
    service: Service,
}

fn exact_mean_in_queue(load: f64, workers: usize) -> Result<f64, ModelError> {
    Ok(Queue::new(load, ServiceTime::exponential(1.0)).workers(workers).solve()?.mean_in_queue())
}

pub fn approximations(args: &Approximations) -> Result<Answer> {
    let (mean_service, workers) = (args.service.mean()?, args.workers);
    let load = args.arrival_rate * mean_service;
    let mut table = Table::new(["", "method", "mean waiting", "mean wait", "mean system time"]);
    let mut rows = Vec::new();
    for (name, label, formula) in QUEUE_LENGTHS {
        let waiting = formula(load, workers)?;
        let wait = waiting / args.arrival_rate;
        let [wait_text, system_text] = [wait, wait + mean_service].map(show::seconds);
        table.row([name, label.word(), &show::number(waiting), &wait_text, &system_text]);
        rows.push(json!({
            "name": name.to_lowercase(),
            "method": label,
            "mean_in_queue": waiting,
            "wait_s": {"mean": wait},
            "system_s": {"mean": wait + mean_service},
        }));
    }
    let utilisation = load / workers as f64;
    let title = format!("M/M/{workers} by Sakasegawa and Gunther");
    Ok(Answer::new("approximations", &title, Label::Approximation)
        .fields(json!({"utilisation": utilisation}))
        .rows("formulas", rows)
        .table(table)
        .charts(move || {
            let (x, y) = (Axis::linear("utilisation").percent(), Axis::log("mean items waiting"));
            let mut chart = Chart::new("Queue length by load", x, y.range(1e-3, 100.0));
            for (name, _, formula) in QUEUE_LENGTHS {
                let point = |at: f64| Some((at, formula(at * workers as f64, workers).ok()?));
                chart = chart.with(Series::line(name, grid(0.02, 0.98).filter_map(point)));
            }
            vec![chart.marker(utilisation, "given")]
        }))
}
