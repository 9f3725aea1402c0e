//! Failed items that are out of the queue: until it is known whose fault the failure was, and then
//! until their back-off is over. Each keeps its key, its weight and a waiting place.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::gate::{Blame, Call};
use super::queue::{Detail, Queued};
use super::settings::InPlace;
use super::{Engine, Failed, Failure, GivenUp, ItemId, Leftover, Progress};
use crate::handler_error::Class;
use crate::time::{NEVER, Nanos, nanos};

/// An item whose call has failed.
pub(super) struct FailedItem<T> {
    /// Without one it cannot run again here, and holds neither its key nor a place.
    pub(super) copy: Option<T>,
    pub(super) detail: Detail,
    pub(super) failure: Arc<Failure>,
    pub(super) call: Call,
    pub(super) at: Nanos,
}

pub(super) struct Retries<T> {
    /// The items that are here with a copy.
    len: usize,
    next_due: Nanos,
    resting: BTreeMap<(Nanos, ItemId), Queued<T>>,
    undecided: Vec<FailedItem<T>>,
    /// When to ask the gate about those again, if no call ends before.
    ask_again: Nanos,
    /// When the gate last held work back for the dependency's sake.
    last_held_back: Nanos,
}

impl<T> Retries<T> {
    pub(super) fn new() -> Self {
        Self {
            len: 0,
            next_due: NEVER,
            resting: BTreeMap::new(),
            undecided: Vec::new(),
            ask_again: NEVER,
            last_held_back: 0,
        }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// Those of `len` whose blame is not yet known.
    pub(super) fn undecided(&self) -> usize {
        self.len - self.resting.len()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.len == 0 && self.undecided.is_empty()
    }

    #[inline]
    pub(super) fn next_due(&self) -> Nanos {
        self.next_due
    }

    pub(super) fn note_held_back(&mut self, now: Nanos) {
        self.last_held_back = now;
    }

    fn recount(&mut self) {
        self.len =
            self.resting.len() + self.undecided.iter().filter(|it| it.copy.is_some()).count();
        let rested = self.resting.first_key_value().map_or(NEVER, |((due, _), _)| *due);
        self.next_due = if self.undecided.is_empty() { rested } else { rested.min(self.ask_again) };
    }
}

impl<T, W> Engine<T, W> {
    /// A pulled message is not shed for a wait that the gate may have caused: its broker
    /// would lose it for good. Waits count only from this time.
    #[inline]
    pub(super) fn waits_count_since(&self) -> Nanos {
        match self.settings.pulled {
            true if !self.dispatcher.gate().is_idle() => NEVER,
            // Its consumer spares it the policy's wait by offering it to a free worker. It must not
            // be lost if a retry takes that worker first, or its batch or its key is not ready.
            true if self.settings.max_wait.is_none() && self.policy.sheds_by_wait() => NEVER,
            true => self.retries.last_held_back,
            false => 0,
        }
    }

    /// Decides what becomes of a failed item, or keeps it until that can be decided. Returns
    /// whether it is still here, and so holds its key.
    pub(super) fn judge(&mut self, failed: FailedItem<T>) -> bool {
        let has_copy = failed.copy.is_some();
        if !has_copy {
            self.release(&failed.detail);
        }
        let is_here = self.judge_again(failed);
        self.retries.recount();
        is_here && has_copy
    }

