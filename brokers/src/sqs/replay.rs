//! The queue of dead letters, read for a replay or a count.
//!
//! On a standard queue, the letters that are not wanted stay hidden until the end. On a FIFO queue
//! they would block their groups, so each is sent to the back of its group instead. Once all have
//! gone round, they are in their order again.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::SystemTime;

use aws_sdk_sqs::types::MessageSystemAttributeName;
use parking_lot::Mutex;
use pushpace::pull::{
    DeadLetter, DeadLetterCounts, DeadLetterPlace, Fetch, Notice, Replay, Replayed, Settlement,
    Source, SourceError, Terms, Verdict,
};

use super::dead_letters::{ORIGIN, PUBLISHED, Place};
use super::message::Stage;
use super::{DEFAULT_LEASE, Message, Receipt, SqsSource, is_fifo};
use crate::cause::{self, GIVEN_UP};

impl SqsSource {
    /// The dead letters that `replay` chooses, as a source. One that is handled is deleted from
    /// their queue, on which it takes the same permissions as on this one, and `SendMessage`.
    ///
    /// # Errors
    ///
    /// If the source has no queue for dead letters, and as for [`connect`](Self::connect).
    pub async fn replay(&self, replay: Replay) -> Result<Replayed<Letters>, SourceError> {
        Ok(Replayed::new(self.letters(self.is_keyed_by_group).await?, replay))
    }

    /// Counts the dead letters that `replay` chooses, by their errors, and leaves them all there.
    ///
    /// # Errors
    ///
    /// As for [`replay`](Self::replay), and if another reader hides some of them.
    pub async fn count_dead_letters(
        &self,
        replay: Replay,
    ) -> Result<DeadLetterCounts, SourceError> {
        // Nothing runs, so a group's letters may come ten at a time.
        Replayed::count(self.letters(true).await?, replay).await
    }

    async fn letters(&self, is_keyed_by_group: bool) -> Result<Letters, SourceError> {
        let url = match (&self.place, &self.redrive) {
            (Place::Url(url), _) => url,
            (Place::Redrive | Place::Routed, Some(redrive)) => redrive.url(&self.client).await?,
            _ => return Err(cause::no_place_to_read()),
        };
        let queue = Self::connect(self.client.clone(), url).await?.dead_letter(url);
        // After a crash, the next replay has to wait this out.
        let lease = self.lease.min(DEFAULT_LEASE);
        Ok(Letters {
            queue: Self { lease, is_keyed_by_group, ..queue },
            opened: SystemTime::now(),
            sent_round: Mutex::default(),
            found_nothing: false.into(),
        })
    }
}

/// The dead letters of an [`SqsSource`], opened by [`replay`](SqsSource::replay).
#[derive(Debug)]
pub struct Letters {
    queue: SqsSource,
    opened: SystemTime,
    /// The new ids of those letters, since our clock may be ahead of SQS's.
    sent_round: Mutex<HashSet<String>>,
    /// Whether the last poll was empty.
    found_nothing: AtomicBool,
}

impl Letters {
    async fn send_round(&self, receipt: &Receipt) -> Result<(), SourceError> {
        if receipt.stage() == Stage::Held {
            let letter = read(&receipt.message);
            let [error, attempts] = cause::NAMES;
            let ours = [
                (error, letter.error().map(str::to_owned)),
                (attempts, Some(letter.attempts().to_string())),
                (ORIGIN, letter.position().map(str::to_owned)),
                (PUBLISHED, letter.published_at().map(cause::millis)),
                (GIVEN_UP, letter.given_up_at().map(cause::millis)),
            ];
            let ours = ours.into_iter().filter_map(|(name, text)| Some((name, text?))).collect();
            let id = self.queue.send_copy(&self.queue.url, &receipt.message, ours).await?;
            self.sent_round.lock().insert(id);
            receipt.set_stage(Stage::Copied);
        }
        Ok(())
    }
}

impl Source for Letters {
    type Message = Message;
    type Receipt = Receipt;

