//! The subcommands. Each has its `Args` and a `run`.

pub mod compare;
mod days;
pub mod fit;
pub mod model;
pub mod plan;
pub mod simulate;
pub mod watch;

use clap::{CommandFactory, FromArgMatches};

const EXAMPLES: &str = "\
Examples:
  pushpace compare
  pushpace simulate arena/swing --policy shed
  pushpace model M/M/8/40 --arrival-rate 40 --service-time 200ms
  pushpace plan trace.csv --target 250ms

Results go to stdout, progress and errors to stderr.
Exit codes: 0 done, 1 failed, 2 mistake on the command line.";

/// Simulate, compare, model and plan back-pressure for a bounded buffer
#[derive(Debug, clap::Parser)]
#[command(name = "pushpace", version, after_help = EXAMPLES, max_term_width = 100)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, clap::Subcommand)]
enum Command {
    /// Run one policy on a scenario or a trace, in virtual time
    Simulate(Box<simulate::Args>),
    /// Run several policies on the same items, side by side
    Compare(Box<compare::Args>),
    /// Solve a queueing model
    Model(Box<model::Args>),
    /// Find the workers, capacity and policy that hold a latency target
    Plan(Box<plan::Args>),
    /// Describe a trace or a load test, and fit laws to it
    Fit(Box<fit::Args>),
    /// Watch a running service's pushpace metrics
    Watch(Box<watch::Args>),
}

impl Cli {
    /// Runs the command that the process's arguments name.
    pub fn run() -> anyhow::Result<()> {
        let matches = Self::command().get_matches();
        let (_, of_command) = matches.subcommand().expect("a command is required");
        match Self::from_arg_matches(&matches)?.command {
            Command::Simulate(args) => simulate::run(*args),
            Command::Compare(args) => compare::run(*args),
            Command::Model(args) => model::run(*args, of_command),
            Command::Plan(args) => plan::run(*args),
            Command::Fit(args) => fit::run(*args),
            Command::Watch(args) => watch::run(*args),
        }
    }
}
