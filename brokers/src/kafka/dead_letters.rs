//! The copies of dead letters. A producer may try for minutes, so each copy is sent by a task of
//! its own, and its message stays unfinished meanwhile.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use pushpace::pull::{Notice, Settlement, SourceError};
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode};
use rdkafka::message::{Header, Headers, OwnedHeaders, OwnedMessage};
use rdkafka::producer::{FutureProducer, FutureRecord};
use rdkafka::util::Timeout;
use rdkafka::{ClientContext, Message as _};
use tokio::task::JoinSet;

use super::group::Group;
use super::record::{Receipt, position};
use crate::cause;

/// A choice, which bounds the memory held for copies. At this many the source takes no more.
const MOST_UNSTORED: usize = 1024;
/// It leaves time for the last commit, within the five seconds that a shutdown gives a source.
const LAST_WAIT: Duration = Duration::from_secs(2);

const ORIGIN: &str = "pushpace-origin";
/// Marks a copy that only points to its original, and says why.
const OMITTED: &str = "pushpace-omitted";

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

pub(super) struct Copies {
    destination: Arc<Destination>,
    sending: Mutex<JoinSet<()>>,
}

impl Copies {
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
        let (receipt, mut own) =
            (settlement.receipt().clone(), cause::headers(settlement, cause::NAMES));
        own.push((ORIGIN, origin(&receipt.message)));
        let mut sending = Box::pin(async move {
            while !receipt.ticket.is_revoked()
                && let Err(error) = destination.store(&receipt.message, &own, &group).await
            {
                let (topic, position) = (&destination.topic, position(&receipt.message));
                let text =
                    format!("the dead letter {position} was not stored in {topic:?}: {error}");
                // Nothing would deliver the message to this member again, so it cannot be left.
                if error.rdkafka_error_code() != Some(RDKafkaErrorCode::MessageTimedOut) {
                    return group.report(SourceError::fatal(text));
                }
                group.report(SourceError::transient(text));
            }
            group.finish([&receipt]);
        });
        // The first poll gives the copy to the producer, so copies are stored in the order given up.
        if (&mut sending).now_or_never().is_none() {
            self.sending.lock().spawn(sending);
        }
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
    async fn store(
        &self,
        message: &OwnedMessage,
        own: &[(&str, String)],
        group: &Group,
    ) -> KafkaResult<()> {
        let own = || own.iter().map(|(key, value)| Header { key, value: Some(value.as_bytes()) });
        // It has headers of ours if it has been a dead letter before.
        let original = message.headers().into_iter().flat_map(Headers::iter);
        let original = original.filter(|header| !header.key.starts_with("pushpace-"));
        let headers = original.chain(own()).fold(OwnedHeaders::new(), OwnedHeaders::insert);
        let mut whole = Record::to(&self.topic).headers(headers);
        (whole.key, whole.payload) = (message.key(), message.payload());
        match self.producer.produce(whole).await {
            Err(KafkaError::MessageProduction(RDKafkaErrorCode::MessageSizeTooLarge)) => {}
            result => return result,
        }
        // It would stop the consumer at every start. The original stays in its topic.
        let omitted = Header { key: OMITTED, value: Some("too large") };
        let headers = own().fold(OwnedHeaders::new(), OwnedHeaders::insert).insert(omitted);
        let key = origin(message);
        let pointer = Record::to(&self.topic).key(key.as_bytes()).payload(&[]);
        self.producer.produce(pointer.headers(headers)).await?;
        group.notify(Notice::warning(format!(
            "the dead letter {} is too large for {:?}, which only points to it, so it lasts only as \
             long as its own topic keeps it: raise the topic's max.message.bytes and the producer's \
             message.max.bytes",
            position(message),
            self.topic
        )));
        Ok(())
    }
}

fn origin(message: &OwnedMessage) -> String {
    format!("{}/{}/{}", message.topic(), message.partition(), message.offset())
}
