//! The PostgreSQL example beside hand-written batching loops, on a backlog of orders in NATS. It
//! starts both servers, takes about two minutes, and fails if the goal is missed.
//!
//! ```sh
//! cargo bench -p pushpace-brokers --features nats --bench postgres
//! ```

mod by_hand;
#[allow(dead_code, reason = "the benchmark brings its own orders")]
#[path = "../../examples/postgres.rs"]
mod example;
#[allow(dead_code, reason = "the other benchmarks use more of it")]
#[path = "../load.rs"]
mod load;
#[allow(dead_code, reason = "the tests use more of it")]
#[path = "../../tests/suite/server.rs"]
mod server;
mod trial;

use std::process::ExitCode;

use by_hand::{Acks, Loop};
use example::WORKERS;
use load::goal;
use server::Server;
use trial::{Backlog, Contender, Keys};

const SIZES: [usize; 4] = [100, 300, 1000, 3000];
const ROUNDS: usize = 5;

#[tokio::main]
async fn main() -> ExitCode {
    let (nats, postgres) = tokio::join!(Server::start("nats"), Server::start("postgres"));
    let mut all_met = true;
    for keys in [Keys::Even, Keys::OneHot] {
        println!("\nKeys: {keys:?}\n");
        all_met &= compare(&Backlog::fill(nats.url(), postgres.url(), keys).await).await;
    }
    if all_met { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

/// The best of a sweep was partly lucky, so the winners run again, in turns with pushpace.
async fn compare(backlog: &Backlog) -> bool {
    let contenders = [
        best(backlog, Acks::Each, &[1, WORKERS]).await,
        best(backlog, Acks::Last, &[1]).await,
        Contender::Pushpace,
    ];
    let mut rates = contenders.map(|_| Vec::new());
    for _ in 0..ROUNDS {
        for (contender, rates) in contenders.iter().zip(&mut rates) {
            rates.push(backlog.orders_a_second(*contender).await);
        }
    }

    println!("\n| Consumer | Median orders per s | Least | Most |\n|---|--:|--:|--:|");
    for (contender, rates) in contenders.iter().zip(&mut rates) {
        rates.sort_by(f64::total_cmp);
        let (least, median, most) = (rates[0], rates[ROUNDS / 2], rates[ROUNDS - 1]);
        println!("| {contender} | {median:.0} | {least:.0} | {most:.0} |");
    }
    let [each, last, ours] = rates.map(|rates| rates[ROUNDS / 2]);
    println!("\n{:.3} of the loop that acks only a batch's last order", ours / last);
    let share = ours / each;
    goal(format!("{share:.3} of the loop that acks each order, goal 0.95"), share >= 0.95)
}

async fn best(backlog: &Backlog, acks: Acks, lanes: &[usize]) -> Contender {
    let mut results = Vec::new();
    for (&lanes, size) in lanes.iter().flat_map(|lanes| SIZES.map(|size| (lanes, size))) {
        let contender = Contender::ByHand(Loop { size, lanes, acks });
        let rate = backlog.orders_a_second(contender).await;
        println!("{contender}: {rate:.0} a second");
        results.push((contender, rate));
    }
    results.into_iter().max_by(|one, other| one.1.total_cmp(&other.1)).unwrap().0
}
