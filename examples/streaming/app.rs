//! The routes: a slow download behind the buffer, and two probes beside it.

use std::convert::Infallible;
use std::time::Duration;

use axum::body::Body;
use axum::http::StatusCode;
use axum::routing::{MethodRouter, get};
use axum::{Router, middleware};
use futures::{StreamExt, stream};
use pushpace::{Buffer, ConfigError, Controller, Monitor, forecast::Diagnosis, policy::Shed};

use super::slots::{self, Waiting};

pub const DOWNLOADS: usize = 4;
pub const ROWS: u32 = 10;
pub const ROW_TIME: Duration = Duration::from_millis(100);
const TARGET: Duration = Duration::from_secs(10);

pub fn new() -> Result<(Router, Controller<Waiting>), ConfigError> {
    let (tx, rx) = Buffer::builder("reports")
        .workers(DOWNLOADS)
        .policy(Shed::new(TARGET))
        // With this, the probes can tell a hang from a long job before any download has ended.
        .expected_service_time(ROWS * ROW_TIME)
        .build()?;
    tokio::spawn(slots::hand_out(rx));
    let (monitor, controller) = (tx.monitor(), tx.controller());
    let router = Router::new()
        .route("/report", get(report))
        .route_layer(middleware::from_fn_with_state(tx, slots::hold_until_the_body_ends))
        // The layer covers only the routes above it. A probe must never wait in the buffer, or an
        // overloaded service would be taken for a dead one.
        .route("/livez", probe(monitor.clone(), Diagnosis::is_live))
        .route("/readyz", probe(monitor, Diagnosis::is_ready));
    Ok((router, controller))
}

/// A stand-in for a database cursor. The handler returns at once, and the work is all in the body.
async fn report() -> Body {
    Body::from_stream(stream::iter(1..=ROWS).then(async |row| {
        tokio::time::sleep(ROW_TIME).await;
        Ok::<_, Infallible>(format!("row {row}\n"))
    }))
}

/// Answers 200 or 503, with the buffer's state and the reason for it.
fn probe(monitor: Monitor, passes: fn(&Diagnosis) -> bool) -> MethodRouter {
    get(async move || {
        let diagnosis = monitor.diagnosis();
        let status =
            if passes(&diagnosis) { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE };
        (status, format!("{diagnosis}\n"))
    })
}
