//! One of a pool's workers: the slot that it holds, and how it gets its next item.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::{Context, Poll};

use tokio::task::coop;

use super::slots::{self, CallInput, Taken};
use crate::engine::{CallId, Command, Phase, Step, View, Waiter, WaiterId};
use crate::runtime::shared::{AtomicUsize, Done, Shared, shielded};
use crate::span::SharedSpan;
use crate::{DiscardReason, Failure};

/// Gives up whatever it holds, however its task ends.
pub(super) struct Worker<'a, T, I: CallInput<T>> {
    shared: &'a Shared<T>,
    /// How many of the pool's workers are idle.
    idle: &'a AtomicUsize,
    is_idle: bool,
    /// Whether taking the last item woke another task, and whether that was in a flood.
    has_woken: bool,
    is_flooded: bool,
    waiter_id: Option<WaiterId>,
    call: Option<CallId>,
    /// How that call ended, once it has.
    done: Option<Done<T>>,
    copies: Vec<T>,
    /// The input of that call, while the worker lets another task go first.
    deferred: Option<I>,
}

impl<'a, T, I: CallInput<T>> Worker<'a, T, I> {
    /// It is already counted among the `idle`.
    pub(super) fn new(shared: &'a Shared<T>, idle: &'a AtomicUsize) -> Self {
        Self {
            shared,
            idle,
            is_idle: true,
            has_woken: false,
            is_flooded: false,
            waiter_id: None,
            call: None,
            done: None,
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
        // The size of the next batch should follow from the call that has just ended.
        if I::IS_BATCH && !self.is_flooded {
            self.finish();
        }
        let succeeded = self.call.as_ref().filter(|_| !I::IS_BATCH && self.done.is_none());
        let locked = self.shared.lock_for(succeeded.map(Step::Next));
        let waiter_id = &mut self.waiter_id;
        let done = self.call.take().map(|call| (call, self.done.as_mut()));
        let taken = locked.run(|stock| {
            let taken = slots::take::<T, I>(stock, done, None, waiter_id);
            self.has_woken = !stock.core.effects().wakers.to_wake.is_empty();
            self.is_flooded = stock.core.view().is_flooded();
            taken
        });
        if self.done.is_some() {
            shielded(|| self.done.take());
        }
        match taken {
            Taken::Call(input, call) => {
                budget.made_progress();
                self.call = Some(call);
                Poll::Ready(Some(input))
            }
            Taken::Wait => self.rest(cx),
            Taken::Ended => Poll::Ready(None),
        }
    }

    /// Whether the item just taken may have left another task waiting for this thread.
    #[inline]
    pub(super) fn may_hold_up_another(&self) -> bool {
        self.has_woken || self.is_idle
    }

    /// Returns whether it was the pool's last idle worker, and so needs another beside it.
    pub(super) fn become_busy(&mut self) -> bool {
        std::mem::take(&mut self.is_idle) && self.idle.fetch_sub(1, Ordering::AcqRel) == 1
    }

    /// In a flood the handlers are so quick that none can strand a task for long.
    pub(super) fn may_strand(&mut self, has_spawned: bool) -> bool {
        (std::mem::take(&mut self.has_woken) || has_spawned) && !self.is_flooded
    }

    pub(super) fn defer(&mut self, input: I) {
        self.deferred = Some(input);
    }

    /// From here until `end_call`, the call counts as abandoned if the worker is dropped.
    #[inline]
    pub(super) fn begin_call(&mut self, input: &I) {
        if self.shared.hooks.restorer.get().is_none() {
            slots::copy(self.shared, input.items(), &mut self.copies);
        }
    }

    /// The items of a call that has not succeeded, as far as they can run again.
    #[cold]
    fn take_copies(&mut self) -> Vec<T> {
        let Some(restore) = self.shared.hooks.restorer.get() else {
            return std::mem::take(&mut self.copies);
        };
        let ids = self.shared.ids_of(self.call());
        shielded(|| ids.into_iter().map_while(restore).collect()).unwrap_or_default()
    }

    pub(super) fn span_of(&self, input: &I, consumer: Option<&SharedSpan>) -> Option<SharedSpan> {
        let batch = I::IS_BATCH.then_some(input.items().len());
        slots::span_of(self.shared, self.call.as_ref()?, batch, consumer)
    }

    #[inline]
    pub(super) fn call(&self) -> &CallId {
        self.call
            .as_ref()
            .unwrap_or_else(|| unreachable!("a worker is asked only while it has a call"))
    }

    #[inline]
    pub(super) fn end_call(&mut self, failure: Option<Arc<Failure>>) {
        if let Some(failure) = failure {
            self.shared.report_failure(self.call(), &failure);
            self.done = Some(Done::failed(failure, self.take_copies()));
        } else if !self.copies.is_empty() {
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
        !self.is_flooded
            && self.shared.view(|view| view.is_at_rest())
            && (self.idle.fetch_update(Ordering::AcqRel, Ordering::Acquire, one_fewer)).is_ok()
    }

    /// Ends a call that has run to its end.
    fn finish(&mut self) {
        if let Some(call) = self.call.take() {
            self.shared.finish(call, self.done.take().unwrap_or(Done::ok()));
        }
    }
}

impl<T, I: CallInput<T>> Drop for Worker<'_, T, I> {
    /// A call that ran to its end has been finished before its task could be dropped.
    fn drop(&mut self) {
        if self.call.is_some() {
            let mut unstarted = self.deferred.take().map_or_else(Vec::new, I::into_items);
            let is_retried =
                |view: View<'_>| view.settings().retry.is_some() && view.phase() == Phase::Open;
            let copies = match unstarted.is_empty() {
                true => self.take_copies(),
                false if self.shared.view(is_retried) => std::mem::take(&mut unstarted),
                false => Vec::new(),
            };
            self.done = Some(Done::abandoned(copies));
            self.finish();
            if !unstarted.is_empty() {
                self.shared.command(Command::Unstarted(unstarted.len()));
                unstarted
                    .into_iter()
                    .for_each(|item| self.shared.discard(item, DiscardReason::Closed));
            }
        }
        slots::stop_waiting(self.shared, &mut self.waiter_id);
    }
}
