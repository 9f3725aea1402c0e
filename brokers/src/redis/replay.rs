//! The stream of dead letters, read for a replay or a count.
//!
//! It needs no group: a letter is deleted once it is handled, so a replay that starts again from the
//! beginning meets only what is left.

use std::fmt::{self, Debug};
use std::time::Duration;

use parking_lot::Mutex;
use pushpace::pull::{
    DeadLetter, DeadLetterCounts, DeadLetterPlace, Delivery, Fetch, Replay, Replayed, Settlement,
    Source, SourceError, Terms, Verdict,
};
use redis::cmd;

use super::dead_letters::{FIRST_ID, Place, copies};
use super::link::Link;
use super::{Entry, MAX_CREDIT, RedisSource};
use crate::cause;

/// How long a fetch waits when it has nothing to bring.
const PAUSE: Duration = Duration::from_millis(50);

impl RedisSource {
    /// The dead letters that `replay` chooses, as a source. One that is handled is deleted from
    /// their stream.
    ///
    /// # Errors
    ///
    /// If the source has no stream for dead letters, or the server cannot be reached.
    pub async fn replay(&self, replay: Replay) -> Result<Replayed<Letters>, SourceError> {
        Ok(Replayed::new(self.letters().await?, replay))
    }

    /// Counts the dead letters that `replay` chooses, by their errors, and leaves them as they are.
    ///
    /// # Errors
    ///
    /// As for [`replay`](Self::replay).
    pub async fn count_dead_letters(
        &self,
        replay: Replay,
    ) -> Result<DeadLetterCounts, SourceError> {
        Replayed::count(self.letters().await?, replay).await
    }

    async fn letters(&self) -> Result<Letters, SourceError> {
        let Place::Stream(stream) = &self.place else {
            return Err(cause::no_place_to_read());
        };
        let link = self.commands.another();
        let newest = link.call(cmd("XREVRANGE").arg(stream).arg(&["+", "-", "COUNT", "1"])).await?;
        let range = Entry::list(newest)?.pop().map(|last| ("-".to_owned(), last.id().to_owned()));
        let unread = Mutex::new(Unread { range, returned: Vec::new() });
        Ok(Letters { link, stream: stream.clone(), origin: self.stream.clone(), unread })
    }
}

/// The dead letters of a [`RedisSource`], opened by [`replay`](RedisSource::replay).
pub struct Letters {
    link: Link,
    stream: String,
    origin: String,
    unread: Mutex<Unread>,
}

struct Unread {
    /// It ends at the letter that was the newest at the start.
    range: Option<(String, String)>,
    returned: Vec<Entry>,
}

impl Letters {
    fn first_position(&self, copy: &Entry) -> Option<String> {
        Some(format!("{}@{}", self.origin, copy.text(FIRST_ID)?))
    }
}

impl Source for Letters {
    type Message = Entry;
    type Receipt = Entry;

    fn terms(&self) -> Terms {
        Terms::new().max_credit(MAX_CREDIT)
    }

    async fn fetch(&self, fetch: &Fetch<Entry, Entry>) -> Result<(), SourceError> {
        let (mut entries, range) = {
            let mut unread = self.unread.lock();
            (std::mem::take(&mut unread.returned), unread.range.clone())
        };
        if let Some((start, end)) = range.filter(|_| entries.is_empty()) {
            let mut read = cmd("XRANGE");
            read.arg(&self.stream).arg(start).arg(&end).arg("COUNT").arg(fetch.credit());
            entries = Entry::list(self.link.call(&read).await?)?;
            self.unread.lock().range = entries.last().map(|last| (format!("({}", last.id()), end));
        }
        if entries.is_empty() {
            tokio::time::sleep(PAUSE).await;
        }
        entries.into_iter().for_each(|entry| fetch.deliver(Delivery::new(entry.clone(), entry)));
        Ok(())
    }

    /// An ack only passes over a letter.
    async fn settle(&self, batch: &[Settlement<Entry>]) -> Result<(), SourceError> {
        let dead = batch.iter().filter(|one| one.verdict() == Verdict::DeadLetter);
        let again = copies(&self.stream, dead.map(|one| (one.receipt(), one)));
        if !again.is_empty() {
            self.link.call_all::<()>(&again).await?;
        }
        let returned = batch.iter().filter(|one| !is_finished(one));
        self.unread.lock().returned.extend(returned.map(|one| one.receipt().clone()));
        Ok(())
    }

    fn position(&self, copy: &Entry) -> Option<String> {
        self.first_position(copy)
    }

    fn traceparent(&self, copy: &Entry) -> Option<String> {
        copy.text("traceparent")
    }
}

impl DeadLetterPlace for Letters {
    type Source = Self;
    type Message = Entry;

    fn source(&self) -> &Self {
        self
    }

    fn open(&self, copy: Entry, _: &Entry) -> DeadLetter<Entry> {
        let id = copy.text(FIRST_ID);
        let is_ours = |name: &[u8]| {
            cause::NAMES.iter().chain([&FIRST_ID]).any(|ours| ours.as_bytes() == name)
        };
        let original = copy.remade(id.as_deref().unwrap_or(copy.id()), |name| !is_ours(name));
        let published = id.and(original.added());
        cause::letter(original, |name| copy.text(name), self.first_position(&copy))
            .with_given_up_at(copy.added())
            .with_published_at(published)
    }

    fn is_new(&self, _: &Entry) -> bool {
        false
    }

    async fn is_exhausted(&self, _: u64) -> Result<bool, SourceError> {
        let unread = self.unread.lock();
        Ok(unread.range.is_none() && unread.returned.is_empty())
    }

    fn is_log(&self) -> bool {
        true
    }

    async fn settle(&self, batch: &[Settlement<Entry>]) -> Result<(), SourceError> {
        let (finished, returned): (Vec<_>, Vec<_>) = batch.iter().cloned().partition(is_finished);
        if !finished.is_empty() {
            Source::settle(self, &finished).await?;
            let ids = Vec::from_iter(finished.iter().map(|one| one.receipt().id()));
            self.link.call::<()>(cmd("XDEL").arg(&self.stream).arg(ids)).await?;
        }
        Source::settle(self, &returned).await
    }
}

fn is_finished(one: &Settlement<Entry>) -> bool {
    matches!(one.verdict(), Verdict::Ack | Verdict::DeadLetter)
}

impl Debug for Letters {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Letters").field(&self.stream).finish()
    }
}
