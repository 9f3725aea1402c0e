//! The models that have a name of their own, on worked examples.

use std::io::Write;
use std::process::Stdio;

use super::support::{assert_close, command, json, stdout, success};

#[test]
fn erlang() {
    let result = json("erlang --workers 5 --arrival-rate 25 --service-time 100ms");
    assert_close(&result["erlang_c"], 0.1303713, 1e-6);
    let overloaded = json("erlang --workers 2 --offered-load 2");
    assert_close(&overloaded["erlang_b"], 0.4, 1e-12);
    assert!(overloaded["erlang_c"].is_null());
}

#[test]
fn approximations() {
    let result = json("approximations --workers 8 --arrival-rate 4 --service-rate 1");
    for (index, expected) in [0.059044, 0.105650, 0.015686].into_iter().enumerate() {
        assert_close(&result["formulas"][index]["mean_in_queue"], expected, 1e-4);
    }
}

#[test]
fn laws() {
    assert_close(&json("little --throughput 350 --inside 2")["system_s"]["mean"], 0.005714, 1e-4);
    assert_close(&json("little --throughput 40 --system-time 250ms")["mean_in_system"], 10.0, 1e-9);
    assert_close(&json("little --inside 10 --system-time 250ms")["throughput_per_s"], 40.0, 1e-9);
    let result = json("utilisation --throughput 24 --service-time 53ms --workers 2");
    assert_close(&result["offered_load"], 1.272, 1e-9);
    assert_close(&result["utilisation"], 0.636, 1e-9);
}

#[test]
fn pooling() {
    let result = json("pooling M/M/2 --arrival-rate 240/h --service-time 15s");
    assert_close(&result["shared"]["system_s"]["mean"], 20.0, 1e-9);
    assert_close(&result["separate"]["system_s"]["mean"], 30.0, 1e-9);
    assert_close(&result["separate"]["mean_in_system"], 2.0, 1e-9);
}

#[test]
fn priority() {
    for (flag, high, low) in [("", 2.0, 13.0 / 3.0), ("--preemptive", 1.0 / 0.7, 1.0 / 0.21)] {
        let result = json(&format!("priority --class 0.3,1s --class 0.4,1s {flag}"));
        assert_close(&result["classes"][0]["system_s"]["mean"], high, 1e-9);
        assert_close(&result["classes"][1]["system_s"]["mean"], low, 1e-9);
    }
}

#[test]
fn networks() {
    let stations = "--station cpu,125ms,visits=16 --station disk1,300ms,visits=10 \
                    --station disk2,200ms,visits=5";
    let closed = json(&format!("network --users 2 --think-time 4s {stations}"));
    assert_eq!(closed["bottleneck"], "disk1");
    assert_close(&closed["response_s"]["mean"], 7.4, 1e-9);
    assert_close(&closed["stations"][1]["visit_s"]["mean"], 0.39, 1e-9);
    let open =
        json(&format!("network --arrival-rate 0.25 {stations} --station wan,1s,workers=inf"));
    assert_close(&open["response_s"]["mean"], 4.0 + 12.0 + 4.0 / 3.0 + 1.0, 1e-9);
}

#[test]
fn markov_chains() {
    let result = json("markov --matrix '0.9 0.1; 1/2, 1/2' --from 0 --at 2 --until 1");
    assert!(result["irreducible"] == true && result["period"] == 1);
    let first = &result["states"][0];
    assert_close(&first["stationary_probability"], 5.0 / 6.0, 1e-12);
    assert_close(&first["probability_at"], 0.86, 1e-12);
    assert_close(&first["mean_time_until"], 10.0, 1e-12);

    let rates = json("markov --continuous --matrix '-1 1; 3 -3' --from 0.5,0.5 --at 0.25");
    assert_close(&rates["states"][0]["probability_at"], 0.75 - 0.25 * (-1_f64).exp(), 1e-12);
    assert!(stdout("markov --matrix '1 0; 0 1'").contains("depends on the start"));
}

#[test]
fn a_matrix_comes_from_stdin_as_a_spreadsheet_writes_it() {
    let mut command = command("markov - --format json");
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    child.stdin.take().unwrap().write_all("\u{feff}0,1\r\n\r\n1\t0\r\n".as_bytes()).unwrap();
    assert!(success(child.wait_with_output().unwrap()).contains("\"period\": 2"));
}

#[test]
fn backlogs() {
    let draining =
        json("backlog --inside 1008 --workers 8 --arrival-rate 20 --service-rate 5 --until 508");
    assert_close(&draining["clear_s"]["mean"], 50.0, 1e-9);
    assert_close(&draining["until_s"]["mean"], 25.0, 1e-9);
    assert!(draining["fill_s"].is_null());

    let filling = json(
        "backlog --inside 4 --workers 2 --capacity 6 --arrival-rate 3 --service-rate 1 --at 1s,5s",
    );
    assert_close(&filling["at"][1]["full_probability"], 0.31796189953914, 1e-9);
    assert!(filling["fill_s"]["p50"].as_f64() < filling["fill_s"]["p99"].as_f64());
    assert!(stdout("backlog --inside 9 --arrival-rate 2 --service-rate 1").contains("never"));
}

#[test]
fn scalability() {
    let given = json("usl --lambda 1800 --sigma 0.05 --kappa 0.02 --at 4");
    assert!(given["peak_concurrency"] == 7 && given["method"] == "exact");
    assert_close(&given["at"][0]["throughput_per_s"], 5179.856, 1e-7);

    let measured = "usl --measured 1=1800,2=3302.752,4=5179.856,8=5829.960";
    assert_close(&json(measured)["kappa"], 0.02, 1e-5);
    assert_eq!(json(&format!("{measured} --amdahl"))["kappa"], 0.0);
}
