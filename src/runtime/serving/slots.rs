//! Taking and freeing a worker's slot, for guards and pools alike.

use std::sync::Arc;
use std::task::Waker;

use crate::Failure;
use crate::engine::{Ending, Failed, SlotId, Take, Waiter, WaiterId};
use crate::runtime::shared::{Core, Shared};
use crate::span::{self, SharedSpan};

/// The call that a worker has just ended, if any.
pub(crate) type Done<T> = Option<(SlotId, Ending<T>)>;

/// Finishes one item and takes the next, under one lock and at most one clock reading. Also
/// tells whether that woke anything on the timed path.
#[inline]
pub(super) fn take<T>(
    shared: &Shared<T>,
    mut done: Done<T>,
    waiter_id: &mut Option<WaiterId>,
) -> (Take<T>, bool) {
    if shared.may_skip_clock() {
        let taken = shared.with(|engine| {
            engine.finish_untimed(&mut done);
            match done {
                Some(_) => None,
                None if !engine.can_start() => Some(engine.take(waiter_id)),
                None => engine.take_untimed(waiter_id).map(|(item, slot)| Take::Item(item, slot)),
            }
        });
        if let Some(taken) = taken {
            return (taken, false);
        }
    }
    take_timed(shared, done, |engine| engine.take(waiter_id))
}

#[inline(never)]
pub(super) fn take_timed<T, I>(
    shared: &Shared<T>,
    done: Done<T>,
    take: impl FnOnce(&mut Core<T>) -> Take<I>,
) -> (Take<I>, bool) {
    shared.timed(|engine| {
        if let Some((slot, ending)) = done {
            engine.finish(slot, ending);
        }
        (take(engine), engine.has_effects())
    })
}

pub(crate) fn finish<T>(shared: &Shared<T>, slot: SlotId, ending: Ending<T>) {
    let is_timed = slot.is_timed();
    let mut done = Some((slot, ending));
    if !is_timed {
        shared.with(|engine| {
            engine.finish_untimed(&mut done);
            if done.is_none() {
                engine.wake_untimed();
            }
        });
    }
    if let Some((slot, ending)) = done {
        shared.timed(|engine| {
            engine.finish(slot, ending);
            engine.end_step();
        });
    }
}

/// The span for the call in this slot. `batch` is its size, if it is one.
#[cold]
pub(super) fn span_of<T>(
    shared: &Shared<T>,
    slot: &SlotId,
    batch: Option<usize>,
    consumer: Option<&SharedSpan>,
) -> Option<SharedSpan> {
    let mut senders = shared.with(|engine| engine.spans_of(slot));
    match batch {
        Some(size) => span::of_batch(&shared.name, size, consumer, &senders),
        None => senders.pop().or_else(|| consumer.cloned()),
    }
}

/// Tells the user's hooks of the failure.
#[cold]
pub(super) fn failed<T>(
    shared: &Shared<T>,
    failure: Arc<Failure>,
    copies: Vec<Option<T>>,
) -> Ending<T> {
    Failure::each(&failure).for_each(|failure| shared.report_failure(failure));
    Ending::Failed(Box::new(Failed { failure, copies }))
}

pub(super) fn park<T>(
    shared: &Shared<T>,
    waiter_id: &mut Option<WaiterId>,
    waiter: Waiter,
    waker: &Waker,
) {
    let waker = waker.clone();
    shared.with(|engine| engine.park_receiver(waiter_id, waiter, waker));
}

pub(super) fn stop_waiting<T>(shared: &Shared<T>, waiter_id: &mut Option<WaiterId>) {
    if waiter_id.is_some() {
        shared.timed(|engine| {
            engine.stop_receiving(waiter_id);
            engine.end_step();
        });
    }
}
