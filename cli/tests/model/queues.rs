//! One queue in Kendall's notation.

use std::collections::HashMap;

use pushpace::model::{Queue, ServiceTime};
use serde_json::Value;

use super::support::{assert_close, command, json};

#[test]
fn every_key_matches_the_reference_table() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/reference/mmck.csv");
    let mut reader = csv::Reader::from_path(path).unwrap();
    let rows: Vec<HashMap<String, String>> = reader.deserialize().map(Result::unwrap).collect();
    assert!(!rows.is_empty());
    for row in rows {
        let [c, k, lambda, mu] = ["c", "K", "lambda", "mu"].map(|column| &row[column]);
        let result = json(&format!("M/M/{c}/{k} --arrival-rate {lambda} --service-rate {mu}"));
        let check = |value: &Value, column: &str, tolerance| {
            assert_close(value, row[column].parse().unwrap(), tolerance);
        };
        check(&result["empty_probability"], "p0", 1e-9);
        check(&result["loss_probability"], "p_block", 1e-9);
        check(&result["wait_probability"], "p_wait", 1e-9);
        check(&result["mean_in_system"], "L", 1e-9);
        check(&result["mean_in_queue"], "Lq", 1e-9);
        check(&result["throughput_per_s"], "throughput", 1e-9);
        for (key, mean, name) in [("system_s", "W", "sojourn"), ("wait_s", "Wq", "wait")] {
            check(&result[key]["mean"], mean, 1e-9);
            for quantile in ["p50", "p90", "p99"] {
                check(&result[key][quantile], &format!("{name}_{quantile}"), 1e-6);
            }
        }
    }
}

#[test]
fn g_is_the_librarys_answer_for_a_lognormal_service() {
    let result =
        json("G/G/8/40 --arrival-rate 36 --service-time 200ms --arrival-scv 4 --service-scv 0.5");
    let queue = Queue::new(36.0, ServiceTime::lognormal(0.2, 0.5)).arrival_scv(4.0);
    let state = queue.workers(8).capacity(32).solve().unwrap();
    assert_close(&result["system_s"]["p99"], state.system_time().quantile(0.99).unwrap(), 1e-14);
    assert_close(&result["loss_probability"], state.loss_probability(), 1e-14);
}

#[test]
fn each_class_is_named_in_its_shortest_form_and_labelled() {
    let classes = [
        ("m/m/2/∞/inf/fcfs", "M/M/2", "exact", "exact"),
        ("M/M/∞", "M/M/inf", "exact", "exact"),
        ("M/D/2/2", "M/D/2/2", "exact", "exact"),
        ("D/D/1", "D/D/1", "exact", "exact"),
        ("M/M/2/inf/10", "M/M/2/inf/10", "exact", "exact"),
        ("M/E_3/1", "M/E3/1", "exact", "approximation"),
        ("E2/D/2/9", "E2/D/2/9", "approximation", "approximation"),
        ("GI/H2/2 --arrival-scv 2 --service-scv 3", "G/H2/2", "approximation", "approximation"),
        ("M/D/2/5/10", "M/D/2/5/10", "simulation", "simulation"),
        ("M/M/1/LCFS", "M/M/1/inf/inf/LIFO", "simulation", "simulation"),
        ("M/M/1/5/inf/PS", "M/M/1/5/inf/PS", "simulation", "simulation"),
        ("M/M/1 --simulate", "M/M/1", "simulation", "simulation"),
    ];
    for (notation, name, method, quantile_method) in classes {
        let result =
            json(&format!("{notation} --arrival-rate 0.5 --service-rate 1 --arrivals 5000"));
        let labels =
            ["model", "method", "quantile_method"].map(|key| result[key].as_str().unwrap());
        assert_eq!(labels, [name, method, quantile_method]);
    }
}

#[test]
fn rates_take_units() {
    let result = json("M/M/1 --arrival-rate 3500/h --service-rate 60/min");
    assert_close(&result["mean_in_system"], 35.0, 1e-9);
}

#[test]
fn an_scv_turns_m_into_g_with_a_warning() {
    let flags = "--arrival-rate 36 --service-rate 5 --service-scv 4";
    let [mut m, g] = ["M/M/8/40", "M/G/8/40"].map(|queue| json(&format!("{queue} {flags}")));
    m["given"] = g["given"].clone();
    assert_eq!(m, g);
    let stderr = command(&format!("M/M/8/40 {flags}")).output().unwrap().stderr;
    assert!(String::from_utf8(stderr).unwrap().contains("read as G"));
}

#[test]
fn a_seed_fixes_a_simulation() {
    let line = "M/M/1/SIRO --arrival-rate 0.5 --service-rate 1 --arrivals 100000 --seed";
    let [first, again, other] = [7, 7, 8].map(|seed| json(&format!("{line} {seed}")));
    assert!(first == again && first != other);
    assert_close(&first["system_s"]["mean"], 2.0, 0.05);
}

#[test]
fn states_are_listed_up_to_the_bound() {
    let result = json("M/M/1/2 --arrival-rate 1 --service-rate 2 --states 10");
    assert_eq!(result["states"].as_array().unwrap().len(), 3);
    assert_close(&result["states"][1]["probability"], 2.0 / 7.0, 1e-12);
    assert_close(&result["states"][2]["cumulative"], 1.0, 1e-12);
}

#[test]
fn the_largest_buffers_have_answers() {
    for most in [1_000_000_000, usize::MAX] {
        let result = json(&format!("M/M/8/{most} --arrival-rate 40 --service-rate 5"));
        assert_close(&result["mean_in_system"], most as f64 / 2.0, 1e-6);
    }
}
