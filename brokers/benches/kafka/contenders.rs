//! The two ways to consume, and an observer of what they commit.

use std::collections::{BTreeSet, HashSet};
use std::fmt::{self, Display};
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::join_all;
use parking_lot::Mutex;
use pushpace::Buffer;
use pushpace_brokers::kafka::rdkafka::consumer::{BaseConsumer, Consumer, StreamConsumer};
use pushpace_brokers::kafka::rdkafka::producer::{FutureProducer, FutureRecord};
use pushpace_brokers::kafka::rdkafka::{ClientConfig, Message, Offset, TopicPartitionList};
use pushpace_brokers::kafka::{KafkaSource, Record};
use tokio::task::spawn_blocking;

use crate::load::{Figures, Handler, Load, WORKERS, ms};

const PATIENCE: Duration = Duration::from_secs(30);

/// A topic of one partition, with a group of the same name.
pub struct Topic {
    config: ClientConfig,
    name: String,
}

impl Topic {
    pub async fn fill(servers: &str, name: String, messages: u64) -> Self {
        let mut config = ClientConfig::new();
        let producer: FutureProducer = config.set("bootstrap.servers", servers).create().unwrap();
        let send = |_| producer.send(FutureRecord::<(), _>::to(&name).payload("order"), PATIENCE);
        join_all((0..messages).map(send)).await.into_iter().for_each(|sent| _ = sent.unwrap());
        config.set("group.id", &name).set("auto.offset.reset", "earliest");
        config.set("auto.commit.interval.ms", "500");
        Self { config, name }
    }
}

/// The offsets whose handlers have returned.
type Finished = Arc<Mutex<BTreeSet<i64>>>;

#[derive(Default)]
pub struct Commits {
    pub seen: usize,
    /// Those that were past a message which had not finished even when they were seen.
    pub early: usize,
}

#[derive(Clone, Copy)]
pub enum Contender {
    /// The client's stream with concurrent handlers, and its automatic commits.
    Stream,
    Pushpace,
}

impl Contender {
    pub async fn run(self, topic: Topic, load: Load) -> (Figures, Commits) {
        let (handler, finished, mut commits) =
            (Handler::start(load), Finished::default(), Commits::default());
        let figures = tokio::select! {
            figures = handler.figures() => figures,
            () = self.consume(&topic, handler.clone(), finished.clone()) => panic!("{self} ended"),
            () = observe(&topic, &finished, &mut commits) => unreachable!(),
        };
        (figures, commits)
    }

    async fn consume(self, topic: &Topic, handler: Handler, finished: Finished) {
        let handle = move |offset: i64| {
            let (handler, finished) = (handler.clone(), finished.clone());
            async move {
                handler.handle(offset.cast_unsigned()).await;
                finished.lock().insert(offset);
            }
        };
        match self {
            Self::Stream => {
                let consumer: StreamConsumer = topic.config.create().unwrap();
                consumer.subscribe(&[&topic.name]).unwrap();
                let offsets = consumer.stream().map(|message| message.unwrap().offset());
                offsets.for_each_concurrent(WORKERS, handle).await;
            }
            Self::Pushpace => {
                let source = KafkaSource::new(&topic.config, &[&topic.name]).unwrap();
                let consumer = Buffer::builder("bench").workers(WORKERS).pull(source).unwrap();
                consumer.run(move |record: Record| handle(record.offset())).await.unwrap();
            }
        }
    }
}

/// Asks the broker for the group's commit, fifty times a second.
async fn observe(topic: &Topic, finished: &Finished, commits: &mut Commits) {
    let observer: BaseConsumer =
        topic.config.clone().set("enable.auto.commit", "false").create().unwrap();
    let (observer, mut seen, mut list) =
        (Arc::new(observer), HashSet::new(), TopicPartitionList::new());
    list.add_partition(&topic.name, 0);
    loop {
        tokio::time::sleep(ms(20)).await;
        let (observer, list) = (observer.clone(), list.clone());
        let ask =
            move || Some(observer.committed_offsets(list, PATIENCE).ok()?.elements()[0].offset());
        if let Some(Offset::Offset(commit)) = spawn_blocking(ask).await.unwrap()
            && seen.insert(commit)
        {
            commits.seen += 1;
            commits.early += usize::from((finished.lock().range(..commit).count() as i64) < commit);
        }
    }
}

impl Display for Contender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Stream => "`stream()`",
            Self::Pushpace => "pushpace",
        })
    }
}
