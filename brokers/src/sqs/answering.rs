//! Deletions and changes of visibility, ten to a request and many requests at once.

use std::time::Duration;

use aws_sdk_sqs::types::{
    BatchResultErrorEntry, ChangeMessageVisibilityBatchRequestEntry, DeleteMessageBatchRequestEntry,
};
use futures_util::future::join3;
use futures_util::{StreamExt, stream};
use pushpace::pull::{Settlement, SourceError, Verdict};

use super::errors::{bare, call, failure, is_lasting};
use super::message::Stage;
use super::{BATCH, LONGEST_LEASE, Receipt, SqsSource, seconds};
use crate::patience::worst;

/// With these, the consumer's largest batch of 1,024 takes four round trips.
const PARALLEL_CALLS: usize = 32;
/// SQS counts its twelve hours from before the message reached us.
const LEASE_MARGIN: Duration = Duration::from_secs(60);
/// The codes with which SQS refuses a handle whose message is no longer hidden for us.
const LAPSED: [&str; 3] = ["ReceiptHandleIsInvalid", "MessageNotInflight", "InvalidParameterValue"];

impl SqsSource {
    pub(super) async fn send_verdicts(
        &self,
        batch: &[Settlement<Receipt>],
    ) -> Result<(), SourceError> {
        let (mut done, mut dead, mut returned) = (Vec::new(), Vec::new(), Vec::new());
        for one in batch {
            match (one.receipt().stage(), one.verdict()) {
                (Stage::Settled | Stage::Lapsed, _) => {}
                (Stage::Held, Verdict::DeadLetter) if self.dead_letters.is_some() => dead.push(one),
                (_, Verdict::Ack | Verdict::DeadLetter) => done.push(one.receipt()),
                _ => returned.push((one.receipt(), one.delay())),
            }
        }
        let move_dead = async {
            let copied = self.copy_dead_letters(&dead).await;
            let receipts = dead.iter().map(|one| one.receipt());
            let stored: Vec<_> = receipts.filter(|one| one.stage() == Stage::Copied).collect();
            worst([copied, self.delete(&stored).await])
        };
        let results = join3(self.delete(&done), self.hide(&returned, Stage::Settled), move_dead);
        worst(<[_; 3]>::from(results.await))
    }

    pub(super) async fn extend_leases(&self, receipts: &[Receipt]) -> Result<(), SourceError> {
        let changes: Vec<_> = receipts.iter().map(|receipt| (receipt, self.lease)).collect();
        self.hide(&changes, Stage::Held).await
    }

    async fn delete(&self, receipts: &[&Receipt]) -> Result<(), SourceError> {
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
    async fn hide(&self, changes: &[(&Receipt, Duration)], then: Stage) -> Result<(), SourceError> {
        let calls = changes.chunks(BATCH).map(|ten| async move {
            let mut request = self.client.change_message_visibility_batch().queue_url(&self.url);
            for (index, &(receipt, span)) in ten.iter().enumerate() {
                let left = LONGEST_LEASE.saturating_sub(receipt.received.elapsed() + LEASE_MARGIN);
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
