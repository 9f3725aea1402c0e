//! Pull consumers, against brokers in memory.

mod memory;
#[allow(dead_code, reason = "shared with the buffer's tests")]
#[path = "../buffer/support.rs"]
mod support;
