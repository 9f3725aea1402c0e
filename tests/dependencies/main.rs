//! Outages, quotas and rate limits, as a user meets them, on tokio's paused clock.

mod errors;
mod goals;
mod layer;
mod rig;
