//! `pushpace fit`: describes a trace, or fits the Universal Scalability Law to a load test.

mod bursts;
mod charts;
mod law;
mod phases;
mod profile;
mod sample;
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

const EXAMPLES: &str = "\
Examples:
  pushpace fit trace.csv
  pushpace fit trace.csv --scenario load.toml --report fit.html
  pushpace fit requests.jsonl --arrival-column ts --service-column tokens --service-unit 25ms
  pushpace fit load-test.csv --concurrency-column users --throughput-column rps

A clean trace has the columns arrival_s,service_s, and a clean load test concurrency,throughput.";

#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// A trace or a load test's table, as CSV, TSV or JSON Lines; - reads stdin
    #[arg(value_name = "FILE")]
    input: PathBuf,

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
    if args.input.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("toml")) {
        return Err(exit::usage("fit reads a trace or a load test; `simulate` runs a scenario"));
    }
    let whole = |path: &Option<PathBuf>| std::path::absolute(path.as_ref()?).ok();
    if whole(&args.report).is_some_and(|report| Some(report) == whole(&args.scenario)) {
        return Err(exit::usage("--scenario and --report name the same file"));
    }
    Destination::SCENARIO.check(args.scenario.as_deref())?;
    Destination::REPORT.check(args.report.as_deref())?;
    match trace::load_any(&args.input, &args.reading, &args.testing)? {
        Measurements::Trace(trace) => describe(&trace, &args),
        Measurements::LoadTests { name, .. } if args.scenario.is_some() => {
            Err(exit::usage(format_args!("--scenario needs a trace, but {name} is a load test")))
        }
        Measurements::LoadTests { name, tests } => {
            let fits = scalability::Fits::new(&name, &tests)?;
            if let Some(path) = &args.report {
                fits.page().write(path)?;
            }
            args.format.print_with_rows(&fits, &fits.rows(), || fits.text())
        }
    }
}

fn describe(trace: &Trace, args: &Args) -> Result<()> {
    let profile = Profile::new(trace).with_context(|| trace.name().to_owned())?;
    if let Some(path) = &args.scenario {
        std::fs::write(path, scenario::text(trace, &profile)?)
            .with_context(|| format!("cannot write the scenario to {}", path.display()))?;
        output::note(format_args!("Wrote {}", path.display()));
    }
    if let Some(path) = &args.report {
        charts::page(trace, &profile).write(path)?;
    }
    args.format.print(&profile, || view::text(&profile))
}
