//! RabbitMQ, through AMQP 0-9-1.
//!
//! ```no_run
//! use pushpace::Buffer;
//! use pushpace_brokers::amqp::AmqpSource;
//!
//! # async fn store(_: &[u8]) -> std::io::Result<()> { Ok(()) }
//! # async fn run() -> Result<(), Box<dyn std::error::Error>> {
//! let source = AmqpSource::connect("amqp://127.0.0.1:5672", "orders").await?;
//! Buffer::builder("orders")
//!     .workers(8)
//!     .pull(source.keep_dead_letters().await?)?
//!     .run_until(tokio::signal::ctrl_c(), |order| async move { store(order.data()).await })
//!     .await?;
//! # Ok(()) }
//! ```

mod dead_letters;
mod declared;
mod message;
mod mover;
mod reading;
mod receipt;
mod replay;
mod session;
mod subscription;
mod unreadable;

use std::fmt::{self, Debug};
use std::num::NonZeroU16;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use dead_letters::Place;
use declared::Declared;
use futures_util::FutureExt;
pub use lapin;
use lapin::types::ShortString;
use lapin::uri::AMQPUri;
use lapin::{Connection, ConnectionProperties};
pub use message::Message;
use mover::Mover;
use parking_lot::Mutex;
use pushpace::pull::{Fetch, Notice, Settlement, Source, SourceError, Terms, Verdict};
use reading::Reader;
pub use receipt::Receipt;
use receipt::{Answer, answer_all};
pub use replay::Letters;
use session::{Connector, Session};

use crate::notices::Notices;

const DEFAULT_CONSUMER_TIMEOUT: Duration = Duration::from_mins(30);
/// The server keeps a vanished consumer's messages for two or three of these. Its default is 60.
const HEARTBEAT_SECONDS: u16 = 15;

/// The messages of a classic or quorum queue.
///
/// RabbitMQ pushes, so the source keeps its prefetch limit near the consumer's window. A limit
/// reaches only a new subscription, so it subscribes again when the window has moved far.
/// A [`HandBack`](Verdict::HandBack) takes effect within about a second, or when the source closes.
pub struct AmqpSource {
    connector: Connector,
    queue: ShortString,
    declared: Declared,
    fixed_prefetch: Option<NonZeroU16>,
    requeues_failures: bool,
    delivery_limit: Option<u32>,
    consumer_timeout: Option<Duration>,
    place: Place,
    dead_letter_queue: Option<String>,
    session: Mutex<Arc<Session>>,
    reader: tokio::sync::Mutex<Reader>,
    is_keyed: AtomicBool,
    /// A shutdown returns these by closing the channel. Returned sooner, they would come to this
    /// subscription again, at the cost of another delivery.
    handed_back: Mutex<Vec<Receipt>>,
    mover: Arc<Mover>,
    notices: Notices,
}

impl AmqpSource {
    /// Connects to the server at `uri`, and again whenever the connection breaks.
    ///
    /// # Errors
    ///
    /// If the URI is invalid, and as for [`connect_with`](Self::connect_with).
    pub async fn connect(uri: &str, queue: &str) -> Result<Self, SourceError> {
        // The parser's message may quote the URI, and with it the password.
        let invalid = |_| SourceError::fatal("the URI is not of the form amqp://host:port/vhost");
        let mut uri: AMQPUri = uri.parse().map_err(invalid)?;
        uri.query.heartbeat.get_or_insert(HEARTBEAT_SECONDS);
        let connect = move || Connection::connect_uri(uri.clone(), ConnectionProperties::default());
        Self::connect_with(connect, queue).await
    }

    /// Connects by calling `connect`, and again whenever the connection breaks. The first copy of a
    /// dead letter opens a second one. The source closes both at shutdown. Leave the client's
    /// automatic recovery off.
    ///
    /// # Errors
    ///
    /// If the server cannot be reached, refuses the login, or has no such queue.
    pub async fn connect_with<F>(
        connect: impl Fn() -> F + Send + Sync + 'static,
        queue: &str,
    ) -> Result<Self, SourceError>
    where
        F: Future<Output = lapin::Result<Connection>> + Send + 'static,
    {
        Self::open(Arc::new(move || connect().boxed()), queue).await
    }

    async fn open(connector: Connector, queue: &str) -> Result<Self, SourceError> {
        if !(1..=usize::from(u8::MAX)).contains(&queue.len()) {
            let text = format!("a queue's name must have 1 to 255 bytes, not {}", queue.len());
            return Err(SourceError::fatal(text));
        }
        let queue = ShortString::from(queue);
        #[cfg(feature = "amqp-tls")]
        crate::tls::ensure_provider();
        let session = Session::open(&connector).await?;
        session.ensure_exists(&queue).await?;
        let (declared, notices) = (Declared::of(&session, &queue).await?, Notices::default());
        Ok(Self {
            fixed_prefetch: None,
            requeues_failures: false,
            delivery_limit: declared.delivery_limit(),
            consumer_timeout: Some(DEFAULT_CONSUMER_TIMEOUT),
            place: Place::of(&declared),
            dead_letter_queue: None,
            session: Arc::new(session).into(),
            reader: <_>::default(),
            is_keyed: false.into(),
            handed_back: <_>::default(),
            mover: Mover::new(connector.clone(), notices.clone()),
            connector,
            queue,
            declared,
            notices,
        })
    }

    /// Subscribes once, with this prefetch limit. A single active consumer always subscribes once,
    /// and its limit is otherwise 256.
    #[must_use]
    pub fn fixed_prefetch(mut self, messages: NonZeroU16) -> Self {
        self.fixed_prefetch = Some(messages);
        self
    }

