//! `pushpace fit` on traces.

use pushpace::sim::{Law, Phase};
use serde_json::Value;

use super::support::{Shell, assert_near, drawn, log, ms};

const SMALL: &str = "arrival_s,service_s\n1,0.5\n2,0.5\n4,1.5\n5,1.5\n";

fn poisson(items: u64, gap: u64, service: u64) -> Phase {
    Phase::new(items, Law::exponential(ms(gap)), Law::exponential(ms(service)))
}

#[test]
fn rates_and_variability_by_arithmetic() {
    let fit = Shell::with("t.csv", SMALL).json("fit t.csv");
    assert_eq!((&fit["kind"], &fit["items"]), (&"trace".into(), &4.into()));
    for (key, expected) in [
        ("/duration_s", 4.0),
        ("/arrival_rate_per_s", 0.75),
        ("/service_rate_per_s", 1.0),
        ("/offered_load", 0.75),
        ("/gap_s/scv", 0.125),
        ("/gap_s/max", 2.0),
        ("/service_s/scv", 0.25),
        ("/service_s/p50", 0.5),
        ("/service_s/autocorrelation", 0.25),
    ] {
        assert_near(fit.pointer(key).unwrap(), expected, 1e-12);
    }
    assert_eq!(fit["gap_s"]["laws"][0]["fits"], Value::Null);
    assert_eq!(fit["burstiness"]["verdict"], Value::Null);
}

#[test]
fn every_law_is_recovered_and_the_exponential_rejected_for_the_others() {
    for (name, law, parameter) in [
        ("exponential", Law::exponential(ms(20)), None),
        ("constant", Law::constant(ms(20)), None),
        ("uniform", Law::uniform(ms(20)), None),
        ("erlang", Law::erlang(ms(20), 4).unwrap(), Some(("k", 4.0))),
        ("lognormal", Law::lognormal_cv(ms(20), 1.5).unwrap(), Some(("cv", 1.5))),
        ("hyperexponential", Law::hyperexponential_cv(ms(20), 2.0).unwrap(), Some(("cv", 2.0))),
    ] {
        let fit = Shell::with("t.csv", drawn([Phase::new(8000, law, law)])).json("fit t.csv");
        for times in [&fit["gap_s"], &fit["service_s"]] {
            let laws = times["laws"].as_array().unwrap();
            assert_eq!(times["best_law"], name);
            assert_eq!(laws[0]["fits"], true, "{times}");
            assert_near(&laws[0]["mean_s"], 0.02, 0.06);
            parameter.inspect(|(key, value)| assert_near(&laws[0][key], *value, 0.08));
            let passes = laws.iter().any(|it| it["law"] == "exponential" && it["fits"] == true);
            assert_eq!(passes, name == "exponential");
        }
    }
}

#[test]
fn bursts_are_told_from_drift_and_from_chance() {
    let regular = Phase::new(6000, Law::uniform(ms(10)), Law::constant(ms(5)));
    let on_and_off = (0..60).flat_map(|_| [poisson(99, 1, 5), poisson(1, 900, 5)]).collect();
    for (verdict, phases) in [
        ("regular", vec![regular]),
        ("random", vec![poisson(6000, 10, 5)]),
        ("drifting", vec![poisson(3000, 8, 5), poisson(3000, 14, 5)]),
        ("bursty", on_and_off),
    ] {
        let fit = Shell::with("t.csv", drawn(phases)).json("fit t.csv");
        assert_eq!(fit["burstiness"]["verdict"], verdict, "{}", fit["burstiness"]);
    }
}

#[test]
fn the_scenario_has_the_traces_phases() {
    let phases = [poisson(3000, 10, 20), poisson(3000, 3, 20), poisson(3000, 3, 40)];
    let shell = Shell::with("a\"b.csv", drawn(phases));
    shell.text("fit a\"b.csv --scenario s.toml");
    let scenario: toml::Table = shell.file("s.toml").parse().unwrap();
    let phases = scenario["phase"].as_array().unwrap();
    assert_eq!(phases.len(), 3, "{scenario}");
    for (phase, means) in phases.iter().zip([[0.01, 0.02], [0.003, 0.02], [0.003, 0.04]]) {
        for (key, expected) in ["arrival", "service"].into_iter().zip(means) {
            let mean = pushpace_cli::duration::parse(phase[key]["mean"].as_str().unwrap()).unwrap();
            assert_near(&mean.as_secs_f64().into(), expected, 0.08);
        }
    }
}

#[test]
fn the_scenario_behaves_like_the_trace_in_simulate() {
    let shell = Shell::with("t.csv", drawn([poisson(3000, 10, 20), poisson(3000, 2, 20)]));
    shell.text("fit t.csv --scenario s.toml");
    let [trace, scenario] = ["t.csv", "s.toml"]
        .map(|input| shell.json(&format!("simulate {input} --policy block --workers 6")));
    assert_eq!(scenario["offered"], 6000);
    for key in ["/duration_s", "/end_to_end_s/p99"] {
        assert_near(
            scenario.pointer(key).unwrap(),
            trace.pointer(key).unwrap().as_f64().unwrap(),
            0.15,
        );
    }
}

#[test]
fn a_steady_trace_is_one_phase() {
    let heavy = Law::lognormal_cv(ms(20), 1.5).unwrap();
    for phase in [poisson(20_000, 10, 20), Phase::new(20_000, Law::constant(ms(10)), heavy)] {
        let shell = Shell::with("t.csv", drawn([phase]));
        shell.text("fit t.csv --scenario s.toml");
        assert_eq!(shell.file("s.toml").matches("[[phase]]").count(), 1);
    }
}

