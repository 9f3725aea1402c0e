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
//! config.set("auto.offset.reset", "earliest");
//! Buffer::builder("orders")
//!     .workers(8)
//!     .pull(KafkaSource::new(&config, &["orders"])?)?
//!     .run_until(tokio::signal::ctrl_c(), |order| async move { store(order.payload()).await })
//!     .await?;
//! # Ok(()) }
//! ```

mod backlog;
mod callbacks;
mod dead_letters;
mod group;
mod partitions;
mod poller;
mod record;
mod start;

use std::fmt::{self, Debug};
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use callbacks::Boxable;
use dead_letters::DeadLetters;
use group::Group;
use parking_lot::Mutex;
use poller::{Poller, Running};
use pushpace::pull::{Delivery, Fetch, Settlement, Source, SourceError, Terms, Ticket, Verdict};
pub use rdkafka;
use rdkafka::client::DefaultClientContext;
use rdkafka::message::OwnedMessage;
use rdkafka::producer::FutureProducer;
use rdkafka::{ClientConfig, ClientContext};
pub use record::Record;
use tokio::time::Instant;

/// A fetch reads from memory, so all that the window has to cover is the waking of tasks.
const HANDOFF: Duration = Duration::from_millis(1);
/// Under the five seconds that a shutdown gives a source to close.
const LONGEST_LEAVE: Duration = Duration::from_secs(3);

/// The messages of some topics, as one member of a consumer group.
///
/// Messages of one partition run in parallel, unless the buffer has a key. A partition's commit
/// never passes its oldest unfinished message. A thread keeps polling the client, so the member
/// stays in its group however long the handlers take.
pub struct KafkaSource {
    group: Arc<Group>,
    thread: Mutex<Thread>,
    dead_letter: Option<DeadLetters>,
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
    /// Set `auto.offset.reset` to `earliest` to read a partition without a commit from its
    /// beginning. Otherwise it starts at its end, which is committed at once.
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
        let topics: &[&str] = &topics.iter().map(AsRef::as_ref).collect::<Vec<_>>();
        if topics.is_empty() || topics.iter().any(|name| name.is_empty() || name.contains('\0')) {
            let text = format!("the topics are {topics:?}, but must be one or more names");
            return Err(SourceError::fatal(text));
        }
        if config.get("group.id").is_none_or(str::is_empty) {
            return Err(SourceError::fatal("the configuration must have a group.id"));
        }
        let poller = Poller::new(config, topics, Box::new(Boxable(context)));
        let poller = poller.map_err(SourceError::fatal)?;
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

    /// Produces each dead letter to `topic` before committing past it. By default it is only passed
    /// over. A send that times out is made again, and one that is refused stops the consumer.
    ///
    /// The copy has the headers `pushpace-origin` (`topic/partition/offset`), `pushpace-error` and
    /// `pushpace-attempts`. One that is too large has only these and `pushpace-omitted`.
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
        self.dead_letter = Some(DeadLetters::new(producer, topic.into()));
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
        let is_held_up = self.dead_letter.as_ref().is_some_and(DeadLetters::is_full);
        let (receipts, error) = {
            let mut state = self.group.state.lock();
            (state.partitions.take(if is_held_up { 0 } else { fetch.credit() }), state.take_error())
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
}

impl Source for KafkaSource {
    type Message = Record;
    type Receipt = Receipt;

    fn terms(&self) -> Terms {
        Terms::new().retries_in_place(true).cumulative_acks(true).own_backlog(true)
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
            match (one.verdict(), &self.dead_letter) {
                (Verdict::DeadLetter, Some(dead_letters)) => dead_letters.send(one, &self.group),
                (Verdict::DeadLetter | Verdict::Ack, _) => finished.push(one.receipt()),
                _ => {}
            }
        }
        self.group.finish(finished.into_iter());
        Ok(())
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
        let deadline = Instant::now() + LONGEST_LEAVE;
        let stored = match &self.dead_letter {
            Some(dead_letters) => dead_letters.close().await,
            None => Ok(()),
        };
        // A copy may have been refused since the last fetch.
        let stored = self.group.state.lock().take_fatal_error().map_or(stored, Err);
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
