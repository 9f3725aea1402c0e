//! One connection. Its deliveries can be answered only on it, and go back to the queue when it ends.

use std::fmt::{self, Debug};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use lapin::options::QueueDeclareOptions;
use lapin::protocol::constants::REPLY_SUCCESS;
use lapin::protocol::{AMQPErrorKind, AMQPHardError, AMQPSoftError};
use lapin::types::{AMQPValue, FieldTable, ShortString};
use lapin::{Channel, Connection, ErrorKind, Event};
use parking_lot::Mutex;
use pushpace::pull::SourceError;
use tokio::time::{Instant, timeout};

use super::Connector;
use crate::patience::in_time;

/// The client marks a connection as broken just before it tells why.
const REASON_FOLLOWS_WITHIN: Duration = Duration::from_millis(100);

pub(super) struct Session {
    connection: Arc<Connection>,
    pub(super) channel: Channel,
    /// For questions. An error closes a channel, and must not take the deliveries with it.
    probe: Channel,
    /// For the copies of dead letters, once there are any.
    publisher: Mutex<Option<Channel>>,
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
            publisher: None.into(),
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

    /// A channel on which the server confirms each publish.
    pub(super) async fn publisher(&self) -> Result<Channel, SourceError> {
        let open = self.publisher.lock().clone().filter(|channel| channel.status().connected());
        if let Some(channel) = open {
            return Ok(channel);
        }
        let channel = call(self.connection.create_channel()).await?;
        call(channel.confirm_select(<_>::default())).await?;
        Ok(self.publisher.lock().insert(channel).clone())
    }

    pub(super) fn is_live(&self) -> bool {
        !self.abandoned.load(Ordering::Relaxed) && self.channel.status().connected()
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

    /// Whether the queue may be one that goes with its last subscription.
    ///
    /// Only its refusal of another declaration tells a queue's settings. This one can never make a
    /// queue, because a quorum queue cannot be auto-delete. A user who may not declare is not told.
    pub(super) async fn may_auto_delete(&self, queue: &ShortString) -> Result<bool, SourceError> {
        let options = QueueDeclareOptions { auto_delete: true, ..QueueDeclareOptions::durable() };
        let mut arguments = FieldTable::default();
        arguments.insert("x-queue-type".into(), AMQPValue::LongString("quorum".into()));
        call(async {
            let channel = self.connection.create_channel().await?;
            let error = channel.queue_declare(queue.clone(), options, arguments).await.err();
            let text = error.as_ref().and_then(refusal).map_or("", |(_, text)| text);
            Ok(!text.contains("inequivalent arg 'auto_delete'"))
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
