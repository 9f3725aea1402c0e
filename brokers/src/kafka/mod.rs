//! Kafka, through a consumer group. It is tested on librdkafka's mock cluster only.
//!
//! ```no_run
//! use pushpace::Buffer;
//! use pushpace_brokers::kafka::KafkaSource;
//! use pushpace_brokers::kafka::rdkafka::ClientConfig;
//!
//! # async fn store(_: Option<&[u8]>) -> std::io::Result<()> { Ok(()) }
//! # async fn run() -> Result<(), Box<dyn std::error::Error>> {
//! let mut config = ClientConfig::new();
//! config.set("bootstrap.servers", "127.0.0.1:9092").set("group.id", "billing");
//! Buffer::builder("orders")
//!     .workers(8)
//!     .pull(KafkaSource::new(&config, &["orders"])?)?
//!     .run_until(tokio::signal::ctrl_c(), |order| async move { store(order.payload()).await })
//!     .await?;
//! # Ok(()) }
//! ```

mod backlog;
mod group;
mod partitions;
mod poller;
mod record;

use std::fmt::{self, Debug};
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use group::Group;
use parking_lot::Mutex;
use poller::{Poller, Running};
use pushpace::pull::{Delivery, Fetch, Settlement, Source, SourceError, Terms, Ticket, Verdict};
pub use rdkafka;
use rdkafka::message::{Header, OwnedMessage};
use rdkafka::producer::{FutureProducer, FutureRecord};
use rdkafka::util::Timeout;
use rdkafka::{ClientConfig, Message as _};
pub use record::Record;

/// A fetch reads from memory, so all that the window has to cover is the waking of tasks.
const HANDOFF: Duration = Duration::from_millis(1);

/// The messages of some topics, as one member of a consumer group.
///
/// Messages of one partition run in parallel, unless the buffer has a key. A partition's commit
/// never passes its oldest unfinished message. A thread keeps polling the client, so the member
/// stays in its group however long the handlers take.
pub struct KafkaSource {
    group: Arc<Group>,
    thread: Mutex<Thread>,
    dead_letter: Option<(FutureProducer, String)>,
}

enum Thread {
    Unstarted(Poller),
    Started(Running),
    Gone,
}

/// Names one message, within one assignment of its partition.
#[derive(Clone, Debug)]
pub struct Receipt {
    message: Arc<OwnedMessage>,
    ticket: Ticket,
}

impl KafkaSource {
    /// Makes a client from `config`. It joins the group when the consumer starts to run.
    ///
    /// The source decides what is committed, so it sets `enable.auto.offset.store` to false and
    /// `enable.auto.commit` to true. `auto.commit.interval.ms` says how often commits are sent.
    ///
    /// # Errors
    ///
    /// If there is no topic or no `group.id`, or the client refuses the configuration.
    pub fn new(config: &ClientConfig, topics: &[impl AsRef<str>]) -> Result<Self, SourceError> {
        let topics: &[&str] = &topics.iter().map(AsRef::as_ref).collect::<Vec<_>>();
        if topics.is_empty() || topics.iter().any(|name| name.is_empty() || name.contains('\0')) {
            let text = format!("the topics are {topics:?}, but must be one or more names");
            return Err(SourceError::fatal(text));
        }
        if config.get("group.id").is_none_or(str::is_empty) {
            return Err(SourceError::fatal("the configuration must have a group.id"));
        }
        let poller = Poller::new(config, topics).map_err(SourceError::fatal)?;
        let group = poller.group().clone();
        Ok(Self { group, thread: Thread::Unstarted(poller).into(), dead_letter: None })
    }

    /// How many messages of a partition may be taken from its oldest unfinished one on; 10,000 by
    /// default. At this bound the partition pauses. It is the most that a crash can repeat, beyond
    /// what finished since the last commit.
    #[must_use]
    pub fn max_span(self, messages: NonZeroUsize) -> Self {
        self.group.state.lock().partitions.set_max_span(messages);
        self
    }

    /// Produces each dead letter to `topic` before committing past it, with a `pushpace-origin`
    /// header of the form `topic/partition/offset`. By default it is only passed over. If the
    /// producer gives up, the consumer stops.
    #[must_use]
    pub fn dead_letter(mut self, producer: FutureProducer, topic: impl Into<String>) -> Self {
        self.dead_letter = Some((producer, topic.into()));
        self
    }

