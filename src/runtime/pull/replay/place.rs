//! What an adapter says about its dead letters, for them to be replayed.

use super::letter::DeadLetter;
use crate::runtime::pull::{Settlement, Source, SourceError};

pub(super) type Raw<P> = <<P as DeadLetterPlace>::Source as Source>::Message;
pub(super) type Receipt<P> = <<P as DeadLetterPlace>::Source as Source>::Receipt;

/// The place where a broker keeps dead letters, opened for one replay or count. Implement it to
/// give an adapter a replay: [`Replayed`](super::Replayed) does the rest.
///
/// Reading must cost a letter nothing, so the place must have no limit on deliveries.
pub trait DeadLetterPlace: Send + Sync + 'static {
    /// An ordinary source that reads the place.
    type Source: Source;

    /// The original message.
    type Message: Clone + Send + 'static;

    /// That source. It must send its own dead letters to the same place, with the first
    /// [position](DeadLetter::position) and [publishing time](DeadLetter::published_at) that they
    /// had. A replay ends only after a fetch, so a fetch should not wait long at an empty place.
    fn source(&self) -> &Self::Source;

    /// Reads a stored copy.
    fn open(&self, copy: Raw<Self>, receipt: &Receipt<Self>) -> DeadLetter<Self::Message>;

    /// Whether this letter came after the place was opened, as one that has failed again has.
    fn is_new(&self, receipt: &Receipt<Self>) -> bool;

    /// Whether every letter that was there when the place was opened has been delivered. Asked
    /// after each fetch that brings none of them.
    ///
    /// `set_aside` letters are held unsettled by the replay itself, because they are new or do not
    /// match. So a queue is exhausted once it has no more than that, counting those that are
    /// leased to others: a replay that crashed may have left some.
    ///
    /// # Errors
    ///
    /// It is taken as the fetch's error.
    fn is_exhausted(
        &self,
        set_aside: u64,
    ) -> impl Future<Output = Result<bool, SourceError>> + Send;

    /// Whether the place is a log, where the source's acknowledgement moves its own position and
    /// leaves the letter. Letters that do not match are then acknowledged. Otherwise they are held
    /// until the replay ends, and handed back.
    fn is_log(&self) -> bool {
        false
    }

    /// Settles letters that were replayed. A log that can delete single letters should here delete
    /// those that are acknowledged or dead-lettered again, so that no later replay meets them.
    ///
    /// # Errors
    ///
    /// As for [`Source::settle`].
    fn settle(
        &self,
        batch: &[Settlement<Receipt<Self>>],
    ) -> impl Future<Output = Result<(), SourceError>> + Send {
        self.source().settle(batch)
    }
}
