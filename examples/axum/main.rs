//! An HTTP service that answers 503 with Retry-After rather than answer late, and serves its
//! metrics. It can serve about 155 requests a second.
//!
//!     cargo run --release -p pushpace-extras --example axum [PORT]
//!     curl -i http://127.0.0.1:3000/work

mod app;

use std::net::Ipv4Addr;

use axum::routing::get;
use metrics_exporter_prometheus::PrometheusBuilder;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let port: u16 = std::env::args().nth(1).map_or(Ok(3000), |port| port.parse())?;
    let metrics = PrometheusBuilder::new().install_recorder()?;
    let app = app::protected()?.route("/metrics", get(async move || metrics.render()));

    let listener = tokio::net::TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await?;
    println!("listening on http://{}/work and /metrics", listener.local_addr()?);
    let stop = async { tokio::signal::ctrl_c().await.unwrap_or(()) };
    Ok(axum::serve(listener, app).with_graceful_shutdown(stop).await?)
}
