//! The copies of dead letters, and the place for them.

use async_nats::Subject;
use async_nats::jetstream::context::{
    CreateStreamErrorKind, GetStreamByNameErrorKind, PublishError, PublishErrorKind,
};
use async_nats::jetstream::stream::{self, DiscardPolicy, RawMessageErrorKind, RetentionPolicy};
use bytes::Bytes;
use pushpace::pull::{Settlement, SourceError};

use super::copy::{OMITTED, Origin, is_too_large, with_original};
use super::filters::Filters;
use super::receipt::{Delivered, Receipt};
use super::{BROKER, NatsSource, Place};
use crate::patience::in_time;

impl NatsSource {
    /// Creates the stream for dead letters unless it exists, and returns this consumer's subject.
    pub(super) async fn make_place(&self, like: &stream::Config) -> Result<String, SourceError> {
        let (name, prefix) =
            (format!("{}-dead-letters", like.name), format!("dead-letters.{}", like.name));
        let config = stream::Config {
            name: name.clone(),
            subjects: vec![format!("{prefix}.*")],
            num_replicas: like.num_replicas,
            storage: like.storage,
            // Some accounts require a limit. At it, the stream must refuse and not delete.
            max_bytes: like.max_bytes,
            discard: DiscardPolicy::New,
            ..<_>::default()
        };
        self.jetstream.get_or_create_stream(config).await.map_err(|error| {
            let text = format!("cannot create the stream {name:?}: {error}");
            match error.kind() {
                CreateStreamErrorKind::JetStream(_) => SourceError::fatal(text),
                _ => SourceError::transient(text),
            }
        })?;
        // An ephemeral consumer has another name at each start.
        let consumer = self.consumer.cached_info().config.durable_name.as_deref();
        Ok(format!("{prefix}.{}", consumer.unwrap_or("_")))
    }

    /// Whether the consumer would be sent its own dead letters, and so make new ones for ever.
    pub(super) async fn feeds_back(&self, subject: &Subject) -> bool {
        let info = self.consumer.cached_info();
        let ask = async {
            let stream = self.jetstream.stream_by_subject(subject.as_str()).await;
            Ok(stream.is_ok_and(|stream| stream == info.stream_name)
                && Filters::of(&self.jetstream, info).await?.take(subject))
        };
        // The program may have no right to ask. The first copy's acknowledgement then tells.
        in_time(BROKER, ask).await.unwrap_or(false)
    }

    pub(super) async fn copy_dead_letter(
        &self,
        settlement: &Settlement<Receipt>,
    ) -> Result<(), SourceError> {
        let Place::Subject(subject) = &self.place else { return Ok(()) };
        let (info, delivered) = (self.consumer.cached_info(), &*settlement.receipt().0);
        let publish = |headers, payload| async move {
            self.jetstream.publish_with_headers(subject.clone(), headers, payload).await?.await
        };
        let origin = Origin {
            stream: info.stream_name.clone(),
            sequence: delivered.sequence,
            stored_at_nanos: delivered.stored_at_nanos,
            consumer: info.name.clone(),
            subject: delivered.subject.to_string(),
        };
        let mut own = origin.headers(settlement, None);
        let omitted = match self.payload(delivered).await? {
            None => "no longer in the stream",
            Some(payload) => {
                match publish(with_original(own.clone(), delivered.headers.as_ref()), payload).await
                {
                    Ok(stored) if stored.stream != info.stream_name => return Ok(()),
                    Ok(_) if Filters::of(&self.jetstream, info).await?.take(subject) => {
                        return Err(fed_back(subject));
                    }
                    Ok(_) => return Ok(()),
                    Err(error) if is_too_large(&error) && self.keeps_terminated().await? => {
                        "too large"
                    }
                    Err(error) => return Err(self.classify(subject, error).await),
                }
            }
        };
        own.insert(OMITTED, omitted);
        if let Err(error) = publish(own, <_>::default()).await {
            return Err(self.classify(subject, error).await);
        }
        self.notices.warn(format!(
            "the dead letter {} is {omitted}, so its copy on {:?} has no payload",
            origin.position(),
            subject.as_str()
        ));
        Ok(())
    }

    /// A `headers_only` consumer is not sent it.
    async fn payload(&self, delivered: &Delivered) -> Result<Option<Bytes>, SourceError> {
        let info = self.consumer.cached_info();
        if !info.config.headers_only {
            return Ok(Some(delivered.payload.clone()));
        }
        let stream = self.jetstream.get_stream_no_info(&info.stream_name).await;
        match stream.map_err(SourceError::transient)?.get_raw_message(delivered.sequence).await {
            Ok(stored) => Ok(Some(stored.payload)),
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

pub(super) fn fed_back(subject: &Subject) -> SourceError {
    SourceError::fatal(format!(
        "the consumer takes the subject {:?}, so it would be sent its own dead letters: name \
         another subject, or call keep_dead_letters",
        subject.as_str()
    ))
}
