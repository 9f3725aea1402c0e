//! RabbitMQ, through AMQP 0-9-1.
//!
//! ```no_run
//! use pushpace::Buffer;
//! use pushpace_brokers::amqp::AmqpSource;
//!
//! # async fn store(_: &[u8]) -> std::io::Result<()> { Ok(()) }
//! # async fn run() -> Result<(), Box<dyn std::error::Error>> {
//! Buffer::builder("orders")
//!     .workers(8)
//!     .pull(AmqpSource::connect("amqp://127.0.0.1:5672", "orders").await?)?
//!     .run_until(tokio::signal::ctrl_c(), |order| async move { store(order.data()).await })
//!     .await?;
//! # Ok(()) }
//! ```

mod message;
mod session;
mod subscription;

use std::fmt::{self, Debug};
use std::num::NonZeroU16;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, try_join_all};
pub use lapin;
use lapin::options::{BasicAckOptions, BasicRejectOptions};
use lapin::types::ShortString;
use lapin::uri::AMQPUri;
use lapin::{Acker, Connection, ConnectionProperties};
pub use message::Message;
use pushpace::pull::{Fetch, Settlement, Source, SourceError, Terms, Verdict};
use session::{Session, call};
use subscription::Subscription;

type Connector = Box<dyn Fn() -> BoxFuture<'static, lapin::Result<Connection>> + Send + Sync>;

/// The messages of a classic or quorum queue.
///
/// RabbitMQ pushes, so the source keeps its prefetch limit near the consumer's window. A limit
/// reaches only a new subscription, so it subscribes again when the window has moved far.
/// A [`HandBack`](Verdict::HandBack) takes effect when the source closes, and so does a
/// [`Retry`](Verdict::Retry) unless it [requeues failures](Self::requeue_failures).
pub struct AmqpSource {
    connector: Connector,
    queue: ShortString,
    fixed_prefetch: Option<NonZeroU16>,
    requeues_failures: bool,
    session: parking_lot::Mutex<Arc<Session>>,
    subscription: tokio::sync::Mutex<Option<Subscription>>,
}

/// Names one delivery to the server.
#[derive(Clone, Debug)]
pub struct Receipt {
    /// It answers only once. A second answer would make the server close the channel.
    acker: Acker,
    session: Arc<Session>,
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
        let uri: AMQPUri = uri.parse().map_err(invalid)?;
        let connect = move || Connection::connect_uri(uri.clone(), ConnectionProperties::default());
        Self::connect_with(connect, queue).await
    }

    /// Connects by calling `connect`, and again whenever the connection breaks. The source closes
    /// the connection at shutdown. Leave the client's automatic recovery off.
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
        if !(1..=usize::from(u8::MAX)).contains(&queue.len()) {
            let text = format!("a queue's name must have 1 to 255 bytes, not {}", queue.len());
            return Err(SourceError::fatal(text));
        }
        let (connector, queue): (Connector, _) =
            (Box::new(move || connect().boxed()), queue.into());
        let session = Session::open(&connector).await?;
        session.ensure_exists(&queue).await?;
        Ok(Self {
            connector,
            queue,
            fixed_prefetch: None,
            requeues_failures: false,
            session: Arc::new(session).into(),
            subscription: None.into(),
        })
    }

    /// Subscribes once, with this prefetch limit. It is for a queue that must not see its consumer
    /// leave: one that deletes itself, or has a single active consumer.
    #[must_use]
    pub fn fixed_prefetch(mut self, messages: NonZeroU16) -> Self {
        self.fixed_prefetch = Some(messages);
        self
    }

    /// Whether a failed message without a key is requeued after its back-off, so that another
    /// replica may try it. By default it is retried in place, because a classic queue does not
    /// count attempts, and a quorum queue drops a message at its delivery limit.
    #[must_use]
    pub fn requeue_failures(mut self, requeue: bool) -> Self {
        self.requeues_failures = requeue;
        self
    }

    fn session(&self) -> Arc<Session> {
        self.session.lock().clone()
    }

    async fn live_session(&self) -> Result<Arc<Session>, SourceError> {
        let old = self.session();
        if old.is_live() {
            return Ok(old);
        }
        old.abandon();
        let new = Arc::new(Session::open(&self.connector).await?);
        *self.session.lock() = new.clone();
        Ok(new)
    }
}

