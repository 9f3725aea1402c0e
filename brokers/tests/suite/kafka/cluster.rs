//! The mock cluster as a host, and a topic on it as a queue. Each test has a cluster of its own.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use pushpace_brokers::kafka::rdkafka::consumer::{BaseConsumer, Consumer};
use pushpace_brokers::kafka::rdkafka::error::KafkaResult;
use pushpace_brokers::kafka::rdkafka::mocking::{MockCluster, MockCoordinator};
use pushpace_brokers::kafka::rdkafka::producer::{
    DefaultProducerContext, FutureProducer, FutureRecord,
};
use pushpace_brokers::kafka::rdkafka::types::RDKafkaRespErr;
use pushpace_brokers::kafka::rdkafka::{ClientConfig, Message as _, Offset, TopicPartitionList};
use pushpace_brokers::kafka::{self, KafkaSource};
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use crate::host::{Host, OUTAGE};
use crate::support::*;

/// What the mock cluster gives a topic that it makes on first use. Message n goes to n modulo this.
pub const PARTITIONS: u32 = 4;
pub const POLL_INTERVAL: Duration = Duration::from_secs(5);

const GROUP: &str = "workers";
const BROKERS: [i32; 2] = [1, 2];
const PATIENCE: Duration = Duration::from_secs(20);

pub struct Mock(MockCluster<'static, DefaultProducerContext>);

impl Mock {
    pub fn forbid(&self, topic: &str) {
        let error = RDKafkaRespErr::RD_KAFKA_RESP_ERR_TOPIC_AUTHORIZATION_FAILED;
        self.0.topic_error(topic, error).unwrap();
    }

    fn coordinate_at(&self, broker: i32) {
        self.0.coordinator(MockCoordinator::Group(GROUP.into()), broker).unwrap();
    }

    async fn go_down_for(&self, outage: Duration) {
        BROKERS.into_iter().for_each(|broker| self.0.broker_down(broker).unwrap());
        sleep(outage).await;
        BROKERS.into_iter().for_each(|broker| self.0.broker_up(broker).unwrap());
    }
}

impl Host for Mock {
    async fn shared(broker: &'static str) -> Self {
        Self::private(broker).await
    }

    async fn private(_: &'static str) -> Self {
        let mock = Self(MockCluster::new(BROKERS.len() as i32).unwrap());
        mock.coordinate_at(BROKERS[0]);
        mock
    }

    fn url(&self) -> String {
        self.0.bootstrap_servers()
    }

    /// Brokers tell clients their own addresses, so a proxy would be passed by.
    fn fragile_url(&self) -> String {
        self.url()
    }

    async fn cut(&self) {
        self.go_down_for(OUTAGE).await;
    }

    /// Down for so long that the group forgets its members, and back with another coordinator.
    async fn restart(&mut self) {
        self.coordinate_at(BROKERS[1]);
        self.go_down_for(POLL_INTERVAL + Duration::from_secs(1)).await;
    }
}

fn connection(address: &Address) -> ClientConfig {
    let mut config = ClientConfig::new();
    config.set("bootstrap.servers", &address.url).set("reconnect.backoff.max.ms", "500");
    config
}

pub fn config(address: &Address) -> ClientConfig {
    let (mut config, interval) = (connection(address), POLL_INTERVAL.as_millis().to_string());
    config
        .set("group.id", GROUP)
        .set("auto.offset.reset", "earliest")
        .set("auto.commit.interval.ms", "100")
        .set("heartbeat.interval.ms", "300")
        .set("session.timeout.ms", &interval)
        .set("max.poll.interval.ms", &interval);
    config
}

pub struct Kafka {
    producer: FutureProducer,
    /// Not a member of the group: it only asks.
    observer: Arc<BaseConsumer>,
    address: Address,
}

impl Kafka {
    /// The group's offset in each partition; zero where it has none.
    pub async fn committed(&self) -> Vec<i64> {
        let list = partitions(&self.address.name, Offset::End);
        offsets(&self.ask(move |client| client.committed_offsets(list.clone(), PATIENCE)).await)
    }

    async fn total(&self, topic: &str) -> i64 {
        let list = partitions(topic, Offset::End);
        let ends = self.ask(move |client| client.offsets_for_times(list.clone(), PATIENCE));
        offsets(&ends.await).iter().sum()
    }

    /// Asks until it is answered, since the observer too has to recover from an outage.
    async fn ask(
        &self,
        question: impl Fn(&BaseConsumer) -> KafkaResult<TopicPartitionList> + Send + Sync + 'static,
    ) -> TopicPartitionList {
        let (question, mut answer) = (Arc::new(question), None);
        until("the cluster answers", async || {
            let (observer, question) = (self.observer.clone(), question.clone());
            let list = spawn_blocking(move || question(&observer)).await.unwrap();
            answer = list.ok().filter(|list| list.elements().iter().all(|e| e.error().is_ok()));
            answer.is_some()
        })
        .await;
        answer.unwrap()
    }
}

fn partitions(topic: &str, offset: Offset) -> TopicPartitionList {
    let mut list = TopicPartitionList::new();
    (0..PARTITIONS as i32).for_each(|id| list.add_partition_offset(topic, id, offset).unwrap());
    list
}

fn offsets(list: &TopicPartitionList) -> Vec<i64> {
    list.elements().iter().map(|element| element.offset().to_raw().unwrap().max(0)).collect()
}

impl Queue for Kafka {
    const BROKER: &str = "kafka";
    type Host = Mock;
    type Source = KafkaSource;

    async fn attach(address: &Address) -> Self {
        let producer = connection(address).set("enable.idempotence", "true").create().unwrap();
        let mut config = config(address);
        config.set("enable.auto.commit", "false").set("allow.auto.create.topics", "true");
        Self { producer, observer: Arc::new(config.create().unwrap()), address: address.clone() }
    }

    async fn declare(&self) {
        for topic in [self.address.name.clone(), self.address.dead_letters()] {
            let metadata = self.observer.fetch_metadata(Some(&topic), PATIENCE).unwrap();
            assert_eq!(metadata.topics()[0].partitions().len(), PARTITIONS as usize);
        }
    }

    async fn publish(&self, ids: Range<u32>) {
        let send = |id: u32| {
            let (body, partition) = (id.to_string(), (id % PARTITIONS) as i32);
            let record = FutureRecord::<(), _>::to(&self.address.name).partition(partition);
            self.producer.send_result(record.payload(&body)).unwrap()
        };
        join_all(ids.map(send)).await.into_iter().for_each(|sent| _ = sent.unwrap().unwrap());
    }

    async fn remaining(&self) -> u64 {
        let committed: i64 = self.committed().await.iter().sum();
        (self.total(&self.address.name).await - committed).try_into().unwrap()
    }

    async fn dead_letters(&self) -> Vec<u32> {
        let (topic, observer) = (self.address.dead_letters(), self.observer.clone());
        let count = self.total(&topic).await;
        observer.assign(&partitions(&topic, Offset::Beginning)).unwrap();
        let next = move |_| parse_id(observer.iter().next().unwrap().unwrap().payload().unwrap());
        spawn_blocking(move || (0..count).map(next).collect()).await.unwrap()
    }

    async fn source(address: &Address) -> KafkaSource {
        let source = KafkaSource::new(&config(address), &[&address.name]).unwrap();
        source.dead_letter(connection(address).create().unwrap(), address.dead_letters())
    }

    fn id(message: &kafka::Record) -> u32 {
        parse_id(message.payload().unwrap())
    }
}
