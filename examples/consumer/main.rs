//! Wraps a consumer whose handler slows down and recovers, and shows each second what the buffer
//! measures and predicts.
//!
//!     cargo run --release -p pushpace-extras --example consumer -- --help

mod messages;
mod status;

use std::error::Error;
use std::net::{Ipv4Addr, TcpListener};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::{Parser, ValueEnum};
use futures::{StreamExt, stream};
use metrics_exporter_prometheus::PrometheusBuilder;
use pushpace::policy::{
    Block, CoDel, DelayInputRate, DropIncoming, DropOldest, Fail, Pace, Policy, Reject, Shed,
};
use pushpace::{Buffer, record::Recorder};
use tokio::time::{Instant, sleep, sleep_until};

use messages::Message;

/// Wraps a consumer whose handler slows down and recovers, or replays a trace.
#[derive(Parser)]
struct Flags {
    /// What to do when there is too much
    #[arg(long, value_enum, default_value = "pace")]
    policy: PolicyName,
    /// The bound on p99 of system time, in real milliseconds
    #[arg(long, default_value_t = 250)]
    target_ms: u64,
    /// How many messages are handled at once [default: 8, or what a trace keeps 90% busy]
    #[arg(long)]
    workers: Option<usize>,
    /// How many messages may wait
    #[arg(long, default_value_t = 1024)]
    capacity: usize,
    /// How many times the 20 s story is told
    #[arg(long, default_value_t = 1, conflicts_with = "trace")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=1000))]
    rounds: u32,
    /// Replay this CSV of arrival_s,service_s instead
    #[arg(long)]
    trace: Option<PathBuf>,
    /// How many times faster than life the trace runs
    #[arg(long, default_value_t = 100, requires = "trace")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    speed: u32,
    /// Serve Prometheus metrics on this port of 127.0.0.1; 0 takes a free one
    #[arg(long)]
    metrics_port: Option<u16>,
    /// Record the traffic to this new trace file
    #[arg(long)]
    record: Option<PathBuf>,
}

#[derive(Clone, Copy, ValueEnum)]
enum PolicyName {
    #[value(alias = "sbp")]
    Block,
    Reject,
    DropIncoming,
    DropOldest,
    Fail,
    Dirp,
    Pace,
    Shed,
    Codel,
}

fn policy(name: PolicyName, target: Duration) -> Box<dyn Policy> {
    match name {
        PolicyName::Block => Box::new(Block::new()),
        PolicyName::Reject => Box::new(Reject::new()),
        PolicyName::DropIncoming => Box::new(DropIncoming::new()),
        PolicyName::DropOldest => Box::new(DropOldest::new()),
        PolicyName::Fail => Box::new(Fail::new()),
        PolicyName::Dirp => Box::new(DelayInputRate::new()),
        PolicyName::Pace => Box::new(Pace::new()),
        PolicyName::Shed => Box::new(Shed::new(target)),
        PolicyName::Codel => Box::new(CoDel::new()),
    }
}

#[tokio::main]
async fn main() -> ExitCode {
    match run(Flags::parse()).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

async fn run(flags: Flags) -> Result<(), Box<dyn Error>> {
    let messages = match &flags.trace {
        Some(path) => messages::from_trace(path, flags.speed)?,
        None => messages::slowdown(flags.rounds)?,
    };
    let for_trace = flags.trace.is_some().then(|| messages::workers_for(&messages));
    let workers = flags.workers.or(for_trace).unwrap_or(8);
    if let Some(port) = flags.metrics_port {
        // The exporter does not tell which port it was given for 0, so one is found first.
        let address = TcpListener::bind((Ipv4Addr::LOCALHOST, port))
            .and_then(|listener| listener.local_addr())
            .map_err(|error| format!("cannot serve metrics on port {port}: {error}"))?;
        PrometheusBuilder::new().with_http_listener(address).install()?;
        println!("metrics at http://{address}/metrics");
    }
    let recorder = flags.record.map(Recorder::create).transpose()?;
    let target = Duration::from_millis(flags.target_ms);
    // A moment from now, so that no message is older than the buffer.
    let start = Instant::now() + Duration::from_millis(20);

    let mut builder = Buffer::builder("orders")
        .workers(workers)
        .capacity(flags.capacity)
        .policy(policy(flags.policy, target))
        .target(target)
        .origin(move |message: &Message| start + message.published);
    if let Some(recorder) = &recorder {
        builder = builder.record(recorder);
    }
    let (tx, rx) = builder.build()?;
    let (monitor, controller) = (tx.monitor(), tx.controller());

    let total = messages.len();
    println!("{total} messages, {workers} workers, target p99 {target:?}\n");
    let published = stream::iter(messages).then(move |message| async move {
        if Instant::now() < start + message.published {
            sleep_until(start + message.published).await;
        }
        message
    });
    tokio::spawn(async move { tx.send_stream(published).await });
    let printing = tokio::spawn(status::print_each_second(monitor));
    tokio::spawn(async move {
        if tokio::signal::ctrl_c().await.is_ok() {
            drop(controller.shutdown(Duration::from_secs(2)).await);
        }
    });

    let result = rx.run(|message| sleep(message.work)).await;
    printing.abort();
    if let Some(report) = result.as_ref().map_or_else(pushpace::Error::report, Some) {
        println!("\n{report}");
        status::print_account(report, total);
    }
    if let Some(recorder) = recorder {
        let skipped = recorder.skipped();
        let written =
            recorder.finish().map_err(|error| format!("the recording is cut short: {error}"))?;
        println!("recorded {written} rows, and skipped {skipped}");
    }
    Ok(result.map(drop)?)
}
