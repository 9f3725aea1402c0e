//! Work that the engine leaves to its driver, because it runs user code and so must happen
//! outside the lock.

use smallvec::SmallVec;

use super::{DiscardReason, Failed, GivenUp};

pub(crate) struct Effects<T, W> {
    pub(crate) wakers: Wakers<W>,
    pub(crate) discards: SmallVec<[(T, DiscardReason); 2]>,
    pub(crate) given_up: Vec<GivenUp<T>>,
    /// Failures that nobody has a further use for.
    pub(crate) to_drop: Vec<Failed<T>>,
    /// The phase has changed, or a watch no longer holds.
    pub(crate) signal: bool,
    /// The timer is needed sooner than it was.
    pub(crate) rearm: bool,
}

pub(crate) struct Wakers<W> {
    pub(crate) to_wake: SmallVec<[W; 6]>,
    /// Wakers that are no longer needed. Dropping one runs user code too.
    pub(crate) to_drop: SmallVec<[W; 2]>,
}

impl<T, W> Default for Effects<T, W> {
    fn default() -> Self {
        Self {
            wakers: Wakers { to_wake: SmallVec::new(), to_drop: SmallVec::new() },
            discards: SmallVec::new(),
            given_up: Vec::new(),
            to_drop: Vec::new(),
            signal: false,
            rearm: false,
        }
    }
}

impl<T, W> Effects<T, W> {
    /// Whether any waiter is to be woken. It forgets the wakers, for a driver that has none.
    #[cfg(feature = "sim")]
    pub(crate) fn take_wakes(&mut self) -> bool {
        let any = !self.wakers.to_wake.is_empty();
        self.wakers.to_wake.clear();
        self.wakers.to_drop.clear();
        self.to_drop.clear();
        self.given_up.clear();
        (self.signal, self.rearm) = (false, false);
        any
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.wakers.to_wake.is_empty()
            && self.wakers.to_drop.is_empty()
            && self.discards.is_empty()
            && self.to_drop.is_empty()
            && self.given_up.is_empty()
            && !self.signal
            && !self.rearm
    }
}

impl<W> Wakers<W> {
    pub(super) fn wake(&mut self, waker: Option<W>) {
        if let Some(waker) = waker {
            self.to_wake.push(waker);
        }
    }

    pub(super) fn release(&mut self, waker: Option<W>) {
        if let Some(waker) = waker {
            self.to_drop.push(waker);
        }
    }
}
