//! The code that pushpace replaces, as its users write it.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Instant;

use futures::{StreamExt, stream};
use tokio::sync::{Semaphore, mpsc};
use tokio::task::JoinSet;
use tower::{Service, ServiceBuilder, ServiceExt};

use crate::contest::Contender;
use crate::load::Shape;

pub const SEMAPHORE: Contender = Contender("semaphore", |shape| Box::pin(semaphore(shape)));
pub const TOWER: Contender = Contender("tower", |shape| Box::pin(tower_buffer(shape)));
pub const METERED: Contender = Contender("metered", |shape| Box::pin(metered(shape)));
pub const CONCURRENT: Contender = Contender("concurrent", |shape| Box::pin(concurrent(shape)));

macro_rules! bare {
    ($name:literal, $bounded:expr, $send:ident, $recv:ident) => {
        Contender($name, |shape| {
            Box::pin(async move {
                let (tx, rx) = $bounded(shape.capacity);
                shape.produce(tx, |tx, items| async move {
                    for item in items {
                        tx.$send(item).await.expect("a receiver");
                    }
                });
                let worker = |_| {
                    let rx = rx.clone();
                    async move {
                        while let Ok(item) = rx.$recv().await {
                            shape.handler.handle(item).await;
                        }
                    }
                };
                (0..shape.workers).map(worker).collect::<JoinSet<()>>().join_all().await;
            })
        })
    };
}

/// A channel and worker tasks, with no measurement.
pub const BARE: [Contender; 4] = [
    bare!("crossfire", crossfire::mpmc::bounded_async::<u64>, send, recv),
    bare!("kanal", kanal::bounded_async::<u64>, send, recv),
    bare!("flume", flume::bounded::<u64>, send_async, recv_async),
    bare!("async-channel", async_channel::bounded::<u64>, send, recv),
];

fn fed_mpsc(shape: Shape) -> mpsc::Receiver<u64> {
    let (tx, rx) = mpsc::channel(shape.capacity);
    shape.produce(tx, |tx, items| async move {
        for item in items {
            tx.send(item).await.expect("a receiver");
        }
    });
    rx
}

async fn semaphore(shape: Shape) {
    let (mut rx, slots) = (fed_mpsc(shape), Arc::new(Semaphore::new(shape.workers)));
    while let Some(item) = rx.recv().await {
        let slot = Arc::clone(&slots).acquire_owned().await.expect("an open semaphore");
        tokio::spawn(async move {
            shape.handler.handle(item).await;
            drop(slot);
        });
    }
    drop(slots.acquire_many(shape.workers as u32).await);
}

async fn concurrent(shape: Shape) {
    let mut rx = fed_mpsc(shape);
    let items = stream::poll_fn(|cx| rx.poll_recv(cx));
    items.for_each_concurrent(shape.workers, |item| shape.handler.handle(item)).await;
}

async fn tower_buffer(shape: Shape) {
    // The channel closes when the service and every call have let go of it.
    let (alive, mut all_done) = mpsc::channel::<Infallible>(1);
    let service = ServiceBuilder::new()
        .buffer(shape.capacity)
        .concurrency_limit(shape.workers)
        .service_fn(move |item| {
            let alive = alive.clone();
            async move {
                shape.handler.handle(item).await;
                drop(alive);
                Ok::<(), Infallible>(())
            }
        });
    shape.produce(service, |mut service, items| async move {
        for item in items {
            tokio::spawn(service.ready().await.expect("a live service").call(item));
        }
    });
    all_done.recv().await;
}

/// Counts items, tracks the depth, and records the queue wait and the service time.
async fn metered(shape: Shape) {
    let (sent, handled) = (metrics::counter!("peer_sent"), metrics::counter!("peer_handled"));
    let depth = metrics::gauge!("peer_depth");
    let (wait, service) = (metrics::histogram!("peer_wait"), metrics::histogram!("peer_service"));
    let (tx, rx) = async_channel::bounded(shape.capacity);
    shape.produce((tx, sent, depth.clone()), |(tx, sent, depth), items| async move {
        for item in items {
            tx.send((item, Instant::now())).await.expect("a receiver");
            sent.increment(1);
            depth.increment(1);
        }
    });
    let worker = |_| {
        let (rx, handled, depth) = (rx.clone(), handled.clone(), depth.clone());
        let (wait, service) = (wait.clone(), service.clone());
        async move {
            while let Ok((item, admitted)) = rx.recv().await {
                let started = Instant::now();
                depth.decrement(1);
                wait.record(started - admitted);
                shape.handler.handle(item).await;
                service.record(started.elapsed());
                handled.increment(1);
            }
        }
    };
    (0..shape.workers).map(worker).collect::<JoinSet<()>>().join_all().await;
}
