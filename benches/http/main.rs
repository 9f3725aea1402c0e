//! The axum example at twice its capacity, beside other ways to protect it. See docs/figures.md.
//!
//!     cargo bench -p pushpace-extras --bench http

#[path = "../../examples/axum/app.rs"]
mod app;
mod client;

use std::net::Ipv4Addr;
use std::time::Duration;

use axum::error_handling::HandleErrorLayer;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::{BoxError, Router};
use futures::future::join_all;
use little_loadshedder::{LoadShed, LoadShedResponse};
use pushpace::sim::Times;
use tokio::net::TcpListener;
use tower::{ServiceBuilder, ServiceExt};

/// Twice the 160 a second of eight connections and a mean query of 50 ms.
const GAP: Duration = Duration::from_micros(3125);
/// The value in little-loadshedder's own example.
const SMOOTHING: f64 = 0.01;

/// The layers wrap the whole router, since axum would make new ones for every request to a route.
fn with_tower(buffer: usize) -> Router {
    let service = ServiceBuilder::new()
        .layer(HandleErrorLayer::new(async |_: BoxError| StatusCode::SERVICE_UNAVAILABLE))
        .load_shed()
        .buffer(buffer)
        .concurrency_limit(app::CONNECTIONS)
        .service(app::unprotected());
    Router::new().fallback_service(service)
}

fn with_loadshedder(mean_latency: Duration) -> Router {
    let respond = |response: LoadShedResponse<Response>| match response {
        LoadShedResponse::Inner(response) => response,
        LoadShedResponse::Overload => StatusCode::SERVICE_UNAVAILABLE.into_response(),
    };
    let service = LoadShed::new(app::unprotected(), SMOOTHING, mean_latency);
    let service = ServiceExt::<axum::extract::Request>::map_response(service, respond);
    Router::new().fallback_service(service)
}

async fn served_under_load(app: Router) -> Result<client::Outcome, BoxError> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let address = listener.local_addr()?;
    tokio::spawn(axum::serve(listener, app).into_future());
    client::load(address, GAP).await
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let ms = Duration::from_millis;
    let (names, apps): (Vec<_>, Vec<_>) = [
        ("tower, buffer 256", with_tower(256)),
        ("tower, buffer 24", with_tower(24)),
        ("little-loadshedder, 250 ms", with_loadshedder(app::TARGET)),
        ("little-loadshedder, 125 ms", with_loadshedder(ms(125))),
        ("pushpace, shed 250 ms", app::protected()?),
    ]
    .into_iter()
    .unzip();
    let outcomes = join_all(apps.into_iter().map(served_under_load)).await;
    let outcomes = outcomes.into_iter().collect::<Result<Vec<_>, _>>()?;
    // The long buffer never lets a connection idle, so what it serves is the capacity.
    let capacity = outcomes[0].served_per_second;
    println!("{:<28} served/s  of capacity  p50 ms  p99 ms  on time/s", "");
    for (name, outcome) in names.iter().zip(outcomes) {
        let (rate, times) = (outcome.served_per_second, Times::from_iter(outcome.latencies));
        let [p50, p99] = [0.5, 0.99].map(|q| times.quantile(q).unwrap_or_default().as_millis());
        let on_time = times.count_at_most(app::TARGET) as f64 / client::MEASURED.as_secs_f64();
        let share = 100.0 * rate / capacity;
        println!("{name:<28} {rate:>8.1} {share:>11.1}% {p50:>7} {p99:>7} {on_time:>10.1}");
    }
    Ok(())
}
