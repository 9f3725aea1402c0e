//! The subject of dead letters, read for a replay or a count.
//!
//! It needs no consumer: a letter is deleted once it is handled, so a replay that starts again from
//! the beginning meets only what is left.

use std::fmt::{self, Debug};
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use async_nats::jetstream::context::GetStreamByNameErrorKind;
use async_nats::jetstream::message::StreamMessage;
use async_nats::jetstream::stream::{RawMessageError, RawMessageErrorKind, Stream};
use async_nats::jetstream::{Context, Message};
use async_nats::{HeaderMap, Subject};
use futures_util::FutureExt;
use futures_util::future::try_join_all;
use parking_lot::Mutex;
use pushpace::pull::{
    DeadLetter, DeadLetterCounts, DeadLetterPlace, Delivery, Fetch, Notice, Replay, Replayed,
    Settlement, Source, SourceError, Terms, Verdict,
};
use tokio::task::JoinSet;

use super::copy::{self, Origin};
use super::{BROKER, NatsSource, Place, upkeep};
use crate::cause;
use crate::notices::Notices;
use crate::patience::in_time;

/// How long a fetch waits when it has nothing to bring.
const PAUSE: Duration = Duration::from_millis(50);
/// The server has one queue for all clients' requests of this kind.
const DELETIONS_AT_ONCE: usize = 64;

impl NatsSource {
    /// The dead letters that `replay` chooses, as a source. One that is handled is deleted from
    /// their stream. Those of other consumers on the same subject are left alone.
    ///
    /// A letter's message has its first subject, headers and payload, but no `info`.
    ///
    /// # Errors
    ///
    /// If the source has no stream for dead letters, that stream denies deletions, or the server
    /// cannot be reached.
    pub async fn replay(&self, replay: Replay) -> Result<Replayed<Letters>, SourceError> {
        let letters = self.letters(false).await?;
        let config = &letters.stream.cached_info().config;
        if config.deny_delete {
            return Err(SourceError::fatal(format!(
                "the stream {:?} denies deletions, so it would keep the letters that are replayed",
                config.name
            )));
        }
        Ok(Replayed::new(letters, replay))
    }

    /// Counts the dead letters that `replay` chooses, by their errors, and leaves them as they are.
    ///
    /// # Errors
    ///
    /// If the source has no stream for dead letters, or the server cannot be reached.
    pub async fn count_dead_letters(
        &self,
        replay: Replay,
    ) -> Result<DeadLetterCounts, SourceError> {
        Replayed::count(self.letters(true).await?, replay).await
    }

    async fn letters(&self, is_counting: bool) -> Result<Letters, SourceError> {
        let Place::Subject(subject) = &self.place else { return Err(cause::no_place_to_read()) };
        let name = self.jetstream.stream_by_subject(subject.as_str()).await.map_err(|error| {
            let text = format!("cannot find the stream of {:?}: {error}", subject.as_str());
            match error.kind() {
                GetStreamByNameErrorKind::Request => SourceError::transient(text),
                _ => SourceError::fatal(text),
            }
        })?;
        let stream = self.jetstream.get_stream(name).await.map_err(SourceError::transient)?;
        let (state, consumer) = (&stream.cached_info().state, self.consumer.cached_info());
        let mut upkeep = JoinSet::new();
        upkeep.spawn(upkeep::leave_silent_servers(self.client.clone()));
        Ok(Letters {
            jetstream: self.jetstream.clone(),
            subject: subject.clone(),
            first_stream: consumer.stream_name.clone(),
            durable_name: consumer.config.durable_name.clone(),
            is_counting,
            unread: Mutex::new(state.first_sequence.max(1)..state.last_sequence + 1),
            returned: Mutex::default(),
            notices: Notices::default(),
            stream,
            _upkeep: upkeep,
        })
    }
}

