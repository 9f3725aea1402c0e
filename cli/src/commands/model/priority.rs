//! M/M/1 with classes of priority.

use anyhow::Result;
use pushpace::model::{ClassState, Priorities};
use serde_json::json;

use super::answer::{Answer, Label, Times, grid};
use super::flags;
use super::steady::tails;
use crate::output::{Table, show};
use crate::report::{Axis, Chart, Series};

const EXAMPLES: &str = "\
Examples:
  pushpace model priority --class 6.4,50ms --class 1.8,250ms
  pushpace model priority --class 6.4,50ms --class 1.8,250ms --class 5/h,80s --preemptive";

#[derive(Clone, Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// A class's arrival rate and mean service time. Give the highest first
    #[arg(long = "class", value_name = "RATE,TIME", value_parser = class, required = true)]
    classes: Vec<(f64, f64)>,

    /// A higher class interrupts a lower one's service, which later resumes
    #[arg(long)]
    preemptive: bool,
}

fn class(text: &str) -> Result<(f64, f64), String> {
    match text.split(',').collect::<Vec<_>>()[..] {
        [rate, time] => Ok((crate::rate::parse_positive(rate)?, flags::positive_time(time)?)),
        _ => Err("expected an arrival rate and a mean service time, as in 6.4,50ms".to_owned()),
    }
}

impl Args {
    /// The queue with all arrival rates scaled alike.
    fn queue(&self, scale: f64) -> Priorities {
        let empty = Priorities::new().preemptive(self.preemptive);
        self.classes.iter().fold(empty, |queue, &(rate, mean)| queue.class(rate * scale, mean))
    }
}

pub fn answer(args: &Args) -> Result<Answer> {
    let classes = args.queue(1.0).solve()?;
    let utilisation: f64 = classes.iter().map(ClassState::utilisation).sum();
    let mut table = Table::new(["", "utilisation", "mean inside"]);
    let (mut rows, mut systems, mut waits) = (Vec::new(), Vec::new(), Vec::new());
    for (rank, class) in classes.iter().enumerate() {
        let (system, wait) = (Times::of(class.system_time()), Times::of(class.wait()));
        let (share, inside) = (class.utilisation(), class.mean_in_system());
        table.row([format!("Class {rank}"), show::percent(share), show::number(inside)]);
        systems.push((format!("System time, class {rank}"), system));
        waits.push((format!("Wait, class {rank}"), wait));
        rows.push(json!({
            "class": rank,
            "utilisation": share,
            "mean_in_system": inside,
            "system_s": system,
            "wait_s": wait,
        }));
    }
    let title = format!("M/M/1, {}preemptive priority", if args.preemptive { "" } else { "non-" });
    let args = args.clone();
    Ok(Answer::new("priority", &title, Label::Exact)
        .fields(json!({
            "preemptive": args.preemptive,
            "utilisation": utilisation,
            "empty_probability": 1.0 - utilisation,
        }))
        .rows("classes", rows)
        .table(table)
        .table(Times::table(systems.into_iter().chain(waits)))
        .charts(move || {
            let times = classes.iter().enumerate();
            let times = times.map(|(rank, class)| (format!("class {rank}"), class.system_time()));
            vec![
                tails("Items whose system time is longer", Axis::log, times),
                by_load(&args, utilisation),
            ]
        }))
}

fn by_load(args: &Args, utilisation: f64) -> Chart {
    let solve = |load: f64| Some((load, args.queue(load / utilisation).solve().ok()?));
    let sweep: Vec<_> = grid(0.01, utilisation.max(0.98)).filter_map(solve).collect();
    let (x, y) = (Axis::linear("utilisation").percent(), Axis::log("mean system time").seconds());
    let chart = Chart::new("System time by load", x, y).marker(utilisation, "given");
    (0..args.classes.len()).fold(chart, |chart, rank| {
        let points =
            sweep.iter().map(|(load, classes)| (*load, classes[rank].system_time().mean()));
        chart.with(Series::line(&format!("class {rank}"), points))
    })
}
