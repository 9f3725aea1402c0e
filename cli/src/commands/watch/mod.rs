//! `pushpace watch`: scrapes a service's Prometheus endpoint and shows its buffers.

pub mod board;
mod columns;
pub mod endpoint;
pub mod exposition;
mod lines;
mod live;
mod plot;
pub mod reading;
mod scrapes;
pub mod screen;
mod stuck;

use std::io::{self, IsTerminal};
use std::time::Duration;

use anyhow::Result;

use crate::duration;
use crate::output::Format;
use endpoint::Endpoint;
use scrapes::Scrapes;

const EXAMPLES: &str = "\
Examples:
  pushpace watch 127.0.0.1:9464
  pushpace watch 127.0.0.1:9464 --status 127.0.0.1:8080/pushpace/status
  pushpace watch http://127.0.0.1:9464/metrics --buffer orders --format json --samples 10

On a terminal the view is live: up and down choose a buffer, p the percentile, and q quits.
With --format or --samples, or into a pipe, each sample prints one line for each buffer.";

#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The service's Prometheus endpoint; HOST:PORT means http://HOST:PORT/metrics
    #[arg(value_name = "URL")]
    url: String,
    /// The address of the service's `Probes` status, to show what is stuck
    #[arg(long, value_name = "URL")]
    status: Option<String>,
    /// Show only this buffer; may be repeated
    #[arg(long, value_name = "NAME")]
    buffer: Vec<String>,
    /// The time between samples
    #[arg(long, value_name = "DURATION", default_value = "1s", value_parser = pause)]
    interval: Duration,
    /// How long to wait for an answer
    #[arg(long, value_name = "DURATION", default_value = "5s", value_parser = pause)]
    timeout: Duration,
    /// Print this many samples and stop
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    samples: Option<u64>,
    /// Print lines in place of the live view; JSON is one object a line
    #[arg(long, value_enum)]
    format: Option<Format>,
}

fn pause(text: &str) -> Result<Duration, String> {
    let valid = Duration::from_millis(10)..=Duration::from_secs(86_400);
    let pause = duration::parse(text)?;
    valid.contains(&pause).then_some(pause).ok_or_else(|| "it must be from 10ms to 24h".into())
}

pub fn run(args: Args) -> Result<()> {
    let endpoint = Endpoint::new(&args.url, args.timeout)?;
    let address = endpoint.to_string();
    let status = args.status.map(|url| Endpoint::new(&url, args.timeout)).transpose()?;
    let scrapes = Scrapes::new(endpoint, status, args.buffer, args.interval);
    if args.format.is_none() && args.samples.is_none() && has_screen() {
        live::run(scrapes, board::Board::new(address, args.interval))
    } else {
        lines::run(scrapes, args.format.unwrap_or_default(), args.samples)
    }
}

fn has_screen() -> bool {
    let is_dumb = std::env::var_os("TERM").is_some_and(|term| term == "dumb");
    io::stdin().is_terminal() && io::stdout().is_terminal() && !is_dumb
}
