//! A seeded subset of the goals in docs/comparison.md, as regression tests.

#[path = "../../examples/goals/checks/mod.rs"]
mod checks;

use checks::Figures;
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

#[test]
fn pace_keeps_the_queue_short_and_the_throughput_on_the_study() {
    assert_met(checks::study(built_in("study"), &runs(20)));
}

#[test]
fn shed_and_pace_match_the_best_rivals_as_the_load_swings() {
    assert_met(checks::targets(built_in("arena/swing"), &runs(1)));
}

#[test]
fn shed_and_pace_match_the_best_rivals_through_slowdowns() {
    assert_met(checks::targets(built_in("arena/slowdown"), &runs(1)));
}

#[test]
fn forecasts_are_calibrated_and_sharp_on_the_arena() {
    assert_met(checks::forecast(built_in("arena"), &runs(1)));
}

#[test]
fn automatic_workers_follow_a_shrinking_database() {
    assert_met(checks::workers(built_in("contention/shrinking-database"), &runs(1)));
}

#[test]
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
