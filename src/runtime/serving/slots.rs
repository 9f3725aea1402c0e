//! Taking and freeing a worker's slot, for guards and pools alike.

use std::task::Waker;

use crate::engine::{CallId, Command, Ending, Take, Waiter, WaiterId};
use crate::runtime::shared::{Done, Shared, Stock, shielded};
use crate::span::{self, SharedSpan};

/// What one call of a handler is given: an item, or a batch of them.
pub(crate) trait CallInput<T>: Sized {
    const IS_BATCH: bool;

    fn collect(items: impl Iterator<Item = T>, size: usize) -> Self;

    fn items(&self) -> &[T];

    fn into_items(self) -> Vec<T>;
}

impl<T> CallInput<T> for T {
    const IS_BATCH: bool = false;

    #[inline]
    fn collect(mut items: impl Iterator<Item = T>, _: usize) -> T {
        items.next().unwrap_or_else(|| unreachable!("an item that starts is in the table"))
    }

    #[inline]
    fn items(&self) -> &[T] {
        std::slice::from_ref(self)
    }

    fn into_items(self) -> Vec<T> {
        vec![self]
    }
}

impl<T> CallInput<T> for Vec<T> {
    const IS_BATCH: bool = true;

    fn collect(items: impl Iterator<Item = T>, size: usize) -> Self {
        let mut batch = Vec::with_capacity(size);
        batch.extend(items);
        batch
    }

    fn items(&self) -> &[T] {
        self
    }

    fn into_items(self) -> Vec<T> {
        self
    }
}

pub(crate) enum Taken<I> {
    Call(I, CallId),
    /// Nothing can start now.
    Wait,
    /// Nothing will start again.
    Ended,
}

/// Ends one call, which has succeeded unless it has a `Done`, and takes the input of the next. A batch
/// holds at most `limit` items, or else as many as the buffer's batches do.
#[inline]
pub(crate) fn take<T, I: CallInput<T>>(
    stock: &mut Stock<T>,
    done: Option<(CallId, Option<&mut Done<T>>)>,
    limit: Option<usize>,
    waiter_id: &mut Option<WaiterId>,
) -> Taken<I> {
    let done = done.map(|(call, done)| {
        let ending = done.map_or(Ending::Ok, |done| stock.ending(&call, done));
        (call, ending)
    });
    match stock.core.take(done, if I::IS_BATCH { limit } else { Some(1) }, waiter_id) {
        Take::Call(call) => {
            Taken::Call(I::collect(stock.items_of(&call), call.size as usize), call)
        }
        Take::Wait => Taken::Wait,
        Take::Ended => Taken::Ended,
    }
}

/// Copies the items before a handler takes them, so that they can run again.
#[inline]
pub(super) fn copy<T>(shared: &Shared<T>, items: &[T], copies: &mut Vec<T>) {
    if let Some(copier) = &shared.hooks.copier {
        shielded(|| copies.extend(items.iter().map_while(copier)));
    }
}

/// The span for this call. `batch` is its size, if it is one.
#[cold]
pub(super) fn span_of<T>(
    shared: &Shared<T>,
    call: &CallId,
    batch: Option<usize>,
    consumer: Option<&SharedSpan>,
) -> Option<SharedSpan> {
    let mut senders: Vec<SharedSpan> = shared.with(|stock| {
        let tokens = stock.core.view().items_of(call);
        tokens.filter_map(|token| stock.kept(token).luggage.as_ref()?.span.clone()).collect()
    });
    match batch {
        Some(size) => span::of_batch(&shared.name, size, consumer, &senders),
        None => senders.pop().or_else(|| consumer.cloned()),
    }
}

pub(super) fn park<T>(
    shared: &Shared<T>,
    waiter_id: &mut Option<WaiterId>,
    waiter: Waiter,
    waker: &Waker,
) {
    let waker = waker.clone();
    shared.with(|stock| stock.core.command(Command::ParkReceiver(waiter_id, waiter, waker)));
}

pub(super) fn stop_waiting<T>(shared: &Shared<T>, waiter_id: &mut Option<WaiterId>) {
    if let Some(waiter_id) = waiter_id.take() {
        shared.command(Command::StopReceiving(waiter_id));
    }
}
