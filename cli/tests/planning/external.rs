//! Published traces and load tests, which are not in the repository.

use std::path::PathBuf;

use super::support::{Shell, assert_near, read};

fn external(name: &str) -> Vec<u8> {
    let folder = std::env::var_os("PUSHPACE_EXTERNAL_DATA").expect("PUSHPACE_EXTERNAL_DATA is set");
    std::fs::read(PathBuf::from(folder).join(name)).unwrap()
}

#[test]
#[ignore = "needs PUSHPACE_EXTERNAL_DATA"]
fn the_azure_originals_give_the_derived_traces() {
    for (original, derived) in [("code", "code"), ("conv", "conversation")] {
        let original = external(&format!("traces/AzureLLMInferenceTrace_{original}.csv"));
        let original =
            read(original, "--service-column GeneratedTokens --service-unit 25ms").unwrap();
        let derived = read(external(&format!("traces/azure-{derived}.csv")), "").unwrap();
        assert_eq!(original.items(), derived.items());
        assert_eq!(original.read_as.warnings, [""; 0]);
    }
}

#[test]
#[ignore = "needs PUSHPACE_EXTERNAL_DATA"]
fn the_azure_traces_and_their_scenarios_get_the_same_plan() {
    for (name, verdict, target) in [("code", "bursty", "12s"), ("conversation", "drifting", "20s")]
    {
        let shell = Shell::with("t.csv", external(&format!("traces/azure-{name}.csv")));
        assert_eq!(shell.json("fit t.csv --scenario s.toml")["burstiness"]["verdict"], verdict);
        let [trace, scenario] =
            ["t.csv", "s.toml"].map(|input| shell.json(&format!("plan {input} --target {target}")));
        assert_eq!(trace["confirmed"], true);
        assert_near(&scenario["workers"], trace["workers"].as_f64().unwrap(), 0.2);
    }
}

#[test]
#[ignore = "needs PUSHPACE_EXTERNAL_DATA"]
fn the_three_published_fits_are_recovered() {
    let table = external("reference/usl.csv");
    let fits = Shell::with("usl.csv", &table).json("fit usl.csv");
    let fits = fits["fits"].as_array().unwrap();
    assert_eq!(fits.len(), 3);
    for row in csv::Reader::from_reader(table.as_slice()).records().map(Result::unwrap) {
        let fit = fits.iter().find(|fit| fit["group"] == row[0]).unwrap();
        for (column, key) in
            (4..).zip(["lambda", "sigma", "kappa", "sse", "peak_concurrency_unrounded"])
        {
            match row[column].parse() {
                Ok(expected) => assert_near(&fit[key], expected, 1e-5),
                Err(_) => assert!(fit[key].is_null()),
            }
        }
    }
}
