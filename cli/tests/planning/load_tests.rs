//! `pushpace fit` on a load test's table.

use serde_json::Value;

use super::support::{Shell, assert_near};

/// Rows of the law with λ = 1800 and σ = 0.05.
fn rows(kappa: f64, row: impl Fn(f64, f64) -> String) -> String {
    let throughput = |n: f64| 1800.0 * n / (1.0 + 0.05 * (n - 1.0) + kappa * n * (n - 1.0));
    [1.0, 2.0, 4.0, 8.0, 16.0].map(|n| row(n, throughput(n)) + "\n").concat()
}

#[test]
fn the_law_is_recovered_from_any_form_of_table() {
    let plain = rows(0.02, |n, x| format!("{n},{x}"));
    let european = plain.replace(',', ";").replace('.', ",");
    for (file, flags) in [
        (format!("concurrency,throughput\n{plain}"), ""),
        (format!("Load test\r\n\r\nVirtual users;Throughput (req/s)\r\n{european}"), ""),
        (
            rows(0.02, |n, x| {
                format!("{{\"time\":1,\"threads\":{n},\"rps\":{x},\"latency_ms\":1}}")
            }),
            "",
        ),
        (format!("a,b\n{plain}"), "--concurrency-column a --throughput-column 2"),
    ] {
        let fit = Shell::with("l.csv", &file).json(&format!("fit l.csv {flags}"));
        assert_eq!(fit["kind"], "load_test", "{file}");
        let fit = &fit["fits"][0];
        for (key, expected) in
            [("lambda", 1800.0), ("sigma", 0.05), ("kappa", 0.02), ("r_squared", 1.0)]
        {
            assert_near(&fit[key], expected, 1e-6);
        }
        assert_eq!(fit["peak_concurrency"], 7);
        assert_near(&fit["points"][2]["fitted_latency"], 4.0 / 5179.856, 1e-6);
    }
}

#[test]
fn each_group_gets_its_own_fit() {
    let group = |name, kappa| rows(kappa, |n, x| format!("{name},{n},{x}"));
    let body = group("=old", 0.02) + &group("new", 0.0);
    let shell = Shell::with("l.csv", format!("build,users,tps\n{body}"));
    assert!(shell.run("fit l.csv").stderr.contains("--group-column"));
    let line = "fit l.csv --group-column build";
    let fits = &shell.json(&format!("{line} --report r.html"))["fits"];
    assert_eq!((&fits[0]["group"], &fits[0]["peak_concurrency"]), (&"=old".into(), &7.into()));
    assert_eq!(fits[1]["peak_concurrency"], Value::Null);
    assert_near(&fits[1]["max_throughput"], 36_000.0, 1e-6);
    assert_near(&fits[1]["amdahl"]["sigma"], 0.05, 1e-6);
    assert_eq!(shell.file("r.html").matches("<svg").count(), 4);
    let csv = shell.text(&format!("{line} --format csv"));
    assert!(csv.lines().count() == 3 && csv.contains("\n'=old,"), "{csv}");
    assert!(shell.text(line).contains("with a concurrency of 7."));
}

#[test]
fn a_trace_with_similar_names_stays_a_trace() {
    let shell = Shell::with("t.csv", "t_s,duration_s,size,req_id\n0,1,5,1\n1,1,6,2\n2,1,7,3\n");
    assert_eq!(shell.json("fit t.csv")["kind"], "trace");
}

#[test]
fn bad_tables_are_explained() {
    for (body, cause) in [
        ("1,10\n2,19\n", "3"),
        ("1,10\n0,19\n", "line 3, column 1 (`users`): `0` is not above zero"),
        ("1,10\n2,fast\n", "line 3, column 2 (`rps`): `fast` is not a number"),
        ("1,900\n2,\"1,700\"\n4,\"3,000\"\n", "--decimal"),
    ] {
        Shell::with("l.csv", format!("users,rps\n{body}")).assert_fails("fit l.csv", 1, cause);
    }
    let shell = Shell::with("l.csv", "users,rps\n1,10\n2,19\n4,30\n");
    shell.assert_fails("fit l.csv --scenario s.toml", 2, "needs a trace");
    shell.assert_fails("fit l.csv --group-column a --service-unit ms", 2, "applies to a trace");
}

#[test]
fn a_poor_fit_announces_no_peak() {
    let shell = Shell::with("l.csv", "users,rps\n1,500\n2,90\n4,700\n8,120\n16,650\n32,80\n");
    let outcome = shell.run("fit l.csv --report r.html");
    assert!(outcome.stderr.contains("fits poorly"), "{}", outcome.stderr);
    assert!(
        outcome
            .stdout
            .starts_with("Throughput does not follow the law. The most measured was 700, at 4.")
    );
    assert!(!shell.file("r.html").contains("peaks") && !outcome.stdout.contains("peaks"));
    assert_eq!(shell.json("fit l.csv")["fits"][0]["poor_fit"], true);
    assert!(shell.text("model usl --measured 1=500,2=90,4=700,8=120").contains("fits poorly"));
}
