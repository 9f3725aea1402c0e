//! A user's program.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures::{SinkExt, stream};
use pushpace::model::{Queue, ServiceTime};
use pushpace::policy::{Admission, Context, Offered, Pace, Policy, Reject, Shed};
use pushpace::pull::{Delivery, Fetch, Retry, Settlement, Source, SourceError, Terms, Verdict};
use pushpace::sim::{Law, Phase, Simulation, Workload};
use pushpace::{Buffer, DiscardReason, Outcome, Refusal};
use tokio::time::sleep;
use tower::{Layer, ServiceExt, service_fn};

type Result = std::result::Result<(), Box<dyn std::error::Error>>;

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

#[tokio::test(start_paused = true)]
async fn wraps_a_stream() -> Result {
    let report = Buffer::builder("orders")
        .workers(8)
        .policy(Pace::new().target(Duration::from_millis(250)))
        .consume(stream::iter(0..80), |order| async move { sleep(ms(10 + order % 2)).await })
        .await?;
    assert_eq!(report.counts().handled_with(Outcome::Ok), 80);
    assert_eq!(report.latencies().service_time().max(), Some(ms(11)));
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn pushes_into_a_buffer() -> Result {
    let (tx, rx) = Buffer::builder("clicks")
        .workers(8)
        .capacity(1024)
        .policy(Shed::new(Duration::from_millis(250)))
        .on_discard(|click: u32, reason: DiscardReason| eprintln!("{click:?}: {reason}"))
        .build()?;
    let monitor = tx.monitor();
    let consumer = tokio::spawn(rx.run(|_| async move { Ok::<_, std::io::Error>(()) }));
    tx.send(1).await?;
    tx.try_send(2)?;
    tx.send_timeout(3, ms(5)).await?;
    tx.reserve().await?.send(4)?;
    tx.clone().into_sink().send(5).await?;
    assert_eq!(monitor.snapshot().counts().offered(), 5);
    drop(tx);
    assert_eq!(consumer.await??.counts().handled(), 5);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn keeps_its_own_loop_and_shuts_down() -> Result {
    let builder = Buffer::builder("jobs").capacity(2).policy(Reject::new()).key(|job: &u8| *job);
    let (tx, rx) = builder.build()?;
    tx.send(1).await?;
    tx.send(2).await?;
    assert_eq!(tx.send(3).await.unwrap_err().reason(), Refusal::Full);
    rx.recv().await.ok_or("closed")?.finish(Err::<(), _>("bad job"));
    let shutdown = tx.controller().shutdown(ms(100)).await;
    assert_eq!(shutdown.report().counts().handled_with(Outcome::Failed), 1);
    assert_eq!(shutdown.into_unhandled(), [2]);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn protects_a_service() -> Result {
    let doubler = service_fn(|n: u32| async move { Ok::<_, std::io::Error>(2 * n) });
    assert_eq!(Buffer::builder("api").layer()?.layer(doubler).oneshot(21).await?, 42);
    Ok(())
}

struct NoWaiting;

impl Policy for NoWaiting {
    fn name(&self) -> &str {
        "no-waiting"
    }

    fn on_offer(&mut self, cx: &mut Context<'_, Offered>) -> Admission {
        if cx.inside() < cx.workers() { Admission::admit() } else { Admission::discard() }
    }
}

#[test]
fn checks_its_own_policy_against_a_model() -> Result {
    let phase = Phase::new(20_000, Law::exponential(ms(10)), Law::exponential(ms(20)));
    let buffer = Buffer::builder("sim").workers(2).policy(NoWaiting);
    let run = Simulation::new(buffer).run(Workload::new([phase]).jobs(1))?;
    let model = Queue::new(100.0, ServiceTime::exponential(0.02)).workers(2).capacity(0).solve()?;
    assert!((model.loss_probability() - 0.4).abs() < 1e-9);
    assert!((run.unserved() as f64 / run.offered() as f64 - 0.4).abs() < 0.02);
    Ok(())
}

#[derive(Clone, Default)]
struct Broker {
    queue: Arc<Mutex<VecDeque<u32>>>,
    verdicts: Arc<Mutex<Vec<(u32, Verdict)>>>,
}

impl Source for Broker {
    type Message = u32;
    type Receipt = u32;

    fn terms(&self) -> Terms {
        Terms::new().max_credit(1)
    }

    async fn fetch(&self, fetch: &Fetch<u32, u32>) -> std::result::Result<(), SourceError> {
        sleep(ms(1)).await;
        let next = self.queue.lock().unwrap().pop_front();
        next.into_iter().for_each(|message| fetch.deliver(Delivery::new(message, message)));
        Ok(())
    }

    async fn settle(&self, batch: &[Settlement<u32>]) -> std::result::Result<(), SourceError> {
        let verdicts = batch.iter().map(|one| (*one.receipt(), one.verdict()));
        self.verdicts.lock().unwrap().extend(verdicts);
        Ok(())
    }
}

#[tokio::test(start_paused = true)]
async fn consumes_from_its_own_broker() -> Result {
    let broker = Broker::default();
    broker.queue.lock().unwrap().extend([1, 2]);
    let handler = |message| async move { if message == 1 { Ok(()) } else { Err("bad message") } };
    let consumer = Buffer::builder("pull").pull(broker.clone())?.retry(Retry::never());
    consumer.run_until(sleep(ms(500)), handler).await?;
    assert_eq!(*broker.verdicts.lock().unwrap(), [(1, Verdict::Ack), (2, Verdict::DeadLetter)]);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn scrapes_its_metrics() -> Result {
    let recorder = metrics_exporter_prometheus::PrometheusBuilder::new().build_recorder();
    let _installed = metrics::set_default_local_recorder(&recorder);
    let (tx, rx) = Buffer::builder("m").auto_workers(1..=4).target(ms(250)).build()?;
    tokio::spawn(rx.run(|item| sleep(ms(10 + item % 20))));
    for item in 0..1000 {
        tx.send(item).await?;
        sleep(ms(5 + item % 10)).await;
    }
    let page = recorder.handle().render();
    for name in include_str!("files/metrics.txt").lines() {
        assert!(page.contains(&format!("\n{name}{{buffer=\"m\"")), "{name} is gone");
    }
    Ok(())
}
