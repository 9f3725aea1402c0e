//! Runs a buffer for two seconds, and prints its latencies as OpenTelemetry histograms. A service
//! would give the provider an OTLP exporter instead.
//!
//!     cargo run -p pushpace-exporters --example opentelemetry

use std::time::Duration;

use opentelemetry::metrics::MeterProvider;
use opentelemetry_sdk::metrics::SdkMeterProvider;
use pushpace::Buffer;
use pushpace_exporters::histograms::Histograms;
use tokio::time::{interval, sleep};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let exporter = opentelemetry_stdout::MetricExporter::default();
    let provider = SdkMeterProvider::builder().with_periodic_exporter(exporter).build();
    let mut histograms = Histograms::new(&provider.meter("pushpace"));

    let (tx, rx) = Buffer::builder::<u64>("orders").workers(4).build()?;
    let monitor = tx.monitor();
    let mut consumer = tokio::spawn(rx.run(|order| sleep(Duration::from_millis(order % 80))));
    tx.send_many(0..200).await?;
    drop(tx);

    let mut each_second = interval(Duration::from_secs(1));
    let report = loop {
        tokio::select! {
            _ = each_second.tick() => histograms.record(&monitor.snapshot()),
            ended = &mut consumer => break ended??,
        }
    };
    histograms.record(report.snapshot());
    Ok(provider.shutdown()?)
}
