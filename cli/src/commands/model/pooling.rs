//! One shared queue against a separate one for each worker.

use anyhow::Result;
use pushpace::model::{Method, Queue};
use serde_json::json;

use super::answer::{Answer, Times};
use super::queue::{Described, QueueArgs, Summary};
use super::steady::tails;
use crate::exit::usage;
use crate::output::{Table, show};
use crate::report::{Axis, Chart, Series};

pub const EXAMPLES: &str = "\
Each arrival picks a separate queue at random. The waiting places are divided, rounding up.

Examples:
  pushpace model pooling M/M/5 --arrival-rate 2.5 --service-rate 1
  pushpace model pooling M/G/8/40 --arrival-rate 960/h --service-time 15s --service-scv 4";

pub fn answer(args: &QueueArgs) -> Result<Answer> {
    let described = args.describe()?;
    let notation = described.notation;
    let workers =
        notation.workers.ok_or_else(|| usage("pooling needs a finite number of workers"))?;
    let queue = described.queue(described.arrival_rate);
    let states = [described.solve(&queue)?, described.solve(&queue.separate()?)?];
    let shared = Summary::of(&states[0], &notation);
    let separate = Summary::of(&states[1], &notation).times(workers as f64);
    let ratio = separate.system_s.mean / shared.system_s.mean;

    let mut table = Table::new(["", "shared", "separate"]);
    for ((name, shared), (_, separate)) in shared.figures().into_iter().zip(separate.figures()) {
        table.row([name, &shared, &separate]);
    }
    let mut caveats: Vec<_> = states.iter().filter_map(|s| described.caveat(s.method())).collect();
    caveats.dedup();
    let title = format!("{notation} against {workers} separate queues");
    Ok(Answer::new("pooling", &title, shared.method.max(separate.method))
        .fields(json!({"shared": shared, "separate": separate, "mean_system_time_ratio": ratio}))
        .table(table)
        .table(Times::table([
            ("System time, shared", shared.system_s),
            ("System time, separate", separate.system_s),
        ]))
        .notes([format!(
            "With separate queues an item takes {} times as long.",
            show::number(ratio)
        )])
        .notes(caveats)
        .charts(move || {
            let times =
                [("shared", states[0].system_time()), ("separate", states[1].system_time())];
            let mut charts = vec![tails("Items whose system time is longer", Axis::linear, times)];
            charts.extend((states[0].method() != Method::Simulated).then(|| by_load(&described)));
            charts
        }))
}

fn by_load(described: &Described) -> Chart {
    let line = |name, arrange: fn(Queue) -> Option<Queue>| {
        let point = |rate| {
            let state = arrange(described.queue(rate))?.solve().ok()?;
            Some((rate, state.system_time().mean()))
        };
        Series::line(name, described.rates().filter_map(point))
    };
    let (x, y) = (Axis::linear("arrivals a second"), Axis::log("mean system time").seconds());
    Chart::new("System time by load", x, y)
        .with(line("shared", Some))
        .with(line("separate", |queue| queue.separate().ok()))
        .marker(described.arrival_rate, "given")
}