#[test]
fn stdin_tables_csv_and_the_report() {
    let shell = Shell::with("<b>.csv", drawn([poisson(500, 10, 20)]));
    let piped = shell.pipe(SMALL, "fit - --format csv");
    assert!(
        piped.stdout.starts_with("kind,items,duration_s,arrival_rate_per_s,"),
        "{}",
        piped.stdout
    );
    assert!(piped.stdout.contains("\ntrace,4,4.0,0.75,"), "{}", piped.stdout);
    let table = shell.text("fit <b>.csv --report r.html");
    assert!(table.contains("500 items") && table.contains("exponential"), "{table}");
    let page = shell.file("r.html");
    assert_eq!(page.matches("<svg").count(), 5);
    assert!(page.contains("&lt;b&gt;.csv") && !page.contains("NaN"));
}

#[test]
fn warnings_go_to_stderr() {
    let outcome = Shell::new().pipe("t_s,service_s\n0,1\n1,\n2,1\n", "fit - --format json");
    assert!(outcome.stderr.starts_with("warning: stdin: line 3"), "{}", outcome.stderr);
    assert_eq!(serde_json::from_str::<Value>(&outcome.stdout).unwrap()["items"], 3);
}

#[test]
fn failures_exit_1_and_mistakes_2() {
    for (rows, cause) in
        [("0,1\n", "at least two"), ("0,1\n0,1\n", "same time"), ("0,0\n1,0\n", "is zero")]
    {
        Shell::with("t.csv", format!("t_s,service_s\n{rows}")).assert_fails("fit t.csv", 1, cause);
    }
    let shell = Shell::with("t.csv", SMALL);
    shell.assert_fails("fit load.toml", 2, "runs a scenario");
    shell.assert_fails("fit absent.csv", 1, "cannot open absent.csv");
    shell.assert_fails("fit t.csv --scenario no/such/s.toml", 1, "cannot write");
    shell.assert_fails("fit t.csv --service-unit 0ms", 2, "above zero");
    shell.assert_fails("fit t.csv --scenario ./t.csv", 2, "would overwrite ./t.csv");
    shell.assert_fails("fit - --report t.csv", 2, "would overwrite t.csv");
    shell.assert_fails("fit t.csv --scenario x --report ./x", 2, "the same file");
    shell.assert_fails("compare --report t.csv", 2, "would overwrite t.csv");
    shell.assert_fails("model markov t.csv --report t.csv", 2, "would overwrite t.csv");
    assert_eq!(shell.file("t.csv"), SMALL);
}

#[test]
fn only_an_earlier_output_is_replaced() {
    let shell = Shell::with("t.csv", SMALL);
    for _ in 0..2 {
        shell.text("fit t.csv --scenario s.toml --report r.html");
    }
    let adopted = shell.file("s.toml").split_once('\n').unwrap().1.to_owned();
    std::fs::write(shell.0.path().join("s.toml"), &adopted).unwrap();
    shell.assert_fails("fit t.csv --scenario s.toml", 2, "would overwrite s.toml");
    assert_eq!(shell.file("s.toml"), adopted);
}

#[test]
fn a_name_cannot_steer_the_terminal_from_json() {
    let name = "a\u{9b}\u{202e}.csv";
    let shell = Shell::with(name, SMALL);
    let line = format!("simulate {name} --policy block");
    assert!(shell.text(&format!("{line} --format json")).contains(r"a\u009b\u202e.csv"));
    assert_eq!(shell.json(&line)["scenario"], name);
}

#[test]
fn a_target_is_held_with_exactly_its_allowance_late() {
    let row = |at| format!("{at},{}\n", if at % 10 == 0 { 0.5 } else { 0.1 });
    let rows: String = (0..100).map(row).collect();
    let shell = Shell::with("t.csv", format!("arrival_s,service_s\n{rows}"));
    let line = "compare t.csv --policy reject --target 250ms --target-quantile";
    let holds = |quantile| shell.json(&format!("{line} {quantile}"))[0]["holds_target"].clone();
    assert_eq!([holds("0.9"), holds("0.91")], [true, false]);
}

#[test]
fn true_batches_are_named_and_their_scenario_needs_the_traces_workers() {
    let shell = Shell::with("t.csv", log("batches.csv"));
    let fit = shell.json("fit t.csv --scenario s.toml");
    assert_eq!(fit["burstiness"]["batch_size"], 25.0);
    assert_eq!(fit["gap_s"]["best_law"], "hyperexponential");
    assert_eq!(fit["read_as"]["warnings"].to_string(), "[]");
    for input in ["t.csv", "s.toml"] {
        assert_eq!(shell.json(&format!("plan {input} --target 400ms"))["workers"], 8, "{input}");
    }
    assert!(shell.text("fit t.csv").lines().nth(1).unwrap().contains("true batches"));
}

#[test]
fn a_scenario_that_needs_other_workers_is_called_a_poor_fit() {
    // No law that a scenario can name has a few very slow items and no others.
    let row =
        |at: u32| format!("{},{}\n", at * 100, if at.is_multiple_of(150) { 30_000 } else { 100 });
    let rows: String = (0..3000).map(row).collect();
    let shell = Shell::with("t.csv", format!("arrival_ms,service_ms\n{rows}"));
    assert!(shell.run("fit t.csv --scenario s.toml").stderr.contains("the scenario is a poor fit"));
}
