//! Fleets of 1 to 50 real consumers on one faulty broker, on paused time.
//!
//! Each seed gives one case. `PUSHPACE_FAULT_SEEDS=1000..6000` runs other seeds than the sample.

mod broker;
mod case;
mod checks;
mod link;

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use parking_lot::Mutex;
use pushpace::pull::Retry;
use pushpace::{Batch, Buffer, ErrorKind, HandlerError};
use tokio::sync::{Notify, oneshot};
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::support::*;
use broker::{Broker, LoanEnd};
use case::{ATTEMPTS, Case, Fault, FaultKind};
use link::{Delivered, Link, World};

/// No load needs a tenth of this, so a fleet that is still at work then has stalled.
const TIME_LIMIT: Duration = secs(20_000);

#[test]
fn a_fleet_keeps_its_promises_through_random_faults() {
    let seeds = std::env::var("PUSHPACE_FAULT_SEEDS").unwrap_or_else(|_| "0..3".into());
    let (first, end) = seeds.split_once("..").expect("PUSHPACE_FAULT_SEEDS is a range like 0..40");
    try_seeds(first.parse().unwrap()..end.parse().unwrap());
}

#[test]
#[ignore = "slow without optimisation; tests/goals.sh runs it"]
fn a_fleet_keeps_its_promises_in_rare_cases() {
    try_seeds([
        20801, // The first messages are lighter than those that follow.
        21038, // A retry waits out its delay while the round trip seems to grow.
        21227, // Messages wait behind a very long batch, and then for a long spacing.
        21696, // The broker is down while verdicts and extensions are due.
        24868, // A bad message that cannot be held goes from one replica to the next.
        25010, // A spacing is longer than a lease that cannot be extended.
        34038, // Fetches wait at an empty broker, which is no round trip,
        64549, // and so do the first two.
    ]);
}

fn try_seeds(seeds: impl IntoIterator<Item = u64>) {
    // Consumers take their jitter from a count on their thread, so a new one makes a seed repeat.
    let fails = |&seed: &u64| std::thread::spawn(move || paused(try_seed(seed))).join().is_err();
    let failures: Vec<u64> = seeds.into_iter().filter(fails).collect();
    assert!(failures.is_empty(), "seeds {failures:?}");
}

async fn try_seed(seed: u64) {
    let case = Case::new(seed);
    let broker = Mutex::new(Broker::new(&case));
    let world = Arc::new(World { case, broker, changed: Notify::new() });
    run(&world).await;
    let broken = checks::broken_promises(&world.case, &world.broker.lock()).join("\n");
    let Case { broker, fleet, faults, .. } = &world.case;
    assert!(broken.is_empty(), "seed {seed}: {broken}\n  {broker:?}\n  {fleet:?}\n  {faults:?}");
}

async fn run(world: &Arc<World>) {
    let mut replicas = JoinSet::new();
    for replica in 0..world.case.fleet.replicas {
        replicas.spawn(supervise(Arc::clone(world), replica));
    }
    for fault in &world.case.faults {
        sleep(fault.at.saturating_sub(world.now())).await;
        let mut broker = world.broker.lock();
        let process = broker.processes.iter().rposition(|it| it.replica == fault.replica);
        match (fault.kind, process) {
            (FaultKind::Failover, _) => broker.forget_recent_acks(),
            (FaultKind::Lapse, Some(process)) => broker.take_back(process, LoanEnd::Forgotten),
            (FaultKind::Revocation, Some(process)) => broker.take_back(process, LoanEnd::Revoked),
            _ => {}
        }
        world.changed.notify_waiters();
    }
    while world.broker.lock().unfinished > 0 && world.now() < TIME_LIMIT {
        sleep(secs(1)).await;
    }
    world.broker.lock().backlog();
    if let Some(Err(panic)) = replicas.try_join_next() {
        std::panic::resume_unwind(panic.into_panic());
    }
}