/// The dead letters of a [`NatsSource`], opened by [`replay`](NatsSource::replay).
pub struct Letters {
    jetstream: Context,
    stream: Stream,
    subject: Subject,
    first_stream: String,
    durable_name: Option<String>,
    /// A count needs no payloads, and so counts a pointer even if its original is gone.
    is_counting: bool,
    /// It ends at the letter that was the newest at the start.
    unread: Mutex<Range<u64>>,
    returned: Mutex<Vec<LetterReceipt>>,
    notices: Notices,
    _upkeep: JoinSet<()>,
}

/// Names one dead letter in a replay.
#[derive(Clone, Debug)]
pub struct LetterReceipt(Arc<Opened>);

#[derive(Debug)]
struct Opened {
    copy: StreamMessage,
    origin: Origin,
    letter: DeadLetter<Message>,
}

impl Letters {
    /// `None` if it is another consumer's, or points to nothing.
    async fn read(&self, copy: StreamMessage) -> Result<Option<LetterReceipt>, SourceError> {
        let is_ours = |origin: &Origin| {
            origin.stream == self.first_stream
                && self.durable_name.as_ref().is_none_or(|name| *name == origin.consumer)
        };
        let Some(origin) = Origin::of(&copy.headers).filter(is_ours) else { return Ok(None) };
        let mut whole = copy.clone();
        if copy.headers.get(copy::OMITTED).is_some() && !self.is_counting {
            let stream = self.jetstream.get_stream_no_info(&origin.stream).await;
            let stream = stream.map_err(SourceError::transient)?;
            let found = look_up(stream.get_raw_message(origin.sequence)).await?;
            // A stream that is made anew uses the same sequences again.
            match found.filter(|it| it.time.unix_timestamp_nanos() == origin.stored_at_nanos) {
                Some(original) => whole = original,
                None => {
                    self.notices.warn(format!(
                        "the dead letter {} is left where it is: it only points to a message that \
                         has been deleted",
                        origin.position()
                    ));
                    return Ok(None);
                }
            }
        }
        let headers = copy::with_original(HeaderMap::new(), Some(&whole.headers));
        let message = async_nats::Message {
            subject: origin.subject.as_str().into(),
            reply: None,
            length: whole.payload.len(),
            payload: whole.payload,
            headers: Some(headers).filter(|headers| !headers.is_empty()),
            status: None,
            description: None,
        };
        let message = Message { message, context: self.jetstream.clone() };
        let nanos = origin.stored_at_nanos.try_into().ok();
        let published = nanos.map(|nanos| SystemTime::UNIX_EPOCH + Duration::from_nanos(nanos));
        let header = |name: &str| copy::header(&copy.headers, name);
        let letter = cause::letter(message, header, Some(origin.position()))
            .with_published_at(published)
            .with_given_up_at(SystemTime::from(copy.time));
        Ok(Some(LetterReceipt(Arc::new(Opened { copy, origin, letter }))))
    }

    /// Returns whether a new copy takes the old one's place, which it cannot if its error is too long.
    async fn copy_again(
        &self,
        settlement: &Settlement<LetterReceipt>,
    ) -> Result<bool, SourceError> {
        let Opened { copy, origin, .. } = &*settlement.receipt().0;
        let mut headers = origin.headers(settlement, Some(copy.sequence));
        if let Some(reason) = copy.headers.get(copy::OMITTED) {
            headers.insert(copy::OMITTED, reason.clone());
        }
        let headers = copy::with_original(headers, Some(&copy.headers));
        let sent = self.jetstream.publish_with_headers(
            self.subject.clone(),
            headers,
            copy.payload.clone(),
        );
        match async { sent.await?.await }.await {
            Ok(_) => Ok(true),
            Err(error) if copy::is_too_large(&error) => Ok(false),
            Err(error) => Err(SourceError::transient(error)),
        }
    }

    async fn delete(&self, sequence: u64) -> Result<(), SourceError> {
        let Err(error) = self.stream.delete_message(sequence).await else { return Ok(()) };
        // An earlier try may have deleted it.
        match look_up(self.stream.get_raw_message(sequence)).await? {
            Some(_) => Err(SourceError::transient(error)),
            None => Ok(()),
        }
    }

