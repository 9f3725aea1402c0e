//! A user's scenarios with batches or a dependency, and the flags and keys that go with them.

use serde_json::Value;

use crate::support::{assert_help_names, assert_keys, command, output, result};

const BATCH_KEYS: &str =
    "calls mean_size largest last_size left/full left/time left/idle left/shutdown";
const DEPENDENCY_KEYS: &str =
    "good_lost bad calls outage_calls_ratio recovery_s quota_used_ratio refused_ratio";

fn number(result: &Value, pointer: &str) -> f64 {
    result.pointer(pointer).and_then(Value::as_f64).unwrap_or_else(|| panic!("lost {pointer}"))
}

#[test]
fn every_flag_and_name_is_still_there() {
    let shared = "--batch --handling --report \
                  labelled breaker retry kill-switch one-at-a-time cubic";
    assert_help_names("simulate", shared);
    assert_help_names("compare", &format!("{shared} best-batch clipper broadway"));
}

#[test]
fn every_built_in_scenario_is_still_there() {
    let help = output("simulate --help");
    for (suite, scenarios) in [
        ("batches", ["backlog", "crowded", "tenfold", "trickle"]),
        ("dependency", ["outage", "hang", "flapping", "quota"]),
    ] {
        let listed = help.lines().find_map(|line| line.trim().strip_prefix(&format!("{suite}/")));
        let listed: Vec<_> = listed.expect(suite).split(['{', ',', '}']).collect();
        scenarios.iter().for_each(|it| assert!(listed.contains(it), "lost {suite}/{it}"));
    }
}

#[test]
fn a_scenario_with_batches_opens_whole() {
    let run = result("simulate batches.toml --policy pace");
    assert_keys(&run, "/batches", BATCH_KEYS);
    assert_eq!(run["completed"], 600);
    // Each item weighs 10, so the limit on weight binds before the limit on size does.
    assert_eq!(run["batches"]["largest"], 20);
}

#[test]
fn the_batch_flag_overrides_the_scenario_and_a_call_costs_what_its_phase_says() {
    let run = result("simulate batch-cost.toml --policy block --batch fixed:50,linger:1s");
    assert_eq!((&run["batches"]["calls"], &run["batches"]["largest"]), (&2.into(), &50.into()));
    // 40 ms + 50 × 1 ms × (1 + 50 ÷ 100).
    assert!((number(&run, "/service_s/mean") - 0.115).abs() < 1e-9, "{run}");
}

#[test]
fn a_comparison_of_batches_keeps_its_keys() {
    let rows = result("compare batches.toml --runs 1 --policy pace,best-batch,clipper,broadway");
    assert_keys(&rows, "/0/batches", BATCH_KEYS);
    assert_keys(&rows, "/0/ratios", "throughput_to_best_batch calls_to_best_batch");
    assert!(rows[1]["tuning"].is_string());
}

#[test]
fn a_scenario_with_a_dependency_opens_whole_under_every_handling() {
    for handling in ["labelled", "breaker", "retry", "kill-switch", "one-at-a-time", "cubic"] {
        let run = result(&format!("simulate dependency.toml --policy block --handling {handling}"));
        assert_keys(&run, "/dependency", DEPENDENCY_KEYS);
        let [lost, bad] =
            ["good_lost", "bad"].map(|key| number(&run, &format!("/dependency/{key}")));
        assert_eq!(number(&run, "/completed") + lost + bad, 600.0, "{handling}");
        assert!(bad > 0.0 && number(&run, "/dependency/refused_ratio") > 0.0, "{handling}: {run}");
    }
}

#[test]
fn a_comparison_of_handlings_keeps_its_keys() {
    let rows = result("compare dependency.toml --runs 2 --handling cubic");
    assert_keys(&rows, "/0", "scenario policy tuning source runs seed workers system_s/p99");
    assert_keys(&rows, "/0/dependency", DEPENDENCY_KEYS);
    assert_keys(&rows, "/0/ci95/dependency", DEPENDENCY_KEYS);
    assert_eq!(rows[0]["handling"], "cubic");
}

#[test]
fn simulate_writes_a_report() {
    let folder = tempfile::tempdir().unwrap();
    let page = folder.path().join("run.html");
    let mut command = command("simulate scenario.toml --policy shed --report");
    assert!(command.arg(&page).output().unwrap().status.success());
    assert!(std::fs::read_to_string(page).unwrap().contains("<svg"));
}
