//! Keys, pull consumers, the tower layer and batches, each beside the plain code that it replaces.

use std::convert::Infallible;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use pushpace::pull::{Delivery, Fetch, Settlement, Source, SourceError, Terms};
use pushpace::{Batch, Buffer, Builder};
use tokio::sync::{Notify, Semaphore, mpsc};
use tokio::task::JoinSet;
use tower::limit::ConcurrencyLimit;
use tower::{Layer, Service, ServiceExt, service_fn};

use crate::contest::{Contender, Judge, least};
use crate::load::{Handler, Shape};
use crate::{ours, peers};

const KEYS: u64 = 1000;
const BATCH: usize = 256;

pub fn report(judge: &Judge) {
    let narrow = Shape { handler: Handler::YieldsOnce, ..Shape::BASE };
    let wide = Shape { workers: 64, ..narrow };
    let shards = Contender("shards", |shape| Box::pin(shards(shape)));
    let pull = Contender("pull", |shape| Box::pin(pull(shape)));
    let acks = Contender("acks", |shape| Box::pin(spawn_and_ack(shape)));
    let layer = Contender("layer", |shape| Box::pin(layer_of(Buffer::builder("bench"), shape)));
    let limit = Contender("limit", |shape| Box::pin(concurrency_limit(shape)));
    let bulk = Contender("bulk", |shape| Box::pin(bulk(shape)));
    let callers = Shape { producers: 32, items: 320_000, ..wide };
    let rows: [(&str, Shape, Contender, &[Contender]); 8] = [
        ("block, against mpsc + Semaphore + spawn", narrow, ours::BLOCK, &[peers::SEMAPHORE]),
        ("pace, against the same", narrow, ours::PACE, &[peers::SEMAPHORE]),
        (
            "a flood that does nothing, against the same",
            Shape::BASE,
            ours::BLOCK,
            &[peers::SEMAPHORE],
        ),
        ("1,000 keys, against 8 mpsc shards", narrow, ours::KEYED[1], &[shards]),
        ("the same with 4 producers", Shape { producers: 4, ..narrow }, ours::KEYED[1], &[shards]),
        ("pull, against Semaphore + spawn + acks", wide, pull, &[acks]),
        ("tower layer, against ConcurrencyLimit", callers, layer, &[limit]),
        (
            "bulk and batches, against the fastest bare",
            Shape { items: 1_024_000, ..Shape::BASE },
            bulk,
            &peers::BARE,
        ),
    ];
    for (name, shape, ours, peers) in rows {
        let entries: Vec<_> = [&[ours], peers].concat().into_iter().map(|it| (it, shape)).collect();
        let ns = judge.medians(&entries);
        let (ours, peer) = (ns[0], least(&ns[1..]));
        println!("{name:<44}{ours:>6.0} and {peer:>4.0} ns  {:.2} times", ours / peer);
    }
}

async fn shards(shape: Shape) {
    let (mut workers, hasher) = (JoinSet::new(), RandomState::new());
    let shard = |_| {
        let (tx, mut rx) = mpsc::channel(shape.capacity / shape.workers);
        workers.spawn(async move {
            while let Some(item) = rx.recv().await {
                shape.handler.handle(item).await;
            }
        });
        tx
    };
    let shards: Vec<mpsc::Sender<u64>> = (0..shape.workers).map(shard).collect();
    shape.produce((shards, hasher), |(shards, hasher), items| async move {
        for item in items {
            let shard = hasher.hash_one(item % KEYS) as usize % shards.len();
            shards[shard].send(item).await.expect("a receiver");
        }
    });
    workers.join_all().await;
}

/// A broker that costs nothing: it counts out its messages, and counts their acknowledgements.
struct Counter {
    messages: u64,
    delivered: AtomicU64,
    acked: AtomicU64,
    drained: Arc<Notify>,
}

impl Source for Counter {
    type Message = u64;
    type Receipt = u64;

    fn terms(&self) -> Terms {
        Terms::new().lease(Duration::from_secs(30)).extends_leases(true).delays_retries(true)
    }

    async fn fetch(&self, fetch: &Fetch<u64, u64>) -> Result<(), SourceError> {
        let first = self.delivered.fetch_add(fetch.credit() as u64, Ordering::Relaxed);
        let messages = first..self.messages.min(first + fetch.credit() as u64);
        messages.for_each(|message| fetch.deliver(Delivery::new(message, message)));
        Ok(())
    }

    async fn settle(&self, batch: &[Settlement<u64>]) -> Result<(), SourceError> {
        let acked = batch.len() as u64;
        if self.acked.fetch_add(acked, Ordering::Relaxed) + acked == self.messages {
            self.drained.notify_one();
        }
        Ok(())
    }
}

async fn pull(shape: Shape) {
    let drained = Arc::new(Notify::new());
    let source = Counter {
        messages: shape.items,
        delivered: 0.into(),
        acked: 0.into(),
        drained: Arc::clone(&drained),
    };
    let consumer =
        Buffer::builder("bench").workers(shape.workers).pull(source).expect("valid settings");
    let running = consumer.run_until(drained.notified(), move |item| shape.handler.handle(item));
    assert_eq!(running.await.expect("a clean end").counts().handled(), shape.items);
}

async fn spawn_and_ack(shape: Shape) {
    let (slots, (ack, mut acks)) =
        (Arc::new(Semaphore::new(shape.workers)), mpsc::unbounded_channel());
    let acking = tokio::spawn(async move {
        let mut batch = Vec::new();
        while acks.recv_many(&mut batch, 1024).await > 0 {
            batch.clear();
        }
    });
    for item in 0..shape.items {
        let (slot, ack) = (Arc::clone(&slots).acquire_owned().await, ack.clone());
        tokio::spawn(async move {
            shape.handler.handle(item).await;
            drop((slot, ack.send(item)));
        });
    }
    drop(ack);
    acking.await.expect("no panic");
}

async fn handle(shape: Shape, item: u64) -> Result<(), Infallible> {
    shape.handler.handle(item).await;
    Ok(())
}

async fn layer_of(builder: Builder<u64>, shape: Shape) {
    let layer = builder.workers(shape.workers).layer().expect("valid settings");
    call_all(layer.layer(service_fn(move |item| handle(shape, item))), shape).await;
}

async fn concurrency_limit(shape: Shape) {
    let service = service_fn(move |item| handle(shape, item));
    call_all(ConcurrencyLimit::new(service, shape.workers), shape).await;
}

/// Each producer is a caller that waits for one answer at a time.
async fn call_all<S>(service: S, shape: Shape)
where
    S: Service<u64, Future: Send, Error: std::fmt::Debug + Send> + Clone + Send + 'static,
{
    let caller = |_| {
        let mut service = service.clone();
        async move {
            for item in 0..shape.items / shape.producers {
                service.ready().await.expect("a live service").call(item).await.expect("an answer");
            }
        }
    };
    (0..shape.producers).map(caller).collect::<JoinSet<()>>().join_all().await;
}

async fn bulk(shape: Shape) {
    let builder = Buffer::builder("bench").workers(shape.workers).capacity(shape.capacity);
    let (tx, rx) = builder.build().expect("valid settings");
    shape.produce(tx, |tx, items| async move {
        for first in items.clone().step_by(BATCH) {
            tx.send_many(first..items.end.min(first + BATCH as u64)).await.expect("a receiver");
        }
    });
    let handler = move |items: Vec<u64>| async move {
        for item in items {
            shape.handler.handle(item).await;
        }
    };
    let report = rx.batches(Batch::up_to(BATCH)).run(handler).await.expect("a clean end");
    assert_eq!(report.counts().handled(), shape.items);
}
