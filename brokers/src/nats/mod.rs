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
mod dead_letters;
mod fetching;
mod refusals;
mod upkeep;

use std::fmt::{self, Debug};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

pub use async_nats;
use async_nats::connection::State;
#[doc(no_inline)]
pub use async_nats::jetstream::Message;
use async_nats::jetstream::consumer::{AckPolicy, PullConsumer};
use async_nats::jetstream::stream::ConsumerErrorKind;
use async_nats::jetstream::{self, AckKind, Context};
use async_nats::{Client, ConnectErrorKind, ConnectOptions, Subject, ToServerAddrs};
use futures_util::{FutureExt, SinkExt};
use parking_lot::Mutex;
use pushpace::pull::{Fetch, Settlement, Source, SourceError, Terms};
use refusals::Refusals;
use tokio::task::JoinSet;
use upkeep::AckLimit;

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
    /// Filled only if the source made the client.
    refusals: Arc<Mutex<Refusals>>,
    ack_limit: Mutex<AckLimit>,
    keep_alive: OnceLock<JoinSet<()>>,
}

/// Names one delivery to the server.
#[derive(Clone, Debug)]
pub struct Receipt {
    reply: Subject,
    sequence: u64,
    stored_at_nanos: i128,
    /// Kept only if there is a subject for dead letters.
    message: Option<async_nats::Message>,
}

impl NatsSource {
    /// Connects a client of its own, and reads from an existing consumer of `stream`.
    ///
    /// It takes the place of any event callback in `options`, since only there does the client say
    /// that the server has begun to refuse its credentials. The consumer then ends with that
    /// reason. If the program has installed no crypto provider for rustls, this installs ring.
    ///
    /// # Errors
    ///
    /// If the server cannot be reached, refuses the login, or has no such consumer, and as for
    /// [`new`](Self::new).
    pub async fn connect(
        options: ConnectOptions,
        servers: impl ToServerAddrs,
        stream: &str,
        consumer: &str,
    ) -> Result<Self, SourceError> {
        crate::tls::ensure_provider();
        let refusals = Arc::default();
        let client = Refusals::listen(Arc::clone(&refusals), options).connect(servers).await;
        let jetstream = jetstream::new(client.map_err(|error| match error.kind() {
            ConnectErrorKind::Io | ConnectErrorKind::TimedOut | ConnectErrorKind::Dns => {
                SourceError::transient(error)
            }
            _ => SourceError::fatal(error),
        })?);
        let found =
            jetstream.get_consumer_from_stream(consumer, stream).await.map_err(|error| {
                let text = format!("cannot use the consumer {consumer:?} of {stream:?}: {error}");
                match error.kind() {
                    ConsumerErrorKind::TimedOut | ConsumerErrorKind::Request => {
                        SourceError::transient(text)
                    }
                    _ => SourceError::fatal(text),
                }
            })?;
        Ok(Self { refusals, ..Self::new(&jetstream, found)? })
    }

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
        Ok(Self {
            jetstream,
            client,
            consumer,
            lease,
            dead_letter: None,
            refusals: Arc::default(),
            ack_limit: Mutex::default(),
            keep_alive: OnceLock::new(),
        })
    }

    /// Copies each dead letter to this subject, which a stream must capture, before terminating
    /// it. By default it is only terminated. If no stream takes the copy, the consumer stops.
    ///
    /// The copy has the headers `Pushpace-Origin` (`stream/sequence`), `Pushpace-Subject`,
    /// `Pushpace-Error` and `Pushpace-Attempts`. One that is too large has only these and
    /// `Pushpace-Omitted`, provided that the first stream keeps the original.
    #[must_use]
    pub fn dead_letter(mut self, subject: impl Into<String>) -> Self {
        self.dead_letter = Some(subject.into().into());
        self
    }

    /// The client would queue a request until it has reconnected, and send it when it is stale.
    fn ensure_connected(&self) -> Result<(), SourceError> {
        if let Some(reason) = self.refusals.lock().lasting() {
            return Err(SourceError::fatal(reason));
        }
        match self.client.connection_state() {
            State::Connected => Ok(()),
            _ if self.is_closed() => Err(SourceError::fatal("the NATS client has given up")),
            _ => Err(SourceError::transient("the connection to NATS is down")),
        }
    }

    /// The client's queue of commands closes when it gives up, as at `max_reconnects`.
    fn is_closed(&self) -> bool {
        let mut client = self.client.clone();
        let room = std::future::poll_fn(|cx| client.poll_ready_unpin(cx));
        matches!(room.now_or_never(), Some(Err(_)))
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
            // The server would add its own back-off to the delay of a nak.
            .delays_retries(config.backoff.is_empty())
            .max_credit(within(MAX_CREDIT, config.max_batch))
            .max_fetches(within(MAX_FETCHES, config.max_waiting))
    }

    async fn fetch(&self, fetch: &Fetch<Message, Receipt>) -> Result<(), SourceError> {
        self.ensure_connected()?;
        (self.keep_alive)
            .get_or_init(|| upkeep::keep_alive(&self.client, self.consumer.cached_info()));
        self.ack_limit.lock().take_warning().map_or(Ok(()), Err)?;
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
        let info = in_time(BROKER, info).await.ok()?;
        self.ack_limit.lock().observe(&info);
        Some(info.num_pending)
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
