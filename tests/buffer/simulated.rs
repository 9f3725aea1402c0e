//! The simulator against the real runtime.

use std::collections::BTreeSet;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures::FutureExt;
use parking_lot::Mutex;
use pushpace::pull::MemorySource;
use pushpace::sim::{Broker, Job, Law, Phase, Simulation, Source, Workload};
use pushpace::{Buffer, Builder};
use tokio::task::yield_now;
use tokio::time::{Instant, sleep, sleep_until};

use crate::support::*;

/// A job's number, and when it was admitted, started and ended.
type Decision = (u64, [Duration; 3]);

/// Calm, overload, a slowdown and calm again, in the whole milliseconds that tokio's timers keep.
fn trace() -> Vec<Job> {
    let phase =
        |gap, service| Phase::new(400, Law::exponential(ms(gap)), Law::uniform(ms(service)));
    let load = Workload::new([phase(40, 80), phase(12, 80), phase(30, 150), phase(60, 80)]);
    let whole = |time: Duration| ms(time.as_millis() as u64);
    // So that a service time divided by the workers is whole too.
    let service = |job: Job| whole(job.service() / 4) * 4;
    let numbered =
        |(job, key): (Job, u64)| Job::new(whole(job.arrival()), service(job)).with_key(key);
    load.jobs(3).zip(0..).map(numbered).collect()
}

fn simulated(builder: Builder<Job>) -> Vec<Decision> {
    let mut decisions = Vec::new();
    let simulation = Simulation::new(builder).timer_tick(ms(1));
    (simulation.run_observed(trace(), |passage| {
        decisions
            .push((passage.index(), [passage.admitted(), passage.started(), passage.finished()]));
    }))
    .unwrap();
    decisions.sort();
    decisions
}

async fn real(builder: Builder<Job>) -> Vec<Decision> {
    let ((tx, rx), start, log) = (builder.build().unwrap(), Instant::now(), Log::new());
    let decisions = log.clone();
    // Within one instant, the simulator ends jobs in the order of their starts, and then sends.
    let endings = Arc::new(Mutex::new(BTreeSet::new()));
    let due = endings.clone();
    let consumer = tokio::spawn(rx.run(move |job| {
        let (log, due, started) = (log.clone(), due.clone(), start.elapsed());
        let ending = (started + job.service(), job.key());
        due.lock().insert(ending);
        async move {
            sleep(job.service()).await;
            while due.lock().first() != Some(&ending) {
                yield_now().await;
            }
            due.lock().remove(&ending);
            log.push((job.key(), started, start.elapsed()));
        }
    }));
    let mut admitted = Vec::new();
    for job in trace() {
        sleep_until(start + job.arrival()).await;
        yield_now().await;
        let mut send = tx.send(job);
        let after_the_endings = |cx: &mut Context<'_>| {
            if endings.lock().first().is_some_and(|(end, _)| *end <= start.elapsed()) {
                cx.waker().wake_by_ref();
                return Poll::Pending;
            }
            send.poll_unpin(cx)
        };
        poll_fn(after_the_endings).await.ok();
        admitted.push(start.elapsed());
    }
    drop(tx);
    consumer.await.unwrap().ok();
    let decision = |(key, started, ended)| (key, [admitted[key as usize], started, ended]);
    let mut decisions: Vec<_> = decisions.take().into_iter().map(decision).collect();
    decisions.sort();
    decisions
}

#[tokio::test(start_paused = true)]
async fn both_drivers_make_the_same_decisions_under_every_policy() {
    let mut distinct = Vec::new();
    for index in 0..POLICIES {
        let builder = || Buffer::builder("b").workers(4).capacity(24).policy(policy(index));
        let (simulated, real) = (simulated(builder()), real(builder()).await);
        let difference = simulated.iter().zip(&real).find(|(simulated, real)| simulated != real);
        assert_eq!((difference, simulated.len()), (None, real.len()), "{:?}", builder());
        if !distinct.contains(&real) {
            distinct.push(real);
        }
    }
    // Only `Reject` and `DropIncoming` should serve alike.
    assert_eq!(distinct.len(), POLICIES - 1);
}

#[test]
fn both_drivers_pull_alike_under_every_policy() {
    // A thread's first buffer has the simulator's jitter.
    for index in 0..POLICIES {
        std::thread::spawn(move || paused(pull_with_both_drivers(index))).join().unwrap();
    }
}

