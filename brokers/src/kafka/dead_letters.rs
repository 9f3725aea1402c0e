//! The copies of dead letters. A producer may try for minutes, so each copy is sent by a task of
//! its own, and holds back only its own partition's commit.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use pushpace::pull::{Settlement, SourceError};
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode};
use rdkafka::message::{Header, OwnedHeaders};
use rdkafka::producer::{FutureProducer, FutureRecord};
use rdkafka::util::Timeout;
use rdkafka::{ClientContext, Message as _};
use tokio::task::JoinSet;

use super::Receipt;
use super::group::Group;
use crate::cause;

/// A choice, which bounds the memory held for copies. At this many the source takes no more.
const MOST_UNSTORED: usize = 1024;
/// It leaves time for the last commit, within the five seconds that a shutdown gives a source.
const LAST_WAIT: Duration = Duration::from_secs(2);

type Record<'a> = FutureRecord<'a, [u8], [u8]>;

/// A [`FutureProducer`] with any context.
trait Producer: Send + Sync {
    fn produce<'a>(&'a self, record: Record<'a>) -> BoxFuture<'a, KafkaResult<()>>;
}

impl<C: ClientContext + 'static> Producer for FutureProducer<C> {
    fn produce<'a>(&'a self, record: Record<'a>) -> BoxFuture<'a, KafkaResult<()>> {
        let sent = self.send(record, Timeout::Never);
        sent.map(|result| result.map(drop).map_err(|(error, _)| error)).boxed()
    }
}

struct Destination {
    producer: Box<dyn Producer>,
    topic: String,
}

pub(super) struct DeadLetters {
    destination: Arc<Destination>,
    sending: Mutex<JoinSet<()>>,
}

impl DeadLetters {
    pub(super) fn new(
        producer: FutureProducer<impl ClientContext + 'static>,
        topic: String,
    ) -> Self {
        let destination = Arc::new(Destination { producer: Box::new(producer), topic });
        Self { destination, sending: Mutex::default() }
    }

    /// Finishes the message once its copy is stored.
    pub(super) fn send(&self, settlement: &Settlement<Receipt>, group: &Arc<Group>) {
        let (destination, group) = (self.destination.clone(), group.clone());
        let (receipt, cause) =
            (settlement.receipt().clone(), cause::headers(settlement, cause::NAMES));
        self.sending.lock().spawn(async move {
            while !receipt.ticket.is_revoked()
                && let Err(error) = destination.store(&receipt, &cause).await
            {
                let topic = &destination.topic;
                let text = format!("a dead letter was not stored in {topic:?}: {error}");
                // Nothing would deliver the message to this member again, so it cannot be left.
                if error.rdkafka_error_code() != Some(RDKafkaErrorCode::MessageTimedOut) {
                    return group.report(SourceError::fatal(text));
                }
                group.report(SourceError::transient(text));
            }
            group.finish([&receipt].into_iter());
        });
    }

    pub(super) fn is_full(&self) -> bool {
        let mut sending = self.sending.lock();
        while sending.try_join_next().is_some() {}
        sending.len() >= MOST_UNSTORED
    }

    /// Waits a little for the copies that are on their way.
    pub(super) async fn close(&self) -> Result<(), SourceError> {
        let sending = std::mem::take(&mut *self.sending.lock());
        tokio::time::timeout(LAST_WAIT, sending.join_all()).await.map(drop).map_err(|_| {
            let topic = &self.destination.topic;
            SourceError::transient(format!("some dead letters were not yet stored in {topic:?}"))
        })
    }
}

impl Destination {
    async fn store(&self, receipt: &Receipt, cause: &[(&str, String)]) -> KafkaResult<()> {
        let message = &receipt.message;
        let origin = format!("{}/{}/{}", message.topic(), message.partition(), message.offset());
        let with_own = |headers: OwnedHeaders| {
            (cause.iter().map(|(key, value)| (*key, value)).chain([("pushpace-origin", &origin)]))
                .fold(headers, |all, (key, value)| all.insert(Header { key, value: Some(value) }))
        };
        let headers = with_own(message.headers().cloned().unwrap_or_default());
        let mut whole = Record::to(&self.topic).headers(headers);
        (whole.key, whole.payload) = (message.key(), message.payload());
        match self.producer.produce(whole).await {
            Err(KafkaError::MessageProduction(RDKafkaErrorCode::MessageSizeTooLarge)) => {}
            result => return result,
        }
        // It would stop the consumer at every start. The original stays in its topic.
        let omitted = Header { key: "pushpace-omitted", value: Some("too large") };
        let headers = with_own(OwnedHeaders::new()).insert(omitted);
        let pointer = Record::to(&self.topic).key(origin.as_bytes()).payload(&[]);
        self.producer.produce(pointer.headers(headers)).await
    }
}
