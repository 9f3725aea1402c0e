//! One buffer's life.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::FutureExt;
use futures::future::join_all;
use pushpace::policy::*;
use pushpace::{
    Batch, Buffer, Builder, CircuitBreaker, Controller, Discipline, RateLimit, Receiver, Retry,
    SendError, Sender,
};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64;
use tokio::task::{JoinSet, yield_now};

use crate::ledger::{Fate, Ledger};

const MILLISECOND: Duration = Duration::from_millis(1);
const TARGET: Duration = Duration::from_millis(5);

fn configure(seed: u64, random: &mut Pcg64) -> Builder<usize> {
    let builder = Buffer::builder(format!("round {seed}")).workers(random.random_range(1..32));
    let builder = match seed % 9 {
        0 => builder.policy(Block::new()),
        1 => builder.policy(Reject::new()),
        2 => builder.policy(DropIncoming::new()),
        3 => builder.policy(DropOldest::new()),
        4 => builder.policy(Fail::new()),
        5 => builder.policy(DelayInputRate::new()),
        6 => builder.policy(Pace::new().target(TARGET)),
        7 => builder.policy(Shed::new(TARGET)),
        _ => builder.policy(CoDel::new()),
    };
    let builder = builder.capacity(capacity(random));
    match random.random_range(0..16) {
        0 => builder.key(|item| item % 13),
        1 => builder.priority(|item| (item % 3) as u8),
        2 => builder.tenant(|item| item % 7),
        3 => builder.weight(|item| item % 100).weight_capacity(2000),
        4 => builder.max_wait(MILLISECOND),
        5 => builder.deadline(|item| Duration::from_micros(*item as u64 % 2000)),
        6 => builder.discipline(Discipline::AdaptiveLifo(MILLISECOND)),
        7 => builder.auto_workers(1..=32),
        8 => builder.rate_limit(RateLimit::per_second(1e6).burst(1000.0)),
        9 => builder.circuit_breaker(CircuitBreaker::new().failures(100).patience(MILLISECOND)),
        _ => builder,
    }
}

fn capacity(random: &mut Pcg64) -> usize {
    [0, 1, 16, 256, 1024, 4096][random.random_range(0..6)]
}

async fn produce(tx: Sender<usize>, ledger: Arc<Ledger>, items: usize, mut random: Pcg64) {
    for _ in 0..items {
        let result = match random.random_range(0..200) {
            0 | 1 => tx.try_send(ledger.make()),
            2 => tx.send_timeout(ledger.make(), Duration::ZERO).await,
            3..6 => match tx.send(ledger.make()).now_or_never() {
                Some(result) => result,
                None => continue,
            },
            6..9 => match tx.reserve().await {
                Ok(permit) if random.random() => permit.send(ledger.make()),
                Ok(_) => continue,
                Err(_) => {
                    ledger.refused_reservations.fetch_add(1, Relaxed);
                    continue;
                }
            },
            _ => tx.send(ledger.make()).await,
        };
        if let Err(error) = result {
            let is_closed = error.is_closed();
            ledger.mark(SendError::into_inner(error), Fate::Returned);
            if is_closed {
                return;
            }
        }
    }
}

fn is_failing(item: usize) -> bool {
    item % 211 < 2 && pushpace::attempt() == 1
}

async fn handle(item: usize) -> Result<(), &'static str> {
    match item % 211 {
        _ if pushpace::attempt() > 1 => {}
        0 => std::panic::resume_unwind(Box::new("planned")),
        1 => return Err("planned"),
        2..40 => yield_now().await,
        _ => {}
    }
    Ok(())
}

/// A second consumer, whose receives are often cancelled.
async fn receive(rx: Receiver<usize>, ledger: Arc<Ledger>) {
    loop {
        let guard =
            tokio::select! { guard = rx.recv() => guard, () = yield_now() => rx.recv().await };
        let Some(guard) = guard else { return };
        ledger.mark(guard.into_inner(), Fate::Handled);
    }
}

