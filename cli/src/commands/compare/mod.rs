//! `pushpace compare`.

mod detail;
mod handlings;
mod records;
pub mod report;
mod summary;
mod verdict;

use std::path::PathBuf;

use anyhow::Result;

use super::days;
use crate::comparison::{Choice, Comparison, Contender, Plan, Rival};
use crate::destination::Destination;
use crate::live::LivePlan;
use crate::output::{Format, Table, show};
use crate::scenario::{self, Flags, Scenario, SourceFlags};
use crate::trace::TraceArgs;
use crate::{exit, progress};
use summary::Summary;

/// Hours of work on a large machine.
const MAX_SIMULATED_ITEMS: u64 = 100_000_000_000;

const LOAD_WITH_EVERY_RIVAL: &str = "arena/swing";
const FEW_CONTENDERS: [Contender; 6] = [
    Contender::BLOCK,
    Contender::DIRP,
    Contender::PACE,
    Contender::REJECT,
    Contender::SHED,
    Contender::Rival(Rival::BestReject),
];

const EXAMPLES: &str = "\
Examples:
  pushpace compare
  pushpace compare --report report.html
  pushpace compare arena/swing --detail
  pushpace compare arena --policy shed,best-reject,best-max-wait --format csv
  pushpace compare contention
  pushpace compare dependency
  pushpace compare days
  pushpace compare study/case-6 --live
  pushpace compare trace.csv --workers 8 --target 250ms";

#[derive(Debug, clap::Args)]
#[command(after_help = format!("{EXAMPLES}\n\nBuilt-in scenarios:\n{}", scenario::catalogue()))]
pub struct Args {
    /// Built-in scenarios or suites, scenario files, folders of them, or traces [default: study]
    #[arg(value_name = "INPUT")]
    inputs: Vec<PathBuf>,

    /// The policies and rivals, separated by commas [default: those that suit each scenario]
    #[arg(long, value_enum, value_name = "NAMES", value_delimiter = ',', ignore_case = true)]
    policy: Vec<Contender>,

    /// Runs of each, with successive seeds [default: 50 up to 1,000 items, else 5; 1 for a trace]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=10_000))]
    runs: Option<u32>,

    /// The first run's seed. One seed gives every policy the same items
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,

    /// Print every figure of every policy, under both kinds of source
    #[arg(long)]
    detail: bool,

    /// Read all the inputs as one trace, as with rotated logs or the logs of several hosts
    #[arg(long)]
    merge: bool,

    /// Also write one self-contained HTML page with charts
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,

    /// Run once more on the real runtime and clock, sped up, beside the simulation
    #[arg(long, conflicts_with = "runs")]
    live: bool,

    /// How many times faster to run live [default: until a service takes 10ms, or the run 3s]
    #[arg(long, value_name = "X", requires = "live", value_parser = parse_speed)]
    speed: Option<f64>,

    /// How to print the results
    #[arg(long, value_enum, default_value_t)]
    format: Format,

    #[command(flatten)]
    flags: Flags,

    #[command(flatten)]
    source: SourceFlags,

    #[command(flatten)]
    reading: TraceArgs,
}

fn parse_speed(text: &str) -> Result<f64, &'static str> {
    let speed = text.parse().ok().filter(|speed| (1e-3..=1e6).contains(speed));
    speed.ok_or("expected a number from 0.001 to 1000000")
}

pub fn run(args: Args) -> Result<()> {
    let open = |inputs: &[PathBuf]| scenario::resolve(inputs, &args.flags, &args.reading);
    let scenarios = match &args.inputs[..] {
        [] => open(&["study".into()]),
        inputs if args.merge => scenario::resolve_merged(inputs, &args.flags, &args.reading),
        inputs => open(inputs),
    }?;
    let (contenders, source) = (args.policy.clone(), args.source.chosen()?);
    let choice = Choice { contenders, source, runs: args.runs, seed: args.seed };
    Destination::REPORT.check(args.report.as_deref())?;
    if scenarios.iter().any(|it| it.day().is_some()) {
        let others = [("--policy", !args.policy.is_empty()), ("--live", args.live)];
        days::check(&scenarios, source, &others)?;
        let seeds = (args.seed, args.runs.unwrap_or(days::RUNS));
        return days::run(&scenarios, seeds, args.format, args.detail, args.report.as_deref());
    }
    let with_dependency = scenarios.iter().filter(|it| it.dependency.is_some()).count();
    if with_dependency > 0 && args.live {
        return Err(exit::usage("--live cannot run a scenario with a [dependency]"));
    } else if with_dependency == scenarios.len() && args.policy.is_empty() {
        let (only, report) = (args.flags.handling, args.report.as_deref());
        return handlings::run(scenarios, only, &choice, args.format, args.detail, report);
    }
    let mut comparisons = if args.live {
        let plans = scenarios.into_iter().map(|it| LivePlan::new(it, &choice, args.speed));
        plans.collect::<Result<Vec<_>>>()?.into_iter().map(LivePlan::run).collect::<Result<_>>()?
    } else {
        run_all(scenarios.into_iter().map(|it| Plan::new(it, &choice)))?
    };
    let records = records::records(&comparisons)?;
    let printed = args.format.print(&records, || {
        let mut parts = vec![describe(&comparisons)];
        parts.extend(args.detail.then(|| detail::describe(&comparisons)));
        if !args.detail {
            parts[0] += "\nAdd --detail for every figure and every rival.";
        }
        parts.extend(comparisons.iter().filter_map(|it| Some(it.scenario.read_as()?.text())));
        parts.join("\n\n")
    });

    if let Some(path) = &args.report {
        // The page of a plain `compare` is the whole story, which needs the loads with targets.
        if args.inputs.is_empty() && args.policy.is_empty() && !args.live {
            comparisons.extend(arena_for_the_page(open(&["arena".into()])?, choice)?);
        }
        report::page(&comparisons)?.write(path)?;
    }
    printed
}

/// Tuning every rival takes most of the time, so the page does it for one load only.
fn arena_for_the_page(arena: Vec<Scenario>, choice: Choice) -> Result<Vec<Comparison>> {
    let all = Choice { runs: Some(1), ..choice };
    let few = Choice { contenders: FEW_CONTENDERS.into(), ..all.clone() };
    run_all(arena.into_iter().map(|scenario| {
        let choice = if scenario.name == LOAD_WITH_EVERY_RIVAL { &all } else { &few };
        Plan::new(scenario, choice)
    }))
}

fn run_all(plans: impl Iterator<Item = Result<Plan>>) -> Result<Vec<Comparison>> {
    let plans = plans.collect::<Result<Vec<_>>>()?;
    let items = plans.iter().map(Plan::items).fold(0, u64::saturating_add);
    if items > MAX_SIMULATED_ITEMS {
        let (items, most) = (show::count(items), show::count(MAX_SIMULATED_ITEMS));
        return Err(exit::usage(format_args!(
            "this would simulate {items} items, and the limit is {most}; \
             lower --runs, or name fewer with --policy"
        )));
    }
    let bar = progress::bar("Comparing", items);
    plans.into_iter().map(|plan| plan.run(&bar)).collect()
}

fn describe(comparisons: &[Comparison]) -> String {
    let summaries = Summary::all(comparisons);
    let mut text = String::new();
    for summary in &summaries {
        let verdict = verdict::sentences(summary).join("\n");
        text += &format!("{verdict}\n\n{}\n{}\n", summary.caption(), summary.table());
    }
    let glossary = Table::of_pairs(summary::policies(&summaries));
    let notes = summary::notes(&summaries).join("\n");
    format!("{text}{glossary}\n{notes}")
}
