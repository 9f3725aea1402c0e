//! The copies of dead letters.

use std::error::Error as _;

use async_nats::jetstream::context::{GetStreamByNameErrorKind, PublishError, PublishErrorKind};
use async_nats::jetstream::stream::{RawMessageErrorKind, RetentionPolicy};
use async_nats::jetstream::{self, ErrorCode};
use async_nats::{HeaderMap, Message, Subject, header};
use pushpace::pull::{Settlement, SourceError};

use super::{NatsSource, Receipt};
use crate::cause;

const CAUSE: [&str; 2] = ["Pushpace-Error", "Pushpace-Attempts"];
/// Marks a copy that only points to its original, and says why.
const OMITTED: &str = "Pushpace-Omitted";

impl NatsSource {
    pub(super) async fn copy_dead_letter(
        &self,
        settlement: &Settlement<Receipt>,
    ) -> Result<(), SourceError> {
        let receipt = settlement.receipt();
        let (Some(subject), Some(delivered)) = (&self.dead_letter, &receipt.message) else {
            return Ok(());
        };
        let publish = |headers, payload| async move {
            self.jetstream.publish_with_headers(subject.clone(), headers, payload).await?.await
        };
        let mut own = self.own_headers(settlement, delivered);
        let omitted = match self.whole(delivered, receipt.sequence).await? {
            None => "no longer in the stream",
            Some(whole) => match publish(with_original(&own, &whole), whole.payload).await {
                Ok(_) => return Ok(()),
                Err(error) if is_too_large(&error) && self.keeps_terminated().await? => "too large",
                Err(error) => return Err(self.classify(subject, error).await),
            },
        };
        own.insert(OMITTED, omitted);
        match publish(own, <_>::default()).await {
            Ok(_) => Ok(()),
            Err(error) => Err(self.classify(subject, error).await),
        }
    }

    fn own_headers(&self, settlement: &Settlement<Receipt>, delivered: &Message) -> HeaderMap {
        let (info, receipt) = (self.consumer.cached_info(), settlement.receipt());
        let origin = format!("{}/{}", info.stream_name, receipt.sequence);
        let mut headers = HeaderMap::new();
        // The id lets the stream drop a second copy when a batch is tried again. It has the time in
        // it, because a stream that is made anew counts from 1 again.
        let id = format!("{origin}/{}/{}", receipt.stored_at_nanos, info.name);
        headers.insert(header::NATS_MESSAGE_ID, id);
        headers.insert("Pushpace-Origin", origin);
        headers.insert("Pushpace-Subject", delivered.subject.as_str());
        for (name, value) in cause::headers(settlement, CAUSE) {
            headers.insert(name, value);
        }
        headers
    }

    /// The message with its payload, which a `headers_only` consumer is not sent.
    async fn whole(
        &self,
        delivered: &Message,
        sequence: u64,
    ) -> Result<Option<Message>, SourceError> {
        let info = self.consumer.cached_info();
        if !info.config.headers_only {
            return Ok(Some(delivered.clone()));
        }
        let stream = self.jetstream.get_stream_no_info(&info.stream_name).await;
        match stream.map_err(SourceError::transient)?.get_raw_message(sequence).await {
            Ok(stored) => Ok(Some(Message { payload: stored.payload, ..delivered.clone() })),
            Err(error) if error.kind() == RawMessageErrorKind::NoMessageFound => Ok(None),
            Err(error) => Err(SourceError::transient(error)),
        }
    }

    /// A work queue and an interest stream delete a message that is terminated.
    async fn keeps_terminated(&self) -> Result<bool, SourceError> {
        let stream = self.jetstream.get_stream(&self.consumer.cached_info().stream_name).await;
        let stream = stream.map_err(SourceError::transient)?;
        Ok(stream.cached_info().config.retention == RetentionPolicy::Limits)
    }

    async fn classify(&self, subject: &Subject, error: PublishError) -> SourceError {
        let is_lasting = match error.kind() {
            // It only means that no one answered, as also while the stream elects a leader.
            PublishErrorKind::StreamNotFound => {
                let stream = self.jetstream.stream_by_subject(subject.as_str()).await;
                stream.is_err_and(|error| error.kind() != GetStreamByNameErrorKind::Request)
            }
            _ => is_too_large(&error),
        };
        let text = format!("a dead letter was not stored on {:?}: {error}", subject.as_str());
        if is_lasting { SourceError::fatal(text) } else { SourceError::transient(text) }
    }
}

/// The server's own headers were conditions on the first publish, and could refuse this one. Ours
/// are there if the message has been a dead letter before.
fn with_original(own: &HeaderMap, message: &Message) -> HeaderMap {
    let mut headers = own.clone();
    for (name, values) in message.headers.iter().flat_map(HeaderMap::iter) {
        let text: &str = name.as_ref();
        if !text.starts_with("Nats-") && !text.starts_with("Pushpace-") {
            values.iter().for_each(|value| headers.append(name.clone(), value.clone()));
        }
    }
    headers
}

fn is_too_large(error: &PublishError) -> bool {
    const CODES: [ErrorCode; 2] =
        [ErrorCode::STREAM_MESSAGE_EXCEEDS_MAXIMUM, ErrorCode::STREAM_HEADER_EXCEEDS_MAXIMUM];
    let refusal = error.source().and_then(|cause| cause.downcast_ref::<jetstream::Error>());
    error.kind() == PublishErrorKind::MaxPayloadExceeded
        || refusal.is_some_and(|refusal| CODES.contains(&refusal.error_code()))
}
