//! pushpace beside shove and ruststream, from NATS into PostgreSQL: on a backlog, and at light load.
//! It starts both servers, runs on Linux, and takes about three minutes. The argument is the rounds.
//!
//! ```sh
//! cargo run --release --manifest-path brokers/rivals/Cargo.toml -- 5
//! ```

mod contenders;
mod job;
#[allow(dead_code, reason = "the tests use more of it")]
#[path = "../../tests/suite/server.rs"]
mod server;
mod trial;

use server::Server;
use trial::{Bench, Figures};

#[tokio::main]
async fn main() {
    let arguments = Vec::from_iter(std::env::args().skip(1));
    let rounds = match &arguments[..] {
        [] => 5,
        [rounds] => rounds.parse().expect("the argument is the number of rounds"),
        [contender, nats, postgres] => return trial::contend(contender, nats, postgres).await,
        _ => panic!("the only argument is the number of rounds"),
    };
    let (nats, postgres) = tokio::join!(Server::start("nats"), Server::start("postgres"));
    let bench = Bench::new(nats.url(), postgres.url()).await;

    bench.fill().await;
    println!("A backlog of {} orders, medians of {rounds}\n", trial::BACKLOG);
    println!("| Consumer | Orders per s | CPU µs each | Peak MiB | Out of turn |");
    println!("|---|--:|--:|--:|--:|");
    for (name, it) in in_turns(rounds, async |index| bench.work_off(index).await).await {
        let Figures { rate, cpu_micros, mebibytes, late, .. } = it;
        println!("| {name} | {rate:.0} | {cpu_micros:.1} | {mebibytes:.0} | {late} |");
    }

    println!("\n{} orders a second, from publishing to the row\n", trial::LIGHT_RATE);
    println!("| Consumer | Median ms | p99 ms | CPU µs each | Peak MiB |\n|---|--:|--:|--:|--:|");
    for (name, it) in in_turns(rounds, async |index| bench.trickle(index).await).await {
        let Figures { median_millis, p99_millis, cpu_micros, mebibytes, .. } = it;
        println!(
            "| {name} | {median_millis:.1} | {p99_millis:.1} | {cpu_micros:.0} | {mebibytes:.0} |"
        );
    }
}

/// Each contender's name, and the median of each of its figures.
async fn in_turns(rounds: usize, run: impl AsyncFn(usize) -> Figures) -> Vec<(String, Figures)> {
    let mut runs = contenders::ALL.map(|_| Vec::new());
    for _ in 0..rounds {
        for (index, runs) in runs.iter_mut().enumerate() {
            runs.push(run(index).await);
        }
    }
    let names = contenders::ALL.iter().map(ToString::to_string);
    names.zip(runs.iter().map(|runs| Figures::median(runs))).collect()
}
