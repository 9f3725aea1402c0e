//! The figures and flags of `simulate`.

use super::*;

#[test]
fn a_load_that_can_be_worked_out_by_hand() {
    let folder = folder_with("a.toml", SCENARIO);
    let run = json_in(&folder, "simulate a.toml --policy sbp");
    // The second worker starts at 50 ms, and serves 50 items without a break.
    let expected = [
        ("/offered", 100.0),
        ("/completed", 100.0),
        ("/discarded", 0.0),
        ("/on_time", 100.0),
        ("/duration_s", 5.05),
        ("/throughput_per_s", 100.0 / 5.05),
        ("/system_s/p50", 0.3),
        ("/system_s/max", 0.3),
        ("/end_to_end_s/max", 2.55),
    ];
    for (key, value) in expected {
        assert!((at(&run, key) - value).abs() < 1e-9, "{key}: {run}");
    }
    assert!(at(&run, "/forecast/coverage/p99") > 0.9);
    let csv = stdout_in(&folder, "simulate a.toml --policy block --format csv");
    assert!(csv.contains(",system_s.p99,") && csv.lines().count() == 2, "{csv}");
}

#[test]
fn every_item_is_completed_or_discarded() {
    let folder = folder_with("a.toml", SCENARIO);
    let losing = ["reject", "drop-incoming", "drop-oldest", "fail", "shed", "codel"];
    for policy in ["block", "dirp", "pace"].into_iter().chain(losing) {
        let run = json_in(&folder, &format!("simulate a.toml --policy {policy}"));
        assert_eq!(at(&run, "/completed") + at(&run, "/discarded"), 100.0, "{policy}");
        assert_eq!(at(&run, "/discarded") > 0.0, losing.contains(&policy), "{policy}");
    }
}

#[test]
fn flags_override_the_file() {
    let folder = folder_with("a.toml", SCENARIO);
    let with =
        |flags, key| at(&json_in(&folder, &format!("simulate a.toml --policy block {flags}")), key);
    assert_eq!(with("--workers 4", "/end_to_end_s/max"), 0.1);
    assert_eq!(with("--capacity 0", "/system_s/max"), 0.1);
    assert_eq!(with("--target 100ms", "/on_time"), 2.0);
    assert!(with("--max-wait 60ms", "/system_s/max") <= 0.16);
    assert_eq!(with("--pushback fixed:200ms", "/system_s/max"), 0.1);
    assert!(with("--discipline lifo", "/system_s/max") > 4.0);
    assert_eq!(with("--workers auto", "/scaling/workers"), 2.0);
}

#[test]
fn a_seed_fixes_the_items() {
    let service = |flags| at(&json(&format!("simulate study/case-2 {flags}")), "/service_s/mean");
    assert_eq!(service("--policy block --seed 7"), service("--policy dirp --seed 7"));
    assert_ne!(service("--policy block --seed 7"), service("--policy block --seed 8"));
}

#[test]
fn a_stall_source_loses_the_time() {
    let rate = |source| {
        at(
            &json(&format!("simulate study/case-2 --policy dirp --source {source}")),
            "/throughput_per_s",
        )
    };
    assert!(rate("stall") < 0.95 * rate("backlog"));
}

#[test]
fn a_lease_shorter_than_the_service_wastes_work_unless_it_is_extended() {
    let folder = folder_with("a.toml", SCENARIO);
    let line = "simulate a.toml --policy pace --source pull --round-trip 10ms --lease 80ms";
    let extended = json_in(&folder, line);
    assert_eq!((at(&extended, "/completed"), at(&extended, "/duplicates")), (100.0, 0.0));
    assert!(at(&json_in(&folder, &format!("{line} --fixed-lease")), "/duplicates") > 0.0);
}

#[test]
fn flags_deal_classes_and_tenants() {
    let line = "simulate field/short-run --policy shed";
    let run = json(&format!("{line} --discipline priority --priorities 1,5"));
    assert_eq!(at(&run, "/classes/0/offered") + at(&run, "/classes/1/offered"), 2500.0);
    assert_eq!(at(&run, "/classes/0/discarded"), 0.0);
    assert!(at(&run, "/classes/1/discarded") > 500.0);
    let run = json(&format!("{line} --discipline round-robin --tenants 1,1 --tenant-weights 3,1"));
    assert!(at(&run, "/tenants/0/completed") > at(&run, "/tenants/1/completed"));
}

#[test]
fn a_trace_and_a_suite_are_inputs() {
    let folder = folder_with("t.csv", "arrival_s,service_s\n0,1\n0.5,1\n");
    assert_eq!(
        at(&json_in(&folder, "simulate t.csv --policy block --workers 1"), "/system_s/max"),
        1.5
    );
    assert_eq!(json("simulate study --policy pace").as_array().unwrap().len(), 7);
}

#[test]
fn mistakes_name_their_cause() {
    let mistakes = [
        ("--policy shed", "needs a target"),
        ("--policy fast", "possible values"),
        ("--policy block --target 250", "needs a unit"),
        ("--policy block --workers 0", "from 1 to"),
        ("--policy block --lease 1s", "--source pull"),
        ("--policy block --priorities 0,0", "--priorities"),
        ("--policy block --priority-ageing 1s", "--discipline priority"),
    ];
    for (flags, cause) in mistakes {
        assert_fails(&run_in(".", &format!("simulate study/case-1 {flags}")), 2, cause);
    }
    assert_fails(&run_in(".", "simulate arena/swung --policy block"), 1, "swing");
}
