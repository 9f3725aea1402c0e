//! Kafka, through a consumer group.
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
//! let source = KafkaSource::new(&config, &["orders"])?.keep_dead_letters().await?;
//! Buffer::builder("orders")
//!     .workers(8)
//!     .pull(source)?
//!     .run_until(tokio::signal::ctrl_c(), |order| async move { store(order.payload()).await })
//!     .await?;
//! # Ok(()) }
//! ```

mod callbacks;
mod cluster;
mod commits;
mod context;
mod copy;
mod dead_letters;
mod group;
mod offsets;
mod pace;
mod partition;
mod partitions;
mod poller;
mod progress;
mod reader;
mod rebalance;
mod record;
mod refusals;
mod replay;
mod settings;
mod survey;

use std::fmt::{self, Debug};
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, Instant};

use cluster::Cluster;
use context::Context;
use copy::Destination;
use dead_letters::Copies;
use group::Group;
use parking_lot::Mutex;
use poller::{Poller, Running};
use pushpace::pull::{
    DeadLetterCounts, DeadLetters, Delivery, Fetch, Notice, Replay, Replayed, Settlement, Source,
    SourceError, Terms, Verdict,
};
pub use rdkafka;
use rdkafka::client::DefaultClientContext;
use rdkafka::producer::FutureProducer;
use rdkafka::{ClientConfig, ClientContext};
pub use record::{Receipt, Record};
pub use replay::{LetterReceipt, Letters};
use settings::Settings;

use crate::cause;

/// A fetch reads from memory, so all that the window has to cover is the waking of tasks.
const HANDOFF: Duration = Duration::from_millis(1);
/// Under the five seconds that a shutdown gives a source to close.
const LONGEST_LEAVE: Duration = Duration::from_secs(3);

/// The messages of some topics, as one member of a consumer group.
///
/// Messages of one partition run in parallel, unless the buffer has a key. A partition's commit
/// never passes its oldest unfinished message, and its metadata lists what has finished beyond, for
/// the next owner to skip. A thread keeps polling the client, so the member stays in its group
/// however long the handlers take.
pub struct KafkaSource {
    group: Arc<Group>,
    thread: Mutex<Thread>,
    place: Place,
    retention: Option<Duration>,
}

/// Where dead letters go.
enum Place {
    Nowhere,
    Discarded,
    Topic(Copies),
}

enum Thread {
    Unstarted(Poller),
    Started(Running),
    Gone,
}

impl KafkaSource {
    /// Makes a client from `config`. It joins the group when the consumer starts to run.
    ///
    /// The source makes the commits itself, several times a second or else every
    /// `auto.commit.interval.ms`. A partition without a commit is read from its beginning, unless
    /// `auto.offset.reset` says otherwise.
    ///
    /// # Errors
    ///
    /// If there is no topic or no `group.id`, or the client refuses the configuration.
    pub fn new(config: &ClientConfig, topics: &[impl AsRef<str>]) -> Result<Self, SourceError> {
        Self::with_context(config, topics, DefaultClientContext)
    }

    /// As [`new`](Self::new), with a context that makes OAuth tokens and is given the client's
    /// statistics, logs and errors. The polling thread calls it, so it should not block for long.
    ///
    /// # Errors
    ///
    /// As for [`new`](Self::new).
    pub fn with_context(
        config: &ClientConfig,
        topics: &[impl AsRef<str>],
        context: impl ClientContext + 'static,
    ) -> Result<Self, SourceError> {
        let topics = topics.iter().map(|topic| topic.as_ref().to_owned()).collect();
        let group = Arc::new(Group::new(Settings::new(config, topics)?, Context::new(context)));
        let poller = Poller::new(group.clone()).map_err(SourceError::fatal)?;
        let thread = Mutex::new(Thread::Unstarted(poller));
        Ok(Self { group, thread, place: Place::Nowhere, retention: None })
    }

    /// How many messages of a partition may be taken from its oldest unfinished one on; 10,000 by
    /// default. At this bound the partition pauses, and a pause that lasts is logged.
    #[must_use]
    pub fn max_span(self, messages: NonZeroUsize) -> Self {
        self.group.state.lock().partitions.set_max_span(messages);
        self
    }

    /// How many messages may have finished and not be committed before the source takes no more;
    /// 10,000 by default. While a commit is overdue, as in a rebalance or a failover, the bound is a
    /// fiftieth of this. A higher one keeps the consumer working then, and a crash or a lost
    /// assignment repeats more.
    #[must_use]
    pub fn max_uncommitted(self, messages: NonZeroUsize) -> Self {
        self.group.state.lock().pace.set_bound(messages);
        self
    }

    /// Keeps dead letters in the topic `GROUP-dead-letters`, as [`dead_letter`](Self::dead_letter)
    /// does. Unless the topic exists, this creates it, with no limit on its retention. Every replica
    /// may call this at every start. It also reads the retention of the source's topics, so that a
    /// failing message is given up before Kafka deletes what waits behind it.
    ///
    /// # Errors
    ///
    /// If the cluster does not answer within half a minute, refuses the login, or does not let the
    /// program create the topic.
    pub async fn keep_dead_letters(mut self) -> Result<Self, SourceError> {
        let cluster = Cluster::new(&self.group.settings, &self.group.context)?;
        let (topic, limits) = cluster.dead_letter_topic().await?;
        self.retention = limits.retention;
        Ok(self.dead_letter_with_context(cluster.producer, topic))
    }

