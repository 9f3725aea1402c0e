//! Above 100,000 items a second, when only a sample is timed.

use std::future::ready;
use std::time::Duration;

use pushpace::policy::{Context, Policy, Shed, Start, Starting};
use pushpace::{Buffer, Builder, CircuitBreaker, Outcome, Receiver, Retry, Sender, Snapshot};
use tokio::time::{Instant, advance, sleep, timeout};

use crate::support::*;

/// Passes a million items a second. One in eight takes 8 µs, and the rest no time.
async fn flood(tx: &Sender<u32>, rx: &Receiver<u32>, items: u32) {
    for item in 1..=items {
        tx.try_send(item).unwrap();
        let guard = rx.try_recv().unwrap();
        if item % 8 == 0 {
            advance(Duration::from_micros(8)).await;
        }
        drop(guard);
    }
}

#[tokio::test(start_paused = true)]
async fn counts_stay_exact_and_the_sample_is_unbiased() {
    let (tx, rx) = Buffer::builder("b").build().unwrap();
    flood(&tx, &rx, 400_000).await;
    let snapshot = tx.monitor().snapshot();
    let service = snapshot.latencies().service_time();
    assert_eq!(snapshot.counts().handled(), 400_000);
    assert!(
        service.count() != 400_000 && service.count().abs_diff(400_000) < 12_000,
        "{service:?}"
    );
    assert_near(service.mean(), Duration::from_micros(1), 0.07);
}

#[tokio::test(start_paused = true)]
async fn a_sender_is_woken_when_a_flood_stops_short() {
    let (tx, rx) = Buffer::builder("b").capacity(64).build().unwrap();
    flood(&tx, &rx, 20_000).await;
    fill(&tx, 0..64);
    let mut waiting = std::pin::pin!(timeout(ms(12), tx.send(64)));
    assert!(futures::poll!(&mut waiting).is_pending());
    let (_running, start) = (rx.try_recv(), Instant::now());
    waiting.await.unwrap().unwrap();
    assert!(start.elapsed() < ms(12));
}

#[tokio::test(start_paused = true)]
async fn untimed_items_expire_too_but_not_early() {
    let (tx, rx, discards) = build(Buffer::builder("b").policy(Shed::new(ms(50))));
    flood(&tx, &rx, 20_000).await;
    // The clock moves, and the timer has not run yet.
    assert!(poll_once(&mut Box::pin(advance(secs(1)))).is_pending());
    fill(&tx, 0..100);
    sleep(ms(40)).await;
    assert_eq!(discards.len(), 0);
    sleep(ms(20)).await;
    assert_eq!(discards.len(), 100);
}

#[tokio::test(start_paused = true)]
async fn soon_after_a_flood_every_item_is_timed_again() {
    let (tx, rx) = Buffer::builder("b").build().unwrap();
    flood(&tx, &rx, 20_000).await;
    sleep(ms(50)).await;
    fill(&tx, [0]);
    let guard = rx.try_recv();
    sleep(ms(700)).await;
    drop(guard);
    assert_eq!(tx.monitor().snapshot().latencies().service_time().max(), Some(ms(700)));
}

/// Notes how far the buffer's clock is behind at each start, which shows the short cut.
struct Lagging(Instant, Log<Duration>);

impl Policy for Lagging {
    fn name(&self) -> &str {
        "lagging"
    }

    fn accepts_sampling(&self) -> bool {
        true
    }

    fn on_start(&mut self, cx: &mut Context<'_, Starting>) -> Start {
        self.1.push(self.0.elapsed().saturating_sub(cx.now()));
        Start::run()
    }
}

type Handled = Result<(), &'static str>;

/// Floods a pool, whose handler passes a million items a second and then does `more`. Returns the
/// last snapshot, and how far the buffer's clock lagged at each start.
async fn flood_a_pool<F: Future<Output = Handled> + Send + 'static>(
    builder: Builder<u32>,
    items: u32,
    more: impl Fn(u32) -> F + Send + Sync + 'static,
) -> (Snapshot, Vec<Duration>) {
    let lags = Log::new();
    let builder = builder.capacity(256).policy(Lagging(Instant::now(), lags.clone()));
    let (tx, rx) = builder.build().unwrap();
    let monitor = tx.monitor();
    tokio::spawn(async move {
        for item in 0..items {
            tx.send(item).await.unwrap();
        }
    });
    let handler = move |item| {
        let more = more(item);
        async move {
            if item % 8 == 0 {
                advance(Duration::from_micros(8)).await;
            }
            more.await
        }
    };
    rx.run(handler).await.unwrap();
    (monitor.snapshot(), lags.take())
}

#[tokio::test(start_paused = true)]
async fn the_short_cut_keeps_the_order_the_counts_and_the_times() {
    for builder in [Buffer::builder("b"), Buffer::builder("b").key(|item: &u32| item / 2)] {
        let seen = Log::new();
        let log = seen.clone();
        let handler = move |item| {
            log.push(item);
            ready(Ok(()))
        };
        let (snapshot, _) = flood_a_pool(builder, 120_000, handler).await;
        assert!(seen.take().into_iter().eq(0..120_000));
        assert_eq!(snapshot.counts().handled(), 120_000);
        let service = snapshot.latencies().service_time();
        assert!(service.count().abs_diff(120_000) < 10_000, "{service:?}");
        assert_near(service.mean(), Duration::from_micros(1), 0.2);
        assert!(service.max() <= Some(Duration::from_micros(9)), "{service:?}");
        assert!(snapshot.load().utilisation() > 0.95, "{snapshot}");
    }
}

#[tokio::test(start_paused = true)]
async fn there_is_a_short_cut_only_where_the_time_of_an_item_decides_nothing() {
    let builder = || Buffer::builder("b").workers(8);
    let cases = [
        (builder(), true),
        (builder().max_wait(secs(1)), false),
        (builder().handler_timeout(secs(1)), false),
        (builder().deadline(|_| secs(1)), false),
    ];
    for (builder, has_short_cut) in cases {
        let (_, lags) = flood_a_pool(builder, 5000, |_| ready(Ok(()))).await;
        assert_eq!(lags.iter().any(|lag| !lag.is_zero()), has_short_cut);
    }
}

#[tokio::test(start_paused = true)]
async fn a_flood_that_meets_a_slow_call_or_an_outage_loses_nothing() {
    for turn in 5000..5008 {
        let builder = Buffer::builder("b").retry(Retry::new().attempts(1)).on_give_up(drop);
        let (start, back) = (Instant::now(), secs(5));
        let more = move |item| async move {
            if item == turn {
                sleep(ms(700)).await;
            }
            if item >= turn + 3000 && start.elapsed() < back { Err("down") } else { Ok(()) }
        };
        let (snapshot, _) =
            flood_a_pool(builder.circuit_breaker(CircuitBreaker::new()), 9000, more).await;
        assert_eq!(snapshot.counts().handled_with(Outcome::Ok), 9000);
        assert_near(snapshot.latencies().service_time().max(), ms(700), 0.01);
    }
}