    fn judge_again(&mut self, mut failed: FailedItem<T>) -> bool {
        let (class, retry_after) = failed.failure.class();
        let (id, attempt) = (failed.detail.id, failed.detail.attempt);
        let must_stay = self.settings.never_gives_up;
        let can_run_here = failed.copy.is_some() && !self.has_stopped();
        let retry = self.settings.retry.filter(|_| can_run_here || self.settings.pulled);
        let Some(retry) = retry.filter(|_| class != Class::Permanent || must_stay) else {
            return self.give_up(failed);
        };
        let blame = match class {
            Class::Unknown => self.dispatcher.gate().blame(self.now, &failed.call, failed.at),
            Class::Permanent => Blame::Item,
            _ => Blame::Dependency,
        };
        let asked_delay = retry_after.map_or(0, nanos);
        let delay = match blame {
            Blame::Undecided { ask_again } => {
                let retries = &mut self.retries;
                let others = if retries.undecided.is_empty() { NEVER } else { retries.ask_again };
                retries.ask_again = others.min(ask_again);
                retries.undecided.push(failed);
                return true;
            }
            Blame::Dependency => asked_delay,
            Blame::Item => match retry.delay(attempt, id) {
                Some(delay) if class != Class::Permanent => delay.max(asked_delay),
                _ if must_stay => nanos(retry.longest),
                _ => return self.give_up(failed),
            },
        };
        let due = failed.at.saturating_add(delay);
        let runs_here = match self.settings.in_place {
            InPlace::Always => true,
            InPlace::IfBlameless => blame == Blame::Dependency,
            InPlace::Never => false,
        };
        let Some(item) = failed.copy.take_if(|_| runs_here && can_run_here) else {
            self.note(id, Progress::Retry { delay: due.saturating_sub(self.now) });
            self.let_go(&failed);
            self.effects.leftovers.push(Leftover::Failed(Failed {
                failure: failed.failure,
                copies: vec![failed.copy],
            }));
            return false;
        };
        let mut detail = failed.detail;
        if blame == Blame::Item {
            (detail.attempt, detail.is_suspect) = (attempt.saturating_add(1), true);
        }
        self.counts.on_retry();
        self.retries.resting.insert((due, id), Queued { item, detail });
        self.effects
            .leftovers
            .push(Leftover::Failed(Failed { failure: failed.failure, copies: Vec::new() }));
        true
    }

    fn give_up(&mut self, failed: FailedItem<T>) -> bool {
        self.let_go(&failed);
        let (failure, attempts) = (failed.failure, failed.detail.attempt);
        if self.settings.pulled {
            self.note(
                failed.detail.id,
                Progress::GivenUp { failure: Arc::clone(&failure), attempts },
            );
        }
        self.counts.on_give_up();
        self.effects.leftovers.push(Leftover::GivenUp(GivenUp {
            item: failed.copy,
            failure,
            attempts,
        }));
        false
    }

    /// Counts and reports a message that its consumer gives up without offering it.
    pub(crate) fn give_up_unoffered(&mut self, item: Option<T>, reason: &str) {
        let failure = Arc::new(Failure::error(crate::HandlerError::permanent(reason)));
        self.counts.on_give_up();
        self.effects.leftovers.push(Leftover::GivenUp(GivenUp { item, failure, attempts: 0 }));
    }

    /// An item that was kept with a copy leaves after all.
    fn let_go(&mut self, failed: &FailedItem<T>) {
        if failed.copy.is_some() {
            self.release(&failed.detail);
        }
    }

    /// Asks the gate again about the failures that were undecided, and queues the items whose
    /// back-off is over.
    #[inline]
    pub(super) fn review_retries(&mut self) {
        if !self.retries.is_empty() {
            self.review_retries_now();
        }
    }

    #[cold]
    fn review_retries_now(&mut self) {
        for failed in std::mem::take(&mut self.retries.undecided) {
            self.judge_again(failed);
        }
        while let Some(entry) =
            self.retries.resting.first_entry().filter(|it| it.key().0 <= self.now)
        {
            let queued = entry.remove().readmitted(self.now);
            self.note(queued.detail.id, Progress::Requeued);
            self.queue.put_back(queued, false);
        }
        self.retries.recount();
    }

    /// Takes out the wanted items that are resting or undecided. Each still holds its key.
    pub(super) fn extract_retries(&mut self, is_wanted: impl Fn(ItemId) -> bool) -> Vec<Queued<T>> {
        let resting = &mut self.retries.resting;
        let wanted: Vec<_> = resting.keys().copied().filter(|(_, id)| is_wanted(*id)).collect();
        let mut taken: Vec<_> = wanted.iter().filter_map(|key| resting.remove(key)).collect();
        let undecided: Vec<_> =
            self.retries.undecided.extract_if(.., |it| is_wanted(it.detail.id)).collect();
        for FailedItem { copy, detail, failure, .. } in undecided {
            match copy {
                Some(item) => {
                    self.counts.on_retry();
                    taken.push(Queued { item, detail });
                }
                None => self.note(detail.id, Progress::Unhandled),
            }
            self.effects.leftovers.push(Leftover::Failed(Failed { failure, copies: Vec::new() }));
        }
        self.retries.recount();
        taken
    }
}
