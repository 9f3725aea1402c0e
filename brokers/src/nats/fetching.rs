//! One pull request for each fetch, so that the client holds nothing that the consumer cannot see.

use std::time::Duration;

use async_nats::StatusCode;
use async_nats::jetstream::Message;
use async_nats::jetstream::consumer::pull::BatchConfig;
use async_nats::jetstream::context::ConsumerInfoErrorKind;
use futures_util::StreamExt;
use pushpace::pull::{Delivery, Fetch, SourceError};

use super::{BROKER, NatsSource, Receipt};
use crate::patience::in_time;

/// How long a request waits at an empty stream. A shutdown waits this out, because unsubscribing
/// would drop the messages on their way and leave them to their ack wait.
const LONGEST_WAIT: Duration = Duration::from_millis(500);

const BAD_REQUEST: u16 = 400;

impl NatsSource {
    pub(super) async fn request(&self, fetch: &Fetch<Message, Receipt>) -> Result<(), SourceError> {
        let allowed = self.consumer.cached_info().config.max_expires;
        let expires = if allowed.is_zero() { LONGEST_WAIT } else { LONGEST_WAIT.min(allowed) };
        let batch = BatchConfig { batch: fetch.credit(), expires: Some(expires), ..<_>::default() };
        let inbox = self.client.new_inbox();
        let mut answers = in_time(BROKER, async {
            let answers =
                self.client.subscribe(inbox.clone()).await.map_err(SourceError::transient)?;
            let sent = self.consumer.request_batch(batch, inbox.into()).await;
            sent.map(|()| answers).map_err(SourceError::transient)
        })
        .await?;

        while fetch.credit() > 0 {
            let closed = || SourceError::fatal("the NATS client was closed");
            let answer = in_time(BROKER, async { answers.next().await.ok_or_else(closed) }).await?;
            match answer.status {
                None | Some(StatusCode::OK) => fetch.deliver(self.delivery(answer)?),
                Some(StatusCode::TIMEOUT | StatusCode::NOT_FOUND) => break,
                Some(status) => return Err(refusal(status, answer.description)),
            }
        }
        Ok(())
    }

    fn delivery(
        &self,
        message: async_nats::Message,
    ) -> Result<Delivery<Message, Receipt>, SourceError> {
        let message = Message { message, context: self.jetstream.clone() };
        let (Ok(info), Some(reply)) = (message.info(), message.reply.clone()) else {
            return Err(SourceError::transient("NATS sent a message that cannot be acknowledged"));
        };
        let (origin, attempt) = (info.published.into(), info.delivered.try_into());
        let receipt = Receipt {
            reply,
            sequence: info.stream_sequence,
            stored_at_nanos: info.published.unix_timestamp_nanos(),
            message: self.dead_letter.is_some().then(|| message.message.clone()),
        };
        Ok(Delivery::new(message, receipt)
            .with_origin(origin)
            .with_attempt(attempt.unwrap_or(u32::MAX)))
    }

    /// A fatal error if the consumer no longer exists. A failed request does not tell that from a
    /// server that is restarting.
    pub(super) async fn why_gone(&self) -> Option<SourceError> {
        self.ensure_connected().ok()?;
        let answer = in_time(BROKER, async { Ok(self.consumer.get_info().await) }).await.ok()?;
        let info = self.consumer.cached_info();
        let missing = match answer.err()?.kind() {
            ConsumerInfoErrorKind::NotFound => format!("consumer {:?}", info.name),
            ConsumerInfoErrorKind::StreamNotFound => format!("stream {:?}", info.stream_name),
            _ => return None,
        };
        Some(SourceError::fatal(format!("the {missing} does not exist")))
    }
}

fn refusal(status: StatusCode, description: Option<String>) -> SourceError {
    let reason = description.unwrap_or_default();
    let text = format!("NATS refused a pull request: {status} {reason}");
    match status.as_u16() {
        BAD_REQUEST => SourceError::fatal(text.trim_end()),
        _ => SourceError::transient(text.trim_end()),
    }
}
