//! What the buffer costs at an ordinary rate, and what its lock does to a crowded runtime.

use std::sync::Arc;
use std::time::{Duration, Instant};

use pushpace::Buffer;
use tokio::sync::{Semaphore, mpsc};
use tokio::task::JoinSet;
use tokio::time::{MissedTickBehavior, interval};

use crate::contest::{Judge, quantile};
use crate::load::{cpu_nanos, runtime};

const WORKERS: usize = 64;
const MILLISECOND: Duration = Duration::from_millis(1);

#[derive(Clone)]
enum Inlet {
    Ours(pushpace::Sender<u64>),
    Peer(mpsc::Sender<u64>),
}

impl Inlet {
    fn ours() -> Self {
        let builder = Buffer::builder("crowd").workers(WORKERS);
        let (tx, rx) = builder.build().expect("valid settings");
        tokio::spawn(rx.run(|_| tokio::task::yield_now()));
        Self::Ours(tx)
    }

    fn peer() -> Self {
        let ((tx, mut rx), slots) = (mpsc::channel(1024), Arc::new(Semaphore::new(WORKERS)));
        tokio::spawn(async move {
            while rx.recv().await.is_some() {
                let slot = Arc::clone(&slots).acquire_owned().await;
                tokio::spawn(async move { drop((tokio::task::yield_now().await, slot)) });
            }
        });
        Self::Peer(tx)
    }

    async fn send(&self) {
        match self {
            Self::Ours(tx) => _ = tx.send(0).await.expect("a receiver"),
            Self::Peer(tx) => tx.send(0).await.expect("a receiver"),
        }
    }
}

/// Nanoseconds of CPU for each item, at ten items a millisecond.
async fn trickle(make: fn() -> Inlet) -> [f64; 1] {
    const TICKS: u32 = 500;
    let (inlet, mut ticks, before) = (make(), interval(MILLISECOND), cpu_nanos());
    for _ in 0..TICKS {
        ticks.tick().await;
        for _ in 0..10 {
            inlet.send().await;
        }
    }
    [(cpu_nanos() - before) / f64::from(TICKS * 10)]
}

/// In microseconds, the p99.9 of a send and the p99 of the lag of a ticker beside the senders.
async fn flood(make: fn() -> Inlet) -> [f64; 2] {
    let (inlet, end) = (make(), Instant::now() + Duration::from_millis(500));
    let sender = |_| {
        let (inlet, mut micros) = (inlet.clone(), Vec::new());
        async move {
            while let Some(start) = Some(Instant::now()).filter(|now| *now < end) {
                inlet.send().await;
                micros.push(start.elapsed().as_secs_f64() * 1e6);
            }
            micros
        }
    };
    let senders: JoinSet<Vec<f64>> = (0..64).map(sender).collect();
    let (mut ticks, mut lags) = (interval(MILLISECOND), Vec::new());
    ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
    while Instant::now() < end {
        lags.push(ticks.tick().await.elapsed().as_secs_f64() * 1e6);
    }
    [quantile(&mut senders.join_all().await.concat(), 0.999), quantile(&mut lags, 0.99)]
}

fn compare<const N: usize, F>(
    judge: &Judge,
    threads: usize,
    names: [&str; N],
    job: fn(fn() -> Inlet) -> F,
) where
    F: Future<Output = [f64; N]> + Send + 'static,
{
    let run = |make| {
        let runtime = runtime(threads);
        runtime.block_on(runtime.spawn(job(make))).expect("no panic")
    };
    let rounds: Vec<_> = (0..judge.rounds).map(|_| [run(Inlet::ours), run(Inlet::peer)]).collect();
    for (figure, name) in names.iter().enumerate() {
        let median = |who: usize| {
            quantile(&mut Vec::from_iter(rounds.iter().map(|it| it[who][figure])), 0.5)
        };
        let (ours, peer) = (median(0), median(1));
        println!("{name:<44}{ours:>6.0} and {peer:>6.0}  {:.2} times", ours / peer);
    }
}

pub fn report(judge: &Judge) {
    println!("against mpsc + Semaphore + spawn");
    compare(judge, 2, ["CPU for each of 10,000 items a second, ns"], trickle);
    compare(
        judge,
        64,
        ["64 threads: p99.9 of a send, µs", "64 threads: p99 of a ticker's lag, µs"],
        flood,
    );
}
