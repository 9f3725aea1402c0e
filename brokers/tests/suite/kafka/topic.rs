//! A topic as a queue, with a group of the same name.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use pushpace::pull::SourceError;
use pushpace_brokers::kafka::rdkafka::admin::{AdminClient, NewTopic, TopicReplication};
use pushpace_brokers::kafka::rdkafka::client::DefaultClientContext;
use pushpace_brokers::kafka::rdkafka::consumer::{BaseConsumer, CommitMode, Consumer};
use pushpace_brokers::kafka::rdkafka::error::{KafkaResult, RDKafkaErrorCode};
use pushpace_brokers::kafka::rdkafka::message::Headers;
use pushpace_brokers::kafka::rdkafka::producer::{FutureProducer, FutureRecord};
use pushpace_brokers::kafka::rdkafka::{
    ClientConfig, ClientContext, Message as _, Offset, Statistics, TopicPartitionList,
};
use pushpace_brokers::kafka::{self, KafkaSource};
use tokio::task::spawn_blocking;

use super::host::Broker;
use crate::handling::Plain;
use crate::secure::Secured;
use crate::support::*;

/// Message n goes to the partition n modulo this.
pub const PARTITIONS: u32 = 4;
/// The same as `servers/kafka.sh` sets for the new protocol.
pub const SESSION: Duration = Duration::from_secs(10);

const ANSWER_TIME: Duration = Duration::from_secs(20);

pub fn connection(address: &Address) -> ClientConfig {
    let mut config = ClientConfig::new();
    config.set("bootstrap.servers", &address.url).set("reconnect.backoff.max.ms", "500");
    config
}

/// For a member of the group. The module of the running case says how the group rebalances.
pub fn config(address: &Address) -> ClientConfig {
    let mut config = connection(address);
    config.set("group.id", &address.name);
    let is_in = |module| CASE.try_with(|case| case.contains(module)).unwrap_or(false);
    if is_in("::clustered::") {
        config.remove("reconnect.backoff.max.ms");
    }
    if is_in("::consumer_protocol::") {
        config.set("group.protocol", "consumer");
        return config;
    }
    if is_in("::cooperative::") {
        config.set("partition.assignment.strategy", "cooperative-sticky");
    }
    // The clusters are tested with the settings that users get. Of the other cases, only those that
    // wait a session out have a short one, which a stalled broker can end.
    if !is_in("::clustered::") {
        let session = if is_in("killed") || is_in("a_stall") { SESSION } else { SESSION * 4 };
        config.set("heartbeat.interval.ms", "300");
        config.set("session.timeout.ms", session.as_millis().to_string());
    }
    config
}

/// For the listener with TLS.
pub fn secure_config(address: &Address, mechanism: &str) -> ClientConfig {
    let mut config = config(address);
    config.set("security.protocol", "sasl_ssl").set("sasl.mechanism", mechanism);
    config
}

pub struct Kafka {
    pub producer: FutureProducer,
    /// Not a member of the group: it only asks.
    observer: Arc<BaseConsumer>,
    pub address: Address,
}

impl Kafka {
    /// The group's offset in each partition; zero where it has none.
    pub async fn committed(&self) -> Vec<i64> {
        let list = partitions(&self.address.name, Offset::End);
        offsets(&self.ask(move |client| client.committed_offsets(list.clone(), ANSWER_TIME)).await)
    }

    /// Each partition of the topic, with its end.
    async fn ends(&self, topic: &str) -> TopicPartitionList {
        let topic = topic.to_owned();
        self.ask(move |client| {
            // The client remembers an answer from a broker that had not heard of the topic yet.
            let metadata = client.fetch_metadata(Some(&topic), ANSWER_TIME)?;
            let count = metadata.topics()[0].partitions().len().max(1) as i32;
            let list = (0..count).map(|id| (topic.clone(), id, Offset::End)).collect();
            client.offsets_for_times(list, ANSWER_TIME)
        })
        .await
    }

