//! The topic of dead letters, read for a replay or a count.
//!
//! Kafka cannot delete one message. A group's offset cannot say which ones a filter has passed over,
//! and expires a week after its last use. So each letter that has been replayed gets a mark in a
//! second topic, and a replay or a count reads the marks first.

use std::collections::HashSet;
use std::fmt::{self, Debug};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use parking_lot::Mutex;
use pushpace::pull::{
    DeadLetter, DeadLetterPlace, Delivery, Fetch, Notice, Settlement, Source, SourceError, Terms,
    Verdict,
};
use rdkafka::Message as _;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::message::OwnedMessage;
use rdkafka::producer::FutureRecord;
use rdkafka::util::Timeout;

use super::cluster::{Cluster, DEFAULT_MESSAGE_BYTES};
use super::copy::{self, Destination};
use super::reader::Reader;
use super::record::{self, Record, header};
use crate::cause;

/// How long a fetch waits when it has nothing to bring.
const PAUSE: Duration = Duration::from_millis(50);

/// The dead letters of a `KafkaSource`, opened by its `replay`.
pub struct Letters {
    cluster: Cluster,
    destination: Arc<Destination>,
    marks_topic: String,
    /// Those that were there at the start.
    marks: HashSet<Vec<u8>>,
    /// A count needs no payloads, and so counts a pointer even if its original is gone.
    is_counting: bool,
    reader: tokio::sync::Mutex<Reader>,
    offsets_left: AtomicU64,
    returned: Mutex<Vec<LetterReceipt>>,
    notices: Mutex<Vec<Notice>>,
}

/// Names one dead letter in a replay.
#[derive(Clone, Debug)]
pub struct LetterReceipt {
    mark: String,
    letter: DeadLetter<Record>,
}

impl Letters {
    pub(super) async fn open(
        cluster: Cluster,
        destination: Arc<Destination>,
        is_counting: bool,
    ) -> Result<Self, SourceError> {
        let topic = &destination.topic;
        let missing = || SourceError::fatal(format!("the topic {topic:?} does not exist"));
        let reader = Reader::of_all(&cluster, topic).await?.ok_or_else(missing)?;
        let (marks_topic, mut marks) = (format!("{topic}-replayed"), HashSet::new());
        if let Some(mut reader) = Reader::of_all(&cluster, &marks_topic).await? {
            while let Some(mark) = reader.next().await? {
                marks.extend(mark.payload().map(Vec::from));
            }
        } else if !is_counting {
            cluster.create(&marks_topic, DEFAULT_MESSAGE_BYTES).await?;
        }
        Ok(Self {
            cluster,
            destination,
            marks_topic,
            marks,
            is_counting,
            offsets_left: reader.offsets_left().into(),
            reader: reader.into(),
            returned: Mutex::default(),
            notices: Mutex::default(),
        })
    }

    /// `None` if it has been replayed, is another consumer's, or points to nothing.
    async fn read(&self, copy: OwnedMessage) -> Option<LetterReceipt> {
        // The time tells it from a letter at the same place in a topic that was made anew.
        let millis = copy.timestamp().to_millis().unwrap_or_default();
        let mark = format!("{}/{}/{millis}", copy.partition(), copy.offset());
        let (mut original, settings) = (copy::original(&copy), &self.cluster.settings);
        let may_be_ours = |topic: &String| topic == original.topic() || topic.starts_with('^');
        let is_ours = header(&copy, copy::GROUP).is_none_or(|group| group == settings.group)
            && (original.topic() == copy.topic() || settings.topics.iter().any(may_be_ours));
        if !is_ours || self.marks.contains(mark.as_bytes()) {
            return None;
        }
        let position = record::position(&original);
        if copy::is_pointer(&copy) && !self.is_counting {
            let found = self.follow(&copy, &original).await.inspect_err(|error| {
                let text = format!("the dead letter {position} is left where it is: {error}");
                self.notices.lock().push(Notice::warning(text));
            });
            original = found.ok()?;
        }
        let (original, copy) = (Record(Arc::new(original)), Record(Arc::new(copy)));
        let published = original.timestamp();
        let letter =
            cause::letter(original, |name| Some(header(&copy.0, name)?.into()), Some(position));
        let letter = letter.with_published_at(published).with_given_up_at(copy.timestamp());
        Some(LetterReceipt { mark, letter })
    }

