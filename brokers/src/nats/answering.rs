//! Acknowledgements, sent together and confirmed, and the copies of dead letters.

use std::sync::atomic::Ordering;

use async_nats::jetstream::AckKind;
use async_nats::jetstream::context::{PublishError, PublishErrorKind};
use async_nats::{HeaderMap, header};
use futures_util::future::join_all;
use pushpace::pull::{Settlement, SourceError, Verdict};

use super::{BROKER, NatsSource, Receipt};
use crate::patience::in_time;

impl NatsSource {
    pub(super) async fn send_verdicts(
        &self,
        batch: &[Settlement<Receipt>],
    ) -> Result<(), SourceError> {
        self.ensure_connected()?;
        let prepared = batch.iter().map(|one| async move {
            let kind = match one.verdict() {
                Verdict::Ack => AckKind::Ack,
                Verdict::Retry => AckKind::Nak(Some(one.delay()).filter(|delay| !delay.is_zero())),
                Verdict::DeadLetter => {
                    in_time(BROKER, self.copy_dead_letter(one.receipt())).await?;
                    AckKind::Term
                }
                _ => AckKind::Nak(None),
            };
            Ok((one.receipt(), kind))
        });
        // A dead letter that cannot be copied must not keep finished messages from their acks.
        let (mut answers, mut copied) = (Vec::with_capacity(batch.len()), Ok(()));
        for result in join_all(prepared).await {
            match result {
                Ok(answer) => answers.push(answer),
                Err(error) => copied = Err(error),
            }
        }
        // The batch will come again, and a second nak could release a message that is running.
        if copied.as_ref().is_err_and(|error: &SourceError| !error.is_fatal()) {
            answers.retain(|(_, kind)| !matches!(kind, AckKind::Nak(_)));
        }
        let answered = self.answer(answers).await;
        copied.and(answered)
    }

    /// A plain acknowledgement only queues a publish. The server takes them in order, so its reply
    /// to the last confirms them all, if they went over one connection.
    pub(super) async fn answer(
        &self,
        mut answers: Vec<(&Receipt, AckKind)>,
    ) -> Result<(), SourceError> {
        let Some((last, last_kind)) = answers.pop() else {
            return Ok(());
        };
        self.ensure_connected()?;
        let connections = || self.client.statistics().connects.load(Ordering::Relaxed);
        let before = connections();
        in_time(BROKER, async {
            for (receipt, kind) in answers {
                let sent = self.client.publish(receipt.reply.clone(), kind.into()).await;
                sent.map_err(SourceError::transient)?;
            }
            let confirmed = self.client.request(last.reply.clone(), last_kind.into()).await;
            confirmed.map_err(SourceError::transient)
        })
        .await?;
        if connections() != before {
            return Err(SourceError::transient("the connection to NATS broke while answering"));
        }
        Ok(())
    }

    async fn copy_dead_letter(&self, receipt: &Receipt) -> Result<(), SourceError> {
        let (Some(subject), Some(message)) = (&self.dead_letter, &receipt.message) else {
            return Ok(());
        };
        let info = self.consumer.cached_info();
        let mut headers = HeaderMap::new();
        // The server's own headers were conditions on the first publish, and could refuse this one.
        for (name, values) in message.headers.iter().flat_map(HeaderMap::iter) {
            if !AsRef::<str>::as_ref(name).starts_with("Nats-") {
                values.iter().for_each(|value| headers.append(name.clone(), value.clone()));
            }
        }
        // The id lets the stream drop a second copy when a batch is tried again.
        let id = format!("{}.{}.{}", info.stream_name, info.name, receipt.sequence);
        headers.insert(header::NATS_MESSAGE_ID, id);
        headers.insert("Pushpace-Subject", message.subject.as_str());

        let failed = |error: PublishError| {
            let text = format!("a dead letter was not stored on {:?}: {error}", subject.as_str());
            match error.kind() {
                PublishErrorKind::StreamNotFound => SourceError::fatal(text),
                _ => SourceError::transient(text),
            }
        };
        let payload = message.payload.clone();
        let sent = self.jetstream.publish_with_headers(subject.clone(), headers, payload).await;
        sent.map_err(failed)?.await.map(drop).map_err(failed)
    }
}
