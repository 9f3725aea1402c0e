//! All that is behind a buffer's lock: the core, and the items that it knows only by their tokens.
//!
//! Invariant: nothing of the user's is dropped here. It is moved into `Chores`, for after the lock.

use std::sync::Arc;
use std::task::Waker;

use smallvec::SmallVec;

use super::tagger::{Luggage, Names};
use crate::Failure;
use crate::engine::{CallId, Command, Core, Effects, Ending, Event, Exit, Fate, Symptom, Token};

/// What is kept beside a token. The item is away while it runs.
pub(crate) struct Kept<T> {
    pub(crate) item: Option<T>,
    pub(crate) luggage: Option<Box<Luggage>>,
}

impl<T> Default for Kept<T> {
    fn default() -> Self {
        Self { item: None, luggage: None }
    }
}

impl<T> Kept<T> {
    pub(crate) fn failure(&self) -> Option<&Arc<Failure>> {
        self.luggage.as_ref()?.failure.as_ref()
    }

    pub(super) fn label(&self) -> Label {
        (
            self.luggage.as_ref().map(|it| it.names.clone()).unwrap_or_default(),
            self.failure().cloned(),
        )
    }
}

/// What may be shown of an item: its names, and its last failure.
pub(super) type Label = (Names, Option<Arc<Failure>>);

/// How a call ended, with the copies of its items, if there is one of each.
pub(crate) struct Done<T> {
    pub(crate) copies: Vec<T>,
    result: CallResult,
    /// The failures that this one has taken the place of.
    replaced: Vec<Arc<Failure>>,
}

enum CallResult {
    Ok,
    Abandoned,
    /// With what the core is told of each item, if they failed one by one.
    Failed(Arc<Failure>, Option<Vec<Option<Symptom>>>),
}

impl<T> Done<T> {
    pub(crate) const fn ok() -> Self {
        Self { copies: Vec::new(), result: CallResult::Ok, replaced: Vec::new() }
    }

    pub(crate) const fn abandoned(copies: Vec<T>) -> Self {
        Self { copies, result: CallResult::Abandoned, replaced: Vec::new() }
    }

    pub(super) fn is_ok(&self) -> bool {
        matches!(self.result, CallResult::Ok)
    }

    pub(crate) fn failed(failure: Arc<Failure>, copies: Vec<T>) -> Self {
        let symptoms = failure.symptoms();
        Self { copies, result: CallResult::Failed(failure, symptoms), replaced: Vec::new() }
    }
}

/// The fates that a pull consumer has yet to read.
#[derive(Default)]
pub(crate) struct Journal {
    pub(crate) fates: Vec<(u64, Fate, Option<Arc<Failure>>)>,
    /// Wakes the consumer, unless it has been woken since it last read.
    pub(crate) reader: Option<Waker>,
}

/// An event, with the source's name for the item that it concerns and what may be shown of that.
pub(super) type Incident = (Event, Option<(u64, Label)>);

/// What must be done once the lock is released.
pub(super) struct Chores<T> {
    pub(super) effects: Effects,
    pub(super) leftovers: SmallVec<[(Kept<T>, Fate); 1]>,
    pub(super) incidents: Vec<Incident>,
}

pub(crate) struct Stock<T> {
    pub(crate) core: Core,
    /// By token.
    table: Vec<Kept<T>>,
    pub(crate) journal: Option<Journal>,
    leftovers: SmallVec<[(Kept<T>, Fate); 1]>,
    incidents: Vec<Incident>,
}

impl<T> Stock<T> {
    pub(super) fn new(core: Core) -> Self {
        let journal = core.view().settings().source_waits.then(Journal::default);
        Self { core, table: Vec::new(), journal, leftovers: SmallVec::new(), incidents: Vec::new() }
    }

    /// Tells the core of a tenant's own limit, before the offer of the item that states it.
    #[inline]
    pub(crate) fn prepare(&mut self, luggage: Option<&Luggage>) {
        if let Some((tenant, limit)) = luggage.and_then(|luggage| luggage.tenant_limit.as_ref()) {
            self.core.command(Command::LimitTenant(*tenant, limit));
        }
    }

    /// Keeps an item that has just been admitted.
    #[inline]
    pub(crate) fn put(&mut self, token: Token, kept: Kept<T>) {
        if token >= self.table.len() {
            self.table.resize_with(token + 1, Kept::default);
        }
        let former = std::mem::replace(&mut self.table[token], kept);
        debug_assert!(former.item.is_none() && former.luggage.is_none(), "a token is used twice");
        std::mem::forget(former);
    }

