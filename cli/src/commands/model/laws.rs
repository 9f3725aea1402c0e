//! Little's law and the utilisation law.

use anyhow::Result;
use pushpace::model::{self, LittlesLaw};
use serde_json::json;

use super::answer::{Answer, Label, per_second};
use super::flags::{self, Service};
use crate::exit::usage;
use crate::output::show;
use crate::report::{Axis, Chart, Series};

const LITTLE_EXAMPLES: &str = "\
Examples:
  pushpace model little --throughput 350 --inside 2
  pushpace model little --throughput 40 --system-time 250ms";

const UTILISATION_EXAMPLES: &str = "\
Examples:
  pushpace model utilisation --throughput 24 --service-time 53ms --workers 2";

#[derive(Debug, clap::Args)]
#[command(after_help = LITTLE_EXAMPLES)]
pub struct Little {
    /// Items that pass through, a second or with a unit, as in 40 or 1200/h
    #[arg(long, value_name = "RATE", value_parser = crate::rate::parse_positive)]
    throughput: Option<f64>,

    /// The mean time that an item spends inside
    #[arg(long, value_name = "TIME", value_parser = flags::positive_time)]
    system_time: Option<f64>,

    /// The mean number of items inside
    #[arg(long, value_name = "X")]
    inside: Option<f64>,
}

pub fn little(args: &Little) -> Result<Answer> {
    let law = match (args.throughput, args.system_time, args.inside) {
        (Some(rate), Some(time), None) => LittlesLaw::from_throughput_and_time(rate, time),
        (Some(rate), None, Some(count)) => LittlesLaw::from_throughput_and_count(rate, count),
        (None, Some(time), Some(count)) => LittlesLaw::from_count_and_time(count, time),
        _ => return Err(usage("give exactly two of --throughput, --system-time and --inside")),
    }?;
    let (rate, time, count) = (law.throughput(), law.mean_time(), law.mean_count());
    Ok(Answer::new("little", "Little's law", Label::Exact)
        .fields(
            json!({"throughput_per_s": rate, "system_s": {"mean": time}, "mean_in_system": count}),
        )
        .figures([
            ("Throughput", per_second(rate)),
            ("Mean system time", show::seconds(time)),
            ("Mean items inside", show::number(count)),
        ])
        .charts(move || {
            let y = Axis::linear("mean items inside");
            vec![proportional("Items inside at this system time", y, rate, count)]
        }))
}

#[derive(Debug, clap::Args)]
#[command(after_help = UTILISATION_EXAMPLES)]
pub struct Utilisation {
    /// Items that are served, a second or with a unit, as in 40 or 1200/h
    #[arg(long, value_name = "RATE", value_parser = crate::rate::parse)]
    throughput: f64,

    #[command(flatten)]
    service: Service,

    /// The number of workers
    #[arg(long, value_name = "N", default_value_t = 1)]
    workers: usize,
}

pub fn utilisation(args: &Utilisation) -> Result<Answer> {
    let (rate, mean_service) = (args.throughput, args.service.mean()?);
    let share = model::utilisation(rate, mean_service, args.workers)?;
    let (load, most) = (rate * mean_service, args.workers as f64 / mean_service);
    Ok(Answer::new("utilisation", "The utilisation law", Label::Exact)
        .fields(json!({"offered_load": load, "utilisation": share, "max_throughput_per_s": most}))
        .figures([
            ("Offered load", show::number(load)),
            ("Utilisation", show::percent(share)),
            ("Highest throughput", per_second(most)),
        ])
        .notes((share > 1.0).then_some("These workers cannot reach this throughput."))
        .charts(move || {
            let y = Axis::linear("utilisation").percent();
            vec![proportional("Utilisation by throughput", y, rate, share).rule(1.0, "saturated")]
        }))
}

fn proportional(title: &str, y: Axis, throughput: f64, value: f64) -> Chart {
    Chart::new(title, Axis::linear("items a second"), y)
        .with(Series::line("", [(0.0, 0.0), (2.0 * throughput, 2.0 * value)]))
        .with(Series::scatter("given", [(throughput, value)]))
}
