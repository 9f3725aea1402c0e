//! A user's programs with batches, retries, rate limits and the breaker, and the metrics they scrape.

use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use pushpace::forecast::{Diagnosis, Health};
use pushpace::pull::{Decoded, MemorySource, Settlement, Terms, Verdict};
use pushpace::sim::{BatchCost, Call, Job, Reply, Simulation};
use pushpace::{
    Asker, Batch, BatchStats, Batches, Buffer, CircuitBreaker, Config, GivenUp, HandlerError,
    Outcome, PerItem, RateLimit, Receiver, Results, Retry, Unanswered,
};
use tokio::time::{Instant, sleep};

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

/// Records this thread's metrics until the end of the scope, and names a closure that renders them.
macro_rules! scrape {
    ($page:ident) => {
        let recorder = metrics_exporter_prometheus::PrometheusBuilder::new().build_recorder();
        let _installed = metrics::set_default_local_recorder(&recorder);
        let $page = || recorder.handle().render();
    };
}

/// The value of the series with this name and, unless it is empty, this label.
fn value(page: &str, name: &str, label: &str) -> f64 {
    let start = format!("{name}{{buffer=");
    let line = page.lines().find(|line| line.starts_with(&start) && line.contains(label));
    let line = line.unwrap_or_else(|| panic!("{name} {label} is gone"));
    line.rsplit(' ').next().unwrap().parse().unwrap()
}

