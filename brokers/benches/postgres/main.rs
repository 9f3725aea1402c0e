//! The PostgreSQL example beside hand-written batching loops, on a backlog of orders in NATS and,
//! with that feature, in Kafka. It starts the servers, takes about ten minutes for each broker, and
//! fails if a goal is missed.
//!
//! ```sh
//! cargo bench -p pushpace-brokers --features nats,kafka --bench postgres
//! ```
//!
//! These variables shorten it:
//!
//! | Variable | Example | Meaning |
//! |---|---|---|
//! | `PUSHPACE_BROKER` | `kafka` | Only this broker |
//! | `PUSHPACE_ORDERS` | `100000` | Only a backlog of this size |
//! | `PUSHPACE_ROUNDS` | `3` | The runs of each contender, in place of 5 |
//! | `PUSHPACE_LOOP` | `4x1000` | The lanes and size of the one loop, in place of a search for the best |

mod by_hand;
#[allow(dead_code, reason = "the benchmark brings its own orders")]
#[path = "../../examples/postgres.rs"]
mod example;
#[cfg(feature = "kafka")]
mod kafka;
#[allow(dead_code, reason = "the other benchmarks use more of it")]
#[path = "../load.rs"]
mod load;
mod nats;
#[allow(dead_code, reason = "the tests use more of it")]
#[path = "../../tests/suite/server.rs"]
mod server;
mod trial;

use std::process::ExitCode;
use std::str::FromStr;

use by_hand::{Acks, Loop};
use deadpool_postgres::Pool;
use load::goal;
use server::Server;
use trial::{Backlog, Contender, Figures, Keys};

const SIZES: [usize; 4] = [100, 300, 1000, 3000];
const ORDERS: [i64; 2] = [100_000, 1_000_000];
const ROUNDS: usize = 5;

#[tokio::main]
async fn main() -> ExitCode {
    let postgres = Server::start("postgres").await;
    let pool = trial::connect(postgres.url()).await;
    let mut goals = Vec::new();
    goals.extend(measure::<nats::Nats>(&pool).await);
    #[cfg(feature = "kafka")]
    goals.extend(measure::<kafka::Kafka>(&pool).await);
    assert!(!goals.is_empty(), "PUSHPACE_BROKER names no broker whose feature is on");
    if goals.contains(&false) { ExitCode::FAILURE } else { ExitCode::SUCCESS }
}

/// Whether each goal is met.
async fn measure<B: Backlog>(pool: &Pool) -> Vec<bool> {
    let mut goals = Vec::new();
    if variable::<String>("PUSHPACE_BROKER").is_some_and(|only| only != B::BROKER) {
        return goals;
    }
    let broker = Server::start(B::BROKER).await;
    for orders in variable("PUSHPACE_ORDERS").map_or(ORDERS.to_vec(), |only| vec![only]) {
        for keys in [Keys::Even, Keys::OneHot] {
            println!("\n{}, {orders} orders, keys: {keys:?}\n", B::BROKER);
            let mut backlog = B::fill(broker.url(), keys.orders(orders)).await;
            let run = async |contender| trial::run(&mut backlog, orders, pool, contender).await;
            goals.push(compare(B::LOOPS, run).await);
        }
    }
    goals
}

/// The best of a sweep was partly lucky, so the winners run again, in turns with pushpace.
async fn compare(
    loops: &[(Acks, &[usize])],
    mut run: impl AsyncFnMut(Contender) -> Figures,
) -> bool {
    let mut contenders = Vec::new();
    if let Some(named) = variable::<String>("PUSHPACE_LOOP") {
        let numbers = named.split_once('x').and_then(|it| it.0.parse().ok().zip(it.1.parse().ok()));
        let (lanes, size) = numbers.expect("PUSHPACE_LOOP must be like 4x1000");
        contenders.push(Contender::ByHand(Loop { size, lanes, acks: loops[0].0 }));
    } else {
        for &(acks, lanes) in loops {
            contenders.push(best(&mut run, acks, lanes).await);
        }
    }
    contenders.push(Contender::Pushpace);
    let mut runs = vec![Vec::new(); contenders.len()];
    for _ in 0..variable("PUSHPACE_ROUNDS").unwrap_or(ROUNDS) {
        for (contender, runs) in contenders.iter().zip(&mut runs) {
            runs.push(run(*contender).await);
        }
    }

    println!("\n| Consumer | Median orders per s | Least | Most | CPU µs each | Mean batch |");
    println!("|---|--:|--:|--:|--:|--:|");
    let mut medians = Vec::new();
    for (contender, runs) in contenders.iter().zip(&runs) {
        let [least, median, most] = spread(runs, |it| it.rate);
        let (cpu, batch) =
            (spread(runs, |it| it.cpu_micros)[1], spread(runs, |it| it.mean_batch)[1]);
        println!("| {contender} | {median:.0} | {least:.0} | {most:.0} | {cpu:.2} | {batch:.0} |");
        medians.push(median);
    }
    println!();
    let ours = medians.pop().unwrap();
    for (contender, median) in contenders.iter().zip(&medians).skip(1) {
        println!("{:.3} of {contender}", ours / median);
    }
    let share = ours / medians[0];
    goal(format!("{share:.3} of {}, goal 0.95", contenders[0]), share >= 0.95)
}

async fn best(
    run: &mut impl AsyncFnMut(Contender) -> Figures,
    acks: Acks,
    lanes: &[usize],
) -> Contender {
    let mut results = Vec::new();
    for (&lanes, size) in lanes.iter().flat_map(|lanes| SIZES.map(|size| (lanes, size))) {
        let contender = Contender::ByHand(Loop { size, lanes, acks });
        let rate = run(contender).await.rate;
        println!("{contender}: {rate:.0} a second");
        results.push((contender, rate));
    }
    results.into_iter().max_by(|one, other| one.1.total_cmp(&other.1)).unwrap().0
}

/// The least, the median and the most.
fn spread(runs: &[Figures], figure: fn(&Figures) -> f64) -> [f64; 3] {
    let mut all = Vec::from_iter(runs.iter().map(figure));
    all.sort_by(f64::total_cmp);
    [all[0], all[all.len() / 2], all[all.len() - 1]]
}

fn variable<T: FromStr>(name: &str) -> Option<T> {
    let text = std::env::var(name).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{name} cannot be {text:?}")))
}