async fn pull_with_both_drivers(index: usize) {
    // Quick, slow and quick again, so that the window opens, closes and opens.
    // A fetch and a hand-back that reach a broker in one instant may be served in either order, so
    // the two runs agree on when each job starts, but not always on which it is.
    let service = |id: u32| ms(if (60..90).contains(&id) { 307 } else { 43 });
    let (mut simulated, start) = (Vec::new(), Instant::now());
    let builder = Buffer::builder("b").workers(1).capacity(6).policy(policy(index));
    let source = Source::Pull(Broker::new(ms(100)).lease(secs(2)));
    let jobs = (0..150).map(|id| Job::new(ms(0), service(id)));
    let simulation = Simulation::new(builder).source(source).timer_tick(ms(1));
    let run = simulation.run_observed(jobs, |it| simulated.push(it.started()));

    let queue = MemorySource::from_iter(0..150).round_trip(ms(100)).lease(secs(2));
    let builder = Buffer::builder("b").workers(1).capacity(6).policy(policy(index));
    let consumer = builder.pull(queue.clone());
    let starts = Log::new();
    let log = starts.clone();
    let handler = move |id| {
        log.push(start.elapsed());
        sleep(service(id))
    };
    let result = consumer.unwrap().run_until(queue.drained(), handler).await;
    let real = starts.take();
    // Here a delivery and the end of a call often fall in one instant, which tokio takes in either
    // order. Under a policy that adapts, the window can then grow one call sooner.
    let slack = ms(if index >= 6 { 43 } else { 0 });
    let difference =
        simulated.iter().zip(&real).find(|(simulated, real)| simulated.abs_diff(**real) > slack);
    assert_eq!((difference, simulated.len()), (None, real.len()), "policy {index}");
    let report = result.unwrap_or_else(|error| error.report().unwrap().clone());
    assert_eq!(
        run.unwrap().snapshot().counts().to_string(),
        report.counts().to_string(),
        "policy {index}"
    );
}

#[test]
fn reject_agrees_with_its_model() {
    let load =
        Workload::new([Phase::new(200_000, Law::exponential(ms(25)), Law::exponential(ms(200)))]);
    let builder = Buffer::builder("b").workers(8).capacity(8).policy(policy(1));
    let run = Simulation::new(builder).run(load.jobs(1)).unwrap();
    let model = pushpace::model::Queue::new(40.0, pushpace::model::ServiceTime::exponential(0.2));
    let model = model.workers(8).capacity(8).solve().unwrap();
    let loss = run.unserved() as f64 / run.offered() as f64;
    assert!((loss / model.loss_probability() - 1.0).abs() < 0.05, "{loss}");
}

#[test]
fn a_pull_source_outlasts_a_slowdown_without_duplicates() {
    let phase =
        |items, service| Phase::new(items, Law::constant(ms(0)), Law::exponential(ms(service)));
    let load = Workload::new([phase(20_000, 4), phase(400, 800)]);
    let source = Source::Pull(Broker::new(ms(20)).lease(secs(2)));
    let builder = Buffer::builder("b").workers(8);
    let run = Simulation::new(builder).source(source).run(load.jobs(1)).unwrap();
    assert_eq!((run.completed(), run.duplicates()), (20_400, 0));
    assert_eq!(run.snapshot().source().unwrap().acked(), 20_400);
    let ideal = run.mean_service_time().unwrap() * 20_400 / 8;
    assert_near(run.duration(), ideal, 0.1);
}

#[test]
fn a_policy_that_panics_fails_its_simulation() {
    struct Broken;
    impl pushpace::policy::Policy for Broken {
        fn name(&self) -> &str {
            "broken"
        }

        fn on_tick(&mut self, _: &mut pushpace::policy::Context<'_, pushpace::policy::Ticked>) {
            std::panic::resume_unwind(Box::new("off by one"));
        }
    }
    let error = Simulation::new(Buffer::builder("b").policy(Broken)).run(trace()).unwrap_err();
    assert_eq!(error.kind(), pushpace::ErrorKind::PolicyPanicked);
}

#[test]
fn years_of_slow_jobs_take_a_few_ticks_each() {
    struct Counting(Arc<Mutex<u64>>);
    impl pushpace::policy::Policy for Counting {
        fn name(&self) -> &str {
            "counting"
        }

        fn on_tick(&mut self, _: &mut pushpace::policy::Context<'_, pushpace::policy::Ticked>) {
            *self.0.lock() += 1;
        }
    }
    let (day, ticks) = (secs(86_400), Arc::new(Mutex::new(0)));
    let load = Workload::new([Phase::new(5000, Law::exponential(day), Law::constant(day))]);
    let builder = Buffer::builder("b").workers(32).policy(Counting(Arc::clone(&ticks)));
    let run = Simulation::new(builder).run(load.jobs(1)).unwrap();
    assert_eq!((run.completed(), run.system_times().max()), (5000, Some(day)));
    // The first 100,000 are not thinned.
    let ticks = *ticks.lock();
    assert!(ticks < 100_000 + 10 * 5000, "{ticks}");
}
