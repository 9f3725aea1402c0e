//! Stores that punish large batches.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use pushpace::pull::MemorySource;
use pushpace::{Batch, Buffer, Builder};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;
use tokio::time::{Instant, sleep, sleep_until};

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// The rows stored and the calls cut short in a minute of backlog, if n rows take `time(n)`.
async fn backlog(buffer: Builder<u32>, cap: usize, time: fn(u64) -> Duration) -> (usize, usize) {
    let (queue, unfinished) = (MemorySource::from_iter(0..400_000), Arc::new(AtomicUsize::new(0)));
    let calls = Arc::clone(&unfinished);
    let insert = move |rows: Vec<u32>| {
        let calls = Arc::clone(&calls);
        async move {
            calls.fetch_add(1, Relaxed);
            sleep(time(rows.len() as u64)).await;
            calls.fetch_sub(1, Relaxed);
        }
    };
    let consumer = buffer.pull(queue.clone()).unwrap().batches(Batch::up_to(cap));
    consumer.run_until(sleep(ms(60_000)), insert).await.unwrap();
    assert_eq!(queue.dead_letters().len(), 0);
    (queue.acked().len(), unfinished.load(Relaxed))
}

#[tokio::test(start_paused = true)]
async fn the_size_stays_under_one_that_hangs() {
    let time = |rows| if rows > 100 { Duration::MAX } else { ms(20 + rows) };
    for (workers, target) in [(1, None), (4, None), (1, Some(ms(1000))), (4, Some(ms(1000)))] {
        let buffer = || {
            let buffer = Buffer::builder("rows").workers(workers).handler_timeout(ms(5000));
            target.into_iter().fold(buffer, Builder::target)
        };
        let (ours, best) =
            (backlog(buffer(), 1000, time).await, backlog(buffer(), 100, time).await);
        println!("{workers} workers, target {target:?}: {ours:?} against {best:?}");
        assert!(2 * ours.0 >= best.0);
    }
}

#[tokio::test(start_paused = true)]
async fn with_no_target_few_calls_run_into_the_timeout() {
    for workers in [1, 4] {
        let buffer = Buffer::builder("rows").workers(workers).handler_timeout(ms(1000));
        let (stored, timeouts) = backlog(buffer, 1000, |rows| ms(5 * rows)).await;
        println!("{workers} workers: {stored} stored, {timeouts} timeouts");
        assert!(timeouts <= 12 && stored >= workers * 11_000);
    }
}

#[tokio::test(start_paused = true)]
async fn filling_is_on_time_where_throughput_peaks_at_a_few_rows() {
    for (seed, workers) in [(1, 1), (2, 1), (3, 2), (4, 4)] {
        let (queue, times) = (MemorySource::new(), Arc::new(Mutex::new(Vec::new())));
        let publishing = async {
            let (mut rng, mut due) = (Pcg64Mcg::seed_from_u64(seed), Instant::now());
            for _ in 0..6000 {
                due += ms(20).mul_f64(-(1.0 - rng.random::<f64>()).ln());
                sleep_until(due).await;
                queue.publish(Instant::now());
            }
            queue.drained().await;
        };
        let books = Arc::clone(&times);
        let insert = move |rows: Vec<Instant>| {
            let (books, n) = (Arc::clone(&books), rows.len() as u64);
            async move {
                sleep(ms(25 + 2 * n + n * n)).await;
                books.lock().extend(rows.iter().map(Instant::elapsed));
            }
        };
        let buffer = Buffer::builder("rows").workers(workers).target(ms(1000));
        let consumer = buffer.pull(queue.clone()).unwrap().batches(Batch::up_to(1000).fill());
        let report = consumer.run_until(publishing, insert).await.unwrap();
        let late = times.lock().iter().filter(|&&time| time > ms(1000)).count();
        let size = report.snapshot().batches().unwrap().mean_size().unwrap();
        println!("{workers} workers: {late} late, batches of {size:.1}");
        assert!(late < 6000 / 50 && size >= 4.0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_run_of_one_second_loses_little_to_learning() {
    for (workers, fixed, each) in [(1, 5, 5), (4, 20, 20), (4, 4, 36)] {
        let insert = move |rows: Vec<u32>| sleep(ms(fixed) + ms(each) * rows.len() as u32 / 1000);
        let mut times = Vec::new();
        for batch in [Batch::up_to(1000), Batch::fixed(1000)] {
            let (queue, start) = (MemorySource::from_iter(0..100_000), Instant::now());
            let consumer =
                Buffer::builder("rows").workers(workers).target(ms(250)).pull(queue.clone());
            consumer.unwrap().batches(batch).run_until(queue.drained(), insert).await.unwrap();
            times.push(start.elapsed());
        }
        println!("{workers} workers: {times:?}");
        assert!(times[0] <= times[1].mul_f64(1.05));
    }
}
