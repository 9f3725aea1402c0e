//! What a buffer and its pull consumer tell each other. The buffer writes down what becomes of
//! each message, and the consumer reads many entries at a time, under one lock.

use std::sync::Arc;

use super::queue::Detail;
use super::{Engine, Failure, ItemId, Settings, SourceStats};
use crate::handler_error::Class;
use crate::time::Nanos;

pub(crate) enum Progress {
    Started,
    Handled,
    /// Its call failed. It stays in the buffer, out of the queue, unless another entry follows.
    Resting,
    /// Why its call failed, for the log. `is_kept` if it would be given up, had it anywhere to go.
    Failed {
        failure: Arc<Failure>,
        attempt: u32,
        is_kept: bool,
    },
    /// It has rested, and waits for a worker again.
    Requeued,
    /// It has failed and left the buffer, and should come again from its broker.
    Retry {
        delay: Nanos,
    },
    GivenUp {
        failure: Arc<Failure>,
        attempts: u32,
    },
    /// The buffer chose not to handle it.
    Discarded,
    /// It was withdrawn or abandoned, and someone else should handle it.
    Unhandled,
}

pub(crate) struct Entry {
    pub(crate) item: ItemId,
    pub(crate) at: Nanos,
    pub(crate) progress: Progress,
}

pub(super) struct Journal<W> {
    entries: Vec<Entry>,
    /// Wakes the consumer, unless it has been woken since it last read.
    reader: Option<W>,
    is_asked_to_close: bool,
    stats: Option<SourceStats>,
}

impl<W> Default for Journal<W> {
    fn default() -> Self {
        Self { entries: Vec::new(), reader: None, is_asked_to_close: false, stats: None }
    }
}

impl<T, W> Engine<T, W> {
    #[inline(always)]
    pub(crate) fn note(&mut self, item: ItemId, progress: Progress) {
        let Some(journal) = &mut self.journal else { return };
        // A start gives the consumer nothing to do.
        if !matches!(progress, Progress::Started) {
            self.effects.wakers.wake(journal.reader.take());
        }
        journal.entries.push(Entry { item, at: self.now, progress });
    }

    pub(super) fn note_failure(&mut self, detail: &Detail, failure: &Arc<Failure>, is_alone: bool) {
        if self.journal.is_some() {
            let is_kept =
                is_alone && self.settings.never_gives_up && failure.class().0 == Class::Permanent;
            let (failure, attempt) = (Arc::clone(failure), detail.attempt);
            self.note(detail.id, Progress::Failed { failure, attempt, is_kept });
        }
    }

    pub(crate) fn settings(&self) -> &Settings {
        &self.settings
    }

    pub(super) fn wake_journal_reader(&mut self) {
        self.effects.wakers.wake(self.journal.as_mut().and_then(|journal| journal.reader.take()));
    }

    /// Exchanges the entries for an empty list, which the caller brings so that none is allocated.
    /// The reader is woken by the next ending, by a change of settings and by a close.
    pub(crate) fn read_journal(&mut self, entries: &mut Vec<Entry>, reader: W) {
        if let Some(journal) = &mut self.journal {
            self.effects.wakers.release(journal.reader.replace(reader));
            std::mem::swap(&mut journal.entries, entries);
        }
    }

    /// Adds the entries since `read_journal`, whose reader is still to be woken by them.
    pub(crate) fn take_journal(&mut self, entries: &mut Vec<Entry>) {
        if let Some(journal) = &mut self.journal {
            entries.append(&mut journal.entries);
        }
    }

    pub(crate) fn set_source_stats(&mut self, stats: SourceStats) {
        if let Some(journal) = &mut self.journal {
            journal.stats = Some(stats);
        }
    }

    /// Closes the buffer, or leaves that to a pull consumer which must first pass on what it holds.
    pub(crate) fn request_close(&mut self) {
        match &mut self.journal {
            Some(journal) if self.settings.source_closes => journal.is_asked_to_close = true,
            _ => self.close(),
        }
        self.wake_journal_reader();
    }

    pub(crate) fn is_asked_to_close(&self) -> bool {
        self.journal.as_ref().is_some_and(|journal| journal.is_asked_to_close)
    }

    pub(super) fn source_stats(&self) -> Option<&SourceStats> {
        self.journal.as_ref()?.stats.as_ref()
    }
}
