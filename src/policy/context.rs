//! What a policy sees, and the controls that it sets.

use std::fmt::{self, Debug};
use std::time::Duration;

use super::Admission;
use crate::forecast::{Servers, Situation};
use crate::measure::{Completion, Load};
use crate::time::{NEVER, Nanos, duration, nanos};
use crate::{Discipline, Target};

/// The buffer as a [`Policy`](super::Policy) hook sees it. `E` is the event being handled.
pub struct Context<'a, E> {
    pub(crate) view: View<'a>,
    pub(crate) controls: &'a mut Controls,
    pub(crate) event: E,
}

/// The read-only part of a context.
#[derive(Clone, Copy)]
pub(crate) struct View<'a> {
    pub(crate) situation: &'a Situation,
    pub(crate) load: &'a Load,
    pub(crate) capacity: usize,
    pub(crate) max_workers: usize,
    /// The most that the automatic workers allow at present.
    pub(crate) tuned_workers: usize,
    pub(crate) discipline: Discipline,
    pub(crate) batches: Option<BatchRoom>,
}

/// What the target allows in a buffer with batches. They leave in lumps, for which the models of
/// single items are no guide.
#[derive(Clone, Copy)]
pub(crate) struct BatchRoom {
    /// How many items can be inside and on time.
    pub(crate) limit: usize,
    /// How long an item can have waited, if it starts with all that are queued, or alone. `None`
    /// until a call has been timed, and if the call itself is too long.
    pub(crate) wait: Option<Nanos>,
    pub(crate) wait_alone: Option<Nanos>,
}

/// What a policy has asked the engine to enforce.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Controls {
    pub(crate) limit: usize,
    pub(crate) workers: usize,
    pub(crate) batch_size: usize,
    pub(crate) spacing: Nanos,
    pub(crate) max_wait: Nanos,
    pub(crate) newest_first: bool,
}

impl Controls {
    pub(crate) const NONE: Self = Self {
        limit: usize::MAX,
        workers: usize::MAX,
        batch_size: usize::MAX,
        spacing: 0,
        max_wait: NEVER,
        newest_first: false,
    };
}

/// The event of [`Policy::on_configure`](super::Policy::on_configure).
#[derive(Debug)]
#[non_exhaustive]
pub struct Configuring;

/// The event of [`Policy::on_admit`](super::Policy::on_admit).
#[derive(Debug)]
#[non_exhaustive]
pub struct Admitted;

/// The event of [`Policy::on_tick`](super::Policy::on_tick).
#[derive(Debug)]
#[non_exhaustive]
pub struct Ticked;

/// The event of [`Policy::on_offer`](super::Policy::on_offer). The context does not count the item.
#[derive(Debug)]
pub struct Offered {
    pub(crate) has_room: bool,
}

/// The event of [`Policy::on_start`](super::Policy::on_start).
#[derive(Debug)]
pub struct Starting {
    pub(crate) queue_wait: Nanos,
}

/// The event of [`Policy::on_finish`](super::Policy::on_finish).
#[derive(Debug)]
pub struct Finished {
    pub(crate) completion: Completion,
    pub(crate) is_last: bool,
}