    fn start(&self) -> Result<(), SourceError> {
        let mut thread = self.thread.lock();
        *thread = match std::mem::replace(&mut *thread, Thread::Gone) {
            Thread::Unstarted(poller) => Thread::Started(poller.spawn()?),
            other => other,
        };
        Ok(())
    }

    /// Returns whether there was anything to deliver.
    fn deliver_waiting(&self, fetch: &Fetch<Record, Receipt>) -> Result<bool, SourceError> {
        let (receipts, error) = {
            let mut state = self.group.state.lock();
            (state.partitions.take(fetch.credit()), state.error.take())
        };
        let any = !receipts.is_empty();
        if any {
            self.group.changed.notify_all();
        }
        for receipt in receipts {
            let record = Record(receipt.message.clone());
            let (origin, delivery) = (record.timestamp(), Delivery::new(record, receipt));
            fetch.deliver(match origin {
                Some(origin) => delivery.with_origin(origin),
                None => delivery,
            });
        }
        error.map_or(Ok(any), Err)
    }

    fn finish<'a>(&self, receipts: impl Iterator<Item = &'a Receipt>) {
        let mut state = self.group.state.lock();
        receipts.for_each(|receipt| state.partitions.finish(receipt));
        drop(state);
        self.group.changed.notify_all();
        // A partition that was at its bound may have room now.
        self.group.readable.notify_one();
    }

    /// Nothing would ever deliver the message again to this member, so a failure is fatal. The
    /// producer has retried by then.
    async fn bury(&self, receipt: &Receipt) -> Result<(), SourceError> {
        if let Some((producer, topic)) = &self.dead_letter {
            let message = &receipt.message;
            let origin =
                format!("{}/{}/{}", message.topic(), message.partition(), message.offset());
            let headers = (message.headers().cloned().unwrap_or_default())
                .insert(Header { key: "pushpace-origin", value: Some(&origin) });
            let mut record = FutureRecord::<[u8], [u8]>::to(topic).headers(headers);
            (record.key, record.payload) = (message.key(), message.payload());
            producer.send(record, Timeout::Never).await.map_err(|(error, _)| {
                SourceError::fatal(format!("a dead letter was not stored in {topic:?}: {error}"))
            })?;
        }
        self.finish([receipt].into_iter());
        Ok(())
    }
}

impl Source for KafkaSource {
    type Message = Record;
    type Receipt = Receipt;

    fn terms(&self) -> Terms {
        Terms::new().retries_in_place(true).cumulative_acks(true)
    }

    async fn fetch(&self, fetch: &Fetch<Record, Receipt>) -> Result<(), SourceError> {
        self.start()?;
        fetch.set_round_trip(HANDOFF);
        while !self.deliver_waiting(fetch)? {
            tokio::select! {
                biased;
                () = fetch.stopped() => break,
                () = self.group.readable.notified() => {}
            }
        }
        Ok(())
    }

    /// Other verdicts come only at shutdown. They leave the message unfinished, for the next owner.
    async fn settle(&self, batch: &[Settlement<Receipt>]) -> Result<(), SourceError> {
        let with = |verdict| {
            batch.iter().filter(move |one| one.verdict() == verdict).map(Settlement::receipt)
        };
        self.finish(with(Verdict::Ack));
        let burials: Vec<_> = with(Verdict::DeadLetter).map(|receipt| self.bury(receipt)).collect();
        join_all(burials).await.into_iter().collect()
    }

    fn copy(&self, message: &Record) -> Option<Record> {
        Some(message.clone())
    }

    fn is_revoked(&self, receipt: &Receipt) -> bool {
        receipt.ticket.is_revoked()
    }

    async fn backlog(&self) -> Option<u64> {
        // The measurement may be a second old, and from before these messages were read.
        let state = self.group.state.lock();
        state.backlog.map(|measured| measured.max(state.partitions.waiting() as u64))
    }

    async fn close(&self) -> Result<(), SourceError> {
        self.group.close();
        let thread = std::mem::replace(&mut *self.thread.lock(), Thread::Gone);
        match thread {
            Thread::Started(running) => running.end().await,
            Thread::Unstarted(_) | Thread::Gone => Ok(()),
        }
    }
}

impl Drop for KafkaSource {
    fn drop(&mut self) {
        self.group.close();
    }
}

impl Debug for KafkaSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("KafkaSource").finish_non_exhaustive()
    }
}
