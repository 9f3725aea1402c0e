//! An HTTP service that answers 503 with Retry-After rather than answer late, and serves its
//! metrics. Its handler takes 50 ms on 8 workers, so it can serve 160 requests a second.
//!
//!     cargo run --release --example axum [PORT]
//!     curl -i http://127.0.0.1:3000/work

use std::convert::Infallible;
use std::net::Ipv4Addr;
use std::time::Duration;

use axum::error_handling::HandleErrorLayer;
use axum::http::{StatusCode, header::RETRY_AFTER};
use axum::response::{IntoResponse, Response};
use axum::{Router, routing::get};
use metrics_exporter_prometheus::PrometheusBuilder;
use pushpace::{Buffer, policy::Shed, tower::CallError};
use tower::ServiceBuilder;

async fn work() -> &'static str {
    tokio::time::sleep(Duration::from_millis(50)).await;
    "done\n"
}

async fn refuse(error: CallError<Infallible>) -> Response {
    let CallError::Overloaded(overloaded) = error else {
        return StatusCode::INTERNAL_SERVER_ERROR.into_response();
    };
    // The header counts whole seconds.
    let seconds = overloaded.retry_after().map_or(1, |wait| wait.as_secs() + 1);
    (StatusCode::SERVICE_UNAVAILABLE, [(RETRY_AFTER, seconds)], format!("{overloaded}\n"))
        .into_response()
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let port: u16 = std::env::args().nth(1).map_or(Ok(3000), |port| port.parse())?;
    let metrics = PrometheusBuilder::new().install_recorder()?;

    let buffer =
        Buffer::builder("api").workers(8).policy(Shed::new(Duration::from_millis(250))).layer()?;
    let app = Router::new()
        .route("/work", get(work))
        .route_layer(ServiceBuilder::new().layer(HandleErrorLayer::new(refuse)).layer(buffer))
        .route("/metrics", get(move || async move { metrics.render() }));

    let listener = tokio::net::TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await?;
    println!("listening on http://{}/work and /metrics", listener.local_addr()?);
    let stop = async { tokio::signal::ctrl_c().await.unwrap_or(()) };
    Ok(axum::serve(listener, app).with_graceful_shutdown(stop).await?)
}