/// Reconfigures until `until` items have been made.
async fn meddle(controller: &Controller<usize>, ledger: &Ledger, until: u64, random: &mut Pcg64) {
    while ledger.made() < until {
        tokio::time::sleep(MILLISECOND).await;
        match random.random_range(0..8) {
            0 => controller.set_capacity(capacity(random)).unwrap(),
            1 => controller.set_workers(random.random_range(1..32)).unwrap(),
            2 => controller.set_target(TARGET * random.random_range(1..20)).unwrap(),
            3 => {
                controller.pause();
                yield_now().await;
                controller.resume();
            }
            _ => {}
        }
    }
}

/// Returns how many items were offered.
pub async fn run(seed: u64) -> u64 {
    let mut random = Pcg64::seed_from_u64(seed);
    let (senders, each) = (random.random_range(1..6), 1 << random.random_range(4..16));
    let ledger = Ledger::new(senders * each);
    let hooked = ledger.clone();
    let mut builder = configure(seed, &mut random);
    let (has_retries, has_batches) =
        [(true, false), (false, true), (false, false)][random.random_range(0..3)];
    if has_retries {
        let given_up = ledger.clone();
        builder = (builder.retry(Retry::new().backoff(Duration::ZERO, MILLISECOND)))
            .on_give_up(move |it| given_up.mark(it.into_item().unwrap(), Fate::Handled));
    }
    let name = format!("{builder:?}");
    let (tx, rx) =
        builder.on_discard(move |item, _| hooked.mark(item, Fate::Discarded)).build().unwrap();
    let (controller, monitor) = (tx.controller(), tx.monitor());

    let mut receivers = JoinSet::new();
    if random.random_ratio(1, 4) {
        receivers.spawn(receive(rx.clone(), ledger.clone()));
    }
    let (handled, alive) = (ledger.clone(), Arc::new(()));
    let handler_alive = alive.clone();
    let handler = move |item| {
        let _ = &handler_alive;
        if !(has_retries && is_failing(item)) {
            handled.mark(item, Fate::Handled);
        }
        handle(item)
    };
    let consumer = if has_batches {
        let batch =
            [Batch::up_to(64), Batch::fixed(8).linger(MILLISECOND / 10)][random.random_range(0..2)];
        tokio::spawn(rx.batches(batch).run(move |items| join_all(items.into_iter().map(&handler))))
    } else {
        tokio::spawn(rx.run(handler))
    };
    let mut producers = JoinSet::new();
    for tx in vec![tx; senders] {
        producers.spawn(produce(tx, ledger.clone(), each, Pcg64::from_rng(&mut random)));
    }

    let ending = random.random_range(0..6);
    let until = if ending < 3 { random.random_range(0..senders * each) as u64 } else { u64::MAX };
    let produced = async { while producers.join_next().await.transpose().unwrap().is_some() {} };
    tokio::select! { () = meddle(&controller, &ledger, until, &mut random) => {}, () = produced => {} }
    controller.resume();
    match ending {
        0 => consumer.abort(),
        1 => producers.abort_all(),
        2 => {
            let shutdown = controller.shutdown(Duration::ZERO).await;
            shutdown
                .into_unhandled()
                .into_iter()
                .for_each(|item| ledger.mark(item, Fate::HandedBack));
        }
        _ => {}
    }
    while let Some(producer) = producers.join_next().await {
        assert!(!producer.is_err_and(|error| error.is_panic()), "{name}");
    }
    assert!(!consumer.await.is_err_and(|error| error.is_panic()), "{name}");
    receivers.join_all().await;
    // Aborted workers let go a moment later, and the timer may still be inside the hook.
    drop(controller.shutdown(Duration::MAX).await);
    while Arc::strong_count(&alive) > 1 {
        yield_now().await;
    }
    let counts = monitor.snapshot().counts().clone();
    drop((controller, monitor));
    while Arc::strong_count(&ledger) > 1 {
        yield_now().await;
    }
    ledger.check(&counts, &name);
    ledger.made()
}
