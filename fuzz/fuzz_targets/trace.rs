//! Any bytes give a trace whose items are in order, or an error; never a panic.
#![no_main]

use libfuzzer_sys::fuzz_target;
use pushpace_cli::trace::{self, TraceArgs};

/// Few random files have a header, so each is also tried below these.
const HEADERS: [&str; 5] = [
    "",
    "arrival_s,service_s\n",
    "timestamp;start;end\n",
    "date\ttime\tduration_ms\n",
    "{\"ts\":1700000000,\"service_ms\":1}\n",
];

fuzz_target!(|bytes: &[u8]| {
    for header in HEADERS {
        let file = [header.as_bytes(), bytes].concat();
        if let Ok(trace) = trace::read("fuzz", file.as_slice(), &TraceArgs::default()) {
            assert!(trace.measured().next().is_some());
            assert!(trace.items().is_sorted_by_key(|item| item.arrival));
            assert!(trace.items().iter().all(|item| item.service < 1 << 55));
        }
    }
});
