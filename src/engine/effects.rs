//! Work that the engine leaves to its driver, because it runs user code and so must happen
//! outside the lock.

use smallvec::SmallVec;

use super::{DiscardReason, Failed, GivenUp};
use crate::span::SharedSpan;

pub(crate) struct Effects<T, W> {
    pub(crate) wakers: Wakers<W>,
    pub(crate) discards: SmallVec<[(T, DiscardReason); 2]>,
    pub(crate) leftovers: Vec<Leftover<T>>,
    /// The phase has changed, or a watch no longer holds.
    pub(crate) signal: bool,
    /// The timer is needed sooner than it was.
    pub(crate) rearm: bool,
}

/// What the engine has no further use for.
pub(crate) enum Leftover<T> {
    /// For the hook of that name.
    GivenUp(GivenUp<T>),
    Failed(#[expect(dead_code, reason = "it is only dropped")] Failed<T>),
    Span(#[cfg_attr(feature = "tracing", expect(dead_code, reason = "likewise"))] SharedSpan),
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
            leftovers: Vec::new(),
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
        self.leftovers.clear();
        (self.signal, self.rearm) = (false, false);
        any
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.are_only(0, 0)
    }

    #[inline]
    fn are_only(&self, wakes: usize, discards: usize) -> bool {
        self.wakers.to_wake.len() == wakes
            && self.wakers.to_drop.is_empty()
            && self.discards.len() == discards
            && self.leftovers.is_empty()
            && !self.signal
            && !self.rearm
    }

    /// The usual case, which need not move all the lists.
    #[inline]
    pub(crate) fn take_lone_wake(&mut self) -> Option<W> {
        self.are_only(1, 0).then(|| self.wakers.to_wake.pop())?
    }

    /// The usual case in an overloaded buffer.
    #[inline]
    pub(crate) fn take_lone_discard(&mut self) -> Option<(T, DiscardReason)> {
        self.are_only(0, 1).then(|| self.discards.pop())?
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
