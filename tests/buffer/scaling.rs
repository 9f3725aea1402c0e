//! Automatic workers, in front of dependencies that punish too many.

use std::sync::Arc;
use std::time::Duration;

use pushpace::pull::MemorySource;
use pushpace::{Buffer, Builder, Monitor, Outcome};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep};

use crate::support::*;

/// Keeps the buffer full. Each item is a random number from 0 to 1.
fn flood<F>(
    builder: Builder<f64>,
    seed: u64,
    handler: impl Fn(f64) -> F + Send + Sync + 'static,
) -> Monitor
where
    F: Future<Output = Result<(), &'static str>> + Send + 'static,
{
    let (tx, rx) = builder.build().unwrap();
    let (monitor, mut rng) = (tx.monitor(), Pcg64Mcg::seed_from_u64(seed));
    tokio::spawn(rx.run(handler));
    tokio::spawn(async move { while tx.send(rng.random()).await.is_ok() {} });
    monitor
}

/// The items that succeed and fail each second, over the time that follows.
async fn rates(monitor: &Monitor, time: Duration) -> (f64, f64) {
    let totals = || {
        let counts = monitor.snapshot().counts().clone();
        let succeeded = counts.handled_with(Outcome::Ok);
        [succeeded, counts.handled() - succeeded].map(|count| count as f64 / time.as_secs_f64())
    };
    let before = totals();
    sleep(time).await;
    (totals()[0] - before[0], totals()[1] - before[1])
}

#[tokio::test(start_paused = true)]
async fn they_settle_where_refusals_begin() {
    for (places, refusal) in [(10, 20), (3, 1), (40, 50)] {
        let free = Arc::new(Semaphore::new(places));
        let monitor = flood(Buffer::builder("b").auto_workers(1..=64), 1, move |_| {
            let place = free.clone().try_acquire_owned();
            async move {
                sleep(ms(if place.is_ok() { 100 } else { refusal })).await;
                place.map(drop).map_err(|_| "busy")
            }
        });
        let (served, refused) = rates(&monitor, secs(60)).await;
        assert!(served > 8.5 * places as f64, "{places}: {served}, {refused}");
        assert!(refused < 0.05 * (served + refused), "{places}: {served}, {refused}");
        let needed = monitor.snapshot().forecast().workers_needed().unwrap();
        assert!(needed <= places + places / 4 + 1, "{needed} for {places}");
    }
}

#[test]
fn they_recover_from_a_collapse() {
    for seed in 1..=5 {
        paused(async {
            let (pool, start) = (Arc::new(Semaphore::new(16)), Instant::now());
            let builder = Buffer::builder("b").auto_workers(1..=256).handler_timeout(ms(500));
            let monitor = flood(builder, seed, move |luck| {
                let pool = pool.clone();
                async move {
                    let _connection = pool.acquire().await;
                    let is_slow = (secs(20)..secs(30)).contains(&start.elapsed());
                    sleep(ms(if is_slow { 2000 } else { 50 }).mul_f64(0.5 + luck)).await;
                    Ok(())
                }
            });
            sleep(secs(60)).await;
            let (served, failed) = rates(&monitor, secs(30)).await;
            assert!(served > 0.9 * 320.0 && failed < 10.0, "{seed}: {served}, {failed}");
        });
    }
}

#[tokio::test(start_paused = true)]
async fn failures_that_fewer_workers_do_not_cure_cost_little() {
    for (share, failure) in [(0.03, 1), (0.3, 1), (0.3, 100), (0.6, 100)] {
        let monitor = flood(Buffer::builder("b").auto_workers(1..=32), 1, move |luck| async move {
            sleep(ms(if luck < share { failure } else { 100 })).await;
            if luck < share { Err("bad") } else { Ok(()) }
        });
        sleep(secs(20)).await;
        let (served, failed) = rates(&monitor, secs(30)).await;
        let most = 32_000.0 / (share * failure as f64 + (1.0 - share) * 100.0);
        assert!(served + failed > 0.9 * most, "{share}: {served} and {failed} of {most}");
    }
}

#[tokio::test(start_paused = true)]
async fn they_come_back_soon_after_an_outage() {
    let start = Instant::now();
    let monitor = flood(Buffer::builder("b").auto_workers(1..=64), 1, move |_| async move {
        let is_down = (secs(10)..secs(20)).contains(&start.elapsed());
        sleep(ms(if is_down { 5 } else { 100 })).await;
        if is_down { Err("down") } else { Ok(()) }
    });
    sleep(secs(19)).await;
    assert_eq!(monitor.health(), pushpace::forecast::Health::CircuitOpen);
    sleep(secs(11)).await;
    let (served, _) = rates(&monitor, secs(10)).await;
    assert!(served > 0.85 * 640.0, "{served}");
}

#[tokio::test(start_paused = true)]
async fn a_brokers_backlog_is_demand() {
    let consumer =
        Buffer::builder("b").auto_workers(1..=16).pull(MemorySource::from_iter(0..64)).unwrap();
    let monitor = consumer.monitor();
    tokio::spawn(consumer.run(|_| sleep(secs(300))));
    sleep(secs(120)).await;
    assert_eq!(monitor.snapshot().counts().running(), 16);
}