    async fn total(&self, topic: &str) -> i64 {
        offsets(&self.ends(topic).await).iter().sum()
    }

    /// All that is in the topic which `keep_dead_letters` makes, and is not marked as replayed.
    pub async fn kept(&self) -> Vec<DeadLetter> {
        let topic = format!("{}-dead-letters", self.address.name);
        let (marks, observer) = (format!("{topic}-replayed"), self.observer.clone());
        let all = spawn_blocking(move || observer.fetch_metadata(None, ANSWER_TIME)).await;
        let has_marks = all.unwrap().unwrap().topics().iter().any(|topic| topic.name() == marks);
        let marks = if has_marks { self.read(&marks).await } else { Vec::new() };
        let is_marked = |offset| {
            marks.iter().any(|mark| mark.body.starts_with(format!("0/{offset}/").as_bytes()))
        };
        let letters = self.read(&topic).await.into_iter().enumerate();
        letters.filter(|(offset, _)| !is_marked(*offset)).map(|(_, letter)| letter).collect()
    }

    async fn read(&self, topic: &str) -> Vec<DeadLetter> {
        let (mut list, observer) = (self.ends(topic).await, self.observer.clone());
        let count: i64 = offsets(&list).iter().sum();
        list.set_all_offsets(Offset::Beginning).unwrap();
        observer.assign(&list).unwrap();
        let next = move |_| {
            let message = observer.iter().find_map(Result::ok).unwrap();
            let headers = message.headers().into_iter().flat_map(Headers::iter).map(|header| {
                (header.key.to_owned(), String::from_utf8_lossy(header.value.unwrap()).into())
            });
            DeadLetter {
                body: message.payload().unwrap_or_default().into(),
                headers: headers.collect(),
            }
        };
        spawn_blocking(move || (0..count).map(next).collect()).await.unwrap()
    }

    /// Commits for the group, which must have no member.
    pub async fn commit(&self, offset: i64) {
        let list = partitions(&self.address.name, Offset::Offset(offset));
        self.ask(move |client| client.commit(&list, CommitMode::Sync).map(|()| list.clone())).await;
    }

    pub fn admin(&self) -> AdminClient<DefaultClientContext> {
        connection(&self.address).create().unwrap()
    }

    pub async fn create(&self, name: &str, settings: &[(&str, &str)]) {
        let copies = TopicReplication::Fixed(self.address.nodes().len() as i32);
        let topic =
            NewTopic { config: settings.into(), ..NewTopic::new(name, PARTITIONS as i32, copies) };
        let admin = self.admin();
        until("the topic is made", async || {
            let made = admin.create_topics([&topic], &<_>::default()).await;
            matches!(made.as_deref(), Ok([Ok(_) | Err((_, RDKafkaErrorCode::TopicAlreadyExists))]))
        })
        .await;
        // A consumer that came before the broker had heard of it would end.
        self.total(name).await;
    }

    /// Sends each message with its id for a body, and this key if any.
    pub async fn send(&self, producer: &FutureProducer, ids: Range<u32>, key: Option<&str>) {
        let send = |id: u32| {
            let (body, partition) = (id.to_string(), (id % PARTITIONS) as i32);
            let record = FutureRecord::to(&self.address.name).partition(partition).payload(&body);
            producer.send_result(FutureRecord { key, ..record }).unwrap()
        };
        join_all(ids.map(send)).await.into_iter().for_each(|sent| _ = sent.unwrap().unwrap());
    }

    async fn ask(
        &self,
        question: impl Fn(&BaseConsumer) -> KafkaResult<TopicPartitionList> + Send + Sync + 'static,
    ) -> TopicPartitionList {
        let question = Arc::new(question);
        once_ok("the broker answers", async || {
            let (observer, question) = (self.observer.clone(), question.clone());
            let list = spawn_blocking(move || question(&observer)).await.unwrap()?;
            list.elements().iter().try_for_each(|element| element.error())?;
            KafkaResult::Ok(list)
        })
        .await
    }
}

