//! The cost of solving a snapshot's models.

use std::hint::black_box;
use std::time::{Duration, Instant};

use pushpace::model::{Queue, ServiceTime};
use pushpace::sim::{Law, Phase, Workload};
use pushpace::{Buffer, Snapshot};
use tokio::time::{sleep, sleep_until};

use crate::contest::{Judge, quantile};

const PLACES: usize = 1000;
/// The arrivals with which a simulation of the same queue answers to within some percent.
const SIMULATED: usize = 100_000;

/// Taken while the load lasts.
#[tokio::main(flavor = "current_thread", start_paused = true)]
async fn snapshot_under(workers: usize, load: f64) -> Snapshot {
    let service = Duration::from_secs(2);
    let gap = Law::exponential(service.div_f64(workers as f64 * load));
    let phase = Phase::new(20_000, gap, Law::lognormal_cv(service, 1.5).expect("a valid law"));
    let buffer = Buffer::builder("forecast").workers(workers).capacity(PLACES - workers);
    let ((tx, rx), start) = (buffer.build().expect("valid settings"), tokio::time::Instant::now());
    tokio::spawn(rx.run(sleep));
    for job in Workload::new([phase]).jobs(1) {
        sleep_until(start + job.arrival()).await;
        tx.try_send(job.service()).ok();
    }
    tx.monitor().snapshot()
}

pub fn report(judge: &Judge) {
    for (workers, load) in [(8, 0.9), (8, 1.0), (8, 1.5), (256, 0.9), (256, 1.0), (256, 1.5)] {
        let unsolved = snapshot_under(workers, load);
        let service = ServiceTime::exponential(1.0);
        let queue =
            Queue::new(workers as f64 * load, service).workers(workers).capacity(PLACES - workers);
        let round = |_| {
            let (snapshot, start) = (unsolved.clone(), Instant::now());
            assert!(snapshot.forecast().corrected().is_some());
            // Printing it works out the quantiles too.
            black_box(snapshot.forecast().to_string());
            let solving = start.elapsed();
            black_box(queue.simulate(SIMULATED, 1).expect("a valid queue"));
            solving.div_duration_f64(start.elapsed() - solving)
        };
        let ratio = quantile(&mut (0..judge.rounds).map(round).collect::<Vec<_>>(), 0.5);
        println!(
            "K {PLACES}, {workers} workers, load {load}: {ratio:.3} times the time of simulating"
        );
    }
}
