//! Prints the figures of docs/figures.md beside their goals, and fails if one is missed.
//!
//! ```sh
//! cargo run --release -p pushpace-cli --example goals -- targets arena traces
//! ```

mod checks;

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::Parser;
use pushpace_cli::commands::compare::report::against_fixed_capacity;
use pushpace_cli::comparison::{Choice, Comparison, Contender, Rival};
use pushpace_cli::scenario::{self, Flags, Scenario};
use pushpace_cli::{output, trace::TraceArgs};

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Goal {
    /// `Shed`, `Pace`, the state and the forecast, on one random load for each run
    Random,
    /// `Pace` with no target, on the study
    Study,
    /// `Shed` and `Pace` against the rivals, on the arena
    Targets,
    /// The per-item forecast's coverage and sharpness, on the arena
    Forecast,
    /// Automatic workers, under contention
    Workers,
    /// Priorities and tenants
    Classes,
    /// The SVG of docs/product.svg
    Chart,
}

#[derive(Debug, Parser)]
struct Args {
    goal: Goal,
    /// Other loads than the goal's own. `traces` is the two in $PUSHPACE_EXTERNAL_DATA/traces
    inputs: Vec<PathBuf>,
    #[arg(long)]
    runs: Option<u32>,
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

impl Args {
    fn scenarios(&self, usual: &str) -> Result<Vec<Scenario>> {
        let open = |input: &PathBuf| match input.to_str() {
            Some("traces") => checks::real_traces(),
            _ => scenario::resolve(
                std::slice::from_ref(input),
                &Flags::default(),
                &TraceArgs::default(),
            ),
        };
        let usual = [usual.into()];
        let inputs = if self.inputs.is_empty() { &usual[..] } else { &self.inputs };
        Ok(inputs.iter().map(open).collect::<Result<Vec<_>>>()?.concat())
    }
}

fn main() -> Result<()> {
    let args = Args::parse();
    let choice = Choice { runs: args.runs, seed: args.seed, ..Choice::default() };
    let figures = match args.goal {
        Goal::Random => {
            checks::random(args.seed..args.seed.saturating_add(args.runs.unwrap_or(1000).into()))?
        }
        Goal::Study => checks::study(args.scenarios("study")?, &choice)?,
        Goal::Targets => checks::targets(args.scenarios("arena")?, &choice)?,
        Goal::Forecast => checks::forecast(args.scenarios("arena")?, &choice)?,
        Goal::Workers => checks::workers(args.scenarios("contention")?, &choice)?,
        Goal::Classes => checks::classes(&choice)?,
        Goal::Chart => {
            let contenders = vec![Contender::SHED, Contender::Rival(Rival::BestReject)];
            let scenario = args.scenarios("arena/swing")?.swap_remove(0);
            let comparison = Comparison::of(scenario, &Choice { contenders, ..choice })?;
            let chart = against_fixed_capacity(&comparison).context("nothing was completed")?;
            return output::print(&chart.svg());
        }
    };
    output::print(&figures.to_string())?;
    ensure!(figures.misses.is_empty(), "a goal was missed");
    Ok(())
}