pub fn partitions(topic: &str, offset: Offset) -> TopicPartitionList {
    let mut list = TopicPartitionList::new();
    (0..PARTITIONS as i32).for_each(|id| list.add_partition_offset(topic, id, offset).unwrap());
    list
}

fn offsets(list: &TopicPartitionList) -> Vec<i64> {
    list.elements().iter().map(|element| element.offset().to_raw().unwrap().max(0)).collect()
}

impl Queue for Kafka {
    const BROKER: &str = "kafka";
    type Host = Broker;
    type Source = KafkaSource;

    async fn attach(address: &Address) -> Self {
        let producer = connection(address).set("enable.idempotence", "true").create().unwrap();
        let mut config = connection(address);
        config.set("group.id", &address.name).set("enable.auto.commit", "false");
        Self { producer, observer: Arc::new(config.create().unwrap()), address: address.clone() }
    }

    async fn declare(&self) {
        self.create(&self.address.name, &[]).await;
        self.create(&self.address.dead_letters(), &[]).await;
    }

    async fn publish(&self, ids: Range<u32>) {
        self.send(&self.producer, ids, None).await;
    }

    async fn remaining(&self) -> u64 {
        let committed: i64 = self.committed().await.iter().sum();
        (self.total(&self.address.name).await - committed).try_into().unwrap()
    }

    async fn dead_letters(&self) -> Vec<DeadLetter> {
        self.read(&self.address.dead_letters()).await
    }

    async fn source(address: &Address) -> KafkaSource {
        let source = KafkaSource::new(&config(address), &[&address.name]).unwrap();
        source.dead_letter(connection(address).create().unwrap(), address.dead_letters())
    }

    async fn copying_source(address: &Address) -> KafkaSource {
        if Address::inherited().is_none() {
            return Self::source(address).await;
        }
        let mut config = config(address);
        config.set("statistics.interval.ms", "500");
        let source = KafkaSource::with_context(&config, &[&address.name], Replica).unwrap();
        source.dead_letter(connection(address).create().unwrap(), address.dead_letters())
    }

    fn id(message: &kafka::Record) -> u32 {
        parse_id(message.payload().unwrap())
    }
}

/// Tells the process that runs a fleet how many partitions this member holds for certain.
struct Replica;

impl ClientContext for Replica {
    fn stats(&self, statistics: Statistics) {
        let group = statistics.cgrp.filter(|it| it.state == "up" && it.join_state == "steady");
        println!("holds {}", group.map_or(0, |group| group.assignment_size));
    }
}

impl Plain for Kafka {
    async fn declare_plain(&self) {
        self.create(&self.address.name, &[]).await;
    }

    async fn plain_source(address: &Address) -> KafkaSource {
        let mut config = ClientConfig::new();
        config.set("bootstrap.servers", &address.url).set("group.id", &address.name);
        KafkaSource::new(&config, &[&address.name]).unwrap()
    }

    async fn keep_dead_letters(source: KafkaSource) -> KafkaSource {
        source.keep_dead_letters().await.unwrap()
    }

    async fn kept_ids(&self) -> Vec<u32> {
        self.kept().await.iter().map(|dead| parse_id(&dead.body)).collect()
    }
}

impl Deletable for Kafka {
    async fn delete(&self) {
        self.admin().delete_topics(&[&self.address.name], &<_>::default()).await.unwrap();
    }
}

impl Secured for Kafka {
    const REFUSAL: &str = "Invalid username or password";

    async fn log_in(address: &Address, password: &str) -> Result<KafkaSource, SourceError> {
        let mut config = secure_config(address, "PLAIN");
        config.set("sasl.username", "app").set("sasl.password", password);
        KafkaSource::new(&config, &[&address.name])
    }
}