/// Runs one replica, and starts it again after each crash or shutdown.
async fn supervise(world: Arc<World>, replica: usize) {
    loop {
        let process = world.broker.lock().connect(replica);
        let (stop, stopped) = oneshot::channel::<()>();
        let mut running = JoinSet::new();
        running.spawn(consume(Link { world: Arc::clone(&world), replica, process }, stopped));
        let ends_it = |kind| matches!(kind, FaultKind::Crash | FaultKind::Shutdown);
        let mut faults = world.case.faults.iter().filter(|fault| fault.replica == replica);
        let Some(fault) = faults.find(|fault| ends_it(fault.kind) && fault.at > world.now()) else {
            running.join_all().await;
            panic!("replica {replica} ended by itself");
        };
        sleep(fault.at - world.now()).await;
        world.broker.lock().processes[process].stopped = Some(fault.at);
        if fault.kind == FaultKind::Crash {
            world.broker.lock().processes[process].crashed = true;
            running.shutdown().await;
        } else {
            drop(stop);
            running.join_all().await;
        }
        let now = world.now();
        world.broker.lock().processes[process].ended = Some(now);
        if world.case.broker.lease.is_none() {
            world.broker.lock().take_back(process, LoanEnd::Forgotten);
            world.changed.notify_waiters();
        }
        sleep(fault.lasts).await;
    }
}

async fn consume(link: Link, stop: impl Future) {
    let (world, fleet, replica) = (Arc::clone(&link.world), link.world.case.fleet, link.replica);
    let mut builder = Buffer::builder("fleet").workers(fleet.workers).capacity(fleet.capacity);
    if fleet.is_keyed {
        builder = builder.key(|delivered: &Delivered| delivered.message.key);
    }
    if let Some(bound) = fleet.weight_capacity {
        builder = builder.weight(|it| it.message.weight as usize).weight_capacity(bound as usize);
    }
    let consumer = builder.policy(policy(fleet.policy)).pull(link).unwrap();
    let consumer = consumer.retry(Retry::new().attempts(ATTEMPTS).backoff(ms(200), secs(5)));
    let (controller, mut pauses) = (consumer.controller(), JoinSet::new());
    let is_pause = |it: &&Fault| it.kind == FaultKind::Pause && it.replica == replica;
    for &Fault { at, lasts, .. } in world.case.faults.iter().filter(is_pause) {
        let (controller, Some(wait)) = (controller.clone(), at.checked_sub(world.now())) else {
            continue;
        };
        pauses.spawn(async move {
            sleep(wait).await;
            controller.pause();
            sleep(lasts).await;
            controller.resume();
        });
    }
    let handler = move |batch| handle(Arc::clone(&world), batch);
    let result = if fleet.batch > 1 {
        consumer.batches(Batch::fixed(fleet.batch)).run_until(stop, handler).await
    } else {
        let handler = move |one| handler(vec![one]).map(|mut results| results.remove(0));
        consumer.run_until(stop, handler).await
    };
    // A shutdown on a bad link ends with an error, and the checks judge what it left.
    if let Err(error) = result {
        assert_eq!(error.kind(), ErrorKind::Source, "{error}");
    }
}

/// Notes the end of a run, also if its handler is dropped.
struct Running {
    world: Arc<World>,
    loan: usize,
    run: usize,
    succeeded: bool,
}

impl Drop for Running {
    fn drop(&mut self) {
        let mut broker = self.world.broker.lock();
        broker.loans[self.loan].runs[self.run].ended = Some((broker.now(), self.succeeded));
    }
}

async fn handle(world: Arc<World>, batch: Vec<Delivered>) -> Vec<Result<(), HandlerError>> {
    let start = |delivered: &Delivered| {
        let loan = delivered.held.loan;
        let run = world.broker.lock().start(loan);
        Running { world: Arc::clone(&world), loan, run, succeeded: false }
    };
    let (runs, now): (Vec<_>, _) = (batch.iter().map(start).collect(), world.now());
    if world.case.faults.iter().any(|it| it.kind == FaultKind::DependencyDown && it.covers(now)) {
        sleep(ms(5)).await;
        return batch.iter().map(|_| Err(HandlerError::unavailable("no answer"))).collect();
    }
    sleep(batch.iter().map(|it| it.message.service).max().unwrap()).await;
    let mut failed_keys = HashSet::new();
    let finish = |(Delivered { message, .. }, mut run): (Delivered, Running)| {
        let follows_a_failure = world.case.fleet.is_keyed && failed_keys.contains(&message.key);
        run.succeeded = !follows_a_failure && world.broker.lock().try_message(&message);
        if !run.succeeded {
            failed_keys.insert(message.key);
            return Err("it failed".into());
        }
        Ok(())
    };
    batch.into_iter().zip(runs).map(finish).collect()
}