#[tokio::test(start_paused = true)]
async fn stores_orders_in_batches_through_an_outage() -> Result<()> {
    scrape!(page);
    let queue = MemorySource::new().lease(secs(20)).round_trip(ms(4));
    queue.publish("junk".to_owned());
    (0..300).for_each(|order| queue.publish(order.to_string()));

    let back_at = Instant::now() + secs(60);
    let insert = move |orders: Vec<u32>| async move {
        sleep(ms(20 + orders.len() as u64)).await;
        ensure!(Instant::now() > back_at, "connection refused");
        let insert_one = |&order| if order == 299 { Err(anyhow!("no stock")) } else { Ok(()) };
        Ok(orders.iter().map(insert_one).collect())
    };
    let breaker = CircuitBreaker::new().failures(5).patience(secs(1)).probe_every(secs(2));
    let consumer = Buffer::builder("orders")
        .workers(4)
        .target(ms(250))
        .key(|order: &u32| order % 20)
        .circuit_breaker(breaker.give_up_after(secs(3600)))
        .pull(Decoded::new(queue.clone(), |text| text.parse::<u32>().context("no number")))?
        .retry(Retry::new().attempts(3))
        .max_deliveries(20);
    let monitor = consumer.monitor();
    let stop = async {
        sleep(secs(30)).await;
        let diagnosis = monitor.diagnosis();
        assert_eq!(diagnosis.health(), Health::CircuitOpen, "{}", diagnosis.reason());
        assert!(diagnosis.is_live() && !diagnosis.is_ready());
        assert_eq!(value(&page(), "pushpace_state", "state=\"circuit_open\""), 1.0);
        queue.drained().await;
    };
    let handler = move |orders| async move { PerItem(insert(orders).await) };
    let report = consumer.batches(Batch::up_to(100)).run_until(stop, handler).await?;

    assert_eq!((queue.acked().len(), queue.unsettled(), queue.deliveries()), (299, 0, 301));
    assert_eq!(queue.dead_letters(), ["junk", "299"]);
    let settlements = queue.settlements();
    let dead = settlements.iter().find(|one| one.receipt() == "299").unwrap();
    assert_eq!((dead.verdict(), dead.attempts()), (Verdict::DeadLetter, 3));
    assert!(dead.error().unwrap().contains("no stock"));

    let snapshot = report.snapshot();
    assert!(snapshot.time_in(Health::CircuitOpen) > secs(30));
    assert!(snapshot.source().unwrap().is_backlog_shared());
    let (page, batches) = (page(), snapshot.batches().unwrap());
    for (name, label, expected) in [
        ("pushpace_batches_total", "reason=\"full\"", batches.left_full()),
        ("pushpace_batches_total", "reason=\"time\"", batches.left_after_waiting()),
        ("pushpace_batches_total", "reason=\"idle\"", batches.left_idle()),
        ("pushpace_batches_total", "reason=\"shutdown\"", batches.left_at_shutdown()),
        ("pushpace_batched_items_total", "", batches.items()),
        ("pushpace_batch_size_items", "", batches.size() as u64),
        ("pushpace_source_backlog_shared", "", 1),
    ] {
        assert_eq!(value(&page, name, label), expected as f64, "{name} {label}");
    }
    for fill in ["fill=\"empty\"", "fill=\"half\"", "fill=\"full\""] {
        assert!(value(&page, "pushpace_batch_cost_seconds", fill) >= 0.0);
    }
    assert_eq!(value(&page, "pushpace_batch_peak_items", "").is_nan(), batches.peak().is_none());
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn sends_webhooks_for_tenants_within_quotas() -> Result<()> {
    scrape!(page);
    let (log, given_up) = mpsc::channel();
    let (tx, rx) = Buffer::builder("webhooks")
        .workers(8)
        .tenant(|event: &u32| event / 100)
        .cost(|_| 1.0)
        .rate_limit(RateLimit::per_second(50.0))
        .tenant_rate_limit(RateLimit::per_minute(1200.0).burst(2.0))
        .retry(Retry::new().attempts(3).backoff(ms(100), secs(1)))
        .on_give_up(move |event: GivenUp<u32>| log.send(event).unwrap())
        .build()?;
    let (start, starts) = (Instant::now(), Arc::new(Mutex::new(Vec::new())));
    let seen = Arc::clone(&starts);
    let serving = tokio::spawn(rx.run(move |event| {
        seen.lock().unwrap().push(start.elapsed());
        async move {
            match event {
                1 => Err(HandlerError::permanent("refused")),
                2 => Err(anyhow!("attempt {} failed", pushpace::attempt()).into()),
                100..200 if start.elapsed() < secs(20) => Err(HandlerError::unavailable("down")),
                200 if start.elapsed() < secs(1) => {
                    Err(HandlerError::throttled("too many").retry_after(secs(1)))
                }
                _ => Ok(()),
            }
        }
    }));
    tx.send_many((0..20).chain(100..120).chain(200..220)).await?;
    let (controller, monitor) = (tx.controller(), tx.monitor());
    drop(tx);

    sleep(secs(10)).await;
    assert!(monitor.snapshot().tenants_held_back() >= 1);
    assert!(value(&page(), "pushpace_held_back_tenants", "") >= 1.0);
    assert!((49.0..=50.0).contains(&value(&page(), "pushpace_rate_limit_per_second", "")));
    controller.pause();
    sleep(secs(20)).await;
    assert_eq!(monitor.health(), Health::Paused);
    assert_eq!(value(&page(), "pushpace_state", "state=\"paused\""), 1.0);
    assert!(starts.lock().unwrap().iter().all(|&at| at <= secs(10)));
    controller.set_rate_limit(None)?;
    controller.set_tenant_rate_limit(RateLimit::per_second(100.0))?;
    controller.resume();

    let report = serving.await??;
    assert_eq!((report.counts().handled_with(Outcome::Ok), report.counts().given_up()), (58, 2));
    let (refused, failed) = (given_up.try_recv()?, given_up.try_recv()?);
    assert_eq!((refused.item(), refused.attempts()), (Some(&1), 1));
    assert_eq!(failed.failure().get_ref().unwrap().to_string(), "attempt 3 failed");
    assert_eq!(failed.into_item(), Some(2));
    let page = page();
    assert_eq!(value(&page, "pushpace_given_up_total", ""), 2.0);
    assert_eq!(value(&page, "pushpace_retried_total", ""), report.counts().retried() as f64);
    for state in ["throttled", "failing", "falling_behind", "source_unreachable"] {
        assert_eq!(value(&page, "pushpace_state", &format!("state=\"{state}\"")), 0.0);
    }
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn learns_a_rate_in_its_own_loop() -> Result<()> {
    scrape!(page);
    let builder = Buffer::builder("calls").rate_limit(RateLimit::learnt()).retry(Retry::never());
    let (tx, rx) = builder.build()?;
    tx.send_many(0..20_u32).await?;
    let (calls, slot) = rx.recv_many(10).await.unwrap();
    assert_eq!(calls.len(), 10);
    slot.finish(());
    let call = rx.recv().await.unwrap();
    assert_eq!(call.attempt(), 1);
    call.finish(Err::<(), _>(HandlerError::throttled("too many")));

    sleep(secs(2)).await;
    let snapshot = tx.monitor().snapshot();
    assert!(snapshot.learnt_rate().is_some() && snapshot.rate_limit().is_some());
    assert!(value(&page(), "pushpace_learnt_rate_per_second", "") > 0.0);
    Ok(())
}

async fn embed(texts: Vec<String>) -> Result<Vec<usize>> {
    sleep(ms(30)).await;
    ensure!(texts.iter().all(|text| !text.is_empty()), "empty text");
    Ok(texts.iter().map(String::len).collect())
}

#[tokio::test(start_paused = true)]
async fn answers_each_caller_from_a_shared_call() -> Result<()> {
    let (model, serving) = Buffer::builder("embeddings")
        .core_metrics_only()
        .target(ms(500))
        .weight(String::len)
        .weight_capacity(1000)
        .retry(Retry::never())
        .batches(Batch::fixed(64).linger(ms(10)).fill().weight_limit("a long text".len()))
        .serve(embed)?;
    let serving = tokio::spawn(serving);
    let ask = |text: &str| model.ask(text.to_owned());
    let (one, empty, three) = tokio::join!(ask("a"), ask(""), ask("abc"));
    assert_eq!((one?, three?), (1, 3));
    assert!(matches!(empty, Err(Unanswered::Failed(it)) if it.outcome() == Outcome::Failed));

    let snapshot = model.monitor().snapshot();
    let batches: &BatchStats = snapshot.batches().unwrap();
    assert_eq!((batches.batches(), batches.largest(), batches.mean_size()), (1, 3, Some(3.0)));
    assert!(batches.cost(1).is_some());
    drop(model);
    assert_eq!(serving.await??.counts().given_up(), 1);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn streams_results() -> Result<()> {
    let texts = stream::iter((1..=100).map(|length| "x".repeat(length)));
    let batches = Buffer::builder("index").workers(3).batches(Batch::up_to(8));
    let mut lengths = batches.try_map(texts, embed)?.ahead(20);
    assert_eq!(lengths.by_ref().try_collect::<Vec<_>>().await?, Vec::from_iter(1..=100));
    assert_eq!(lengths.report().unwrap().counts().handled(), 100);
    assert!(lengths.monitor().snapshot().is_closed());

    let wait = |seconds| async move { (sleep(secs(seconds)).await, seconds).1 };
    let waits = Buffer::builder("waits").workers(2).map(stream::iter([2, 1]), wait)?;
    assert_eq!(waits.unordered().try_collect::<Vec<_>>().await?, [1, 2]);
    Ok(())
}

#[test]
fn simulates_batches_and_a_dependency() -> Result<()> {
    let cost = BatchCost::new(ms(20)).doubles_at(100)?.cv(0.1)?;
    let jobs = [Job::new(ms(0), ms(1)).with_batch_cost(cost); 10];
    let database = |call: &Call| match call.jobs().any(|(place, _job)| place == 3) {
        _ if call.now() < secs(1) => Reply::wait(secs(1)),
        true => Reply::failure(ms(1), "bad row"),
        false => Reply::success(call.service()),
    };
    let buffer = Buffer::builder("sim").retry(Retry::never()).batches(Batch::fixed(10));
    let run = Simulation::new(buffer.simulated()).run_with(jobs, database, |_| {})?;
    assert_eq!((run.completed(), run.unserved()), (9, 1));
    Ok(())
}

#[test]
fn reads_its_settings_from_a_file() -> Result<()> {
    let mut config: Config = toml::from_str(
        r#"
        policy = "pace"
        target = "250ms"
        target_quantile = 0.9
        workers = "2..=32"
        capacity = 100
        max_wait = "none"
        handler_timeout = "1m 30s"
        rate_limit = "50/s"
        rate_limit_burst = 5
        tenant_rate_limit = "600/min"
        tenant_rate_limit_burst = 2
        retry_attempts = "unlimited"
        retry_backoff = "100ms"
        retry_max_backoff = "10s"
        breaker = true
        breaker_failures = 4
        breaker_patience = "2s"
        breaker_probe_every = "3s"
        breaker_give_up_after = "1h"
        batch_size = 50
        batch_tuned = false
        batch_linger = "20ms"
        batch_fill = true
        batch_weight_limit = 4096
        "#,
    )?;
    let batch = Batch::fixed(50).linger(ms(20)).fill().weight_limit(4096);
    assert_eq!(config.take_batch(Batch::up_to(10)), batch);
    let builder = Buffer::builder("file").tenant(|job: &u32| *job).retry(Retry::never());
    let (tx, _rx) = builder.config(&config)?.build()?;
    tx.controller().config(&toml::from_str("capacity = 7")?)?;
    let snapshot = tx.monitor().snapshot();
    assert_eq!((snapshot.policy(), snapshot.capacity()), ("pace", 7));
    assert_eq!(snapshot.target().map(|it| (it.latency(), it.quantile())), Some((ms(250), 0.9)));
    Ok(())
}

#[test]
fn asks_for_the_senders_span() -> Result<()> {
    let (tx, rx) = Buffer::builder("traced").spans().build()?;
    tx.try_send(1_u32)?;
    let job = rx.try_recv().unwrap();
    let doubled = job.in_span(|| *job * 2);
    let (item, slot) = job.into_parts();
    assert_eq!(slot.in_span(|| item + doubled), 3);
    Ok(())
}

#[test]
fn keeps_its_settings_and_handles_where_it_likes() -> Result<()> {
    fn shared<T: Send + Sync + Unpin + std::fmt::Debug>() {}
    fn copied<T: Copy + PartialEq>() {}
    shared::<(Asker<u32, u32>, MemorySource<u32>, Decoded<MemorySource<u32>, u32>)>();
    shared::<(HandlerError, Unanswered, GivenUp<u32>, Diagnosis, Batches<Receiver<u32>>)>();
    copied::<(Batch, CircuitBreaker, RateLimit, Retry)>();
    let _: fn(Results<u32>) -> Box<dyn Send + Unpin> = |results| Box::new(results);

    let log = MemorySource::<u32>::default().with_terms(Terms::new().own_backlog(true));
    log.set_reachable(false);
    assert_eq!(Buffer::builder("log").pull(log)?.monitor().health(), Health::WarmingUp);
    let dead = Settlement::new((), Verdict::DeadLetter).with_error("bad", 2);
    assert_eq!((dead.error(), dead.attempts()), (Some("bad"), 2));
    Ok(())
}