impl Source for AmqpSource {
    type Message = Message;
    type Receipt = Receipt;

    fn terms(&self) -> Terms {
        Terms::new().retries_in_place(!self.requeues_failures)
    }

    async fn fetch(&self, fetch: &Fetch<Message, Receipt>) -> Result<(), SourceError> {
        let mut slot = self.subscription.lock().await;
        let session = self.live_session().await?;
        let result = async {
            let mut kept = slot.take().filter(|kept| kept.belongs_to(&session));
            if self.fixed_prefetch.is_none()
                && let Some(outgrown) = kept.take_if(|kept| !kept.suits(fetch.window()))
            {
                outgrown.end_and_drain(fetch).await?;
            }
            let mut subscription = match kept {
                Some(kept) => kept,
                // A new limit comes on top of what is held, so it waits until more are wanted.
                None if fetch.credit() == 0 => return Ok(()),
                None => {
                    let prefetch = (self.fixed_prefetch)
                        .unwrap_or_else(|| Subscription::prefetch_for(fetch.window()));
                    Subscription::open(&session, &self.queue, prefetch).await?
                }
            };
            session.take_round_trip().into_iter().for_each(|time| fetch.set_round_trip(time));
            subscription.read(fetch).await?;
            *slot = Some(subscription);
            Ok::<_, SourceError>(())
        };
        // Only closing the channel returns the messages that a failed subscription may have had.
        result.await.inspect_err(|_| session.abandon())
    }

    async fn settle(&self, batch: &[Settlement<Receipt>]) -> Result<(), SourceError> {
        // What only a shutdown returns is requeued by closing the channel. Done sooner, that would
        // bring it to this subscription again, at the cost of another delivery.
        let urgent = batch.iter().filter(|one| match one.verdict() {
            Verdict::HandBack => false,
            Verdict::Retry => self.requeues_failures,
            _ => true,
        });
        let answers = urgent.map(|one| async move {
            let acker = &one.receipt().acker;
            match one.verdict() {
                Verdict::Ack => acker.ack(BasicAckOptions::default()).await,
                Verdict::DeadLetter => acker.reject(BasicRejectOptions { requeue: false }).await,
                _ => acker.reject(BasicRejectOptions { requeue: true }).await,
            }
        });
        // It is not known which answers were lost, and none can be sent again.
        let abandon = |_: &_| batch.iter().for_each(|one| one.receipt().session.abandon());
        call(try_join_all(answers)).await.map(drop).inspect_err(abandon)
    }

    fn copy(&self, message: &Message) -> Option<Message> {
        Some(message.clone())
    }

    fn is_revoked(&self, receipt: &Receipt) -> bool {
        !receipt.session.is_live()
    }

    async fn backlog(&self) -> Option<u64> {
        self.session().count(&self.queue).await.ok().map(u64::from)
    }

    async fn close(&self) -> Result<(), SourceError> {
        let session = self.session();
        // The closing of a channel can overtake its last answers to a quorum queue, whose messages
        // then come again. A cancellation waits for the queue's log, and so lets them in.
        if session.is_live() {
            let kept = self.subscription.lock().await.take();
            let last = match kept.filter(|kept| kept.belongs_to(&session)) {
                Some(kept) => kept,
                None => Subscription::open(&session, &self.queue, NonZeroU16::MIN).await?,
            };
            last.end().await?;
        }
        session.close().await
    }
}

impl Debug for AmqpSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AmqpSource").field("queue", &self.queue.as_str()).finish_non_exhaustive()
    }
}
