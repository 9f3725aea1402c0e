//! One of a pool's workers: the slot that it holds, and how it gets its next item.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::{Context, Poll};

use tokio::task::coop::{self, RestoreOnPending};

use super::input::Input;
use super::slots;
use crate::engine::{Ending, SlotId, Take, Waiter, WaiterId};
use crate::runtime::shared::{AtomicUsize, Shared, shielded};
use crate::span::SharedSpan;
use crate::{Failure, Outcome};

/// Gives up whatever it holds, however its task ends.
pub(super) struct Worker<'a, T, I: Input<T>> {
    shared: &'a Shared<T>,
    /// How many of the pool's workers are idle.
    idle: &'a AtomicUsize,
    is_idle: bool,
    /// Whether taking the last item woke another task.
    has_woken: bool,
    waiter_id: Option<WaiterId>,
    slot: Option<SlotId>,
    /// How the call in `slot` ended. Until it has, it counts as abandoned.
    ending: Ending<T>,
    copies: Vec<Option<T>>,
    /// The input of `slot`, while the worker lets another task go first.
    deferred: Option<I>,
}

impl<'a, T, I: Input<T>> Worker<'a, T, I> {
    /// It is already counted among the `idle`.
    pub(super) fn new(shared: &'a Shared<T>, idle: &'a AtomicUsize) -> Self {
        Self {
            shared,
            idle,
            is_idle: true,
            has_woken: false,
            waiter_id: None,
            slot: None,
            ending: Ending::ABANDONED,
            copies: Vec::new(),
            deferred: None,
        }
    }

    /// Frees the slot of the last item, and takes the next. `None` ends the worker.
    #[inline]
    pub(super) fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<I>> {
        if self.deferred.is_some() {
            return Poll::Ready(self.deferred.take());
        }
        let Poll::Ready(budget) = coop::poll_proceed(cx) else {
            self.finish();
            return Poll::Pending;
        };
        if self.slot.as_ref().is_some_and(SlotId::is_bare)
            && let Ending::Plain(outcome @ Outcome::Ok) = &mut self.ending
            && self.shared.may_skip_clock()
            && let Some(item) = I::exchange(self.shared)
        {
            budget.made_progress();
            *outcome = Outcome::Abandoned;
            return Poll::Ready(Some(item));
        }
        self.poll_next_general(budget, cx)
    }

    #[inline(never)]
    fn poll_next_general(&mut self, budget: RestoreOnPending, cx: &Context<'_>) -> Poll<Option<I>> {
        let (take, woke) = I::take(self.shared, self.take_done(), &mut self.waiter_id);
        match take {
            Take::Item(item, slot) => {
                budget.made_progress();
                (self.slot, self.has_woken) = (Some(slot), woke);
                Poll::Ready(Some(item))
            }
            Take::Wait => self.rest(cx),
            Take::Ended => Poll::Ready(None),
        }
    }

    /// Whether the item just taken may have left another task waiting for this thread.
    #[inline]
    pub(super) fn may_hold_up_another(&self) -> bool {
        self.has_woken || self.is_idle
    }

    /// Returns whether it has woken a task, and whether it was the pool's last idle worker.
    pub(super) fn become_busy(&mut self) -> (bool, bool) {
        let was_idle = std::mem::take(&mut self.is_idle);
        let was_last = was_idle && self.idle.fetch_sub(1, Ordering::AcqRel) == 1;
        (std::mem::take(&mut self.has_woken), was_last)
    }

    pub(super) fn defer(&mut self, item: I) {
        self.deferred = Some(item);
    }

    #[inline]
    pub(super) fn begin_call(&mut self, input: &I) {
        if let Some(copier) = &self.shared.hooks.copier {
            self.copies
                .extend(input.items().iter().map(|item| shielded(|| copier(item)).flatten()));
        }
    }

    pub(super) fn span_of(&self, input: &I, consumer: Option<&SharedSpan>) -> Option<SharedSpan> {
        let batch = I::IS_BATCH.then_some(input.items().len());
        slots::span_of(self.shared, self.slot.as_ref()?, batch, consumer)
    }

    #[inline]
    pub(super) fn attempt(&self) -> u32 {
        self.slot.as_ref().map_or(1, SlotId::attempt)
    }

    #[inline]
    pub(super) fn end_call(&mut self, failure: Option<Arc<Failure>>) {
        self.ending = match failure {
            Some(failure) => slots::failed(self.shared, failure, std::mem::take(&mut self.copies)),
            None => Ending::OK,
        };
        if !self.copies.is_empty() {
            shielded(|| self.copies.clear());
        }
    }

    fn rest(&mut self, cx: &Context<'_>) -> Poll<Option<I>> {
        if !std::mem::replace(&mut self.is_idle, true) {
            self.idle.fetch_add(1, Ordering::AcqRel);
        } else if self.waiter_id.is_some() && self.may_retire() {
            return Poll::Ready(None);
        }
        slots::park(self.shared, &mut self.waiter_id, Waiter::Dedicated, cx.waker());
        Poll::Pending
    }

    fn may_retire(&self) -> bool {
        let one_fewer = |idle: usize| (idle > 1).then(|| idle - 1);
        !self.shared.may_skip_clock()
            && self.shared.with(|engine| engine.is_at_rest())
            && (self.idle.fetch_update(Ordering::AcqRel, Ordering::Acquire, one_fewer)).is_ok()
    }

    fn take_done(&mut self) -> Option<(SlotId, Ending<T>)> {
        Some((self.slot.take()?, std::mem::replace(&mut self.ending, Ending::ABANDONED)))
    }

    fn finish(&mut self) {
        if let Some((slot, ending)) = self.take_done() {
            slots::finish(self.shared, slot, ending);
        }
    }
}

impl<T, I: Input<T>> Drop for Worker<'_, T, I> {
    fn drop(&mut self) {
        if let Some(item) = self.deferred.take()
            && let Some(slot) = self.slot.take()
        {
            self.shared.timed(|engine| engine.discard_unstarted(item.into_items(), slot));
        }
        self.finish();
        slots::stop_waiting(self.shared, &mut self.waiter_id);
    }
}
