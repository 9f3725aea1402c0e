//! The files of known tools are read rightly with no flags, and the rest are not mistaken for them.

use super::support::{Shell, assert_near, clean, has_warning, log, millis, read, refusal, sorted};

#[test]
fn each_gives_the_clean_items() {
    for (file, format) in [
        ("caddy.jsonl", "caddy"),
        ("jmeter.jtl", "jmeter"),
        ("k6.json", "k6-json"),
        ("nginx.jsonl", "nginx-json"),
        ("otlp.json", "otlp"),
        ("zipkin.json", "zipkin"),
    ] {
        for flags in [String::new(), format!("--log-format {format}")] {
            let trace = read(log(file), &flags).unwrap();
            assert_eq!((sorted(&trace), trace.read_as.format), (clean(), format));
        }
    }
}

#[test]
fn whole_seconds_are_counted_back_from_and_called_coarse() {
    let floored = |(arrival, service): (f64, f64)| {
        (((arrival + service) / 1e3).floor() * 1e3 - service, service)
    };
    let mut expected: Vec<_> = clean().into_iter().map(floored).collect();
    expected.sort_by(|a, b| a.partial_cmp(b).unwrap());
    let first = expected[0].0;
    expected.iter_mut().for_each(|item| item.0 -= first);
    for file in ["k6.csv", "nginx.log", "nginx-rt.log"] {
        let trace = read(log(file), "").unwrap();
        assert_eq!(sorted(&trace), expected, "{file}");
        assert!(has_warning(&trace, "--spread 1s"), "{file}");
    }
}

#[test]
fn nginx_has_its_request_time_in_several_places() {
    let line = |after: &str| {
        format!(
            r#"::1 - Jo Doe [01/Jun/2024:12:00:00 +0200] "GET /?v=1.500 HTTP/2.0" 200 5 "-" "a \x22 2.500 b"{after}"#
        ) + "\n"
    };
    for after in [
        " 0.250",
        r#" "192.0.2.1, 192.0.2.2" 0.250 0.100 ."#,
        " 512 0.250 [shop-80] [] 192.0.2.9:80 5 0.100 200",
        r#" uct="0.001" rt=0.250 urt="0.100""#,
        r#" 0.100 request_time="0.250""#,
    ] {
        assert_eq!(millis(&read(line(after), "").unwrap()), [(0.0, 250.0)], "{after}");
    }
    // The second is Apache's, in microseconds.
    for after in ["", " 250000"] {
        assert!(refusal(line(after), "").contains("$request_time"), "{after}");
    }
    let with_msec = log("nginx-rt.log").lines().next().unwrap().to_owned() + " 0.25 1717243200.5\n";
    let by_position =
        read(with_msec, "--log-format table --service-column 13 --service-unit s --end-column 14");
    assert_eq!(millis(&by_position.unwrap()), [(0.0, 250.0)]);
    let trace = read(line(" 0.250") + "garbled\n", "").unwrap();
    assert!(has_warning(&trace, "line 2: does not match"));
}

#[test]
fn rows_that_are_no_requests_are_left_out() {
    let error = r#"{"ts":1717243200.5,"logger":"http.log.error","msg":"dial failed","duration":3}"#;
    let caddy =
        format!("{{\"ts\":1717243100,\"msg\":\"serving\"}}\n{error}\n{}", log("caddy.jsonl"));
    let transaction = "1717243200000,900,Buy,200,\"Number of samples in transaction : 2, number of \
                       failing samples : 0\",G,,true,,1,1,4,4,null,0,0,1\n";
    for (file, left_out) in [(caddy, 2), (log("jmeter.jtl") + transaction, 1)] {
        let trace = read(file, "").unwrap();
        assert_eq!((sorted(&trace), trace.read_as.filtered_rows), (clean(), left_out));
    }
}

#[test]
fn flags_override_one_part_of_a_format() {
    let waiting = read(log("k6.json"), "--where metric=http_req_waiting").unwrap();
    assert_eq!((waiting.items().len(), millis(&waiting)[0].1), (20, 194.0));
    let in_ms = read(log("caddy.jsonl"), "--service-unit ms").unwrap();
    assert_eq!(millis(&in_ms)[0].1, 0.195);
    let ended = "timeStamp,elapsed,label\n1717243201000,900,a\n1717243200500,100,a\n";
    assert_eq!(
        millis(&read(ended, "--end-column timeStamp").unwrap()),
        [(0.0, 900.0), (300.0, 100.0)]
    );
    assert!(has_warning(
        &read(log("caddy.jsonl"), "--arrival-column ts").unwrap(),
        "marks the end"
    ));
    assert_eq!(
        read(log("zipkin.json"), "--log-format table --service-unit us").unwrap().items().len(),
        40
    );
    assert!(refusal(log("clean.csv"), "--log-format jmeter").contains("no column `timeStamp`"));
    let renamed = |name| read(log("k6.csv").replace("metric_name", name), "--log-format k6-csv");
    assert!(renamed("Metric Name").unwrap().items().len() == 20 && renamed("what").is_err());
    assert!(refusal(log("zipkin.json"), "--where kind=CONSUMER").contains("none of the 40 rows"));
}

