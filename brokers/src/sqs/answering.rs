//! Deletions and changes of visibility, ten to a request and many requests at once.

use std::time::{Duration, Instant, SystemTime};

use aws_sdk_sqs::types::{
    BatchResultErrorEntry, ChangeMessageVisibilityBatchRequestEntry, DeleteMessageBatchRequestEntry,
};
use futures_util::future::join3;
use futures_util::{StreamExt, stream};
use pushpace::pull::{Settlement, SourceError, Verdict};

use super::dead_letters::Place;
use super::errors::{bare, call, failure, is_lasting};
use super::message::Stage;
use super::{BATCH, Receipt, SqsSource, seconds};
use crate::patience::worst;

/// With these, the consumer's largest batch of 1,024 takes four round trips.
const PARALLEL_CALLS: usize = 32;
/// The codes with which SQS refuses a handle whose message is no longer hidden for us.
const LAPSED: [&str; 3] = ["ReceiptHandleIsInvalid", "MessageNotInflight", "InvalidParameterValue"];

impl SqsSource {
    pub(super) async fn send_verdicts(
        &self,
        batch: &[Settlement<Receipt>],
    ) -> Result<(), SourceError> {
        let (mut done, mut dead, mut returned) = (Vec::new(), Vec::new(), Vec::new());
        for one in batch {
            match (one.receipt().stage(), one.verdict(), &self.place) {
                (Stage::Settled | Stage::Lapsed, ..) => {}
                (_, Verdict::Ack, _) | (Stage::Copied, ..) => done.push(one.receipt()),
                (_, Verdict::DeadLetter, Place::Discarded) => done.push(one.receipt()),
                (_, Verdict::DeadLetter, _) => dead.push(one),
                _ => returned.push((one.receipt(), one.delay())),
            }
        }
        let results = join3(self.delete(&done), self.release(&returned), self.give_up(&dead));
        worst(<[_; 3]>::from(results.await))
    }

    /// A lease that is out of its twelve hours has lapsed, since a span of zero would release it.
    pub(super) async fn extend_leases(&self, receipts: &[Receipt]) -> Result<(), SourceError> {
        let now = Instant::now();
        let (spent, live): (Vec<_>, Vec<_>) =
            receipts.iter().partition(|receipt| receipt.hidden_until <= now);
        if let Some(first) = spent.first() {
            self.notices.warn(format!(
                "SQS takes back {} messages, from {} on, that it has hidden for twelve hours",
                spent.len(),
                self.position_of(&first.message),
            ));
        }
        spent.iter().for_each(|receipt| receipt.set_stage(Stage::Lapsed));
        let changes = Vec::from_iter(live.into_iter().map(|receipt| (receipt, self.lease)));
        self.hide(&changes, Stage::Held).await
    }

    /// Gives each message back after its delay, and counts those that SQS will have deleted by then.
    pub(super) async fn release(&self, delays: &[(&Receipt, Duration)]) -> Result<(), SourceError> {
        let released = self.hide(delays, Stage::Settled).await;
        let now = SystemTime::now();
        let expires = |(receipt, delay): &&(&Receipt, Duration)| {
            let age = receipt.message.sent().and_then(|sent| now.duration_since(sent).ok());
            let is_due = |(age, limit): (Duration, _)| age.saturating_add(*delay) >= limit;
            receipt.stage() == Stage::Settled && age.zip(self.retention).is_some_and(is_due)
        };
        let count = delays.iter().filter(expires).count();
        self.notices.lose("retention", count as u64, || {
            format!("{count} unfinished messages have reached the retention of {}", self.url)
        });
        released
    }

    pub(super) async fn delete(&self, receipts: &[&Receipt]) -> Result<(), SourceError> {
        let calls = receipts.chunks(BATCH).map(|ten| async move {
            let mut request = self.client.delete_message_batch().queue_url(&self.url);
            for (index, receipt) in ten.iter().enumerate() {
                let entry = DeleteMessageBatchRequestEntry::builder()
                    .id(index.to_string())
                    .receipt_handle(receipt.handle());
                request = request.entries(entry.build().map_err(SourceError::fatal)?);
            }
            let answer = call(&self.url, request.send()).await?;
            self.note(ten.iter().copied(), answer.failed(), Stage::Settled)
        });
        in_parallel(calls.collect()).await
    }

    /// Hides each message for its span from now on. A span of zero hands it back.
    pub(super) async fn hide(
        &self,
        changes: &[(&Receipt, Duration)],
        then: Stage,
    ) -> Result<(), SourceError> {
        let calls = changes.chunks(BATCH).map(|ten| async move {
            let mut request = self.client.change_message_visibility_batch().queue_url(&self.url);
            for (index, &(receipt, span)) in ten.iter().enumerate() {
                let left = receipt.hidden_until.saturating_duration_since(Instant::now());
                let entry = ChangeMessageVisibilityBatchRequestEntry::builder()
                    .id(index.to_string())
                    .receipt_handle(receipt.handle())
                    .visibility_timeout(seconds(span.min(left)));
                request = request.entries(entry.build().map_err(SourceError::fatal)?);
            }
            let answer = call(&self.url, request.send()).await?;
            self.note(ten.iter().map(|&(receipt, _)| receipt), answer.failed(), then)
        });
        in_parallel(calls.collect()).await
    }

    /// SQS answers a batch with success even if entries of it failed. The others move to `then`.
    fn note<'a>(
        &self,
        receipts: impl Iterator<Item = &'a Receipt>,
        failed: &[BatchResultErrorEntry],
        then: Stage,
    ) -> Result<(), SourceError> {
        worst(receipts.enumerate().map(|(index, receipt)| {
            let Some(entry) = failed.iter().find(|entry| entry.id().parse() == Ok(index)) else {
                receipt.set_stage(then);
                return Ok(());
            };
            let has_lapsed = LAPSED.contains(&bare(entry.code()));
            if has_lapsed {
                receipt.set_stage(Stage::Lapsed);
            }
            let reason = format!("{}: {}", entry.code(), entry.message().unwrap_or_default());
            Err(failure(&self.url, !has_lapsed && is_lasting(entry.code()), &reason))
        }))
    }
}

/// Makes every call, whatever becomes of the others.
pub(super) async fn in_parallel(
    calls: Vec<impl Future<Output = Result<(), SourceError>>>,
) -> Result<(), SourceError> {
    worst(stream::iter(calls).buffer_unordered(PARALLEL_CALLS).collect::<Vec<_>>().await)
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;
    use std::sync::Arc;

    use aws_sdk_sqs::config::BehaviorVersion;
    use aws_sdk_sqs::{Client, Config, types};
    use pushpace::pull::{Notice, Source};

    use super::super::Message;
    use super::*;

    #[tokio::test]
    async fn an_extension_at_twelve_hours_is_a_lapse_and_no_release() {
        // With no region, a request would fail before it was sent.
        let config = Config::builder().behavior_version(BehaviorVersion::latest()).build();
        let source =
            SqsSource::new(Client::from_conf(config), "q".into(), &HashMap::new()).unwrap();
        let mut receipt = Receipt::new(Message(Arc::new(types::Message::builder().build())));
        receipt.hidden_until = Instant::now();
        source.extend(std::slice::from_ref(&receipt)).await.unwrap();
        assert!(source.is_revoked(&receipt));
        assert!(matches!(source.notices()[..], [Notice::Warning { .. }]));
    }
}
