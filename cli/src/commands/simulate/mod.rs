//! `pushpace simulate`.

mod report;
mod text;

use std::path::PathBuf;

use anyhow::Result;
use pushpace::sim::Passage;
use serde::Serialize;

use super::days;
use crate::destination::Destination;
use crate::outcome::Outcome;
use crate::output::Format;
use crate::policies::PolicyName;
use crate::report::run::KEPT_ITEMS;
use crate::scenario::{self, Flags, Scenario, Source, SourceFlags};
use crate::trace::{ReadAs, TraceArgs};
use crate::{exit, progress};

/// The bar moves once for this many items.
const PROGRESS_STEP: u64 = 1 << 14;

const EXAMPLES: &str = "\
Examples:
  pushpace simulate study/case-6 --policy dirp --source stall
  pushpace simulate arena/swing --policy shed --report run.html
  pushpace simulate contention/shrinking-database --policy block --workers auto
  pushpace simulate arena/overload --policy shed --discipline priority --priorities 1,5
  pushpace simulate arena/steady --policy pace --source pull --round-trip 20ms --lease 2s
  pushpace simulate days/outage --workers 2
  pushpace simulate trace.csv --policy pace --workers 8 --target 250ms";

#[derive(Debug, clap::Args)]
#[command(after_help = format!("{EXAMPLES}\n\nBuilt-in scenarios:\n{}", scenario::catalogue()))]
pub struct Args {
    /// A built-in scenario or suite, a scenario file, a folder of them, or a trace in one file or several
    #[arg(value_name = "INPUT", required = true)]
    inputs: Vec<PathBuf>,

    /// What the buffer does when there is too much. Required, but not for a day
    #[arg(long, value_enum, value_name = "NAME", ignore_case = true)]
    policy: Option<PolicyName>,

    /// One seed gives every policy the same items
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,

    /// Also write one self-contained HTML page with charts
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,

    /// How to print the result
    #[arg(long, value_enum, default_value_t)]
    format: Format,

    #[command(flatten)]
    flags: Flags,

    #[command(flatten)]
    source: SourceFlags,

    #[command(flatten)]
    reading: TraceArgs,
}

#[derive(Debug, Serialize)]
struct Simulated<'a> {
    scenario: &'a str,
    policy: String,
    source: &'static str,
    seed: u64,
    workers: usize,
    capacity: usize,
    target_s: Option<f64>,
    #[serde(flatten)]
    outcome: Outcome,
    #[serde(skip_serializing_if = "Option::is_none")]
    read_as: Option<&'a ReadAs>,
    /// For the report, the completed items among every `stride`th, in the order offered.
    #[serde(skip)]
    sample: Vec<Passage>,
    #[serde(skip)]
    stride: u64,
}

pub fn run(args: Args) -> Result<()> {
    let source = args.source.chosen()?.unwrap_or(Source::BACKLOG);
    let scenarios = scenario::resolve_merged(&args.inputs, &args.flags, &args.reading)?;
    if scenarios.iter().any(|it| it.day().is_some()) {
        days::check(&scenarios, args.source.chosen()?, &[("--policy", args.policy.is_some())])?;
        return days::run(&scenarios, (args.seed, 1), args.format, true, args.report.as_deref());
    }
    let policy = args.policy.ok_or_else(|| exit::usage("--policy is required; see --help"))?;
    let builders = scenarios.iter().map(|scenario| policy.builder(&scenario.setup));
    let builders = builders.collect::<Result<Vec<_>>>()?;
    Destination::REPORT.check(args.report.as_deref())?;

    let bar = progress::bar("Simulating", scenarios.iter().map(Scenario::items).sum());
    let (mut results, mut items_before) = (Vec::new(), 0);
    for (scenario, builder) in scenarios.iter().zip(builders) {
        let (mut sample, stride) = (Vec::new(), scenario.items().div_ceil(KEPT_ITEMS).max(1));
        let outcome = Outcome::simulate(scenario, builder, source, args.seed, |passage| {
            if args.report.is_some() && passage.index() % stride == 0 {
                sample.push(*passage);
            }
            if passage.index() % PROGRESS_STEP == 0 {
                bar.set_position(items_before + passage.index());
            }
        })?;
        sample.sort_by_key(Passage::index);
        items_before += scenario.items();
        results.push(Simulated {
            scenario: &scenario.name,
            policy: policy.name(),
            source: source.name(),
            seed: args.seed,
            workers: scenario.setup.workers,
            capacity: scenario.setup.capacity,
            target_s: scenario.setup.target.map(|target| target.latency().as_secs_f64()),
            outcome,
            read_as: scenario.read_as(),
            sample,
            stride,
        });
    }
    drop(bar);
    if let Some(path) = &args.report {
        report::page(&scenarios, &results).write(path)?;
    }

    let human = || {
        let parts = scenarios.iter().zip(&results).map(|(it, result)| text::describe(it, result));
        parts.collect::<Vec<_>>().join("\n\n")
    };
    match &results[..] {
        [result] if !args.inputs[0].is_dir() => args.format.print(result, human),
        _ => args.format.print(&results, human),
    }
}