    async fn follow(
        &self,
        pointer: &OwnedMessage,
        origin: &OwnedMessage,
    ) -> Result<OwnedMessage, SourceError> {
        let stretch = (origin.partition(), origin.offset()..origin.offset().saturating_add(1));
        let found = Reader::of(&self.cluster, origin.topic(), [stretch].into())?.next().await?;
        let found = found.filter(|message| copy::is_pointed_to(message, pointer));
        found.ok_or_else(|| SourceError::fatal("it only points to a message that has been deleted"))
    }

    async fn mark(&self, receipt: &LetterReceipt) -> Result<(), SourceError> {
        let mark = FutureRecord::<(), _>::to(&self.marks_topic).payload(&receipt.mark);
        let sent = self.cluster.producer.send(mark, Timeout::Never).await;
        sent.map(drop).map_err(|(error, _)| not_stored(&self.marks_topic, &error))
    }
}

fn not_stored(topic: &str, error: &KafkaError) -> SourceError {
    let text = format!("a replay could not write to {topic:?}: {error}");
    match error.rdkafka_error_code() {
        Some(RDKafkaErrorCode::MessageTimedOut) => SourceError::transient(text),
        _ => SourceError::fatal(text),
    }
}

impl Source for Letters {
    type Message = DeadLetter<Record>;
    type Receipt = LetterReceipt;

    fn terms(&self) -> Terms {
        Terms::new()
    }

    async fn fetch(&self, fetch: &Fetch<Self::Message, LetterReceipt>) -> Result<(), SourceError> {
        let deliver = |it: LetterReceipt| fetch.deliver(Delivery::new(it.letter.clone(), it));
        let credit = fetch.credit();
        std::mem::take(&mut *self.returned.lock()).into_iter().for_each(deliver);
        let mut reader = self.reader.lock().await;
        while fetch.credit() > 0 {
            let next = tokio::select! {
                biased;
                () = fetch.stopped() => return Ok(()),
                next = reader.next() => next?,
            };
            self.offsets_left.store(reader.offsets_left(), Ordering::Relaxed);
            let Some(copy) = next else { break };
            self.read(copy).await.into_iter().for_each(deliver);
        }
        if fetch.credit() == credit {
            tokio::time::sleep(PAUSE).await;
        }
        Ok(())
    }

    /// An ack only passes over a letter.
    async fn settle(&self, batch: &[Settlement<LetterReceipt>]) -> Result<(), SourceError> {
        let dead = batch.iter().filter(|one| one.verdict() == Verdict::DeadLetter);
        let copies = dead.map(|one| self.destination.store(&one.receipt().letter.0, one));
        for stored in join_all(copies).await {
            let notice = stored.map_err(|error| not_stored(&self.destination.topic, &error))?;
            self.notices.lock().extend(notice);
        }
        let returned = batch.iter().filter(|one| !is_finished(one));
        self.returned.lock().extend(returned.map(|one| one.receipt().clone()));
        Ok(())
    }

    async fn backlog(&self) -> Option<u64> {
        Some(self.offsets_left.load(Ordering::Relaxed))
    }

    fn position(&self, receipt: &LetterReceipt) -> Option<String> {
        receipt.letter.position().map(str::to_owned)
    }

    fn traceparent(&self, receipt: &LetterReceipt) -> Option<String> {
        header(&receipt.letter.0, "traceparent").map(str::to_owned)
    }

    fn notices(&self) -> Vec<Notice> {
        std::mem::take(&mut self.notices.lock())
    }
}

impl DeadLetterPlace for Letters {
    type Source = Self;
    type Message = Record;

    fn source(&self) -> &Self {
        self
    }

    fn open(&self, letter: DeadLetter<Record>, _: &LetterReceipt) -> DeadLetter<Record> {
        letter
    }

    fn is_new(&self, _: &LetterReceipt) -> bool {
        false
    }

    async fn is_exhausted(&self, _: u64) -> Result<bool, SourceError> {
        Ok(self.offsets_left.load(Ordering::Relaxed) == 0 && self.returned.lock().is_empty())
    }

    fn is_log(&self) -> bool {
        true
    }

    async fn settle(&self, batch: &[Settlement<LetterReceipt>]) -> Result<(), SourceError> {
        let (finished, returned): (Vec<_>, Vec<_>) = batch.iter().cloned().partition(is_finished);
        Source::settle(self, &finished).await?;
        try_join_all(finished.iter().map(|one| self.mark(one.receipt()))).await?;
        Source::settle(self, &returned).await
    }
}

fn is_finished(one: &Settlement<LetterReceipt>) -> bool {
    matches!(one.verdict(), Verdict::Ack | Verdict::DeadLetter)
}

impl Debug for Letters {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Letters").field(&self.destination.topic).finish()
    }
}
