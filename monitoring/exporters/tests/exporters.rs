//! What real OpenTelemetry, StatsD and DogStatsD exporters make of a buffer.

use std::collections::BTreeMap;
use std::net::UdpSocket;
use std::time::Duration;

use metrics_exporter_dogstatsd::DogStatsDBuilder;
use metrics_exporter_statsd::StatsdBuilder;
use opentelemetry::{KeyValue, metrics::MeterProvider};
use opentelemetry_sdk::metrics::data::{AggregatedMetrics, HistogramDataPoint, MetricData};
use opentelemetry_sdk::metrics::{InMemoryMetricExporter, SdkMeterProvider};
use pushpace::{Buffer, Builder, Snapshot};
use pushpace_exporters::{bridge::Bridge, histograms::Histograms};
use tokio::time::sleep;

/// Handles items of these many milliseconds one by one, with a snapshot every second.
async fn run(builder: Builder<u64>, millis: &[u64], mut each_second: impl FnMut(&Snapshot)) {
    let (tx, rx) = builder.build().unwrap();
    let monitor = tx.monitor();
    let consumer = tokio::spawn(rx.run(|millis| sleep(Duration::from_millis(millis))));
    tx.send_many(millis.iter().copied()).await.unwrap();
    drop(tx);
    while !consumer.is_finished() {
        sleep(Duration::from_secs(1)).await;
        each_second(&monitor.snapshot());
    }
}

/// The last export, by name. Each metric must be a histogram of seconds with one series.
fn points(exporter: &InMemoryMetricExporter) -> BTreeMap<String, HistogramDataPoint<f64>> {
    let exports = exporter.get_finished_metrics().unwrap();
    let metrics = exports.last().unwrap().scope_metrics().flat_map(|scope| scope.metrics());
    let points = metrics.map(|metric| {
        let AggregatedMetrics::F64(MetricData::Histogram(histogram)) = metric.data() else {
            panic!("{metric:?} is no histogram");
        };
        let [point] = histogram.data_points().collect::<Vec<_>>()[..] else { panic!("{metric:?}") };
        assert_eq!(metric.unit(), "s");
        (metric.name().to_owned(), point.clone())
    });
    points.collect()
}

#[tokio::test(start_paused = true)]
async fn opentelemetry_gets_the_buckets_count_and_sum_of_two_buffers_of_one_name() {
    let exporter = InMemoryMetricExporter::default();
    let provider = SdkMeterProvider::builder().with_periodic_exporter(exporter.clone()).build();
    for _ in 0..2 {
        let mut histograms = Histograms::new(&provider.meter("test"));
        let millis = [0, 3, 7, 7, 400, 700, 2000, 30, 90_000, 70_000, 3];
        run(Buffer::builder("orders"), &millis, |snapshot| histograms.record(snapshot)).await;
    }
    provider.force_flush().unwrap();

    let points = points(&exporter);
    assert_eq!(points.values().map(|point| point.count()).collect::<Vec<_>>(), [22; 5]);
    let service = &points["pushpace.service_time"];
    assert!(service.attributes().eq([&KeyValue::new("buffer", "orders")]));
    let buckets: Vec<_> = service.bucket_counts().collect();
    assert_eq!(buckets, [2, 0, 4, 4, 0, 2, 0, 0, 2, 2, 2, 0, 0, 0, 4]);
    assert!((service.sum() - 2.0 * 163.15).abs() < 1e-6, "{}", service.sum());
}

#[tokio::test(start_paused = true)]
async fn items_close_to_a_bound_are_sent_once() {
    let exporter = InMemoryMetricExporter::default();
    let provider = SdkMeterProvider::builder().with_periodic_exporter(exporter.clone()).build();
    let mut histograms = Histograms::new(&provider.meter("test"));
    let mut within_a_second = Vec::new();
    run(Buffer::builder("orders"), &[999, 999, 1006], |snapshot| {
        histograms.record(snapshot);
        within_a_second
            .push(snapshot.latencies().service_time().count_at_most(Duration::from_secs(1)));
    })
    .await;
    assert!(!within_a_second.is_sorted(), "the estimate never fell: {within_a_second:?}");
    provider.force_flush().unwrap();
    let counts: Vec<_> = points(&exporter).into_values().map(|point| point.count()).collect();
    assert_eq!(counts, [3; 5]);
}

/// A stand-in for a StatsD server. Its thread gathers lines up to the first that starts with `last`.
fn listen_until(last: &'static str) -> (u16, std::thread::JoinHandle<String>) {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
    let port = socket.local_addr().unwrap().port();
    let listening = std::thread::spawn(move || {
        let (mut heard, mut packet) = (String::new(), vec![0; 65_536]);
        for _ in 0..10_000 {
            let Ok(length) = socket.recv(&mut packet) else { break };
            let lines = std::str::from_utf8(&packet[..length]).unwrap();
            heard += lines;
            if lines.lines().any(|line| line.starts_with(last)) {
                return heard;
            }
        }
        panic!("no {last} in\n{heard}");
    });
    (port, listening)
}

#[tokio::test(start_paused = true)]
async fn statsd_on_the_older_facade_gets_the_sum_through_the_bridge() {
    let (port, heard) = listen_until("pushpace_service_time_seconds_sum:0.8|g|#buffer:statsd");
    // Large packets, so that the socket's buffer holds them all.
    let statsd = StatsdBuilder::from("127.0.0.1", port).with_client_udp_host("127.0.0.1");
    let statsd = statsd.with_buffer_size(8192).build(None).unwrap();
    {
        let _old = metrics_024::set_default_local_recorder(&statsd);
        let _new = metrics::set_default_local_recorder(&Bridge);
        run(Buffer::builder("statsd"), &[400, 400], |_| ()).await;
    }
    drop(statsd);
    let heard = heard.join().unwrap();
    assert!(heard.contains("pushpace_handled_total:2|c|#buffer:statsd,outcome:ok"), "{heard}");
    assert!(!heard.contains("NaN"), "{heard}");
}

#[tokio::test(start_paused = true)]
async fn dogstatsd_gets_no_nan() {
    // A counter goes out before the gauges of its flush, and a histogram after them.
    let (port, heard) = listen_until("the_end:");
    let dogstatsd = DogStatsDBuilder::default().with_remote_address(format!("127.0.0.1:{port}"));
    let dogstatsd = dogstatsd.unwrap().with_flush_interval(Duration::from_millis(200));
    let dogstatsd = dogstatsd.with_telemetry(false).build().unwrap();
    let _installed = metrics::set_default_local_recorder(&dogstatsd);
    run(Buffer::builder("known"), &[400], |_| ()).await;
    metrics::histogram!("the_end").record(1.0);

    let heard = heard.join().unwrap();
    let has = |value, buffer| heard.lines().any(|it| it.contains(value) && it.contains(buffer));
    assert!(!heard.contains("NaN"), "{heard}");
    assert!(has("pushpace_service_time_seconds_sum:0.4|g", "buffer:known"), "{heard}");
}