    /// Whether a failed message without a key is requeued after its back-off, so that another
    /// replica may try it. That needs a queue which counts the attempts: one that the source can
    /// see to be a quorum queue. On any other, by default, and once it is
    /// [decoded](pushpace::pull::Decoded), it is retried in place.
    #[must_use]
    pub fn requeue_failures(mut self, requeue: bool) -> Self {
        self.requeues_failures = requeue && self.declared.is_quorum();
        if requeue && !self.requeues_failures {
            let queue = &self.queue;
            self.notices
                .warn(format!("{queue} is no quorum queue, so failures are retried in place"));
        }
        self
    }

    /// States a quorum queue's `delivery-limit`, or that it has none, if a policy sets that. By
    /// default it is the one that the queue was declared with, or else 20.
    #[must_use]
    pub fn delivery_limit(mut self, limit: Option<u32>) -> Self {
        self.delivery_limit = limit;
        self
    }

    /// States the queue's consumer timeout, or that it has none, since the server does not tell. By
    /// default it is the server's default of 30 minutes.
    #[must_use]
    pub fn consumer_timeout(mut self, timeout: Option<Duration>) -> Self {
        self.consumer_timeout = timeout;
        self
    }

    fn session(&self) -> Arc<Session> {
        self.session.lock().clone()
    }

    fn has_handed_back(&self) -> bool {
        self.handed_back.lock().last().is_some_and(Receipt::is_open)
    }

    /// Returns what was handed back while the consumer goes on.
    async fn hand_back(&self) -> Result<(), SourceError> {
        let receipts = std::mem::take(&mut *self.handed_back.lock());
        if self.is_keyed.load(Ordering::Relaxed) {
            // Later messages of their keys may be on their way. A new connection gets all in order.
            receipts.iter().for_each(|receipt| receipt.session.abandon());
        }
        answer_all(receipts.iter().map(|receipt| (receipt, Answer::HandBack)).collect()).await
    }
}

impl Source for AmqpSource {
    type Message = Message;
    type Receipt = Receipt;

    fn terms(&self) -> Terms {
        let terms = Terms::new().retries_in_place(!self.requeues_failures);
        let terms = terms.dead_letters(self.place.term());
        // The queue allows one delivery more than its limit. That one is kept for a rescue.
        let terms = self.delivery_limit.map_or(terms, |limit| terms.delivery_limit(limit.max(1)));
        let terms = self.consumer_timeout.map_or(terms, |timeout| terms.max_hold(timeout));
        self.only_prefetch(false).map_or(terms, |limit| terms.max_unsettled(limit.get().into()))
    }

    async fn fetch(&self, fetch: &Fetch<Message, Receipt>) -> Result<(), SourceError> {
        self.is_keyed.store(fetch.is_keyed(), Ordering::Relaxed);
        let mut reader = self.reader.lock().await;
        let session = self.live_session(&mut reader).await?;
        // Only closing the channel returns the messages that a failed subscription may have had.
        self.read(&mut reader, &session, fetch).await.inspect_err(|_| session.abandon())
    }

    async fn settle(&self, batch: &[Settlement<Receipt>]) -> Result<(), SourceError> {
        let (mut answers, mut letters, mut returned) = (Vec::new(), Vec::new(), Vec::new());
        // A batch that comes again may have been answered in part.
        for one in batch.iter().filter(|one| one.receipt().is_open()) {
            match (one.verdict(), &self.place) {
                (Verdict::Ack, _) => answers.push((one.receipt(), Answer::Ack)),
                (Verdict::DeadLetter, Place::Copied(_)) => letters.push(dead_letters::letter(one)),
                (Verdict::DeadLetter, Place::Routed | Place::Discarded) => {
                    answers.push((one.receipt(), Answer::Reject));
                }
                (Verdict::Retry, _)
                    if self.requeues_failures && !self.is_keyed.load(Ordering::Relaxed) =>
                {
                    answers.push((one.receipt(), Answer::Retry));
                }
                _ => returned.push(one.receipt().clone()),
            }
        }
        answer_all(answers).await?;
        if let Place::Copied(destination) = &self.place {
            self.mover.move_all(destination, letters).await?;
        }
        self.handed_back.lock().extend(returned);
        Ok(())
    }

    /// Without one, a failed message goes back to the queue.
    fn copy(&self, message: &Message) -> Option<Message> {
        (!self.requeues_failures || self.is_keyed.load(Ordering::Relaxed)).then(|| message.clone())
    }

    fn is_revoked(&self, receipt: &Receipt) -> bool {
        !receipt.session.is_live()
    }

    fn position(&self, receipt: &Receipt) -> Option<String> {
        Some(receipt.position(self.queue.as_str()))
    }

    fn traceparent(&self, receipt: &Receipt) -> Option<String> {
        receipt.message.text("traceparent")
    }

    fn notices(&self) -> Vec<Notice> {
        self.notices.take()
    }

    /// This is the one call that comes regularly, however full the window, and never at a shutdown.
    async fn backlog(&self) -> Option<u64> {
        let session = self.session();
        self.hand_back().await.ok()?;
        let count = session.count(&self.queue).await;
        if count.is_err() && session.is_live() && !session.is_heard().await {
            self.notices.warn("RabbitMQ has gone silent, so its connection is given up");
            session.abandon();
        }
        count.ok().map(u64::from)
    }

    async fn close(&self) -> Result<(), SourceError> {
        let session = self.session();
        let left = match session.is_live() {
            true => self.leave(&session, self.is_keyed.load(Ordering::Relaxed)).await,
            false => session.close().await,
        };
        self.mover.close().await;
        left
    }
}

impl Debug for AmqpSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AmqpSource").field("queue", &self.queue.as_str()).finish_non_exhaustive()
    }
}