    pub(crate) fn kept(&self, token: Token) -> &Kept<T> {
        &self.table[token]
    }

    /// Takes out the items of a call that has just started.
    #[inline]
    pub(crate) fn items_of<'a>(
        &'a mut self,
        call: &CallId,
    ) -> impl Iterator<Item = T> + use<'a, T> {
        self.core.view().items_of(call).filter_map(|token| self.table[token].item.take())
    }

    /// Puts a call's copies and failures beside its tokens, and returns what the core is to be told.
    #[inline]
    pub(crate) fn ending<'a>(&mut self, call: &CallId, done: &'a mut Done<T>) -> Ending<'a> {
        if done.is_ok() { Ending::Ok } else { self.take_back(call, done) }
    }

    #[cold]
    fn take_back<'a>(&mut self, call: &CallId, done: &'a mut Done<T>) -> Ending<'a> {
        let tokens: Vec<Token> = self.core.view().items_of(call).collect();
        let has_copies = done.copies.len() == tokens.len();
        if has_copies {
            tokens
                .iter()
                .zip(done.copies.drain(..))
                .for_each(|(&it, copy)| self.table[it].item = Some(copy));
        }
        // Its items may be parked now, which leaves a source room for more.
        self.wake_reader();
        let CallResult::Failed(failure, symptoms) = &done.result else {
            return Ending::Abandoned { has_copies };
        };
        for (place, token) in tokens.into_iter().enumerate() {
            if let Some(failure) = Failure::of_item(failure, place) {
                let luggage = self.table[token].luggage.get_or_insert_default();
                done.replaced.extend(luggage.failure.replace(Arc::clone(failure)));
            }
        }
        match symptoms {
            Some(symptoms) => Ending::ByItem { symptoms, has_copies },
            None => Ending::Failed { symptom: failure.symptom(), has_copies },
        }
    }

    pub(crate) fn wake_reader(&mut self) {
        let reader = self.journal.as_mut().and_then(|journal| journal.reader.take());
        self.core.effects().wakers.wake(reader);
    }

    /// Moves the items that have left out of the table, and their fates into the journal.
    #[inline]
    pub(crate) fn take_exits(&mut self) {
        for event in self.core.take_events() {
            let item = event.token().map(|it| (self.core.view().id_of(it), self.table[it].label()));
            self.incidents.push((event, item));
        }
        while let Some(Exit { token, id, fate }) = self.core.take_exit() {
            let kept = std::mem::take(&mut self.table[token]);
            if let Some(journal) = &mut self.journal {
                journal.fates.push((
                    id,
                    fate,
                    kept.failure().filter(|_| fate != Fate::Handled).cloned(),
                ));
                self.core.effects().wakers.wake(journal.reader.take());
            }
            if kept.item.is_some() || kept.luggage.is_some() || matches!(fate, Fate::GivenUp { .. })
            {
                self.leftovers.push((kept, fate));
            }
        }
    }

    /// Takes the items that the last step has withdrawn, which would otherwise be dropped.
    pub(super) fn take_withdrawn(&mut self) -> Vec<T> {
        self.take_exits();
        let withdrawn =
            self.leftovers.iter_mut().filter(|(_, fate)| matches!(fate, Fate::Withdrawn { .. }));
        withdrawn.filter_map(|(kept, _)| kept.item.take()).collect()
    }

    #[inline]
    pub(super) fn has_chores(&self) -> bool {
        self.core.has_effects() || !self.leftovers.is_empty() || !self.incidents.is_empty()
    }

    /// The usual case, which need not move all the lists.
    #[inline]
    pub(super) fn take_lone_wake(&mut self) -> Option<Waker> {
        (self.leftovers.is_empty() && self.incidents.is_empty())
            .then(|| self.core.effects().take_lone_wake())?
    }

    pub(super) fn take_chores(&mut self) -> Chores<T> {
        if self.core.effects().signal {
            self.wake_reader();
        }
        let tokens = self.core.view().allocated();
        if self.table.len() > tokens {
            self.table.truncate(tokens);
            self.table.shrink_to_fit();
        }
        Chores {
            effects: std::mem::take(self.core.effects()),
            leftovers: std::mem::take(&mut self.leftovers),
            incidents: std::mem::take(&mut self.incidents),
        }
    }
}
