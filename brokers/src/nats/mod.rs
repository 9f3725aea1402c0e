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
//! let source = NatsSource::new(&jetstream, consumer)?.keep_dead_letters().await?;
//! Buffer::builder("orders")
//!     .workers(8)
//!     .pull(source)?
//!     .run_until(tokio::signal::ctrl_c(), |order| async move { store(&order.payload).await })
//!     .await?;
//! # Ok(()) }
//! ```

mod answering;
mod copy;
mod dead_letters;
mod fetching;
mod filters;
mod losses;
mod pulls;
mod receipt;
mod refusals;
mod replay;
mod upkeep;

use std::fmt::{self, Debug};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

pub use async_nats;
use async_nats::connection::State;
#[doc(no_inline)]
pub use async_nats::jetstream::Message;
use async_nats::jetstream::consumer::{AckPolicy, PullConsumer};
use async_nats::jetstream::context::GetStreamErrorKind;
use async_nats::jetstream::stream::ConsumerErrorKind;
use async_nats::jetstream::{self, AckKind, Context, stream};
use async_nats::{Client, ConnectErrorKind, ConnectOptions, Subject, ToServerAddrs};
use fetching::{Inbox, positive};
use futures_util::{FutureExt, SinkExt};
use losses::Losses;
use parking_lot::Mutex;
use pulls::Pulls;
use pushpace::pull::{DeadLetters, Fetch, Notice, Settlement, Source, SourceError, Terms};
pub use receipt::Receipt;
use refusals::Refusals;
pub use replay::{LetterReceipt, Letters};
use tokio::sync::OnceCell;
use tokio::task::JoinSet;
use upkeep::AckLimit;

use crate::notices::Notices;
use crate::patience::{in_time, within};

const BROKER: &str = "NATS";

/// With every fetch open, it is still within what the client queues for a subscription by default.
const MAX_CREDIT: usize = 4000;
/// A client whose writes are stuck takes no order to reconnect, and leaves after three silent pings.
const PING_EVERY: Duration = Duration::from_secs(10);
/// How long a shutdown waits for the last look at the stream.
const LAST_CHECK: Duration = Duration::from_millis(900);

/// The messages of a JetStream pull consumer.
///
/// The consumer's ack wait is the lease, which is extended while a handler runs. The handler is
/// given the client's own [`Message`], and must leave the acknowledging to the source.
pub struct NatsSource {
    jetstream: Context,
    client: Client,
    consumer: PullConsumer,
    lease: Duration,
    /// The stream's `max_age`, if it has one and that was read.
    retention: Option<Duration>,
    place: Place,
    /// Tells its receipts from those of another source.
    number: u64,
    inbox: OnceCell<Inbox>,
    pulls: Mutex<Pulls>,
    /// Filled only if the source made the client.
    refusals: Arc<Mutex<Refusals>>,
    ack_limit: Mutex<AckLimit>,
    losses: Arc<Losses>,
    notices: Notices,
    /// Its tasks, which the first fetch starts.
    upkeep: OnceCell<JoinSet<()>>,
}

/// Where dead letters go.
enum Place {
    Nowhere,
    Discarded,
    Subject(Subject),
}

