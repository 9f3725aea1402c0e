//! What one call of a handler is given: an item, or a batch of them.

use super::slots::{self, Done};
use crate::engine::{Take, WaiterId};
use crate::runtime::shared::Shared;

pub(crate) trait Input<T>: Sized {
    const IS_BATCH: bool;

    /// Finishes one call and takes the input of the next. Also tells whether that woke anything.
    fn take(
        shared: &Shared<T>,
        done: Done<T>,
        waiter_id: &mut Option<WaiterId>,
    ) -> (Take<Self>, bool);

    /// Does the same for an untimed call that went well, if that needs no clock.
    fn exchange(shared: &Shared<T>) -> Option<Self>;

    fn items(&self) -> &[T];

    fn into_items(self) -> Vec<T>;
}

impl<T> Input<T> for T {
    const IS_BATCH: bool = false;

    #[inline]
    fn take(
        shared: &Shared<T>,
        done: Done<T>,
        waiter_id: &mut Option<WaiterId>,
    ) -> (Take<T>, bool) {
        slots::take(shared, done, waiter_id)
    }

    #[inline(always)]
    fn exchange(shared: &Shared<T>) -> Option<T> {
        shared.with(|engine| engine.exchange_untimed())
    }

    fn items(&self) -> &[T] {
        std::slice::from_ref(self)
    }

    fn into_items(self) -> Vec<T> {
        vec![self]
    }
}

impl<T> Input<T> for Vec<T> {
    const IS_BATCH: bool = true;

    fn take(
        shared: &Shared<T>,
        done: Done<T>,
        waiter_id: &mut Option<WaiterId>,
    ) -> (Take<Self>, bool) {
        slots::take_timed(shared, done, |engine| engine.take_batch(None, waiter_id))
    }

    /// A batch is always timed.
    fn exchange(_: &Shared<T>) -> Option<Self> {
        None
    }

    fn items(&self) -> &[T] {
        self
    }

    fn into_items(self) -> Vec<T> {
        self
    }
}