    fn take_back(&self, batch: &[Settlement<LetterReceipt>]) {
        let is_finished = |verdict| matches!(verdict, Verdict::Ack | Verdict::DeadLetter);
        let returned = batch.iter().filter(|one| !is_finished(one.verdict()));
        self.returned.lock().extend(returned.map(|one| one.receipt().clone()));
    }
}

async fn look_up(
    request: impl Future<Output = Result<StreamMessage, RawMessageError>>,
) -> Result<Option<StreamMessage>, SourceError> {
    match in_time(BROKER, request.map(Ok)).await? {
        Ok(message) => Ok(Some(message)),
        Err(error) if error.kind() == RawMessageErrorKind::NoMessageFound => Ok(None),
        Err(error) => Err(SourceError::transient(error)),
    }
}

impl Source for Letters {
    type Message = DeadLetter<Message>;
    type Receipt = LetterReceipt;

    fn terms(&self) -> Terms {
        Terms::new()
    }

    async fn fetch(&self, fetch: &Fetch<Self::Message, LetterReceipt>) -> Result<(), SourceError> {
        let deliver = |it: LetterReceipt| fetch.deliver(Delivery::new(it.0.letter.clone(), it));
        let (credit, mut unread) = (fetch.credit(), self.unread.lock().clone());
        std::mem::take(&mut *self.returned.lock()).into_iter().for_each(deliver);
        while fetch.credit() > 0 && !unread.is_empty() && fetch.stopped().now_or_never().is_none() {
            let next = self.stream.get_first_raw_message_by_subject(&*self.subject, unread.start);
            let next = look_up(next).await?.filter(|copy| copy.sequence < unread.end);
            unread.start = next.as_ref().map_or(unread.end, |copy| copy.sequence + 1);
            if let Some(copy) = next {
                self.read(copy).await?.into_iter().for_each(deliver);
            }
            self.unread.lock().start = unread.start;
        }
        if fetch.credit() == credit {
            tokio::time::sleep(PAUSE).await;
        }
        Ok(())
    }

    /// Only letters that the replay does not want come here, and they stay where they are.
    async fn settle(&self, batch: &[Settlement<LetterReceipt>]) -> Result<(), SourceError> {
        self.take_back(batch);
        Ok(())
    }

    async fn backlog(&self) -> Option<u64> {
        let unread = self.unread.lock();
        Some(unread.end.saturating_sub(unread.start))
    }

    fn position(&self, receipt: &LetterReceipt) -> Option<String> {
        Some(receipt.0.origin.position())
    }

    fn traceparent(&self, receipt: &LetterReceipt) -> Option<String> {
        copy::header(receipt.0.letter.headers.as_ref()?, "traceparent")
    }

    fn notices(&self) -> Vec<Notice> {
        self.notices.take()
    }
}

impl DeadLetterPlace for Letters {
    type Source = Self;
    type Message = Message;

    fn source(&self) -> &Self {
        self
    }

    fn open(&self, letter: DeadLetter<Message>, _: &LetterReceipt) -> DeadLetter<Message> {
        letter
    }

    fn is_new(&self, _: &LetterReceipt) -> bool {
        false
    }

    async fn is_exhausted(&self, _: u64) -> Result<bool, SourceError> {
        Ok(self.unread.lock().is_empty() && self.returned.lock().is_empty())
    }

    fn is_log(&self) -> bool {
        true
    }

    async fn settle(&self, batch: &[Settlement<LetterReceipt>]) -> Result<(), SourceError> {
        let mut done = Vec::new();
        for one in batch {
            let is_replaced = one.verdict() == Verdict::DeadLetter && self.copy_again(one).await?;
            if is_replaced || one.verdict() == Verdict::Ack {
                done.push(one.receipt().0.copy.sequence);
            }
        }
        for sequences in done.chunks(DELETIONS_AT_ONCE) {
            try_join_all(sequences.iter().map(|&sequence| self.delete(sequence))).await?;
        }
        self.take_back(batch);
        Ok(())
    }
}

impl Debug for Letters {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Letters").field(&self.subject).finish()
    }
}
