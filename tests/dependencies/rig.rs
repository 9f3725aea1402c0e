//! Consumers of each kind in front of a dependency that records its calls.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use parking_lot::Mutex;
use pushpace::pull::MemorySource;
use pushpace::{Buffer, Builder, HandlerError, Retry};
use tokio::time::{Instant, sleep, timeout};

pub const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Order {
    pub id: u32,
    pub key: u32,
    pub tenant: u32,
    pub is_bad: bool,
}

pub fn orders(count: u32) -> Vec<Order> {
    (0..count).map(|id| Order { id, key: id, ..Order::default() }).collect()
}

pub fn buffer() -> Builder<Order> {
    Buffer::builder("orders")
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Pull,
    Stream,
    Sender,
}

pub const KINDS: [Kind; 3] = [Kind::Pull, Kind::Stream, Kind::Sender];

/// How long a call takes, and how it ends.
pub type Answer = (Duration, Result<(), HandlerError>);

#[derive(Clone, Copy, Debug)]
pub struct Call {
    pub at: Duration,
    pub order: Order,
    pub attempt: u32,
    /// It ran to its end, with no error.
    pub succeeded: bool,
}

pub struct Rig {
    pub kind: Kind,
    pub replicas: usize,
    pub retry: Retry,
    /// A run that takes longer has hung.
    pub limit: Duration,
}

#[derive(Debug, Default)]
pub struct Record {
    /// In order of starting.
    pub calls: Vec<Call>,
    pub given_up: Vec<Order>,
    /// How many deliveries a broker made.
    pub deliveries: u64,
}

impl Rig {
    pub fn new(kind: Kind, attempts: u32) -> Self {
        Self { kind, replicas: 1, retry: Retry::new().attempts(attempts), limit: secs(12 * 3600) }
    }

    /// Handles the orders to the end. The dependency is given the time since the start.
    pub fn run(
        &self,
        builder: impl Fn() -> Builder<Order>,
        orders: &[Order],
        dependency: impl FnMut(Duration, Order) -> Answer + Send + 'static,
    ) -> Record {
        paused(self.consume(builder, orders, dependency))
    }

    async fn consume(
        &self,
        builder: impl Fn() -> Builder<Order>,
        orders: &[Order],
        dependency: impl FnMut(Duration, Order) -> Answer + Send + 'static,
    ) -> Record {
        let (record, start) = (Arc::new(Mutex::new(Record::default())), Instant::now());
        let (log, dependency) = (Arc::clone(&record), Arc::new(Mutex::new(dependency)));
        let handler = move |order: Order| {
            let (log, dependency) = (Arc::clone(&log), Arc::clone(&dependency));
            async move {
                let (at, attempt) = (start.elapsed(), pushpace::attempt());
                let (time, result) = dependency.lock()(at, order);
                let index = log.lock().calls.len();
                log.lock().calls.push(Call { at, order, attempt, succeeded: false });
                if !time.is_zero() {
                    sleep(time).await;
                }
                log.lock().calls[index].succeeded = result.is_ok();
                result
            }
        };
        let queue = MemorySource::from_iter(orders.to_vec()).lease(secs(30)).round_trip(ms(1));
        let replica = async |index: usize| {
            let (log, handler) = (Arc::clone(&record), handler.clone());
            let builder = builder().on_give_up(move |it| log.lock().given_up.extend(it.item()));
            let own = orders.iter().copied().filter(|it| it.key as usize % self.replicas == index);
            match self.kind {
                Kind::Pull => {
                    let consumer = builder.pull(queue.clone()).unwrap().retry(self.retry);
                    consumer.run_until(queue.drained(), handler).await
                }
                Kind::Stream => {
                    builder.retry(self.retry).consume(futures::stream::iter(own), handler).await
                }
                Kind::Sender => {
                    let (tx, rx) = builder.retry(self.retry).build().unwrap();
                    let consumer = tokio::spawn(rx.run(handler));
                    for order in own {
                        tx.send(order).await.unwrap();
                    }
                    drop(tx);
                    consumer.await.unwrap()
                }
            }
            .unwrap()
        };
        let ended = timeout(self.limit, join_all((0..self.replicas).map(replica))).await;
        let record = std::mem::take(&mut *record.lock());
        assert!(ended.is_ok(), "it hung, after {:?}", record.calls.last());
        Record { deliveries: queue.deliveries(), ..record }
    }
}

impl Record {
    pub fn between(&self, from: Duration, to: Duration) -> &[Call] {
        let before = |time| self.calls.partition_point(|call| call.at < time);
        &self.calls[before(from)..before(to)]
    }

    pub fn successes(&self, from: Duration, to: Duration) -> f64 {
        self.between(from, to).iter().filter(|call| call.succeeded).count() as f64
    }

    pub fn calls_of(&self, id: u32) -> Vec<Call> {
        self.calls.iter().copied().filter(|call| call.order.id == id).collect()
    }

    pub fn last_start(&self) -> Duration {
        self.calls.last().unwrap().at
    }

    pub fn good_given_up(&self) -> usize {
        self.given_up.iter().filter(|order| !order.is_bad).count()
    }

    /// Every order has succeeded or been given up, and no bad one has succeeded.
    #[track_caller]
    pub fn assert_accounts_for(&self, orders: &[Order]) {
        let done = self.calls.iter().filter(|call| call.succeeded).map(|call| &call.order);
        let mut ids: Vec<_> = done.chain(&self.given_up).map(|order| order.id).collect();
        ids.sort_unstable();
        assert!(ids.iter().copied().eq(orders.iter().map(|order| order.id)), "{} ends", ids.len());
    }

    /// No order was called after a later one of its key.
    #[track_caller]
    pub fn assert_keeps_key_order(&self) {
        let mut latest = std::collections::HashMap::new();
        for Call { order, .. } in &self.calls {
            assert!(latest.insert(order.key, order.id) <= Some(order.id), "{order:?} came late");
        }
    }
}

pub fn paused<T>(test: impl Future<Output = T>) -> T {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.enable_time().start_paused(true).build().unwrap().block_on(test)
}
