//! A seeded subset of the figures in docs/figures.md, as regression tests.

#[path = "../../examples/goals/checks/mod.rs"]
mod checks;

use checks::Figures;
use checks::random::{fixed::Fixed, load::RandomLoad, ours};
use pushpace::Builder;
use pushpace::policy::Reject;
use pushpace::sim::{Job, Source};
use pushpace_cli::comparison::Choice;
use pushpace_cli::scenario::Scenario;

fn runs(runs: u32) -> Choice {
    Choice { runs: Some(runs), seed: 1, ..Choice::default() }
}

fn built_in(name: &str) -> Vec<Scenario> {
    Scenario::built_in(name).unwrap()
}

#[track_caller]
fn assert_met(figures: anyhow::Result<Figures>) {
    let figures = figures.unwrap();
    assert!(figures.misses.is_empty(), "{figures}");
}

/// Goals of 98% let one load in this sample miss.
#[test]
#[ignore = "tests/goals.sh runs it"]
fn every_goal_holds_on_a_sample_of_random_loads() {
    assert_met(checks::random(5000..5060));
}

#[test]
fn no_loads_meet_no_goal() {
    assert_eq!(checks::random(0..0).unwrap().misses.len(), 8);
}

#[test]
fn the_quick_rivals_do_what_the_simulator_does() {
    for load in (0..6).map(RandomLoad::new) {
        let (capacity, wait) = (load.seed as usize * 3, load.target * 2 / 5);
        let simulated = |source, set_up: &dyn Fn(Builder<Job>) -> Builder<Job>| {
            ours::simulate(&load, source, set_up).unwrap().0
        };
        let pairs = [
            (Fixed::Block { capacity }, simulated(Source::Stall, &|it| it.capacity(capacity))),
            (
                Fixed::Reject { capacity },
                simulated(Source::Backlog, &|it| it.policy(Reject::new()).capacity(capacity)),
            ),
            (
                Fixed::MaxWait(wait),
                simulated(Source::Backlog, &|it| it.policy(Reject::new()).max_wait(wait)),
            ),
        ];
        for (rival, expected) in pairs {
            assert_eq!(rival.run(&load), expected, "{rival:?} on {load}");
        }
    }
}

#[test]
fn a_target_that_no_rival_holds_is_a_miss() {
    let mut scenarios = built_in("field/short-run");
    scenarios[0].setup.target = Some(std::time::Duration::from_millis(1).into());
    let misses = checks::targets(scenarios, &runs(1)).unwrap().misses;
    assert!(misses.iter().any(|miss| miss.contains("on_time_to_best_rival")), "{misses:?}");
}

#[test]
#[ignore = "tests/goals.sh runs it"]
fn pace_keeps_the_queue_short_and_the_throughput_on_the_study() {
    assert_met(checks::study(built_in("study"), &runs(20)));
}

#[test]
#[ignore = "tests/goals.sh runs it"]
fn shed_and_pace_match_the_best_rivals_as_the_load_swings() {
    assert_met(checks::targets(built_in("arena/swing"), &runs(1)));
}

#[test]
#[ignore = "tests/goals.sh runs it"]
fn shed_and_pace_match_the_best_rivals_through_slowdowns() {
    assert_met(checks::targets(built_in("arena/slowdown"), &runs(1)));
}

#[test]
#[ignore = "tests/goals.sh runs it"]
fn forecasts_are_calibrated_and_sharp_on_the_arena() {
    assert_met(checks::forecast(built_in("arena"), &runs(1)));
}

#[test]
#[ignore = "tests/goals.sh runs it"]
fn automatic_workers_follow_a_shrinking_database() {
    assert_met(checks::workers(built_in("contention/shrinking-database"), &runs(1)));
}

#[test]
#[ignore = "tests/goals.sh runs it"]
fn disciplines_protect_the_high_class_and_the_quiet_tenants() {
    assert_met(checks::classes(&runs(1)));
}

#[test]
fn a_missed_goal_is_reported() {
    let mut scenarios = built_in("study/case-1");
    // With a target to spend, `Pace` is no longer measured against service time.
    scenarios[0].setup.target = Some(std::time::Duration::from_secs(5).into());
    assert!(!checks::study(scenarios, &runs(1)).unwrap().misses.is_empty());
}

#[test]
#[ignore = "needs PUSHPACE_EXTERNAL_DATA"]
fn shed_and_pace_match_the_best_rivals_on_real_traces() {
    assert_met(checks::targets(checks::real_traces().unwrap(), &runs(1)));
}

#[test]
#[ignore = "needs PUSHPACE_EXTERNAL_DATA"]
fn forecasts_are_calibrated_and_sharp_with_real_traces() {
    let loads = [built_in("arena"), checks::real_traces().unwrap()].concat();
    assert_met(checks::forecast(loads, &runs(1)));
}
