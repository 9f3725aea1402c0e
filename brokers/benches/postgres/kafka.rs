//! The backlog in Kafka, and the two ways to work it off. An order's key is its customer.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use deadpool_postgres::Pool;
use futures_util::future::try_join_all;
use futures_util::{FutureExt, StreamExt};
use pushpace::{Batch, Buffer};
use pushpace_brokers::kafka::rdkafka::admin::{AdminClient, NewTopic, TopicReplication};
use pushpace_brokers::kafka::rdkafka::consumer::{
    BaseConsumer, CommitMode, Consumer, StreamConsumer,
};
use pushpace_brokers::kafka::rdkafka::message::OwnedMessage;
use pushpace_brokers::kafka::rdkafka::producer::{FutureProducer, FutureRecord};
use pushpace_brokers::kafka::rdkafka::{ClientConfig, Message, Offset, TopicPartitionList};
use pushpace_brokers::kafka::{KafkaSource, Record};
use tokio::sync::mpsc::{self, Receiver};
use tokio::task::{JoinSet, block_in_place};

use crate::by_hand::{Acks, Loop};
use crate::example::{WORKERS, insert};
use crate::trial::{Backlog, Contender};

const PARTITIONS: i32 = 8;
const PATIENCE: Duration = Duration::from_secs(60);

pub struct Kafka {
    config: ClientConfig,
    topic: String,
    orders: i64,
    /// Reads the commits of the latest run's group.
    watcher: Option<BaseConsumer>,
}

impl Backlog for Kafka {
    const BROKER: &str = "kafka";
    const LOOPS: &[(Acks, &[usize])] = &[(Acks::Last, &[1, WORKERS])];

    async fn fill(url: &str, orders: impl Iterator<Item = (u32, String)>) -> Self {
        let (mut config, topic) = (ClientConfig::new(), new_name("orders"));
        config.set("bootstrap.servers", url);
        let admin: AdminClient<_> = config.create().unwrap();
        let new = NewTopic::new(&topic, PARTITIONS, TopicReplication::Fixed(1));
        admin.create_topics([&new], &<_>::default()).await.unwrap().remove(0).unwrap();

        let producer: FutureProducer =
            config.clone().set("enable.idempotence", "true").create().unwrap();
        let (mut orders, mut count) = (orders.peekable(), 0);
        while orders.peek().is_some() {
            let sent = orders.by_ref().take(20_000).map(|(customer, order)| {
                let key = customer.to_string();
                producer.send_result(FutureRecord::to(&topic).key(&key).payload(&order)).unwrap()
            });
            for confirmation in try_join_all(Vec::from_iter(sent)).await.unwrap() {
                confirmation.unwrap();
                count += 1;
            }
        }
        Self { config, topic, orders: count, watcher: None }
    }

    async fn prepare(
        &mut self,
        contender: Contender,
        pool: Pool,
    ) -> impl Future<Output = ()> + Send + 'static + use<> {
        let (mut config, topic) = (self.config.clone(), self.topic.clone());
        self.watcher = Some(config.set("group.id", new_name("bench")).create().unwrap());
        assert!(!self.is_settled().await);
        // Neither making a client is timed, nor the topic for dead letters. Joining the group is.
        match contender {
            Contender::ByHand(by_hand) => read(by_hand, client(config), topic, pool).left_future(),
            Contender::Pushpace => {
                let source = KafkaSource::new(&config, &[topic]).unwrap();
                with_pushpace(source.keep_dead_letters().await.unwrap(), pool).right_future()
            }
        }
    }

    async fn is_settled(&self) -> bool {
        let mut all = TopicPartitionList::new();
        all.add_partition_range(&self.topic, 0, PARTITIONS - 1);
        let watcher = self.watcher.as_ref().unwrap();
        let commits = block_in_place(|| watcher.committed_offsets(all, PATIENCE)).unwrap();
        let offsets = commits.elements().into_iter().filter_map(|it| it.offset().to_raw());
        offsets.map(|offset| offset.max(0)).sum::<i64>() == self.orders
    }
}

fn new_name(kind: &str) -> String {
    static NAMES: AtomicUsize = AtomicUsize::new(0);
    format!("{kind}-{}", NAMES.fetch_add(1, Ordering::Relaxed))
}

fn row<'a>(key: Option<&'a [u8]>, payload: Option<&'a [u8]>) -> (&'a str, &'a [u8]) {
    (str::from_utf8(key.unwrap()).unwrap(), payload.unwrap())
}

/// With the example's settings, and none for the client.
async fn with_pushpace(source: KafkaSource, pool: Pool) {
    let hasher = RandomState::new();
    let consumer = Buffer::builder("orders")
        .workers(WORKERS)
        .capacity(8192)
        .target(Duration::from_millis(250))
        .key(move |order: &Record| hasher.hash_one(order.key()))
        .pull(source)
        .unwrap()
        .batches(Batch::up_to(3000));
    let store = move |orders: Vec<Record>| {
        let pool = pool.clone();
        async move { insert(pool, &orders, |it| row(it.key(), it.payload())).await }
    };
    consumer.run(store).await.unwrap();
}

fn client(mut config: ClientConfig) -> Arc<StreamConsumer> {
    config.set("auto.offset.reset", "earliest").set("enable.auto.commit", "false");
    // By default the client rests for a second whenever its queue is full.
    config.set("fetch.queue.backoff.ms", "10");
    Arc::new(config.create().unwrap())
}

/// The loop as one would write it without pushpace. A partition's orders all take one lane, so a
/// commit after each insert never passes an order that is not stored.
async fn read(by_hand: Loop, client: Arc<StreamConsumer>, topic: String, pool: Pool) {
    let (mut lanes, mut writers) = (Vec::new(), JoinSet::new());
    for _ in 0..by_hand.lanes {
        let (lane, orders) = mpsc::channel(by_hand.size);
        lanes.push(lane);
        writers.spawn(write(orders, by_hand.size, client.clone(), pool.clone()));
    }
    client.subscribe(&[&topic]).unwrap();
    let mut orders = client.stream();
    while let Some(order) = orders.next().await {
        let order = order.unwrap().detach();
        lanes[order.partition() as usize % lanes.len()].send(order).await.unwrap();
    }
}

async fn write(
    mut orders: Receiver<OwnedMessage>,
    size: usize,
    client: Arc<StreamConsumer>,
    pool: Pool,
) {
    let mut batch = Vec::new();
    while orders.recv_many(&mut batch, size).await > 0 {
        insert(pool.clone(), &batch, |it| row(it.key(), it.payload())).await.unwrap();
        let mut next = BTreeMap::new();
        next.extend(batch.iter().map(|it| (it.partition(), it.offset() + 1)));
        let mut commit = TopicPartitionList::new();
        for (id, offset) in next {
            commit.add_partition_offset(batch[0].topic(), id, Offset::Offset(offset)).unwrap();
        }
        client.commit(&commit, CommitMode::Async).unwrap();
        batch.clear();
    }
}
