//! The Kafka source beside rdkafka's ordinary stream, when a handler slows down. It starts a broker
//! of its own, takes about a minute and a half, and fails if a goal is missed.
//!
//! ```sh
//! cargo bench -p pushpace-brokers --features kafka --bench kafka
//! ```

mod contenders;
#[allow(dead_code, reason = "the other benchmark uses more of it")]
#[path = "../load.rs"]
mod load;
#[allow(dead_code, reason = "the tests use more of it")]
#[path = "../../tests/suite/server.rs"]
mod server;

use std::process::ExitCode;
use std::time::Duration;

use contenders::{Contender, Topic};
use futures_util::future::join_all;
use load::{FAST_PHASE, Law, Load, goal, ms};
use server::Server;

const CONTENDERS: [Contender; 2] = [Contender::Stream, Contender::Pushpace];

#[tokio::main]
async fn main() -> ExitCode {
    let server = Server::start("kafka").await;
    let loads = [
        Load { fast: ms(20), slow: ms(200), law: Law::Constant },
        Load { fast: ms(4), slow: ms(800), law: Law::Exponential },
    ];
    let mut runs = Vec::new();
    for (load, contender) in loads.iter().flat_map(|&load| CONTENDERS.map(|one| (load, one))) {
        let name = format!("bench-{}", runs.len());
        runs.push((contender, Topic::fill(server.url(), name, load.messages_needed()).await, load));
    }
    // A new broker is slow for its first group, which must not count against the first contender.
    let warm_up = Topic::fill(server.url(), "warm-up".into(), 1000).await;
    tokio::time::timeout(Duration::from_secs(4), Contender::Stream.run(warm_up, loads[0]))
        .await
        .ok();

    // The fast phases take turns, and the slow ones overlap, since they only sleep.
    let mut running = Vec::new();
    for (contender, topic, load) in runs {
        running.push(tokio::spawn(contender.run(topic, load)));
        tokio::time::sleep(FAST_PHASE + ms(200)).await;
    }
    let results: Vec<_> = join_all(running).await.into_iter().map(Result::unwrap).collect();

    let mut all_met = true;
    for (Load { fast, slow, law }, pair) in loads.iter().zip(results.chunks(2)) {
        println!("\nHandler {fast:?}, then {slow:?}; {law:?}\n");
        println!(
            "| Consumer | Fast: per s | Slow: per s | Commits seen | Past an unfinished message |"
        );
        println!("|---|--:|--:|--:|--:|");
        for (contender, (figures, commits)) in CONTENDERS.iter().zip(pair) {
            let (fast, slow) = (figures.fast_rate, figures.slow_rate);
            println!(
                "| {contender} | {fast:.0} | {slow:.1} | {} | {} |",
                commits.seen, commits.early
            );
        }
        println!();
        let ((theirs, _), (ours, commits)) = (&pair[0], &pair[1]);
        let shares = [
            ("fast", ours.fast_rate / theirs.fast_rate),
            ("slow", ours.slow_rate / theirs.slow_rate),
        ];
        for (phase, share) in shares {
            all_met &= goal(format!("{share:.3} of the {phase} rate, goal 0.95"), share >= 0.95);
        }
        let finding = format!("{} of {} commits too early, goal none", commits.early, commits.seen);
        all_met &= goal(finding, commits.early == 0 && commits.seen > 0);
    }
    if all_met { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
