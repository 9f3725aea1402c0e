//! The service, and the buffer in front of it.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use axum::error_handling::HandleErrorLayer;
use axum::http::{StatusCode, header::RETRY_AFTER};
use axum::response::{IntoResponse, Response};
use axum::{Router, routing::get};
use pushpace::{Buffer, ConfigError, policy::Shed, tower::CallError};
use tokio::sync::Semaphore;
use tower::ServiceBuilder;

pub const CONNECTIONS: usize = 8;
pub const TARGET: Duration = Duration::from_millis(250);

/// A stand-in for a database with a few connections, whose queries take from 25 to 75 ms.
pub fn unprotected() -> Router {
    let database = Arc::new((Semaphore::new(CONNECTIONS), AtomicU64::new(0)));
    let work = async move || {
        let (connections, queries) = &*database;
        let _connection = connections.acquire().await;
        let millis = 25 + queries.fetch_add(1, Ordering::Relaxed) * 37 % 51;
        tokio::time::sleep(Duration::from_millis(millis)).await;
        "done\n"
    };
    Router::new().route("/work", get(work))
}

pub fn protected() -> Result<Router, ConfigError> {
    let buffer = Buffer::builder("api").workers(CONNECTIONS).policy(Shed::new(TARGET)).layer()?;
    let layers = ServiceBuilder::new().layer(HandleErrorLayer::new(refuse)).layer(buffer);
    Ok(unprotected().route_layer(layers))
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
