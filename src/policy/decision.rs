//! A policy's answers.

/// The answer to an offer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct Admission(pub(crate) Answer);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Answer {
    Admit,
    Reject,
    Discard,
    EvictOldest,
    Fail,
}

impl Admission {
    /// Let the item in: now if there is room, otherwise after its sender has waited for some.
    pub const fn admit() -> Self {
        Self(Answer::Admit)
    }

    /// Give the item back to its sender, with a retry hint.
    pub const fn reject() -> Self {
        Self(Answer::Reject)
    }

    /// Give the item to the discard hook.
    pub const fn discard() -> Self {
        Self(Answer::Discard)
    }

    /// Discard the oldest waiting item to let this one in. If that cannot make room, this one is
    /// discarded instead. Nothing is evicted if the same hook has made room by raising the limit.
    pub const fn evict_oldest() -> Self {
        Self(Answer::EvictOldest)
    }

    /// Give the item back and close the buffer, which drains and then ends with an error.
    pub const fn fail() -> Self {
        Self(Answer::Fail)
    }
}

/// The answer for an item that is about to start.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct Start {
    pub(crate) runs: bool,
}

impl Start {
    /// Hand the item to the worker.
    pub const fn run() -> Self {
        Self { runs: true }
    }

    /// Give the item to the discard hook, and try the next.
    pub const fn discard() -> Self {
        Self { runs: false }
    }
}
