//! `Shed` and `Pace` on loads that mislead an estimate of service time.

use std::time::Duration;

use pushpace::Buffer;
use pushpace::forecast::Health;
use pushpace::policy::{Pace, Policy, Shed};
use pushpace::sim::{Job, Law, Phase, Run, Simulation, Source, Workload};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::support::*;

/// 400 bursts. A `share` of their items take `slow`, and the rest `quick`.
fn bursts(size: u32, gaps: Law, quick: Duration, share: f64, slow: Duration) -> Vec<Job> {
    let mut rng = Pcg64Mcg::seed_from_u64(1);
    let starts = Workload::new([Phase::new(400, gaps, Law::constant(quick))]);
    let items = starts.jobs(1).flat_map(|burst| (0..size).map(move |_| burst.arrival()));
    items.map(|at| Job::new(at, if rng.random_bool(share) { slow } else { quick })).collect()
}

fn run(workers: usize, policy: impl Policy, jobs: impl IntoIterator<Item = Job>) -> Run {
    let builder = Buffer::builder("b").workers(workers).policy(policy);
    Simulation::new(builder).source(Source::Stall).run(jobs).unwrap()
}

fn lost(run: &Run) -> f64 {
    run.unserved() as f64 / run.offered() as f64
}

#[test]
fn slow_items_that_end_together_are_no_slowdown() {
    let jobs = bursts(40, Law::constant(ms(500)), ms(5), 0.1, ms(100));
    let run = run(8, Shed::new(ms(250)), jobs);
    assert!(lost(&run) < 0.01, "{}", run.snapshot());
    assert_eq!(run.snapshot().time_in(Health::TargetUnreachable), Duration::ZERO);
    assert_near(run.snapshot().load().mean_service_time(), Duration::from_micros(14_500), 0.1);
}

#[test]
fn items_that_no_queue_could_save_cost_the_others_little() {
    for (share, most_lost) in [(0.008, 0.015), (0.02, 0.035)] {
        let jobs = bursts(50, Law::exponential(ms(500)), ms(10), share, ms(400));
        let run = run(8, Shed::new(ms(250)), jobs);
        assert!(lost(&run) < most_lost, "{}", run.snapshot());
        let is_unreachable = run.snapshot().time_in(Health::TargetUnreachable) > secs(20);
        assert_eq!(is_unreachable, share > 0.01, "{}", run.snapshot());
    }
}

#[test]
fn items_that_no_queue_could_save_do_not_stop_pace_absorbing_bursts() {
    let jobs = bursts(50, Law::constant(ms(500)), ms(10), 0.02, ms(400));
    let run = run(8, Pace::new().target(ms(250)), jobs);
    assert_near(run.duration(), secs(200), 0.02);
}

#[test]
fn a_burst_of_quicker_work_is_let_in_whole() {
    let steady = Phase::new(300, Law::constant(ms(100)), Law::constant(ms(50)));
    let burst = Phase::new(500, Law::constant(Duration::from_micros(50)), Law::constant(ms(1)));
    let run = run(4, Shed::new(ms(250)), Workload::new([steady, burst]).jobs(1));
    assert_eq!((run.unserved(), run.on_time()), (0, Some(800)));
}

#[test]
fn shed_keeps_the_workers_busy_when_every_item_is_too_slow() {
    let overload = Phase::new(4000, Law::exponential(ms(20)), Law::uniform(ms(800)));
    let run = run(8, Shed::new(ms(250)), Workload::new([overload]).jobs(1));
    assert!(run.throughput() > Some(9.7) && run.snapshot().window() == 9, "{}", run.snapshot());
    assert_eq!(run.snapshot().health(), Health::TargetUnreachable);
}

#[test]
fn pace_is_ready_for_a_slowdown_that_it_has_seen_before() {
    let burst = |service| {
        let phase = |items, gap| Phase::new(items, Law::constant(gap), Law::uniform(ms(service)));
        [phase(1, secs(2)), phase(299, Duration::ZERO)]
    };
    let cycle = [20, 5, 5, 5, 5, 5].into_iter().flat_map(burst);
    let run = run(8, Pace::new().target(ms(250)), Workload::new(cycle).repeat(10).jobs(1));
    assert!(run.system_times().quantile(0.99) <= Some(ms(250)), "{}", run.snapshot());
}
