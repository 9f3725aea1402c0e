//! Work that the core leaves to its driver, because it runs user code or estimators and so must
//! happen outside the lock.

use std::task::Waker;

use smallvec::SmallVec;

use super::DiscardReason;
use super::tags::Token;
use crate::time::Nanos;

/// How an admitted item's stay ended. Each item has exactly one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fate {
    Handled,
    /// It will not run again.
    GivenUp {
        attempts: u32,
        why: Why,
    },
    /// It has failed, and should come again from its source.
    Retry {
        delay: Nanos,
    },
    /// It was parked and in the way, and should come again from its source a good while later.
    Deferred,
    Discarded(DiscardReason),
    /// It was recalled, or was left over at the end. Someone else should handle it.
    Withdrawn {
        has_failed: bool,
    },
    /// Its call was dropped, and there is no copy of it.
    Abandoned,
}

/// Why an item was given up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Why {
    Failed,
    /// Too many items were parked, and it was among the oldest.
    Overflow,
    /// The controller or the source said so.
    Told,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Exit {
    pub(crate) token: Token,
    pub(crate) id: u64,
    pub(crate) fate: Fate,
}

/// What the operator should hear of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Event {
    /// With the item whose failure showed it.
    OutageBegan {
        token: Token,
        is_of_tenant: bool,
    },
    OutageEnded {
        lasted: Nanos,
        is_of_tenant: bool,
    },
    /// The item would have been given up, but there is no place for it.
    Kept(Token),
    Braked,
    /// Parked items keep others out, and none of them may be given up.
    Crowded {
        parked: usize,
    },
}

impl Event {
    /// The item that it concerns.
    pub(crate) fn token(self) -> Option<Token> {
        match self {
            Self::OutageBegan { token, .. } | Self::Kept(token) => Some(token),
            Self::OutageEnded { .. } | Self::Braked | Self::Crowded { .. } => None,
        }
    }
}

#[derive(Default)]
pub(crate) struct Effects {
    pub(crate) wakers: Wakers,
    /// The tuner should read the log.
    pub(crate) feed: bool,
    /// The phase has changed, or a watch no longer holds.
    pub(crate) signal: bool,
    /// The timer is needed sooner than it was.
    pub(crate) rearm: bool,
}

impl Effects {
    /// The one waker, if waking it is all that there is to do.
    #[inline]
    pub(crate) fn take_lone_wake(&mut self) -> Option<Waker> {
        let is_lone = self.wakers.to_wake.len() == 1 && self.wakers.to_drop.is_empty();
        (is_lone && !(self.feed | self.signal | self.rearm)).then(|| self.wakers.to_wake.pop())?
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.wakers.to_wake.is_empty()
            && self.wakers.to_drop.is_empty()
            && !(self.feed | self.signal | self.rearm)
    }
}

#[derive(Default)]
pub(crate) struct Wakers {
    pub(crate) to_wake: SmallVec<[Waker; 2]>,
    /// Wakers that are no longer needed. Dropping one runs user code too.
    pub(crate) to_drop: SmallVec<[Waker; 1]>,
}

impl Wakers {
    #[inline]
    pub(crate) fn wake(&mut self, waker: Option<Waker>) {
        if let Some(waker) = waker {
            self.to_wake.push(waker);
        }
    }

    #[inline]
    pub(crate) fn release(&mut self, waker: Option<Waker>) {
        if let Some(waker) = waker {
            self.to_drop.push(waker);
        }
    }
}