#[test]
fn a_log_with_caddys_names_alone_is_not_caddys() {
    let other = log("caddy.jsonl").replace("handled request", "started");
    assert!(refusal(other, "").contains("--service-unit"));
}

#[test]
fn a_clients_time_is_said_to_include_waiting_even_if_it_is_named() {
    for flags in ["", "--service-column elapsed --service-unit ms"] {
        assert!(has_warning(&read(log("jmeter-queued.jtl"), flags).unwrap(), "includes waiting"));
    }
}

#[test]
fn otlp_may_be_one_large_document_of_several_services() {
    let resource = |name: &str, start: u64| {
        let span = format!(
            r#"{{"kind":"SPAN_KIND_SERVER","startTimeUnixNano":{start},"endTimeUnixNano":"{}",
            "attributes":[{{"key":"note","value":{{"stringValue":"{}"}}}}]}}"#,
            start + 1_000_001,
            "x".repeat(600_000)
        );
        format!(
            r#"{{"scopeSpans":[{{"spans":[{span},{{"name":"inner"}}]}}],
            "resource":{{"attributes":[{{"key":"service.name","value":{{"stringValue":"{name}"}}}}]}}}}"#
        )
    };
    let (web, db) =
        (resource("web", 1_717_243_200_000_000_001), resource("db", 1_717_243_200_000_000_002));
    let file = format!("{{\"resourceMetrics\":[]}}\n{{\n\"resourceSpans\":[{web},{db}]}}");
    let both = read(&file, "").unwrap();
    assert_eq!(millis(&both), [(0.0, 1.000001), (0.000001, 1.000001)]);
    assert!(has_warning(&both, "--where service.name=NAME"));
    let one = read(&file, "--where service.name=db").unwrap();
    assert_eq!((one.items().len(), one.read_as.warnings.len()), (1, 0));
}

#[test]
fn locusts_history_is_a_load_test() {
    let shell = Shell::with("h.csv", log("locust_stats_history.csv"));
    let fit = &shell.json("fit h.csv")["fits"][0];
    let saved_again = log("locust_stats_history.csv").replace(',', ";").replace('.', ",");
    assert_eq!(fit, &Shell::with("h.csv", saved_again).json("fit h.csv")["fits"][0]);
    for (key, expected) in [("lambda", 100.0), ("sigma", 0.05), ("kappa", 0.002)] {
        assert_near(&fit[key], expected, 1e-5);
    }
    shell.assert_fails("plan h.csv --target 1s", 1, "reads it as a load test");
}

#[test]
fn a_time_series_of_rates_is_refused() {
    let series = log("grafana-rate-and-duration.csv");
    let by_unit_alone = series.replace("requests", "shop");
    let by_name_alone = series.replace(" req/s", "");
    let no_durations = series.replace("duration", "p95");
    for file in [&series, &by_unit_alone, &by_name_alone, &no_durations] {
        assert!(refusal(file, "").contains("--arrival-rate RATE --service-time TIME"), "{file}");
    }
    // With no rate it could be a probe's log, and a flag overrules the refusal.
    let no_rates = by_unit_alone.replace(" req/s", "");
    for (file, flags) in [(&no_rates, ""), (&series, "--arrival-column Time")] {
        assert!(has_warning(&read(file, flags).unwrap(), "exactly 15.0 s apart"));
    }
}

#[test]
fn the_end_of_a_request_decides_the_plan() {
    let shell = Shell::with("c.jsonl", log("caddy-bursts.jsonl"));
    let plan = |flags: &str| shell.json(&format!("plan c.jsonl --target 1200ms {flags}"));
    assert_eq!((&plan("")["workers"], &plan("")["read_as"]["stamp"]), (&14.into(), &"end".into()));
    let unknown = "--log-format table --service-unit s";
    let warnings = plan(unknown)["read_as"]["warnings"].to_string();
    assert!(
        warnings.contains("takes 8 workers") && warnings.contains("but 14 workers"),
        "{warnings}"
    );
    assert!(has_warning(&read(log("caddy-bursts.jsonl"), unknown).unwrap(), "--end-column ts"));
    for (flag, workers) in [("--end-column", 14), ("--arrival-column", 8)] {
        let plan = plan(&format!("{unknown} {flag} ts"));
        assert_eq!(
            (&plan["workers"], plan["read_as"]["warnings"].to_string()),
            (&workers.into(), "[]".into())
        );
    }
}
