//! Any bytes give a trace whose items are in order, a load test, or an error; never a panic.
#![no_main]

use std::sync::LazyLock;

use clap::Parser;
use libfuzzer_sys::fuzz_target;
use pushpace_cli::trace::{self, LoadTestArgs, Measurements, TraceArgs};

/// Few random files have a header or a format's signature, so each follows one of these.
const OPENINGS: [&str; 14] = [
    "",
    "arrival_s,service_s\n",
    "timestamp;start;end\n",
    "date\ttime\tduration_ms\n",
    "{\"ts\":1700000000,\"service_ms\":1}\n",
    "Time,requests,duration\n1700000000,1,1s\n1700000015,1,1s\n1700000030,1,1s\n1700000045,1,1s\n",
    "timeStamp,elapsed,label,responseMessage\n",
    "metric_name,timestamp,metric_value\nhttp_req_duration,1700000000,1\nhttp_req_duration,",
    r#"{"type":"Point","metric":"http_req_duration","data":{"time":1700000000,"value":1}}"#,
    r#"{"ts":1700000000,"msg":"handled request","duration":1}"#,
    r#"::1 - - [01/Jun/2024:12:00:00 +0000] "GET /" 200 5 "-" "-" "#,
    r#"{"resourceSpans":[{"scopeSpans":[{"spans":[{"kind":2,"startTimeUnixNano":1,"endTimeUnixNano":"#,
    r#"[{"traceId":"1","id":"1","kind":"SERVER","timestamp":1700000000000000,"duration":1},"#,
    "Timestamp,User Count,Name,Requests/s\n1,1,Aggregated,",
];

const FLAGS: [&str; 6] = [
    "",
    "--skip-bad-rows",
    "--spread 1s --skip-bad-rows",
    "--where 1!~^a --start-column 2 --end-column 3 --arrival-unit ms",
    "--end-column 1 --service-unit ms",
    r"--pattern (?<end_s>\S+)\s(?<service_ms>\S+)? --skip-bad-rows",
];

#[derive(Parser)]
struct Flags {
    #[command(flatten)]
    reading: TraceArgs,
}

static READINGS: LazyLock<[TraceArgs; FLAGS.len()]> = LazyLock::new(|| {
    FLAGS.map(|flags| {
        Flags::parse_from(["fuzz"].into_iter().chain(flags.split_whitespace())).reading
    })
});

fuzz_target!(|bytes: &[u8]| {
    let [opening, flags, rest @ ..] = bytes else { return };
    let file = [OPENINGS[usize::from(*opening) % OPENINGS.len()].as_bytes(), rest].concat();
    let reading = &READINGS[usize::from(*flags) % FLAGS.len()];
    match trace::read_any("fuzz", file.as_slice(), reading, &LoadTestArgs::default()) {
        Ok(Measurements::Trace(trace)) => {
            assert!(trace.measured().next().is_some());
            assert!(trace.items().is_sorted_by_key(|item| item.arrival));
            assert!(trace.items().iter().all(|item| item.service < 1 << 55));
            assert_eq!(trace.read_as.rows, trace.items().len() as u64);
        }
        Ok(Measurements::LoadTests { tests, .. }) => {
            assert!(tests.iter().all(|test| !test.points.is_empty()));
        }
        Err(_) => {}
    }
});
