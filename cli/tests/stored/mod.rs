//! What users keep: the files that an earlier release read or wrote, and the names in their scripts.
//! The stored files never change, and the lists of names only grow.

mod names;
mod support;

use serde_json::{Value, json};

use support::{assert_keys, command, result};

const BATCH_KEYS: &str =
    "calls mean_size largest last_size left/full left/time left/idle left/shutdown";
const DEPENDENCY_KEYS: &str =
    "good_lost bad calls outage_calls_ratio recovery_s quota_used_ratio refused_ratio";

fn number(result: &Value, pointer: &str) -> f64 {
    result.pointer(pointer).and_then(Value::as_f64).unwrap_or_else(|| panic!("lost {pointer}"))
}

#[test]
fn stored_files_open_whole() {
    for (file, items, seconds) in [("trace.csv", 200, 10.02), ("recording.csv", 4, 0.75)] {
        let run = result(&format!("simulate {file} --policy block --workers 8"));
        assert_eq!(run["completed"], items, "{file}");
        assert!((run["duration_s"].as_f64().unwrap() - seconds).abs() < 1e-9, "{file}: {run}");
    }
    let run = result("simulate scenario.toml --policy block");
    assert_eq!((&run["offered"], &run["target_s"]), (&1200.into(), &0.25.into()));
}

#[test]
fn every_command_says_how_a_log_was_read() {
    let flags = r"app.log --pattern ^(?<end>\S+).(?<level>\w+).took=(?<service_ms>\S+) --where level!=debug --skip-bad-rows --spread 1s";
    let expected = json!({
        "files": ["app.log"],
        "format": "pattern",
        "stamp": "end",
        "stamp_assumed": false,
        "spread_s": 1.0,
        "filters": ["level!=debug"],
        "rows": 3,
        "filtered_rows": 1,
        "skipped_rows": 1,
    });
    let service = json!({"part": "service", "name": "service_ms", "position": 3, "unit": "ms"});
    for (command, pointer) in [
        ("fit", "/read_as"),
        ("plan --target 1s --target-quantile p99 --growth -10%", "/read_as"),
        ("simulate --policy block --target 1s --target-quantile 99.9%", "/read_as"),
        ("compare", "/0/read_as"),
    ] {
        let result = result(&format!("{command} {flags}"));
        let read_as = result.pointer(pointer).unwrap();
        for (found, expected) in [(read_as, &expected), (&read_as["columns"][1], &service)] {
            for (key, value) in expected.as_object().unwrap() {
                assert_eq!(&found[key], value, "{command}: {key}");
            }
        }
        assert!(read_as["warnings"][0].is_string(), "{command}");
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