impl<E> Context<'_, E> {
    /// The time since the buffer was built.
    pub fn now(&self) -> Duration {
        duration(self.view.situation.now)
    }

    /// How many items may run at once now.
    pub fn workers(&self) -> usize {
        self.controls.workers.min(self.view.max_workers).min(self.view.tuned_workers)
    }

    /// The configured number of workers, above which [`set_workers`](Self::set_workers) cannot go.
    pub fn max_workers(&self) -> usize {
        self.view.max_workers
    }

    /// The configured room for waiting items.
    pub fn capacity(&self) -> usize {
        self.view.capacity
    }

    /// The configured order of service.
    pub fn discipline(&self) -> Discipline {
        self.view.discipline
    }

    /// The buffer's current target.
    pub fn target(&self) -> Option<Target> {
        self.view.situation.target
    }

    /// Items in service.
    pub fn running(&self) -> usize {
        self.view.situation.level.running
    }

    /// Admitted items that wait for a worker.
    pub fn waiting(&self) -> usize {
        self.view.situation.level.waiting
    }

    /// Items running or waiting.
    pub fn inside(&self) -> usize {
        self.running() + self.waiting()
    }

    /// Senders that are being held back.
    pub fn upstream(&self) -> usize {
        self.view.situation.level.upstream
    }

    /// How long the oldest waiting item has waited.
    pub fn oldest_wait(&self) -> Option<Duration> {
        self.view.situation.oldest_wait.map(duration)
    }

    /// The measured rates and service times.
    pub fn load(&self) -> &Load {
        self.view.load
    }

    /// As the models see them. Without batches, this follows a change made in the same hook.
    pub(crate) fn servers(&self) -> Servers {
        let (situation, servers) = (self.view.situation, self.view.situation.servers());
        if situation.batch > 1.0 { servers } else { Servers { workers: self.workers(), ..servers } }
    }

    /// Admits only while fewer than `limit` items are inside. Items that wait for their key are
    /// not counted. Zero is taken as 1, and the capacity holds regardless.
    pub fn set_limit(&mut self, limit: Option<usize>) {
        self.controls.limit = limit.map_or(usize::MAX, |limit| limit.max(1));
    }

    /// Keeps admissions `spacing` apart; zero lifts that. The spacing is kept on average where it
    /// is finer than the timer, and idle time earns no burst.
    pub fn set_spacing(&mut self, spacing: Duration) {
        self.controls.spacing = nanos(spacing);
    }

    /// Discards items that have waited for `max_wait`, even while every worker hangs.
    pub fn set_max_wait(&mut self, max_wait: Option<Duration>) {
        self.controls.max_wait = max_wait.map_or(NEVER, nanos);
    }

    /// Serves the newest waiting item first, or returns to the configured discipline.
    pub fn set_newest_first(&mut self, newest_first: bool) {
        self.controls.newest_first = newest_first;
    }

    /// Runs at most `workers` items at once, kept between 1 and
    /// [`max_workers`](Self::max_workers).
    pub fn set_workers(&mut self, workers: usize) {
        self.controls.workers = workers.max(1);
    }

    /// Keeps batches to at most `size` items, and at least 1, within what their
    /// [`Batch`](crate::Batch) allows.
    pub fn set_batch_size(&mut self, size: Option<usize>) {
        self.controls.batch_size = size.map_or(usize::MAX, |size| size.max(1));
    }
}

impl Context<'_, Offered> {
    /// Whether the item could enter now, under the buffer's bounds and this policy's controls.
    pub fn has_room(&self) -> bool {
        self.event.has_room
    }

    pub(crate) fn admit_or(&self, otherwise: Admission) -> Admission {
        if self.has_room() { Admission::admit() } else { otherwise }
    }
}

impl Context<'_, Starting> {
    /// How long the item has waited since its admission.
    pub fn queue_wait(&self) -> Duration {
        duration(self.event.queue_wait)
    }
}

impl Context<'_, Finished> {
    /// From the item's admission to its start.
    pub fn queue_wait(&self) -> Duration {
        duration(self.event.completion.queue_wait())
    }

    /// From the item's start to its end.
    pub fn service_time(&self) -> Duration {
        duration(self.event.completion.service_time())
    }

    /// From the item's admission to its end.
    pub fn system_time(&self) -> Duration {
        duration(self.event.completion.system_time())
    }

    /// Whether no other item is shown right after this one. At high rates they come in runs, and a
    /// policy need work out its controls only for the last.
    pub fn is_last(&self) -> bool {
        self.event.is_last
    }

    /// False after an error, a panic or a timeout.
    pub fn succeeded(&self) -> bool {
        self.event.completion.succeeded
    }
}

impl<E: Debug> Debug for Context<'_, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Context")
            .field("situation", &self.view.situation)
            .field("controls", &self.controls)
            .field("event", &self.event)
            .finish_non_exhaustive()
    }
}
