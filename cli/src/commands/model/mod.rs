//! `pushpace model`: one queue in Kendall's notation, or another model by name.

mod answer;
mod backlog;
mod erlang;
mod flags;
mod given;
mod laws;
mod markov;
mod network;
mod notation;
mod pooling;
mod priority;
mod queue;
mod steady;
mod usl;

use std::path::PathBuf;

use anyhow::Result;
use pushpace::model::ModelError;

use crate::destination::Destination;
use crate::exit::usage;
use crate::output::Format;

const USAGE: &str = "\
pushpace model <NOTATION> --arrival-rate <RATE> --service-time <TIME> [OPTIONS]
       pushpace model <COMMAND> [OPTIONS]";

const EXAMPLES: &str = "\
Notation: arrivals/service/workers[/K[/population]][/discipline]
  Laws         M exponential, D constant, E2, E3, ... Erlang, H2 hyperexponential, G general.
               G and H2 need their --arrival-scv or --service-scv. A G service is log-normal.
  Counts       A number, or inf. K counts the items in service too.
  Disciplines  FIFO (the default), LIFO, SIRO (random), PS (processor sharing)

Examples:
  pushpace model M/M/8/40 --arrival-rate 40 --service-time 200ms
  pushpace model G/G/8/40 --arrival-rate 36 --service-rate 5 --arrival-scv 4 --service-scv 0.5
  pushpace model M/D/1 --arrival-rate 1200/h --service-time 1s --report queue.html
  pushpace model M/M/2/10/10 --arrival-rate 0.1 --service-rate 1 --states 10 --format csv
  pushpace model M/E3/4/inf/inf/LIFO --arrival-rate 3 --service-rate 1

Every result says whether it is exact, an approximation or a simulation.
Each command has examples of its own, as in `pushpace model backlog --help`.";

#[derive(Debug, clap::Args)]
#[command(override_usage = USAGE, after_help = EXAMPLES, arg_required_else_help = true)]
pub struct Args {
    #[command(subcommand)]
    model: Option<Model>,

    #[command(flatten)]
    queue: steady::Args,

    /// How to print the result
    #[arg(long, value_enum, default_value_t, global = true, display_order = 100)]
    format: Format,

    /// Also write one self-contained HTML page with charts
    #[arg(long, value_name = "FILE.html", global = true, display_order = 101)]
    report: Option<PathBuf>,
}

#[derive(Debug, clap::Subcommand)]
enum Model {
    /// How long until a backlog clears, or a buffer fills
    Backlog(backlog::Args),
    /// One shared queue against a separate one for each worker
    #[command(after_help = pooling::EXAMPLES)]
    Pooling(queue::QueueArgs),
    /// One worker and classes of priority, with or without preemption
    Priority(priority::Args),
    /// Erlang B and Erlang C: how often all workers are busy
    Erlang(erlang::Args),
    /// Sakasegawa's and Gunther's approximations of M/M/c, beside the exact figures
    Approximations(erlang::Approximations),
    /// Little's law: any two of throughput, time and count give the third
    Little(laws::Little),
    /// The utilisation law: how busy a throughput keeps the workers
    #[command(alias = "utilization")]
    Utilisation(laws::Utilisation),
    /// An open network, or a closed one by mean value analysis, and its bottleneck
    Network(network::Args),
    /// A finite Markov chain, in discrete or continuous time
    Markov(markov::Args),
    /// The Universal Scalability Law and Amdahl's: fit, peak and latency
    Usl(usl::Args),
}

/// `matches` are those that `args` were made from.
pub fn run(args: Args, matches: &clap::ArgMatches) -> Result<()> {
    Destination::REPORT.check(args.report.as_deref())?;
    let answer = match &args.model {
        None => steady::answer(&args.queue),
        Some(_) if args.queue != steady::Args::default() => {
            Err(usage("the model's name goes first, as in `pushpace model erlang --workers 8 ...`"))
        }
        Some(Model::Backlog(args)) => backlog::answer(args),
        Some(Model::Pooling(args)) => pooling::answer(args),
        Some(Model::Priority(args)) => priority::answer(args),
        Some(Model::Erlang(args)) => erlang::answer(args),
        Some(Model::Approximations(args)) => erlang::approximations(args),
        Some(Model::Little(args)) => laws::little(args),
        Some(Model::Utilisation(args)) => laws::utilisation(args),
        Some(Model::Network(args)) => network::answer(args),
        Some(Model::Markov(args)) => markov::answer(args),
        Some(Model::Usl(args)) => usl::answer(args),
    };
    let command = <Args as clap::Args>::augment_args(clap::Command::new("model"));
    let given = given::describe(&command, matches);
    answer.map_err(blame_the_flags)?.deliver(&given, args.format, args.report.as_deref())
}

/// A model's inputs come from flags, so a value that it refuses is a mistake on the command line.
fn blame_the_flags(error: anyhow::Error) -> anyhow::Error {
    match error.downcast_ref() {
        Some(ModelError::Invalid(_)) => usage(format_args!("{error:#}")),
        _ => error,
    }
}
