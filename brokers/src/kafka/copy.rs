//! The copy of a dead letter: how it is written, and read back.

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use pushpace::pull::{Notice, Settlement};
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode};
use rdkafka::message::{Header, Headers, OwnedHeaders, OwnedMessage};
use rdkafka::producer::{FutureProducer, FutureRecord};
use rdkafka::util::Timeout;
use rdkafka::{ClientContext, Message as _, Timestamp};

use super::record::{header, position};
use crate::cause;

const ORIGIN: &str = "pushpace-origin";
/// The group that gave it up. Release 0.1 wrote neither this nor the next.
pub(super) const GROUP: &str = "pushpace-group";
/// The original's timestamp, since the copy's own says when it was given up.
const PUBLISHED: &str = "pushpace-published-at";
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

pub(super) struct Destination {
    producer: Box<dyn Producer>,
    pub(super) topic: String,
    group: String,
}

impl Destination {
    pub(super) fn new(
        producer: FutureProducer<impl ClientContext + 'static>,
        topic: String,
        group: String,
    ) -> Self {
        Self { producer: Box::new(producer), topic, group }
    }

    /// The copy is given to the producer at the first poll. There is a notice if it is only a pointer.
    pub(super) async fn store<R>(
        &self,
        message: &OwnedMessage,
        settlement: &Settlement<R>,
    ) -> KafkaResult<Option<Notice>> {
        let origin = format!("{}/{}/{}", message.topic(), message.partition(), message.offset());
        let mut own = cause::headers(settlement, cause::NAMES);
        own.extend([(ORIGIN, origin.clone()), (GROUP, self.group.clone())]);
        own.extend(message.timestamp().to_millis().map(|millis| (PUBLISHED, millis.to_string())));
        let with_own = |headers| {
            let own = own.iter().map(|(key, value)| Header { key, value: Some(value) });
            own.fold(headers, OwnedHeaders::insert)
        };
        let mut whole = Record::to(&self.topic).headers(with_own(not_ours(message)));
        (whole.key, whole.payload) = (message.key(), message.payload());
        match self.producer.produce(whole).await {
            Err(KafkaError::MessageProduction(RDKafkaErrorCode::MessageSizeTooLarge)) => {}
            result => return result.map(|()| None),
        }
        // It would stop the consumer at every start. The original stays in its topic.
        let omitted = Header { key: OMITTED, value: Some("too large") };
        let pointer = Record::to(&self.topic).key(origin.as_bytes()).payload(&[]);
        self.producer
            .produce(pointer.headers(with_own(OwnedHeaders::new()).insert(omitted)))
            .await?;
        Ok(Some(Notice::warning(format!(
            "the dead letter {} is too large for {:?}, which only points to it, so it lasts only as \
             long as its own topic keeps it: raise the topic's max.message.bytes and the producer's \
             message.max.bytes",
            position(message),
            self.topic
        ))))
    }
}

/// The message that this is a copy of. One that another program wrote stands for itself.
pub(super) fn original(copy: &OwnedMessage) -> OwnedMessage {
    let origin = header(copy, ORIGIN).and_then(|origin| {
        let [topic, id, offset] = Vec::from_iter(origin.split('/'))[..] else { return None };
        Some((topic, id.parse().ok()?, offset.parse().ok()?))
    });
    let (topic, id, offset) = origin.unwrap_or((copy.topic(), copy.partition(), copy.offset()));
    let published = header(copy, PUBLISHED).and_then(|millis| millis.parse().ok());
    OwnedMessage::new(
        copy.payload().map(Vec::from),
        copy.key().map(Vec::from),
        topic.to_owned(),
        published.map_or(Timestamp::NotAvailable, Timestamp::CreateTime),
        id,
        offset,
        Some(not_ours(copy)).filter(|headers| headers.count() > 0),
    )
}

pub(super) fn is_pointer(copy: &OwnedMessage) -> bool {
    header(copy, OMITTED).is_some() && copy.payload().is_none_or(<[u8]>::is_empty)
}

/// Whether a message that was read at a pointer's origin is its original. A topic that is made anew
/// uses the same offsets again.
pub(super) fn is_pointed_to(message: &OwnedMessage, pointer: &OwnedMessage) -> bool {
    let millis = message.timestamp().to_millis().map(|millis| millis.to_string());
    header(pointer, PUBLISHED).is_none_or(|published| Some(published) == millis.as_deref())
}

/// A message has headers of ours if it has been a dead letter before.
fn not_ours(message: &OwnedMessage) -> OwnedHeaders {
    let headers = message.headers().into_iter().flat_map(Headers::iter);
    let headers = headers.filter(|header| !header.key.starts_with("pushpace-"));
    headers.fold(OwnedHeaders::new(), OwnedHeaders::insert)
}
