use std::fs;

use pushpace_cli::scenario::{Scenario, built_in::FILES};

#[test]
fn every_file_is_built_in_and_parses() {
    let suites = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/scenarios")).unwrap();
    let mut found = 0;
    for suite in suites.map(Result::unwrap) {
        let scenarios = Scenario::built_in(suite.file_name().to_str().unwrap()).unwrap();
        assert_eq!(scenarios.len(), fs::read_dir(suite.path()).unwrap().count());
        found += scenarios.len();
    }
    assert_eq!(found, FILES.len());
}
