//! Any text is a scenario or an error at one of its lines, and a duration reads back exactly.
#![no_main]

use pushpace_cli::{duration, scenario};

libfuzzer_sys::fuzz_target!(|text: &str| {
    if let Ok(time) = duration::parse(text) {
        assert_eq!(duration::parse(&duration::exact(time)), Ok(time));
    }
    match scenario::parse("fuzzed", text) {
        Ok(scenario) => {
            let arrivals: Vec<_> = scenario.jobs(1).take(100).map(|job| job.arrival()).collect();
            assert_eq!(arrivals.len() as u64, scenario.items().min(100));
            assert!(arrivals.is_sorted());
        }
        Err(error) => {
            let lines = text.split(['\n', '\r']).count();
            assert!((1..=lines).contains(&error.line), "{error}");
        }
    }
});
