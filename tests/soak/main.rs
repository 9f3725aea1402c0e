//! Seeded rounds of cancellation, panics, retries, batches, pauses and shutdown on two real threads.
//!
//! `PUSHPACE_SOAK_ITEMS=100000000 cargo test --release --test soak -- --nocapture` runs the long one.

mod ledger;
mod round;

use std::alloc::System;
use std::time::Duration;

use stats_alloc::{INSTRUMENTED_SYSTEM, StatsAlloc};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

/// A round takes milliseconds. This only turns a hang into a failure.
const WATCHDOG: Duration = Duration::from_secs(120);
const WARM_UP_ROUNDS: u64 = 20;

fn bytes_held() -> isize {
    let stats = ALLOCATOR.stats();
    stats.bytes_allocated as isize - stats.bytes_deallocated as isize
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn no_item_is_lost_or_doubled_and_memory_is_flat() {
    let wanted = std::env::var("PUSHPACE_SOAK_ITEMS").map_or(300_000, |n| n.parse().unwrap());
    let (mut items, mut seed, mut warm) = (0, 0, 0);
    while items < wanted || seed <= 2 * WARM_UP_ROUNDS {
        let round = tokio::time::timeout(WATCHDOG, tokio::spawn(round::run(seed))).await;
        items += round.unwrap_or_else(|_| panic!("round {seed} hangs")).unwrap();
        seed += 1;
        if seed == WARM_UP_ROUNDS {
            warm = bytes_held();
        }
    }
    let growth = bytes_held() - warm;
    println!("{items} items in {seed} rounds; memory grew by {growth} bytes");
    assert!(growth < 128 << 10);
}
