//! No sequence of operations on a buffer loses an item, passes the bound or leaves a waiter stuck.
#![no_main]

#[path = "../../tests/buffer/operations.rs"]
mod operations;
#[allow(dead_code)]
#[path = "../../tests/buffer/support.rs"]
mod support;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Some((settings, steps)) = bytes.split_first_chunk() {
        support::paused(operations::check(*settings, steps));
    }
});
