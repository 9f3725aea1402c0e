//! NATS JetStream, through a pull consumer.
//!
//! ```no_run
//! use pushpace::Buffer;
//! use pushpace_brokers::nats::{NatsSource, async_nats};
//!
//! # async fn store(_: &[u8]) -> std::io::Result<()> { Ok(()) }
//! # async fn run() -> Result<(), Box<dyn std::error::Error>> {
//! let jetstream = async_nats::jetstream::new(async_nats::connect("127.0.0.1:4222").await?);
//! let consumer = jetstream.get_consumer_from_stream("billing", "ORDERS").await?;
//! Buffer::builder("orders")
//!     .workers(8)
//!     .pull(NatsSource::new(&jetstream, consumer)?)?
//!     .run_until(tokio::signal::ctrl_c(), |order| async move { store(&order.payload).await })
//!     .await?;
//! # Ok(()) }
//! ```

mod answering;
mod fetching;

use std::fmt::{self, Debug};
use std::time::Duration;

pub use async_nats;
use async_nats::connection::State;
#[doc(no_inline)]
pub use async_nats::jetstream::Message;
use async_nats::jetstream::consumer::{AckPolicy, PullConsumer};
use async_nats::jetstream::{AckKind, Context};
use async_nats::{Client, Subject};
use pushpace::pull::{Fetch, Settlement, Source, SourceError, Terms};

use crate::patience::in_time;

const BROKER: &str = "NATS";

/// A backlog takes few. At an empty stream, each worker that falls free may add one that waits.
const MAX_FETCHES: usize = 16;
/// Well within what the client queues for a subscription by default.
const MAX_CREDIT: usize = 4096;

/// The messages of a JetStream pull consumer.
///
/// The consumer's ack wait is the lease, which is extended while a handler runs. The handler is
/// given the client's own [`Message`], and must leave the acknowledging to the source.
pub struct NatsSource {
    jetstream: Context,
    client: Client,
    consumer: PullConsumer,
    lease: Duration,
    dead_letter: Option<Subject>,
}

/// Names one delivery to the server.
#[derive(Clone, Debug)]
pub struct Receipt {
    reply: Subject,
    sequence: u64,
    /// Kept only if there is a subject for dead letters.
    message: Option<async_nats::Message>,
}

impl NatsSource {
    /// Reads from `consumer`, which must belong to `jetstream`. Its settings are read now.
    ///
    /// # Errors
    ///
    /// Unless its ack policy is explicit. Under any other, a message that is still running could
    /// count as acknowledged.
    pub fn new(jetstream: &Context, consumer: PullConsumer) -> Result<Self, SourceError> {
        let info = consumer.cached_info();
        let config = &info.config;
        if config.ack_policy != AckPolicy::Explicit {
            return Err(SourceError::fatal(format!(
                "the consumer {:?} has the ack policy {:?}, but must have Explicit",
                info.name, config.ack_policy
            )));
        }
        // A back-off list takes the place of the ack wait.
        let lease = config.backoff.iter().copied().fold(config.ack_wait, Duration::min);
        let (jetstream, client) = (jetstream.clone(), jetstream.client());
        Ok(Self { jetstream, client, consumer, lease, dead_letter: None })
    }

    /// Copies each dead letter to this subject, which a stream must capture, before terminating
    /// it. By default it is only terminated. If no stream takes the copy, the consumer stops.
    #[must_use]
    pub fn dead_letter(mut self, subject: impl Into<String>) -> Self {
        self.dead_letter = Some(subject.into().into());
        self
    }

    /// The client would queue a request until it has reconnected, and send it when it is stale.
    fn ensure_connected(&self) -> Result<(), SourceError> {
        match self.client.connection_state() {
            State::Connected => Ok(()),
            _ => Err(SourceError::transient("the connection to NATS is down")),
        }
    }
}

impl Source for NatsSource {
    type Message = Message;
    type Receipt = Receipt;

    fn terms(&self) -> Terms {
        let config = &self.consumer.cached_info().config;
        let within = |own: usize, server: i64| match usize::try_from(server) {
            Ok(limit @ 1..) => own.min(limit),
            _ => own,
        };
        Terms::new()
            .lease(self.lease)
            .extends_leases(true)
            .delays_retries(true)
            .max_credit(within(MAX_CREDIT, config.max_batch))
            .max_fetches(within(MAX_FETCHES, config.max_waiting))
    }

    async fn fetch(&self, fetch: &Fetch<Message, Receipt>) -> Result<(), SourceError> {
        self.ensure_connected()?;
        match self.request(fetch).await {
            Err(error) if !error.is_fatal() => tokio::select! {
                gone = self.why_gone() => Err(gone.unwrap_or(error)),
                () = fetch.stopped() => Err(error),
            },
            result => result,
        }
    }

    async fn settle(&self, batch: &[Settlement<Receipt>]) -> Result<(), SourceError> {
        self.send_verdicts(batch).await
    }

    async fn extend(&self, receipts: &[Receipt]) -> Result<(), SourceError> {
        self.answer(receipts.iter().map(|receipt| (receipt, AckKind::Progress)).collect()).await
    }

    fn copy(&self, message: &Message) -> Option<Message> {
        Some(message.clone())
    }

    async fn backlog(&self) -> Option<u64> {
        self.ensure_connected().ok()?;
        let info = async { self.consumer.get_info().await.map_err(SourceError::transient) };
        Some(in_time(BROKER, info).await.ok()?.num_pending)
    }
}

impl Debug for NatsSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let info = self.consumer.cached_info();
        f.debug_struct("NatsSource")
            .field("stream", &info.stream_name)
            .field("consumer", &info.name)
            .finish_non_exhaustive()
    }
}
