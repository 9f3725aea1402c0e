//! What is kept about an item from its admission to its exit.

use crate::engine::list::Links;
use crate::engine::tags::{Recall, Tags};
use crate::time::Nanos;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::engine) enum State {
    /// In its lane, waiting for a worker.
    Ready,
    /// An earlier item of its key is still inside.
    Behind,
    /// Waiting until it is `due`.
    Resting,
    /// One of the suspects of a failed batch, waiting for its part of the search.
    Searched,
    Running,
    /// It has its fate, and keeps its token until the driver has taken the exit.
    Gone,
}

#[derive(Debug)]
pub(in crate::engine) struct Item {
    pub(crate) serial: u64,
    pub(crate) id: u64,
    /// For a retry, when it rejoined the queue.
    pub(crate) admitted: Nanos,
    /// From its origin until then.
    pub(crate) upstream_wait: Nanos,
    pub(crate) deadline: Nanos,
    pub(crate) weight: u64,
    pub(crate) cost: f64,
    /// Which attempt its next call is.
    pub(crate) attempt: u32,
    /// It has been in a call that failed. It is late already, so no maximum wait applies to it.
    pub(crate) has_run: bool,
    /// It has failed itself, and not only as one of a batch.
    pub(crate) has_failed: bool,
    pub(crate) runs_alone: bool,
    /// When its turn comes, a part of a search runs.
    pub(crate) leads_search: bool,
    /// It was recalled while it ran.
    pub(crate) if_it_fails: Option<Recall>,
    /// Its admission is in the log, and each of its steps reads the clock.
    pub(crate) is_timed: bool,
    pub(crate) wants_exit: bool,
    pub(crate) may_return: bool,
    /// It may not start before this; zero if it may.
    pub(super) due: Nanos,
    pub(super) state: State,
    pub(super) lane: u32,
    pub(super) key: Option<u32>,
    /// In its lane while it is ready, and in its call while it runs.
    pub(super) by_turn: Links,
    pub(super) by_age: Links,
    pub(super) by_key: Links,
}

impl Item {
    #[inline]
    pub(in crate::engine) fn new(tags: &Tags, offered: Nanos, admitted: Nanos) -> Self {
        Self {
            serial: 0,
            id: tags.id,
            admitted,
            upstream_wait: (admitted - offered).saturating_add(tags.age),
            deadline: offered.saturating_add(tags.time_left),
            weight: tags.weight,
            cost: tags.cost,
            attempt: tags.attempt,
            has_run: false,
            has_failed: false,
            runs_alone: false,
            leads_search: false,
            if_it_fails: None,
            is_timed: true,
            wants_exit: tags.wants_exit,
            may_return: tags.may_return,
            due: 0,
            state: State::Gone,
            lane: 0,
            key: None,
            by_turn: Links::DETACHED,
            by_age: Links::DETACHED,
            by_key: Links::DETACHED,
        }
    }

    #[inline]
    pub(in crate::engine) fn state(&self) -> State {
        self.state
    }

    #[inline]
    pub(in crate::engine) fn lane(&self) -> usize {
        self.lane as usize
    }

    pub(in crate::engine) fn due(&self) -> Nanos {
        self.due
    }

    pub(in crate::engine) fn is_waiting(&self) -> bool {
        !matches!(self.state, State::Running | State::Gone)
    }

    /// The time since its origin.
    pub(in crate::engine) fn age(&self, now: Nanos) -> Nanos {
        self.upstream_wait.saturating_add(now.saturating_sub(self.admitted))
    }
}

#[inline]
pub(super) fn by_turn(item: &mut Item) -> &mut Links {
    &mut item.by_turn
}

#[inline]
pub(super) fn by_age(item: &mut Item) -> &mut Links {
    &mut item.by_age
}

#[inline]
pub(super) fn by_key(item: &mut Item) -> &mut Links {
    &mut item.by_key
}