    /// Commits past a message that is given up, and keeps no copy of it.
    #[must_use]
    pub fn discard_dead_letters(mut self) -> Self {
        self.place = Place::Discarded;
        self
    }

    /// Produces each dead letter to `topic` before committing past it. A send that times out is
    /// made again, and one that is refused stops the consumer.
    ///
    /// The copy has the headers `pushpace-origin` (`topic/partition/offset`), `pushpace-group`,
    /// `pushpace-published-at`, `pushpace-error` and `pushpace-attempts`. One that is too large has
    /// only these and `pushpace-omitted`, and is logged. A producer's default `message.max.bytes` is
    /// below what a topic takes.
    #[must_use]
    pub fn dead_letter(self, producer: FutureProducer, topic: impl Into<String>) -> Self {
        self.dead_letter_with_context(producer, topic)
    }

    /// As [`dead_letter`](Self::dead_letter), for a producer that has a context, as under OAuth.
    #[must_use]
    pub fn dead_letter_with_context(
        mut self,
        producer: FutureProducer<impl ClientContext + 'static>,
        topic: impl Into<String>,
    ) -> Self {
        let group = self.group.settings.group.clone();
        self.place = Place::Topic(Copies::new(Destination::new(producer, topic.into(), group)));
        self
    }

    /// The dead letters that `replay` chooses, as a source. It does not join the group. Kafka
    /// cannot delete a letter that is handled, so that is noted in the topic `TOPIC-replayed`, which
    /// this creates beside the dead letters' own. Letters of other groups or topics are left alone.
    ///
    /// # Errors
    ///
    /// If the source has no topic for dead letters on the cluster that it reads, and as for
    /// [`keep_dead_letters`](Self::keep_dead_letters).
    pub async fn replay(&self, replay: Replay) -> Result<Replayed<Letters>, SourceError> {
        Ok(Replayed::new(self.letters(false).await?, replay))
    }

    /// Counts the dead letters that `replay` chooses and that have not been replayed, by their errors.
    ///
    /// # Errors
    ///
    /// As for [`replay`](Self::replay).
    pub async fn count_dead_letters(
        &self,
        replay: Replay,
    ) -> Result<DeadLetterCounts, SourceError> {
        Replayed::count(self.letters(true).await?, replay).await
    }

    async fn letters(&self, is_counting: bool) -> Result<Letters, SourceError> {
        let Place::Topic(copies) = &self.place else { return Err(cause::no_place_to_read()) };
        let cluster = Cluster::new(&self.group.settings, &self.group.context)?;
        Letters::open(cluster, copies.destination.clone(), is_counting).await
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
        let is_held_up = matches!(&self.place, Place::Topic(copies) if copies.is_full());
        let (receipts, error) = {
            let mut state = self.group.state.lock();
            let may_take = !is_held_up && state.pace.has_room(Instant::now());
            (state.partitions.take(if may_take { fetch.credit() } else { 0 }), state.error.take())
        };
        // Even with nothing taken, messages that had finished before may have made room.
        self.group.changed.notify_all();
        let any = !receipts.is_empty();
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
}

impl Source for KafkaSource {
    type Message = Record;
    type Receipt = Receipt;

    fn terms(&self) -> Terms {
        let terms = Terms::new().retries_in_place(true).cumulative_acks(true).own_backlog(true);
        self.retention.map_or(terms, |age| terms.retention(age)).dead_letters(match self.place {
            Place::Nowhere => DeadLetters::Nowhere,
            Place::Discarded => DeadLetters::Discarded,
            Place::Topic(_) => DeadLetters::Kept,
        })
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
        let mut finished = Vec::new();
        for one in batch {
            match (one.verdict(), &self.place) {
                (Verdict::DeadLetter, Place::Topic(copies)) => copies.send(one, &self.group),
                (Verdict::DeadLetter, Place::Discarded) | (Verdict::Ack, _) => {
                    finished.push(one.receipt());
                }
                _ => {}
            }
        }
        self.group.finish(finished);
        Ok(())
    }

    fn copy(&self, message: &Record) -> Option<Record> {
        Some(message.clone())
    }

    fn is_revoked(&self, receipt: &Receipt) -> bool {
        receipt.ticket.is_revoked()
    }

    fn position(&self, receipt: &Receipt) -> Option<String> {
        Some(record::position(&receipt.message))
    }

    fn traceparent(&self, receipt: &Receipt) -> Option<String> {
        record::header(&receipt.message, "traceparent").map(str::to_owned)
    }

    fn notices(&self) -> Vec<Notice> {
        self.group.state.lock().take_notices(Instant::now())
    }

    async fn backlog(&self) -> Option<u64> {
        // The measurement may be a second old, and from before these messages were read.
        let state = self.group.state.lock();
        state.backlog.map(|measured| measured.max(state.partitions.waiting() as u64))
    }

    async fn close(&self) -> Result<(), SourceError> {
        let deadline = tokio::time::Instant::now() + LONGEST_LEAVE;
        let stored = match &self.place {
            Place::Topic(copies) => copies.close().await,
            Place::Nowhere | Place::Discarded => Ok(()),
        };
        // A copy may have been refused since the last fetch.
        let fatal = self.group.state.lock().error.take_if(|error| error.is_fatal());
        let stored = fatal.map_or(stored, Err);
        self.group.close();
        let thread = std::mem::replace(&mut *self.thread.lock(), Thread::Gone);
        match thread {
            Thread::Started(running) => stored.and(running.end(deadline).await),
            Thread::Unstarted(_) | Thread::Gone => stored,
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