impl NatsSource {
    /// Connects a client of its own, and reads from an existing consumer of `stream`.
    ///
    /// It takes the place of any event callback in `options`, since only there does the client say
    /// that the server has begun to refuse its credentials. The consumer then ends with that
    /// reason. It also sets the ping interval, to ten seconds. If the program has installed no crypto
    /// provider for rustls, this installs ring.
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
        let options = options.ping_interval(PING_EVERY);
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
        let mut source = Self { refusals, ..Self::new(&jetstream, found)? };
        // A program that only consumes may have no right to ask.
        in_time(BROKER, source.read_stream()).await.ok();
        Ok(source)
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
        static SOURCES: AtomicU64 = AtomicU64::new(0);
        Ok(Self {
            jetstream: jetstream.clone(),
            client: jetstream.client(),
            lease,
            retention: None,
            place: Place::Nowhere,
            number: SOURCES.fetch_add(1, Ordering::Relaxed),
            inbox: OnceCell::new(),
            pulls: Mutex::default(),
            refusals: Arc::default(),
            ack_limit: Mutex::default(),
            losses: Arc::new(Losses::new(info)),
            notices: Notices::default(),
            upkeep: OnceCell::new(),
            consumer,
        })
    }

    /// Keeps dead letters in the stream `STREAM-dead-letters`, on the subject
    /// `dead-letters.STREAM.CONSUMER`, as [`dead_letter`](Self::dead_letter) does. Unless that
    /// stream exists, this creates it, with the replicas, storage and `max_bytes` of the consumer's
    /// own and no limit on age. Every replica may call this at every start. It also reads the
    /// `max_age` of the consumer's stream, so that a failing message is given up before it expires.
    ///
    /// # Errors
    ///
    /// If the server does not answer, or does not let the program read or create a stream.
    pub async fn keep_dead_letters(mut self) -> Result<Self, SourceError> {
        let stream = self.read_stream().await?;
        let subject = self.make_place(&stream).await?;
        Ok(self.dead_letter(subject))
    }

    /// Terminates a message that is given up, and keeps no copy of it. A work queue and an interest
    /// stream then delete it.
    #[must_use]
    pub fn discard_dead_letters(mut self) -> Self {
        self.place = Place::Discarded;
        self
    }

    /// Copies each dead letter to this subject, which a stream must capture, before terminating
    /// it. The consumer stops if no stream takes the copy, and refuses to start if it would be sent
    /// the copies itself.
    ///
    /// The copy has the headers `Pushpace-Origin` (`stream/sequence`), `Pushpace-Subject`,
    /// `Pushpace-Error` and `Pushpace-Attempts`. One that is too large has only these and
    /// `Pushpace-Omitted`, provided that the first stream keeps the original.
    #[must_use]
    pub fn dead_letter(mut self, subject: impl Into<String>) -> Self {
        self.place = Place::Subject(subject.into().into());
        self
    }

    async fn read_stream(&mut self) -> Result<stream::Config, SourceError> {
        let name = &self.consumer.cached_info().stream_name;
        let stream = self.jetstream.get_stream(name).await.map_err(|error| {
            let text = format!("cannot read the settings of the stream {name:?}: {error}");
            match error.kind() {
                GetStreamErrorKind::Request => SourceError::transient(text),
                _ => SourceError::fatal(text),
            }
        })?;
        let config = stream.cached_info().config.clone();
        self.retention = Some(config.max_age).filter(|age| !age.is_zero());
        Ok(config)
    }

    async fn start(&self) -> Result<JoinSet<()>, SourceError> {
        if let Place::Subject(subject) = &self.place
            && self.feeds_back(subject).await
        {
            return Err(dead_letters::fed_back(subject));
        }
        let (mut tasks, info) = (JoinSet::new(), self.consumer.cached_info());
        let (losses, notices) = (self.losses.clone(), self.notices.clone());
        tasks.spawn(upkeep::keep_alive(self.client.clone(), info.clone()));
        tasks.spawn(upkeep::leave_silent_servers(self.client.clone()));
        tasks.spawn(upkeep::report_losses(losses, self.jetstream.clone(), info.clone(), notices));
        Ok(tasks)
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
        let mut terms = Terms::new()
            .lease(self.lease)
            .extends_leases(true)
            // The server would add its own back-off to the delay of a nak.
            .delays_retries(config.backoff.is_empty())
            .max_credit(
                positive(config.max_batch).map_or(MAX_CREDIT, |limit| MAX_CREDIT.min(limit)),
            )
            .max_fetches(self.max_fetches())
            .ordered_fetches(true)
            .dead_letters(match self.place {
                Place::Nowhere => DeadLetters::Nowhere,
                Place::Discarded => DeadLetters::Discarded,
                Place::Subject(_) => DeadLetters::Kept,
            });
        terms = positive(config.max_deliver).map_or(terms, |limit| terms.delivery_limit(limit));
        terms = positive(config.max_ack_pending).map_or(terms, |limit| terms.max_unsettled(limit));
        self.retention.map_or(terms, |age| terms.retention(age))
    }

    async fn fetch(&self, fetch: &Fetch<Message, Receipt>) -> Result<(), SourceError> {
        self.ensure_connected()?;
        self.upkeep.get_or_try_init(|| self.start()).await?;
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
        self.answer(receipts.iter().map(|it| (&it.0.reply, AckKind::Progress)).collect()).await
    }

    fn copy(&self, message: &Message) -> Option<Message> {
        Some(message.clone())
    }

    fn restore(&self, receipt: &Receipt) -> Option<Message> {
        Some(Message { message: receipt.0.message(), context: self.jetstream.clone() })
    }

    async fn backlog(&self) -> Option<u64> {
        self.ensure_connected().ok()?;
        let info = async { self.consumer.get_info().await.map_err(SourceError::transient) };
        let info = in_time(BROKER, info).await.ok()?;
        self.ack_limit.lock().observe(&info, &self.notices);
        Some(info.num_pending)
    }

    fn position(&self, receipt: &Receipt) -> Option<String> {
        Some(format!("{}@{}", self.consumer.cached_info().stream_name, receipt.0.sequence))
    }

    fn traceparent(&self, receipt: &Receipt) -> Option<String> {
        copy::header(receipt.0.headers.as_ref()?, "traceparent")
    }

    fn notices(&self) -> Vec<Notice> {
        self.notices.take()
    }

    async fn close(&self) -> Result<(), SourceError> {
        // Neither is a settlement. A stray that is not handed back returns after its ack wait.
        let check = self.losses.check(&self.jetstream, self.consumer.cached_info(), &self.notices);
        _ = tokio::join!(within(LAST_CHECK, BROKER, check), self.release_strays());
        Ok(())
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
