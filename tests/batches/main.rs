//! Batches, results and replies as their users meet them, on tokio's paused clock.

mod answers;
mod combining;
mod forming;
mod goals;
mod store;
#[allow(dead_code, reason = "the buffer's tests use more of it")]
#[path = "../buffer/support.rs"]
mod support;
