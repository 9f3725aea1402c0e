//! A user's scripts that read logs, and the keys that say how they were read.

use serde_json::json;

use crate::support::{assert_help_names, result};

#[test]
fn every_flag_and_format_is_still_there() {
    let reading = "--log-format --pattern --where --skip-bad-rows --spread \
                   jmeter k6-csv k6-json caddy nginx nginx-json otlp zipkin locust table";
    for (command, own) in
        [("fit", ""), ("plan", ""), ("simulate", "--report"), ("compare", "--detail --merge")]
    {
        assert_help_names(command, &format!("{reading} {own}"));
    }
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
fn every_json_key_is_still_there() {
    for (command, pointer) in [
        ("fit trace.csv", "/burstiness/batch_size"),
        ("fit trace.csv", "/burstiness/coarse_step_s"),
        ("fit load-test.csv", "/fits/0/poor_fit"),
        ("fit load-test.csv", "/read_as/columns/1/name"),
        ("model M/M/1 --arrival-rate 1 --service-rate 2", "/given"),
    ] {
        assert!(result(command).pointer(pointer).is_some(), "{command} lost {pointer}");
    }
}
