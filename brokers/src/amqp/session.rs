//! One connection. Its deliveries can be answered only on it, and go back to the queue when it ends.

use std::fmt::{self, Debug};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use lapin::options::QueueDeclareOptions;
use lapin::protocol::constants::REPLY_SUCCESS;
use lapin::protocol::{AMQPErrorKind, AMQPHardError, AMQPSoftError};
use lapin::types::{FieldTable, ShortString};
use lapin::{Channel, Connection, ErrorKind, Event};
use parking_lot::Mutex;
use pushpace::pull::SourceError;
use tokio::time::{Instant, timeout};

use crate::patience::{ANSWER_TIME, in_time, within};

/// The client marks a connection as broken just before it tells why.
const REASON_FOLLOWS_WITHIN: Duration = Duration::from_millis(100);
/// A new connection costs every held message a delivery, so a slow server gets longer than usual.
const LONGEST_SILENCE: Duration = Duration::from_secs(10);

pub(super) type Connector =
    Arc<dyn Fn() -> BoxFuture<'static, lapin::Result<Connection>> + Send + Sync>;

pub(super) struct Session {
    connection: Arc<Connection>,
    pub(super) channel: Channel,
    /// For questions. An error closes a channel, and must not take the deliveries with it.
    probe: Channel,
    /// Answers are sent under its read lock, so that the write lock holds them all back.
    pub(super) answering: tokio::sync::RwLock<()>,
    /// Taken when the session is over.
    events: Mutex<Option<BoxStream<'static, Event>>>,
    abandoned: AtomicBool,
    /// The latest that the consumer has not been told.
    round_trip: Mutex<Option<Duration>>,
}

impl Session {
    pub(super) async fn open(connector: &Connector) -> Result<Self, SourceError> {
        let connection = Arc::new(call(connector()).await?);
        let channel = call(connection.create_channel()).await?;
        let probe = call(connection.create_channel()).await?;
        Ok(Self {
            events: Some(connection.events_listener().boxed()).into(),
            connection,
            channel,
            probe,
            answering: <_>::default(),
            abandoned: false.into(),
            round_trip: None.into(),
        })
    }

    /// Whether it ended because the client could not parse what it was sent. Says so only once.
    pub(super) async fn met_unreadable(&self) -> bool {
        let Some(events) = self.events.lock().take() else {
            return false;
        };
        let unreadable = events.any(|event| async move {
            let Event::Error(error) = event else { return false };
            matches!(error.kind(), ErrorKind::ParsingError(_))
        });
        timeout(REASON_FOLLOWS_WITHIN, unreadable).await.unwrap_or(false)
    }

    pub(super) fn is_live(&self) -> bool {
        !self.is_abandoned() && self.channel.status().connected()
    }

    pub(super) fn is_abandoned(&self) -> bool {
        self.abandoned.load(Ordering::Relaxed)
    }

    /// Gives the connection up without waiting for a server that may be gone.
    pub(super) fn abandon(&self) {
        if !self.abandoned.swap(true, Ordering::Relaxed) {
            let connection = self.connection.clone();
            tokio::spawn(async move { call(connection.close(REPLY_SUCCESS, "".into())).await });
        }
    }

    /// The server confirms the closing of a channel after it has read every answer sent on it.
    pub(super) async fn close(&self) -> Result<(), SourceError> {
        if !self.is_live() {
            return Err(SourceError::transient("the connection to RabbitMQ is down"));
        }
        call(self.channel.close(REPLY_SUCCESS, "".into())).await?;
        call(self.connection.close(REPLY_SUCCESS, "".into())).await
    }

    /// How many messages are ready in the queue.
    pub(super) async fn count(&self, queue: &ShortString) -> Result<u32, SourceError> {
        Ok(self.timed(self.inspect(queue)).await?.message_count())
    }

    /// Whether the host still answers. A consumer only listens, so it would not notice otherwise.
    pub(super) async fn is_heard(&self) -> bool {
        timeout(LONGEST_SILENCE, self.connection.create_channel()).await.is_ok()
    }

    /// A user who may consume from a queue is not always allowed to inspect it.
    pub(super) async fn ensure_exists(&self, queue: &ShortString) -> Result<(), SourceError> {
        call(async {
            match self.inspect(queue).await {
                Err(error) if is_missing(&error) => Err(error),
                _ => Ok(()),
            }
        })
        .await
    }

    /// Declares a queue. Returns the server's words if it refuses.
    pub(super) async fn declare(
        &self,
        queue: &ShortString,
        options: QueueDeclareOptions,
        arguments: &FieldTable,
    ) -> Result<Option<String>, SourceError> {
        // A new quorum queue elects its leader first.
        within(ANSWER_TIME * 5, "RabbitMQ", async {
            let channel = self.connection.create_channel().await.map_err(classify)?;
            match channel.queue_declare(queue.clone(), options, arguments.clone()).await {
                Ok(_) => Ok(None),
                Err(error) => match refusal(&error) {
                    Some((AMQPErrorKind::Soft(_), text)) => Ok(Some(text.to_owned())),
                    _ => Err(classify(error)),
                },
            }
        })
        .await
    }

    async fn inspect(&self, queue: &ShortString) -> lapin::Result<lapin::Queue> {
        let passive = QueueDeclareOptions { passive: true, ..<_>::default() };
        self.probe.queue_declare(queue.clone(), passive, FieldTable::default()).await
    }

    /// Makes a call that the server answers at once, and notes how long it took.
    pub(super) async fn timed<T>(
        &self,
        request: impl Future<Output = lapin::Result<T>>,
    ) -> Result<T, SourceError> {
        let sent = Instant::now();
        call(request).await.inspect(|_| *self.round_trip.lock() = Some(sent.elapsed()))
    }

    pub(super) fn take_round_trip(&self) -> Option<Duration> {
        self.round_trip.lock().take()
    }
}

impl Debug for Session {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Session").field("live", &self.is_live()).finish_non_exhaustive()
    }
}

/// Waits a limited time for the server, and sorts its errors.
pub(super) async fn call<T>(
    request: impl Future<Output = lapin::Result<T>>,
) -> Result<T, SourceError> {
    in_time("RabbitMQ", async { request.await.map_err(classify) }).await
}

pub(super) fn classify(error: lapin::Error) -> SourceError {
    let is_refused = match refusal(&error) {
        Some((AMQPErrorKind::Soft(AMQPSoftError::ACCESSREFUSED), _)) => true,
        // The same code says that a limit on connections or channels has been reached.
        Some((AMQPErrorKind::Hard(AMQPHardError::NOTALLOWED), text)) => !text.contains("reached"),
        _ => false,
    };
    match is_refused || is_missing(&error) {
        true => SourceError::fatal(error),
        false => SourceError::transient(error),
    }
}

/// A queue whose node is down has the same code, so only the text tells them apart.
fn is_missing(error: &lapin::Error) -> bool {
    matches!(refusal(error), Some((AMQPErrorKind::Soft(AMQPSoftError::NOTFOUND), text))
        if text.contains("no queue") || text.contains("no exchange"))
}

fn refusal(error: &lapin::Error) -> Option<(&AMQPErrorKind, &str)> {
    match error.kind() {
        ErrorKind::ProtocolError(error) => Some((error.kind(), error.get_message().as_str())),
        _ => None,
    }
}
