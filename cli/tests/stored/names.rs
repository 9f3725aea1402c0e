//! Flags, JSON keys and metric names are all still there.

use std::time::Duration;

use pushpace::Buffer;
use tokio::time::sleep;

use super::support::{assert_help_names, output, result};

/// Each line is a command, a bar, and words.
fn lines(table: &str) -> impl Iterator<Item = (&str, Vec<&str>)> {
    let line = |line| str::split_once(line, " | ").unwrap();
    table.lines().map(line).map(|(command, words)| (command, words.split(' ').collect()))
}

#[test]
fn every_flag_is_still_there() {
    for (command, flags) in lines(include_str!("files/flags.txt")) {
        let help = output(&format!("{command} --help"));
        let words: Vec<_> = help.split([' ', '\n', ',']).collect();
        flags.iter().for_each(|flag| assert!(words.contains(flag), "{command} lost {flag}"));
    }
    let reading = "--log-format --pattern --where --skip-bad-rows --spread \
                   jmeter k6-csv k6-json caddy nginx nginx-json otlp zipkin locust table";
    for (command, own) in
        [("fit", ""), ("plan", ""), ("simulate", "--report"), ("compare", "--detail --merge")]
    {
        assert_help_names(command, &format!("{reading} {own}"));
    }
    let shared = "--batch --handling --report \
                  labelled breaker retry kill-switch one-at-a-time cubic";
    assert_help_names("simulate", shared);
    assert_help_names("compare", &format!("{shared} best-batch clipper broadway"));
}

#[test]
fn every_built_in_scenario_is_still_there() {
    let help = output("simulate --help");
    for (suite, scenarios) in [
        ("batches", ["backlog", "crowded", "tenfold", "trickle"]),
        ("dependency", ["outage", "hang", "flapping", "quota"]),
    ] {
        let listed = help.lines().find_map(|line| line.trim().strip_prefix(&format!("{suite}/")));
        let listed: Vec<_> = listed.expect(suite).split(['{', ',', '}']).collect();
        scenarios.iter().for_each(|it| assert!(listed.contains(it), "lost {suite}/{it}"));
    }
}

#[test]
fn every_json_key_is_still_there() {
    for (command, pointers) in lines(include_str!("files/keys.txt")) {
        let result = result(command);
        pointers
            .iter()
            .for_each(|key| assert!(result.pointer(key).is_some(), "{command} lost {key}"));
    }
    for (command, pointer) in [
        ("fit trace.csv", "/burstiness/batch_size"),
        ("fit trace.csv", "/burstiness/coarse_step_s"),
        ("fit load-test.csv", "/fits/0/poor_fit"),
        ("fit load-test.csv", "/read_as/columns/1/name"),
        ("model M/M/1 --arrival-rate 1 --service-rate 2", "/given"),
    ] {
        assert!(result(command).pointer(pointer).is_some(), "{command} lost {pointer}");
    }
}

#[tokio::test(start_paused = true)]
async fn every_metric_is_still_there() {
    let ms = Duration::from_millis;
    let recorder = metrics_exporter_prometheus::PrometheusBuilder::new().build_recorder();
    let _installed = metrics::set_default_local_recorder(&recorder);
    let (tx, rx) = Buffer::builder("m").auto_workers(1..=4).target(ms(250)).build().unwrap();
    tokio::spawn(rx.run(move |item| sleep(ms(10 + item % 20))));
    for item in 0..1000 {
        tx.send(item).await.unwrap();
        sleep(ms(5 + item % 10)).await;
    }
    let page = recorder.handle().render();
    for name in include_str!("files/metrics.txt").lines() {
        assert!(page.contains(&format!("\n{name}{{buffer=\"m\"")), "{name} is gone");
    }
}
