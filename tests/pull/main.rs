//! Pull consumers, against brokers in memory.

mod consumer;
mod faults;
mod gated;
mod logging;
mod memory;
mod probes;
mod replay;
mod rigged;
mod simulation;
mod stuck;
#[allow(dead_code, reason = "shared with the buffer's tests")]
#[path = "../buffer/support.rs"]
mod support;
mod terms;
mod traces;
mod unreadable;
