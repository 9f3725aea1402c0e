//! The NATS source beside ordinary consumers, when a handler slows down. It starts a server of
//! its own, takes about three minutes, and fails if a goal is missed.
//!
//! ```sh
//! cargo bench -p pushpace-brokers --features nats --bench nats
//! ```

mod contenders;
#[path = "../load.rs"]
mod load;
#[allow(dead_code, reason = "the tests use more of it")]
#[path = "../../tests/suite/proxy.rs"]
mod proxy;
#[allow(dead_code, reason = "the tests use more of it")]
#[path = "../../tests/suite/server.rs"]
mod server;

use std::process::ExitCode;

use contenders::Contender;
use futures_util::future::join_all;
use load::{FAST_PHASE, Figures, Law, Load, WORKERS, goal, ms};
use proxy::Proxy;
use server::Server;

const BATCHES: [usize; 6] = [8, 16, 32, 64, 128, 256];

#[tokio::main]
async fn main() -> ExitCode {
    let server = Server::start("nats").await;
    let results = [slowdown(server.url()).await, distance(server.url()).await];
    if results.contains(&false) { ExitCode::FAILURE } else { ExitCode::SUCCESS }
}

/// On loopback, where a small batch is as good as it gets.
async fn slowdown(url: &str) -> bool {
    let load = Load { fast: ms(20), slow: ms(200), law: Law::Constant };
    let contenders = [
        Contender::Messages,
        Contender::Channel(1024),
        Contender::Channel(8),
        Contender::Batch(8),
        Contender::Pushpace,
    ];
    let figures = run_all(url, url, &contenders.map(|contender| (contender, load))).await;
    print_table("1. Handler 20 ms, then 200 ms", &contenders, &figures);

    let ours = &figures[contenders.len() - 1];
    let share = ours.slow_rate / (WORKERS as f64 / load.slow.as_secs_f64());
    goal(format!("{} duplicates, goal none", ours.duplicates), ours.duplicates == 0)
        & goal(format!("{:.1}% of the ideal rate, goal 97%", 100.0 * share), share >= 0.97)
}

/// Across a network, where a small batch starves a fast handler and a large one swamps a slow one.
async fn distance(url: &str) -> bool {
    let proxy = Proxy::start(url, ms(20)).await;
    let contenders = [&BATCHES.map(Contender::Batch)[..], &[Contender::Pushpace]].concat();
    let laws = [Law::Constant, Law::Exponential];
    let runs = laws.map(|law| {
        let load = Load { fast: ms(4), slow: ms(800), law };
        contenders.iter().map(|&contender| (contender, load)).collect::<Vec<_>>()
    });
    let figures = run_all(url, proxy.url(), &runs.concat()).await;

    let mut all_met = true;
    for (law, figures) in laws.iter().zip(figures.chunks(contenders.len())) {
        let title = format!("2. Round trip 20 ms; handler 4 ms, then 800 ms; {law:?}");
        print_table(&title, &contenders, figures);
        let (ours, batches) = figures.split_last().unwrap();
        let best = batches.iter().map(|batch| batch.fast_rate).fold(0.0, f64::max);
        let (speed, waste) = (100.0 * ours.fast_rate / best, ours.duplicate_percent());
        all_met &= goal(format!("{speed:.1}% of the best batch's rate, goal 95%"), speed >= 95.0);
        all_met &= goal(format!("{waste:.2}% duplicates, goal under 0.5%"), waste < 0.5);
        let does_both =
            |one: &&Figures| one.fast_rate >= 0.95 * best && one.duplicate_percent() < 0.5;
        println!("fixed batches that meet both: {}", batches.iter().filter(does_both).count());
    }
    all_met
}

/// Each run has its own stream and connection. The fast phases take turns, so that none competes
/// with another for the processor. The slow phases overlap, since they only sleep.
async fn run_all(admin_url: &str, url: &str, runs: &[(Contender, Load)]) -> Vec<Figures> {
    let mut streams = Vec::new();
    for (_, load) in runs {
        streams.push(contenders::fill_stream(admin_url, load.messages_needed()).await);
    }
    let mut running = Vec::new();
    for (&(contender, load), stream) in runs.iter().zip(streams) {
        eprintln!("starting {contender}");
        running.push(tokio::spawn(contender.run(url.to_owned(), stream, load)));
        tokio::time::sleep(FAST_PHASE + ms(200)).await;
    }
    join_all(running).await.into_iter().map(Result::unwrap).collect()
}

fn print_table(title: &str, contenders: &[Contender], figures: &[Figures]) {
    println!("\n{title}\n");
    println!("| Consumer | Fast: per s | Fast: busy | Slow: useful per s | Slow: duplicates |");
    println!("|---|--:|--:|--:|--:|");
    for (contender, one) in contenders.iter().zip(figures) {
        let (fast, busy) = (one.fast_rate, 100.0 * one.fast_busy);
        let (slow, waste) = (one.slow_rate, one.duplicate_percent());
        println!("| {contender} | {fast:.0} | {busy:.1}% | {slow:.1} | {waste:.1}% |");
    }
    println!();
}
