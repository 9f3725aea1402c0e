//! Metrics, events and recordings.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use metrics::{Counter, Gauge, Histogram, Key, KeyName, Metadata, SharedString, Unit};
use metrics_exporter_prometheus::PrometheusBuilder;
use pushpace::policy::DropIncoming;
use pushpace::pull::{Fetch, MemorySource, Notice, Settlement, Source, SourceError, Terms};
use pushpace::{Buffer, RateLimit, record::Recorder};
use tokio::time::sleep;
use tracing::span;

use crate::support::*;

fn scrape(test: impl Future<Output = ()>) -> String {
    let recorder = PrometheusBuilder::new().build_recorder();
    metrics::with_local_recorder(&recorder, || paused(test));
    recorder.handle().render()
}

#[track_caller]
fn assert_lines(text: &str, lines: &[&str]) {
    for line in lines {
        assert!(text.lines().any(|found| found == *line), "no {line:?} in\n{text}");
    }
}

#[test]
fn known_series_start_at_zero_and_a_name_stays_text() {
    let text = scrape(async { drop(Buffer::builder::<()>("a\"b\nc").build()) });
    assert_lines(
        &text,
        &[
            r#"pushpace_discarded_total{buffer="a\"b\nc",reason="shed"} 0"#,
            r#"pushpace_ended_by_error{buffer="a\"b\nc"} 0"#,
        ],
    );
}

