//! `pushpace watch` without a terminal, against scripted servers on loopback.

mod service;

use std::process::{Command, Output};
use std::time::Duration;

use pushpace::{Buffer, HandlerError, Probes, Retry};
use serde_json::{Value, json};
use tokio::time::{Instant, sleep};
use tower_service::Service;

use service::{Answer, buffer, serve};

fn watch(url: &str, flags: &str) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_pushpace"));
    command.args(["watch", url, "--interval", "10ms"]).args(flags.split_whitespace());
    command.output().unwrap()
}

fn text(bytes: &[u8]) -> &str {
    std::str::from_utf8(bytes).unwrap()
}

fn rows(output: &Output) -> Vec<Value> {
    assert!(output.status.success(), "{}", text(&output.stderr));
    text(&output.stdout).lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn column(rows: &[Value], key: &str) -> Value {
    rows.iter().map(|row| row[key].clone()).collect()
}

#[track_caller]
fn assert_fails(output: &Output, code: i32, cause: &str) {
    assert_eq!(output.status.code(), Some(code), "{output:?}");
    assert!(text(&output.stderr).contains(cause), "{output:?}");
}

#[test]
fn json_is_a_line_for_each_buffer_and_unknown_is_null() {
    let page = buffer("orders", 100) + "other_total 3\n" + &buffer("clicks", 200);
    let rows = rows(&watch(&serve([Answer::page(page)]), "--format json --samples 1"));
    assert_eq!(column(&rows, "buffer"), json!(["clicks", "orders"]));
    let orders = &rows[1];
    assert_eq!(orders["state"], "saturated");
    assert_eq!(orders["policy"], "shed");
    assert_eq!(orders["discarded"], 15);
    assert_eq!(orders["headroom"], -0.5);
    assert_eq!(orders["predicted_s"], json!({"p50": null, "p90": null, "p99": 0.25}));
    assert_eq!(orders["observed_s"]["p99"], 0.2);
    assert_eq!(orders["time_until_full_s"], Value::Null);
}

#[test]
fn the_worst_state_shows_with_the_rate_limit_and_the_source() {
    let page = buffer("orders", 100)
        + r#"pushpace_state{buffer="orders",state="throttled"} 1
pushpace_state{buffer="orders",state="source_unreachable"} 1
pushpace_rate_limit_per_second{buffer="orders"} 46.5
pushpace_source_lag_seconds{buffer="orders"} 12
pushpace_source_errors_total{buffer="orders"} 3
pushpace_source_settled_total{buffer="orders",verdict="acked"} 90
pushpace_source_settled_total{buffer="orders",verdict="dead_lettered"} 7
"#;
    let output = watch(&serve([Answer::page(page.clone())]), "--samples 1");
    assert!(text(&output.stdout).contains("source unreachable"), "{output:?}");
    let rows = rows(&watch(&serve([Answer::page(page)]), "--format json --samples 1"));
    let shown =
        ["rate_limit_per_s", "lag_s", "source_errors", "dead_lettered"].map(|key| &rows[0][key]);
    assert_eq!(json!(shown), json!([46.5, 12.0, 3, 7]));
}

/// The metrics of a real buffer, a few seconds after every call has begun to end like this.
fn metrics_of(error: Option<fn() -> HandlerError>) -> String {
    let recorder = metrics_exporter_prometheus::PrometheusBuilder::new().build_recorder();
    let _installed = metrics::set_default_local_recorder(&recorder);
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    runtime.unwrap().block_on(async {
        let (tx, rx) = Buffer::builder("b").retry(Retry::new()).build().unwrap();
        tx.send_many(0..1000).await.unwrap();
        let start = Instant::now();
        tokio::spawn(rx.run(move |_: u32| async move {
            sleep(Duration::from_millis(10)).await;
            error.filter(|_| start.elapsed().as_secs() >= 2).map_or(Ok(()), |error| Err(error()))
        }));
        sleep(Duration::from_secs(2)).await;
        if error.is_none() {
            tx.controller().pause();
        }
        sleep(Duration::from_secs(3)).await;
        recorder.handle().render()
    })
}

#[test]
fn a_real_buffer_shows_a_pause_an_outage_and_a_learnt_rate() {
    for (page, state) in [
        (metrics_of(None), "paused"),
        (metrics_of(Some(|| HandlerError::unavailable("down"))), "circuit_open"),
        (metrics_of(Some(|| HandlerError::throttled("slow down"))), "throttled"),
    ] {
        let table = watch(&serve([Answer::page(&page)]), "--samples 1");
        assert!(text(&table.stdout).contains(&state.replace('_', " ")), "{table:?}");
        let row = &rows(&watch(&serve([Answer::page(page)]), "--format json --samples 1"))[0];
        assert_eq!(row["state"], state);
        assert_eq!(row["learnt_rate_per_s"].is_number(), state == "throttled", "{row}");
        assert_eq!(row["retried"] == 0, state == "paused", "{row}");
    }
}

/// The status of a real buffer, whose one key is stuck on an error that tries to steer a terminal.
fn status_with_a_stuck_key() -> String {
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    runtime.unwrap().block_on(async {
        let builder = Buffer::builder("orders").named_key(|_: &u32| "ann\u{1b}[2J");
        let (tx, rx) = builder.retry(Retry::forever()).build().unwrap();
        tx.send_many(0..3).await.unwrap();
        tokio::spawn(rx.run(|_| async { Err::<(), _>("no such\r\n\u{9b}\u{202e}column") }));
        sleep(Duration::from_secs(30)).await;
        let request = ureq::http::Request::get("/status").body(()).unwrap();
        Probes::new(tx.monitor()).call(request).await.unwrap().into_body()
    })
}

#[test]
fn what_is_stuck_is_shown_as_plain_text() {
    // A service need not be ours, so its status may hold what ours would have escaped.
    let real = status_with_a_stuck_key();
    let raw = real.replace("\"summary\": \"", "\"summary\": \"\\u001b[2J\\r\\n\\u202e");
    assert_ne!(real, raw);
    for (status, format) in [(&real, "table"), (&raw, "table"), (&raw, "csv"), (&raw, "json")] {
        let flags = format!(
            "--status {}/status --format {format} --samples 1",
            serve([Answer::page(status)])
        );
        let output = watch(&serve([Answer::page(buffer("orders", 0))]), &flags);
        let printed = text(&output.stdout);
        for part in ["ann", "with 2 behind it", "no such", "column [age 30.0 s, next try"] {
            assert!(printed.contains(part), "no {part} in {output:?}");
        }
        assert!(!printed.contains(['\u{1b}', '\u{9b}', '\u{202e}', '\r']), "{printed:?}");
        assert!(format != "table" || printed.lines().count() == 3, "{printed}");
    }
    let flags = format!("--status {}", serve([Answer::page("<html>")]));
    assert_fails(&watch(&serve([Answer::page(buffer("orders", 0))]), &flags), 1, "no status of");
}

#[test]
fn a_consumer_is_timed_from_publishing() {
    let page = buffer("orders", 100)
        + r#"pushpace_predicted_end_to_end_time_seconds{buffer="orders",percentile="p99"} 42
pushpace_observed_end_to_end_time_seconds{buffer="orders",percentile="p99"} 40
pushpace_time_to_catch_up_seconds{buffer="orders"} 1000000000
"#;
    let output = watch(&serve([Answer::page(page)]), "--samples 1");
    assert!(text(&output.stdout).contains("never   42.0 s   40.0 s  orders"), "{output:?}");
}

#[test]
fn the_manual_names_every_json_key() {
    let rows = rows(&watch(&serve([Answer::page(buffer("b", 0))]), "--format json --samples 1"));
    let manual = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/json.md");
    let manual = std::fs::read_to_string(manual).unwrap();
    for key in rows[0].as_object().unwrap().keys() {
        assert!(manual.contains(&format!("`{key}`")), "{key}");
    }
}

#[test]
fn tables_and_csv_have_one_header() {
    for (format, part) in
        [("table", "250 ms   200 ms  orders"), ("csv", ",orders,,shed,saturated,")]
    {
        let url = serve([100, 200, 300].map(|offered| Answer::page(buffer("orders", offered))));
        let output = watch(&url, &format!("--format {format} --samples 3"));
        let has_part: Vec<_> = text(&output.stdout).lines().map(|l| l.contains(part)).collect();
        assert_eq!(has_part, [false, true, true, true], "{output:?}");
    }
}

#[test]
fn an_outage_warns_once_and_a_restart_gives_no_negative_rate() {
    let page = |offered| Answer::page(buffer("orders", offered));
    let url = serve([page(100), page(200), Answer::HangUp, Answer::HangUp, page(20), page(20)]);
    let output = watch(&url, "--format json --samples 6");
    let rows = rows(&output);
    assert_eq!(column(&rows, "restarted"), json!([false, false, true, false]));
    assert!(rows[1]["lost_per_s"].as_f64().unwrap() > 0.0);
    assert_eq!(column(&rows[2..], "lost_per_s"), json!([null, 0.0]));
    assert_eq!(text(&output.stderr).matches("warning: cannot watch").count(), 1);
}

#[test]
fn a_service_that_cannot_be_watched_is_an_error_that_says_why() {
    let answers = [
        (Answer::page("<html>hello</html>"), "no pushpace metrics"),
        (Answer::page("pushpace_state{buffer=\"a"), "line 1 of the metrics"),
        (Answer::head("404 Not Found"), "404 Not Found"),
        (Answer::head("302 Found\r\nLocation: /login"), "redirects to \"/login\""),
        (Answer::HangUp, "cannot watch http://127.0.0.1:"),
    ];
    for (answer, cause) in answers {
        assert_fails(&watch(&serve([answer]), ""), 1, cause);
    }
    assert_fails(&watch(&serve([Answer::Silence]), "--timeout 50ms"), 1, "no answer in 50ms");
    let url = serve([Answer::page(buffer("a", 0)), Answer::head("503 Service Unavailable")]);
    assert_fails(&watch(&url, "--samples 2"), 1, "503");
}

#[test]
fn a_password_is_not_repeated() {
    let url = format!("http://me:secret@{}/m?key=secret", serve([Answer::head("403 Forbidden")]));
    let output = watch(&url, "");
    assert_fails(&output, 1, "403");
    assert!(!text(&output.stderr).contains("secret"));
}

#[test]
fn buffers_are_chosen_by_name_and_told_apart_by_added_labels() {
    let replica = |name| buffer("a", 0).replace("{buffer", &format!("{{pod=\"{name}\",buffer"));
    let page = || Answer::page(replica("x") + &replica("y") + &buffer("b", 0));
    let rows = rows(&watch(&serve([page()]), "--buffer a --format json --samples 1"));
    assert_eq!(column(&rows, "labels"), json!(["pod=x", "pod=y"]));
    assert_fails(&watch(&serve([page()]), "--buffer c"), 1, "no buffer named [\"c\"]");
}

#[test]
fn a_name_stays_text_in_every_format() {
    let page = || Answer::page(buffer("=\u{1b}[2J\u{9b}\u{202e}\r\\n\\\"", 0));
    for format in ["table", "csv", "json"] {
        let output = watch(&serve([page()]), &format!("--format {format} --samples 1"));
        let printed = text(&output.stdout);
        assert!(
            printed.contains("[2J") && !printed.contains(['\u{1b}', '\u{9b}', '\u{202e}', '\r'])
        );
        match format {
            "csv" => assert!(printed.contains(",\"'="), "{printed}"),
            "json" => assert_eq!(rows(&output)[0]["buffer"], "=\u{1b}[2J\u{9b}\u{202e}\r\n\""),
            _ => assert_eq!(printed.lines().count(), 2),
        }
    }
}

#[test]
fn mistakes_on_the_command_line_exit_with_2() {
    let no_url = Command::new(env!("CARGO_BIN_EXE_pushpace")).arg("watch").output().unwrap();
    assert_fails(&no_url, 2, "<URL>");
    assert_fails(&watch("", ""), 2, "HOST:PORT");
    assert_fails(&watch(&serve([]), "--samples 0"), 2, "--samples");
    assert_fails(&watch(&serve([]), "--timeout 0"), 2, "from 10ms to 24h");
}
