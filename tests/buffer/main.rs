//! The buffer as its users meet it, on tokio's paused clock.

mod api;
mod bounds;
mod cancelling;
mod closing;
mod config;
mod differential;
mod disciplines;
mod estimating;
mod evicting;
mod export;
mod fairness;
mod flooding;
mod handlers;
mod health;
mod imports;
mod layer;
mod monitoring;
mod operations;
mod pacing;
mod pipes;
mod policies;
mod properties;
#[allow(dead_code)]
#[path = "../model/reference.rs"]
mod reference;
mod retrying;
mod scaling;
mod shedding;
mod simulated;
mod spans;
mod streaming;
mod support;
mod threads;
