//! One run of a real buffer: a producer on the real clock, and handlers that really wait.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use anyhow::Result;
use pushpace::sim::Job;
use pushpace::{Builder, Sender, Snapshot};
use tokio::sync::Mutex;

use super::timer::Timer;

/// A completed job. Its instants count from the start of the run.
pub(super) struct Served {
    pub(super) job: Job,
    pub(super) admitted: Duration,
    pub(super) started: Duration,
    pub(super) finished: Duration,
}

pub(super) struct Performance {
    pub(super) served: Vec<Served>,
    pub(super) snapshot: Snapshot,
}

/// What the handlers share. A job with contention σ and κ holds its one lock for σ + κ(n − 1) of
/// its service time, n being the callers at that moment, so handlers queue for it and each makes
/// the others' turns longer.
struct Database {
    timer: Timer,
    lock: Mutex<()>,
    callers: AtomicUsize,
}

impl Database {
    async fn serve(&self, job: &Job) {
        let (sigma, kappa) = (job.contention().sigma().min(1.0), job.contention().kappa());
        self.callers.fetch_add(1, Ordering::Relaxed);
        self.timer.sleep(job.service().mul_f64(1.0 - sigma)).await;
        if sigma + kappa > 0.0 {
            let _turn = self.lock.lock().await;
            let others = self.callers.load(Ordering::Relaxed) - 1;
            self.timer.sleep(job.service().mul_f64(sigma + kappa * others as f64)).await;
        }
        self.callers.fetch_sub(1, Ordering::Relaxed);
    }
}

/// Offers the jobs until they end or `offer_for` has passed, and waits for those admitted.
pub(super) async fn perform(
    builder: Builder<Job>,
    jobs: Vec<Job>,
    stalls: bool,
    offer_for: Duration,
    timer: Timer,
) -> Result<Performance> {
    let (tx, rx) = builder.build()?;
    let (monitor, start) = (tx.monitor(), Instant::now());
    let database = Database { timer: timer.clone(), lock: Mutex::new(()), callers: 0.into() };
    let (database, (log, logged)) = (Arc::new(database), mpsc::channel());
    let consumer = tokio::spawn(rx.run(move |job: Job| {
        let (database, log) = (Arc::clone(&database), log.clone());
        async move {
            let started = start.elapsed();
            database.serve(&job).await;
            log.send((job.arrival(), started, start.elapsed())).ok();
        }
    }));
    let jobs = distinct(jobs);
    let admitted = produce(tx, &jobs, stalls, start, offer_for, &timer).await;
    match consumer.await? {
        // The `fail` policy ends the stream with an error, which is its result.
        Err(error) if error.report().is_none() => return Err(error.into()),
        _ => {}
    }
    let served = logged.try_iter().map(|(arrival, started, finished)| {
        let index = jobs.partition_point(|job| job.arrival() < arrival);
        // A worker can start an item before its sender is back from the send.
        Served { job: jobs[index], admitted: admitted[index].min(started), started, finished }
    });
    Ok(Performance { served: served.collect(), snapshot: monitor.snapshot() })
}

/// Moves simultaneous arrivals a nanosecond apart, so that its arrival identifies a job.
fn distinct(mut jobs: Vec<Job>) -> Vec<Job> {
    let mut earliest = Duration::ZERO;
    for job in &mut jobs {
        *job = job.at(job.arrival().max(earliest), job.service());
        earliest = job.arrival() + Duration::from_nanos(1);
    }
    jobs
}

/// When each send returned.
async fn produce(
    tx: Sender<Job>,
    jobs: &[Job],
    stalls: bool,
    start: Instant,
    offer_for: Duration,
    timer: &Timer,
) -> Vec<Duration> {
    let mut returned = Vec::with_capacity(jobs.len());
    let (mut lost, mut free_at) = (Duration::ZERO, Duration::ZERO);
    for job in jobs {
        let due = (job.arrival() + lost).max(free_at);
        if due.max(start.elapsed()) > offer_for {
            break;
        }
        timer.sleep_until(start + due).await;
        let offered = start.elapsed();
        let sent = tx.send(*job).await;
        let now = start.elapsed();
        returned.push(now);
        let pushback = match sent {
            Ok(sent) => sent.pushback(),
            Err(error) if error.is_closed() => break,
            Err(_) => Duration::ZERO,
        };
        free_at = now.saturating_add(pushback);
        if stalls {
            lost = lost.saturating_add(free_at - offered);
        }
    }
    returned
}