    fn terms(&self) -> Terms {
        // With two polls open, one could find nothing only because the other has locked a group.
        if self.is_log() { self.queue.terms().max_fetches(1) } else { self.queue.terms() }
    }

    async fn fetch(&self, fetch: &Fetch<Message, Receipt>) -> Result<(), SourceError> {
        let receipts = self.queue.receive(fetch.credit(), fetch.stopped()).await?;
        self.found_nothing.store(receipts.is_empty(), Ordering::Relaxed);
        receipts.into_iter().for_each(|receipt| fetch.deliver(receipt.into_delivery()));
        Ok(())
    }

    /// Here an ack passes over a letter that is not wanted, so that letter is kept.
    async fn settle(&self, batch: &[Settlement<Receipt>]) -> Result<(), SourceError> {
        for one in batch.iter().filter(|one| one.verdict() == Verdict::Ack) {
            self.send_round(one.receipt()).await?;
        }
        self.queue.settle(batch).await
    }

    async fn extend(&self, receipts: &[Receipt]) -> Result<(), SourceError> {
        self.queue.extend(receipts).await
    }

    fn is_revoked(&self, receipt: &Receipt) -> bool {
        self.queue.is_revoked(receipt)
    }

    fn position(&self, receipt: &Receipt) -> Option<String> {
        read(&receipt.message).position().map(str::to_owned).or(self.queue.position(receipt))
    }

    fn traceparent(&self, receipt: &Receipt) -> Option<String> {
        self.queue.traceparent(receipt)
    }

    fn notices(&self) -> Vec<Notice> {
        self.queue.notices()
    }

    async fn backlog(&self) -> Option<u64> {
        self.queue.backlog().await
    }
}

impl DeadLetterPlace for Letters {
    type Source = Self;
    type Message = Message;

    fn source(&self) -> &Self {
        self
    }

    fn open(&self, copy: Message, _: &Receipt) -> DeadLetter<Message> {
        let (letter, mut original) = (read(&copy), copy.raw().clone());
        if let Some(attributes) = &mut original.message_attributes {
            attributes.retain(|name, _| !name.starts_with("pushpace-"));
        }
        if let Some((_queue, id)) = letter.position().and_then(|at| at.split_once('/')) {
            original.message_id = Some(id.to_owned());
        }
        letter.map(|()| Message(Arc::new(original)))
    }

    fn is_new(&self, receipt: &Receipt) -> bool {
        let copy = &receipt.message;
        copy.sent() >= Some(self.opened) || self.sent_round.lock().contains(copy.id())
    }

    async fn is_exhausted(&self, set_aside: u64) -> Result<bool, SourceError> {
        let [visible, hidden] = self.queue.counts().await?;
        // In a FIFO queue, new letters stay visible behind the first of their group.
        let is_drained = visible == Some(0) || self.found_nothing.load(Ordering::Relaxed);
        Ok(is_drained && hidden <= Some(set_aside))
    }

    fn is_log(&self) -> bool {
        is_fifo(&self.queue.url)
    }

    async fn settle(&self, batch: &[Settlement<Receipt>]) -> Result<(), SourceError> {
        self.queue.settle(batch).await
    }
}

/// What a copy of ours, or a message that SQS has moved, says of its past.
pub(super) fn read(copy: &Message) -> DeadLetter<()> {
    let text = |name: &str| copy.text(name).map(str::to_owned);
    let time = |name| copy.text(name).and_then(cause::time);
    match copy.system_attribute(&MessageSystemAttributeName::DeadLetterQueueSourceArn) {
        None => cause::letter((), text, text(ORIGIN))
            .with_published_at(time(PUBLISHED))
            .with_given_up_at(time(GIVEN_UP).or(copy.sent())),
        Some(arn) => {
            let queue = arn.rsplit(':').next().unwrap_or_default();
            let letter = DeadLetter::new(()).with_position(format!("{queue}/{}", copy.id()));
            // Only a FIFO queue stamps a message anew when it moves it.
            match is_fifo(queue) {
                true => letter.with_given_up_at(copy.sent()),
                false => letter.with_published_at(copy.sent()),
            }
        }
    }
}
