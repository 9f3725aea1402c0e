//! Allocations, as a counting allocator sees them.

use std::alloc::System;
use std::time::Duration;

use futures::future::join_all;
use parking_lot::Mutex;
use pushpace::policy::*;
use pushpace::{Buffer, Builder, Sender};
use stats_alloc::{INSTRUMENTED_SYSTEM, StatsAlloc};
use tokio::task::unconstrained;
use tokio::time::sleep;

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

fn allocations() -> usize {
    let stats = ALLOCATOR.stats();
    stats.allocations + stats.reallocations
}

fn bytes_held() -> isize {
    let stats = ALLOCATOR.stats();
    stats.bytes_allocated as isize - stats.bytes_deallocated as isize
}

/// The counts are global, so the tests take turns.
fn alone(test: impl Future<Output = ()>) {
    static TURN: Mutex<()> = Mutex::new(());
    let _turn = TURN.lock();
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.enable_time().start_paused(true).build().unwrap().block_on(test);
}

fn serving(builder: Builder<u64>, service: fn(u64) -> Duration) -> Sender<u64> {
    let (tx, rx) = builder.workers(8).build().unwrap();
    tokio::spawn(rx.run(move |item| sleep(service(item))));
    tx
}

async fn send(tx: &Sender<u64>, items: u64) {
    for item in 0..items {
        tx.send(item).await.ok();
    }
}

#[test]
fn an_item_allocates_nothing_in_steady_state() {
    let (target, builder) = (Duration::from_millis(250), || Buffer::builder("b").capacity(64));
    alone(async {
        for builder in [
            builder(),
            builder().policy(Reject::new()),
            builder().policy(DropOldest::new()),
            builder().policy(Pace::new().target(target)),
            builder().policy(Shed::new(target)),
            builder().key(|item| item % 50),
            builder().priority(|item| (item % 3) as u8),
            builder().tenant(|item| item % 7),
        ] {
            let (name, tx) = (format!("{builder:?}"), serving(builder, |_| Duration::ZERO));
            send(&tx, 20_000).await;
            let before = allocations();
            send(&tx, 100_000).await;
            // The allowance is for the test harness, which prints from its own thread.
            assert!(allocations() - before < 50, "{} for {name}", allocations() - before);
        }
    });
}

#[test]
fn an_idle_buffer_takes_under_32_kib_however_busy_it_was() {
    alone(async {
        let before = bytes_held();
        let builder = Buffer::builder("b").capacity(usize::MAX);
        let tx = serving(builder, |item| Duration::from_millis(1 + item % 400));
        tokio::task::yield_now().await;
        assert!(bytes_held() - before < 32 << 10, "{} when new", bytes_held() - before);
        send(&tx, 20_000).await;
        assert!(bytes_held() - before > 512 << 10);
        sleep(Duration::from_secs(900)).await;
        let held = bytes_held() - before;
        println!("{held} bytes at rest");
        assert!(held < 32 << 10);
    });
}

#[test]
fn a_crowd_of_senders_and_tenants_leaves_no_memory_behind() {
    alone(async {
        let before = bytes_held();
        let builder = Buffer::builder("b").capacity(2000).tenant(|item: &u64| *item);
        let tx = serving(builder, |_| Duration::from_millis(1));
        // Or tokio would keep a list of all that it has put off.
        unconstrained(join_all((0..5000).map(|item| tx.send(item)))).await;
        sleep(Duration::from_secs(900)).await;
        assert!(bytes_held() - before < 32 << 10, "{}", bytes_held() - before);
    });
}

#[test]
fn memory_is_flat_with_a_recorder_that_nobody_scrapes() {
    let recorder = metrics_exporter_prometheus::PrometheusBuilder::new().build_recorder();
    let _installed = metrics::set_default_local_recorder(&recorder);
    alone(async {
        let tx = serving(Buffer::builder("b"), |item| Duration::from_millis(item % 4));
        send(&tx, 50_000).await;
        let before = bytes_held();
        send(&tx, 100_000).await;
        assert!(bytes_held() - before < 16 << 10, "{}", bytes_held() - before);
    });
    assert!(recorder.handle().render().contains("pushpace_handled_total"));
}
