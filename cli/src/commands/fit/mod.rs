//! `pushpace fit`: describes a trace, or fits the Universal Scalability Law to a load test.

mod bursts;
mod charts;
mod law;
mod likeness;
mod outline;
mod phases;
mod profile;
pub mod sample;
mod scalability;
mod scenario;
mod view;

use std::path::PathBuf;

use anyhow::{Context, Result};

use crate::destination::Destination;
use crate::exit;
use crate::output::{self, Format};
use crate::trace::{self, LoadTestArgs, Measurements, Trace, TraceArgs};
use profile::Profile;

pub(super) use scalability::doubt;

const EXAMPLES: &str = "\
Examples:
  pushpace fit trace.csv
  pushpace fit trace.csv --scenario load.toml --report fit.html
  pushpace fit requests.jsonl --arrival-column ts --service-column tokens --service-unit 25ms
  pushpace fit access.log access.log.1.gz --spread 1s
  pushpace fit app.jsonl --where 'msg=request done' --end-column time
  pushpace fit load-test.csv --concurrency-column users --throughput-column rps

A clean trace has the columns arrival_s,service_s, and a clean load test concurrency,throughput.";

#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// A log or a trace in one file or several, or a load test's table; - reads stdin
    #[arg(value_name = "FILE", required = true)]
    inputs: Vec<PathBuf>,

    /// Write a scenario that matches the trace, for `simulate`, `compare` and `plan`
    #[arg(long, value_name = "FILE.toml")]
    scenario: Option<PathBuf>,

    /// Write the results and their charts as one HTML page
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,

    /// How to print the results
    #[arg(long, value_enum, default_value_t)]
    format: Format,

    #[command(flatten)]
    reading: TraceArgs,

    #[command(flatten)]
    testing: LoadTestArgs,
}

pub fn run(args: Args) -> Result<()> {
    if crate::scenario::has_toml_extension(&args.inputs[0]) {
        return Err(exit::usage("fit reads a trace or a load test; `simulate` runs a scenario"));
    }
    let whole = |path: &Option<PathBuf>| std::path::absolute(path.as_ref()?).ok();
    if whole(&args.report).is_some_and(|report| Some(report) == whole(&args.scenario)) {
        return Err(exit::usage("--scenario and --report name the same file"));
    }
    Destination::SCENARIO.check(args.scenario.as_deref())?;
    Destination::REPORT.check(args.report.as_deref())?;
    match trace::load_any(&args.inputs, &args.reading, &args.testing)? {
        Measurements::Trace(trace) => describe(&trace, &args),
        Measurements::LoadTests { read_as, .. } if args.scenario.is_some() => {
            let name = output::printable(&read_as.name());
            Err(exit::usage(format_args!("--scenario needs a trace, but {name} is a load test")))
        }
        Measurements::LoadTests { read_as, tests } => {
            let fits = scalability::Fits::new(read_as, &tests)?;
            if let Some(path) = &args.report {
                fits.page().write(path)?;
            }
            args.format.print_with_rows(&fits, &fits.rows(), || fits.text())
        }
    }
}

fn describe(trace: &Trace, args: &Args) -> Result<()> {
    let mut profile = Profile::new(trace).with_context(|| output::printable(&trace.name))?;
    if let Some(path) = &args.scenario {
        let (text, doubt) = likeness::closest_scenario(trace, &profile)?;
        doubt.into_iter().for_each(|doubt| profile.read_as.warn(doubt));
        Destination::SCENARIO.write(path, &text)?;
    }
    if let Some(path) = &args.report {
        charts::page(trace, &profile).write(path)?;
    }
    args.format.print(&profile, || view::text(&profile))
}