#[test]
fn counts_and_histograms_add_up_across_two_lives_of_a_buffer() {
    // No other test uses this name, since sums outlive the tests' recorders.
    let text = scrape(async {
        for _ in 0..2 {
            let (tx, rx) =
                Buffer::builder("twice").capacity(9).policy(DropIncoming::new()).build().unwrap();
            let consumer = serve(rx);
            fill(&tx, [ms(400); 12]);
            drop(tx);
            consumer.await.unwrap().unwrap();
        }
    });
    assert_lines(
        &text,
        &[
            r#"pushpace_handled_total{buffer="twice",outcome="ok"} 20"#,
            r#"pushpace_discarded_total{buffer="twice",reason="full"} 4"#,
            r#"pushpace_system_time_seconds_bucket{buffer="twice",le="1"} 4"#,
            r#"pushpace_system_time_seconds_bucket{buffer="twice",le="+Inf"} 20"#,
            r#"pushpace_system_time_seconds_count{buffer="twice"} 20"#,
            r#"pushpace_service_rate_per_second{buffer="twice"} 2.5"#,
            r#"pushpace_open_buffers{buffer="twice",policy="drop-incoming"} 0"#,
        ],
    );
    let sum = text.lines().find_map(|line| {
        line.strip_prefix(r#"pushpace_service_time_seconds_sum{buffer="twice"} "#)
    });
    assert!((sum.unwrap().parse::<f64>().unwrap() - 8.0).abs() < 1e-9);
}

#[test]
fn unknown_gauges_are_left_out_until_they_are_known() {
    let recorder = PrometheusBuilder::new().build_recorder();
    let _installed = metrics::set_default_local_recorder(&recorder);
    let has = |part| recorder.handle().render().contains(part);
    let (plain, summed) = ("pushpace_service_rate_per_second{", "pushpace_workers_needed{");
    paused(async {
        let (tx, rx) = Buffer::builder("b").build().unwrap();
        assert!(has("pushpace_workers{") && !has(plain) && !has(summed));
        serve(rx);
        send_steadily(&tx, 50, ms(100), ms(10)).await;
        assert!(has(plain) && has(summed));
    });
    assert!(!has("NaN"));
}

#[test]
fn a_gauge_that_is_no_longer_known_raises_no_alarm() {
    let recorder = PrometheusBuilder::new().build_recorder();
    let _installed = metrics::set_default_local_recorder(&recorder);
    let value = |name: &str| -> f64 {
        let (text, start) = (recorder.handle().render(), format!("pushpace_{name}{{"));
        let line = text.lines().find(|line| line.starts_with(&start)).expect(name);
        line.rsplit(' ').next().unwrap().parse().unwrap()
    };
    paused(async {
        let queue = MemorySource::from_iter(0..1000);
        sleep(secs(400)).await;
        let builder = Buffer::builder("b").rate_limit(RateLimit::per_second(10.0));
        let stop = async {
            sleep(secs(10)).await;
            assert!(value("source_lag_seconds") > 400.0 && value("source_backlog_items") > 800.0);
            assert_eq!(value("rate_limit_per_second"), 10.0);
        };
        builder.pull(queue).unwrap().run_until(stop, |_| sleep(ms(10))).await.unwrap();
        for name in ["source_lag_seconds", "source_backlog_items", "rate_limit_per_second"] {
            assert_eq!(value(name), 0.0, "{name}");
        }
        assert_eq!(value("headroom_ratio"), 1.0);

        let (tx, rx) = Buffer::builder("b").build().unwrap();
        serve(rx);
        send_steadily(&tx, 500, ms(10), ms(20)).await;
        assert!(value("time_until_full_seconds") < 60.0);
        send_steadily(&tx, 300, ms(100), ms(20)).await;
        assert_eq!(value("time_until_full_seconds"), 1e9);
    });
}

/// Gives these notices once, and fails for good after five seconds.
struct Doomed(parking_lot::Mutex<Vec<Notice>>);

impl Source for Doomed {
    type Message = ();
    type Receipt = ();

    fn terms(&self) -> Terms {
        Terms::new()
    }

    async fn fetch(&self, _: &Fetch<(), ()>) -> Result<(), SourceError> {
        sleep(secs(5)).await;
        Err(SourceError::fatal("no such queue"))
    }

    async fn settle(&self, _: &[Settlement<()>]) -> Result<(), SourceError> {
        Ok(())
    }

    fn notices(&self) -> Vec<Notice> {
        std::mem::take(&mut self.0.lock())
    }

    async fn close(&self) -> Result<(), SourceError> {
        self.0.lock().push(Notice::lost("trimmed", 4, "at the last"));
        Ok(())
    }
}

#[test]
fn losses_commit_lags_and_an_end_by_an_error_are_exported() {
    let recorder = PrometheusBuilder::new().build_recorder();
    let _installed = metrics::set_default_local_recorder(&recorder);
    let expect = |lines: &[&str]| assert_lines(&recorder.handle().render(), lines);
    let notices = vec![
        Notice::lost("trimmed", 3, ""),
        Notice::lost("expired", 1, ""),
        Notice::commit_lag("t/0", Some(7)),
        Notice::commit_lag("t/1", Some(9)),
        Notice::commit_lag("t/1", None),
    ];
    paused(async {
        let consumer = Buffer::builder("b").pull(Doomed(notices.into())).unwrap();
        let running = tokio::spawn(consumer.run(|()| async {}));
        sleep(secs(3)).await;
        expect(&[
            r#"pushpace_source_lost_total{buffer="b",reason="trimmed"} 3"#,
            r#"pushpace_source_commit_lag{buffer="b",partition="t/0"} 7"#,
            r#"pushpace_source_commit_lag{buffer="b",partition="t/1"} 0"#,
            r#"pushpace_ended_by_error{buffer="b"} 0"#,
        ]);
        running.await.unwrap().unwrap_err();
        sleep(secs(60)).await;
        expect(&[
            r#"pushpace_source_lost_total{buffer="b",reason="trimmed"} 7"#,
            r#"pushpace_source_lost_total{buffer="b",reason="expired"} 1"#,
            r#"pushpace_source_commit_lag{buffer="b",partition="t/0"} 0"#,
            r#"pushpace_ended_by_error{buffer="b"} 1"#,
        ]);
        let _again = Buffer::builder::<()>("b").build().unwrap();
        expect(&[r#"pushpace_ended_by_error{buffer="b"} 0"#]);
    });
}

#[test]
fn live_buffers_of_one_name_add_up_and_one_that_ends_leaves_the_sums() {
    let recorder = PrometheusBuilder::new().build_recorder();
    let _installed = metrics::set_default_local_recorder(&recorder);
    let expect = |open, workers, waiting, offered| {
        let lines = [
            format!(r#"pushpace_open_buffers{{buffer="b",policy="block"}} {open}"#),
            format!(r#"pushpace_state{{buffer="b",state="warming_up"}} {open}"#),
            format!(r#"pushpace_workers{{buffer="b"}} {workers}"#),
            format!(r#"pushpace_waiting_items{{buffer="b"}} {waiting}"#),
            format!(r#"pushpace_offered_total{{buffer="b"}} {offered}"#),
        ];
        assert_lines(&recorder.handle().render(), &lines.each_ref().map(String::as_str));
    };
    paused(async {
        let [first, second] = [2, 3].map(|workers| {
            let (tx, rx) = Buffer::builder("b").workers(workers).build().unwrap();
            serve(rx);
            fill(&tx, vec![secs(workers as u64); 2 * workers]);
            tx
        });
        sleep(ms(1500)).await;
        expect(2, 5, 5, 10);
        drop(first);
        sleep(secs(3)).await;
        expect(1, 3, 0, 10);
        drop(second);
        sleep(secs(3)).await;
        expect(0, 0, 0, 10);
    });
}

#[test]
fn a_recorder_that_is_installed_late_is_told_what_it_missed() {
    let recorder = PrometheusBuilder::new().build_recorder();
    paused(async {
        let (tx, rx) = Buffer::builder("b").build().unwrap();
        serve(rx);
        send_steadily(&tx, 50, ms(100), ms(10)).await;
        let _installed = metrics::set_default_local_recorder(&recorder);
        send_steadily(&tx, 10, ms(100), ms(10)).await;
        sleep(secs(2)).await;
    });
    assert_lines(
        &recorder.handle().render(),
        &[
            r#"pushpace_offered_total{buffer="b"} 60"#,
            r#"pushpace_service_time_seconds_bucket{buffer="b",le="0.01"} 60"#,
        ],
    );
}

#[test]
fn the_share_on_time_is_of_the_target() {
    let text = scrape(async {
        let (tx, rx) = Buffer::builder("b").target(ms(350)).build().unwrap();
        fill(&tx, [ms(100); 4]);
        drop(tx);
        serve(rx).await.unwrap().unwrap();
    });
    assert_lines(&text, &[r#"pushpace_on_time_ratio{buffer="b"} 0.75"#]);
}

#[test]
fn the_core_set_is_small_and_enough_to_alert_and_autoscale_by() {
    let text = scrape(async {
        let (tx, rx) = Buffer::builder("b").target(secs(1)).core_metrics_only().build().unwrap();
        serve(rx);
        send_steadily(&tx, 50, ms(100), ms(10)).await;
    });
    let series = text.lines().filter(|line| line.starts_with("pushpace_")).count();
    assert!((40..70).contains(&series) && !text.contains("_bucket"), "{series} in {text}");
    for name in ["pushpace_state{", "pushpace_workers_needed{", "pushpace_on_time_ratio{"] {
        assert!(text.contains(name), "no {name} in {text}");
    }
}

/// Counts the series that it is asked for, and lists the metrics that are described to it.
#[derive(Default)]
struct Tally(AtomicU64, parking_lot::Mutex<BTreeSet<String>>);

impl metrics::Recorder for Tally {
    fn describe_counter(&self, name: KeyName, _: Option<Unit>, _: SharedString) {
        self.1.lock().insert(name.as_str().to_owned());
    }
    fn describe_gauge(&self, name: KeyName, _: Option<Unit>, _: SharedString) {
        self.1.lock().insert(name.as_str().to_owned());
    }
    fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn register_counter(&self, _: &Key, _: &Metadata<'_>) -> Counter {
        self.0.fetch_add(1, Ordering::Relaxed);
        Counter::noop()
    }
    fn register_gauge(&self, _: &Key, _: &Metadata<'_>) -> Gauge {
        self.0.fetch_add(1, Ordering::Relaxed);
        Gauge::noop()
    }
    fn register_histogram(&self, key: &Key, _: &Metadata<'_>) -> Histogram {
        panic!("{key} would cost memory for every item")
    }
}

#[test]
fn a_hundred_times_the_items_cost_the_recorder_no_more() {
    let [few, many] = [10, 1000].map(|batch| {
        let tally = Tally::default();
        let _installed = metrics::set_default_local_recorder(&tally);
        paused(async {
            let (tx, rx) = Buffer::builder("b").workers(2000).build().unwrap();
            serve(rx);
            for _ in 0..50 {
                fill(&tx, vec![ms(10); batch]);
                sleep(ms(100)).await;
            }
        });
        tally.0.load(Ordering::Relaxed)
    });
    assert!(few > 0 && many <= few, "{few} and {many}");
}

#[test]
fn the_manual_lists_exactly_the_metrics_that_are_exported() {
    let tally = Tally::default();
    let _installed = metrics::set_default_local_recorder(&tally);
    paused(async {
        let builder = Buffer::builder("b").auto_workers(1..=2).weight(|_| 1).weight_capacity(9);
        let consumer = builder.pull(MemorySource::from_iter([0]).round_trip(ms(2))).unwrap();
        let consumer = consumer.batches(pushpace::Batch::up_to(2));
        consumer.run_until(sleep(secs(3)), |_| async {}).await.unwrap();
    });
    let names = |text: &str| -> BTreeSet<String> {
        let words = text
            .split(|c: char| !c.is_alphanumeric() && c != '_')
            .filter(|word| word.starts_with("pushpace_") && word.len() > 9);
        words
            .map(|word| {
                ["_bucket", "_count", "_sum"]
                    .iter()
                    .fold(word, |name, suffix| name.trim_end_matches(suffix))
                    .to_owned()
            })
            .collect()
    };
    let text = Vec::from_iter(tally.1.lock().clone()).join(" ");
    assert_eq!(names(&text), names(include_str!("../../docs/monitoring.md")));
}

struct Listener(Log<String>);

impl tracing::Subscriber for Listener {
    fn enabled(&self, _: &tracing::Metadata<'_>) -> bool {
        true
    }
    fn new_span(&self, _: &span::Attributes<'_>) -> span::Id {
        span::Id::from_u64(1)
    }
    fn record(&self, _: &span::Id, _: &span::Record<'_>) {}
    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}
    fn event(&self, event: &tracing::Event<'_>) {
        event.record(&mut |field: &tracing::field::Field, value: &dyn std::fmt::Debug| {
            if field.name() == "message" {
                self.0.push(format!("{} {value:?}", event.metadata().level()));
            }
        });
    }
    fn enter(&self, _: &span::Id) {}
    fn exit(&self, _: &span::Id) {}
}

#[test]
fn each_change_of_state_is_one_event() {
    let events = Log::new();
    // With a single subscriber, tracing caches what other tests' threads find: that none listens.
    let _second = tracing::Dispatch::new(Listener(Log::new()));
    tracing::subscriber::with_default(Arc::new(Listener(events.clone())), || {
        paused(async {
            let (tx, rx) = Buffer::builder("b").build().unwrap();
            serve(rx);
            send_steadily(&tx, 100, ms(50), ms(10)).await;
            fill(&tx, [secs(100)]);
            sleep(secs(10)).await;
        });
    });
    let events = events.take();
    assert_eq!(
        (events[0].as_str(), events.last().unwrap().as_str()),
        ("INFO buffer is healthy", "WARN buffer is stalled")
    );
    assert!(events.windows(2).all(|pair| pair[0] != pair[1]));
}

#[tokio::test(start_paused = true)]
async fn a_recording_holds_every_item_and_never_overwrites_a_file() {
    let path = std::path::Path::new(env!("CARGO_TARGET_TMPDIR"))
        .join(format!("recording-{}.csv", std::process::id()));
    let recorder = Recorder::create(&path).unwrap();
    let (tx, rx) = Buffer::builder("b")
        .capacity(0)
        .policy(DropIncoming::new())
        .record(&recorder)
        .build()
        .unwrap();
    let consumer = serve(rx);
    send_steadily(&tx, 3, ms(100), ms(150)).await;
    drop(tx);
    consumer.await.unwrap().unwrap();
    assert_eq!(recorder.finish().unwrap(), 3);
    assert_eq!(Recorder::create(&path).unwrap_err().kind(), std::io::ErrorKind::AlreadyExists);
    let text = std::fs::read_to_string(&path).unwrap();
    std::fs::remove_file(path).unwrap();
    assert_eq!(
        text,
        "arrival_s,service_s\n0.200000000,\n0.100000000,0.150000000\n0.300000000,0.150000000\n"
    );
}
