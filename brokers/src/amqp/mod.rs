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

mod dead_letters;
mod message;
mod session;
mod subscription;
mod unreadable;

use std::fmt::{self, Debug};
use std::num::NonZeroU16;
use std::sync::Arc;

use dead_letters::Destination;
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
use unreadable::Unreadable;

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
    may_auto_delete: bool,
    fixed_prefetch: Option<NonZeroU16>,
    requeues_failures: bool,
    dead_letter: Option<Destination>,
    session: parking_lot::Mutex<Arc<Session>>,
    reader: tokio::sync::Mutex<Reader>,
}

/// What one fetch leaves for the next.
#[derive(Default)]
struct Reader {
    subscription: Option<Subscription>,
    last_prefetch: usize,
    unreadable: Unreadable,
}

/// Names one delivery to the server.
#[derive(Clone, Debug)]
pub struct Receipt {
    message: Message,
    session: Arc<Session>,
}

impl Receipt {
    /// It answers only once. A second answer would make the server close the channel.
    fn acker(&self) -> &Acker {
        &self.message.0.acker
    }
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
        #[cfg(feature = "amqp-tls")]
        crate::tls::ensure_provider();
        let session = Session::open(&connector).await?;
        session.ensure_exists(&queue).await?;
        Ok(Self {
            may_auto_delete: session.may_auto_delete(&queue).await?,
            connector,
            queue,
            fixed_prefetch: None,
            requeues_failures: false,
            dead_letter: None,
            session: Arc::new(session).into(),
            reader: <_>::default(),
        })
    }

    /// Subscribes once, with this prefetch limit. It is for a queue with a single active consumer,
    /// where a new subscription would go to the back of the line.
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

    /// Publishes a copy of each dead letter, and acknowledges the original once that is confirmed.
    /// The copy has the headers `pushpace-origin` (`exchange/routing key`), `pushpace-error` and
    /// `pushpace-attempts`. If it reaches no queue, the consumer stops.
    ///
    /// By default a dead letter is rejected, and goes to its queue's dead-letter exchange as it is.
    #[must_use]
    pub fn dead_letter(
        mut self,
        exchange: impl Into<String>,
        routing_key: impl Into<String>,
    ) -> Self {
        let (exchange, routing_key) = (exchange.into(), routing_key.into());
        self.dead_letter = Some(Destination { exchange, routing_key });
        self
    }

    fn session(&self) -> Arc<Session> {
        self.session.lock().clone()
    }

    async fn live_session(&self, reader: &mut Reader) -> Result<Arc<Session>, SourceError> {
        let old = self.session();
        if old.is_live() {
            return Ok(old);
        }
        old.abandon();
        if old.met_unreadable().await {
            return Err(reader.unreadable.met(reader.last_prefetch, self.queue.as_str()));
        }
        let new = Arc::new(Session::open(&self.connector).await?);
        *self.session.lock() = new.clone();
        Ok(new)
    }

    async fn read(
        &self,
        reader: &mut Reader,
        session: &Arc<Session>,
        fetch: &Fetch<Message, Receipt>,
    ) -> Result<(), SourceError> {
        let fixed = reader.unreadable.is_near().then_some(NonZeroU16::MIN).or(self.fixed_prefetch);
        let suits = |kept: &Subscription| match fixed {
            Some(prefetch) => kept.prefetch() == prefetch,
            None => kept.suits(fetch.window()),
        };
        let mut subscription = match reader.subscription.take().filter(|s| s.belongs_to(session)) {
            Some(kept) if suits(&kept) => kept,
            mut outgrown => {
                // Two subscriptions overlap only where they must, since a quorum queue can deal
                // its messages to them out of order.
                if let Some(old) = outgrown.take_if(|_| !self.may_auto_delete) {
                    old.end_and_drain(fetch).await?;
                    // A new limit comes on top of what is held, so it waits until more are wanted.
                    if fetch.credit() == 0 {
                        return Ok(());
                    }
                }
                let prefetch = fixed.unwrap_or_else(|| Subscription::prefetch_for(fetch.window()));
                reader.last_prefetch = prefetch.get().into();
                let mut new = Subscription::open(session, &self.queue, prefetch).await?;
                if let Some(old) = outgrown {
                    new.replace(old, fetch).await?;
                }
                new
            }
        };
        session.take_round_trip().into_iter().for_each(|time| fetch.set_round_trip(time));
        reader.unreadable.passed(subscription.read(fetch).await?);
        reader.subscription = Some(subscription);
        Ok(())
    }
}

impl Source for AmqpSource {
    type Message = Message;
    type Receipt = Receipt;

    fn terms(&self) -> Terms {
        Terms::new().retries_in_place(!self.requeues_failures)
    }

    async fn fetch(&self, fetch: &Fetch<Message, Receipt>) -> Result<(), SourceError> {
        let mut reader = self.reader.lock().await;
        let session = self.live_session(&mut reader).await?;
        // Only closing the channel returns the messages that a failed subscription may have had.
        self.read(&mut reader, &session, fetch).await.inspect_err(|_| session.abandon())
    }

    async fn settle(&self, batch: &[Settlement<Receipt>]) -> Result<(), SourceError> {
        let (mut answers, mut to_copy) = (Vec::new(), Vec::new());
        // A batch that comes again may have been answered in part.
        for one in batch.iter().filter(|one| one.receipt().acker().usable()) {
            let acker = one.receipt().acker();
            let reject = |requeue| acker.reject(BasicRejectOptions { requeue }).right_future();
            match one.verdict() {
                Verdict::Ack => answers.push(acker.ack(BasicAckOptions::default()).left_future()),
                Verdict::DeadLetter if self.dead_letter.is_some() => to_copy.push(one),
                Verdict::DeadLetter => answers.push(reject(false)),
                // What only a shutdown returns is requeued by closing the channel. Done sooner,
                // that would bring it to this subscription again, at the cost of another delivery.
                Verdict::HandBack => {}
                Verdict::Retry if !self.requeues_failures => {}
                _ => answers.push(reject(true)),
            }
        }
        // It is not known which answers were lost, and none can be sent again.
        let abandon = |_: &_| batch.iter().for_each(|one| one.receipt().session.abandon());
        call(try_join_all(answers)).await.inspect_err(abandon)?;
        match &self.dead_letter {
            Some(destination) => destination.take(&to_copy).await,
            None => Ok(()),
        }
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
            let kept = self.reader.lock().await.subscription.take();
            let last = match kept.filter(|kept| kept.belongs_to(&session)) {
                Some(kept) => kept,
                None => Subscription::open(&session, &self.queue, NonZeroU16::MIN).await?,
            };
            last.end_for_good().await?;
        }
        session.close().await
    }
}

impl Debug for AmqpSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AmqpSource").field("queue", &self.queue.as_str()).finish_non_exhaustive()
    }
}
