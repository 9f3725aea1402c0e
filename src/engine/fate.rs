//! The ways in which an item's stay can end.

use std::fmt::{self, Display};

/// How the handling of an item ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Outcome {
    /// The handler returned `()` or `Ok`.
    Ok,
    /// The handler returned `Err`.
    Failed,
    /// The handler panicked.
    Panicked,
    /// The handler ran past the handler timeout and was dropped.
    TimedOut,
    /// The handler was given up: at a shutdown's deadline, or because its consumer was dropped.
    Abandoned,
}

impl Outcome {
    pub(crate) const ALL: [Self; 5] =
        [Self::Ok, Self::Failed, Self::Panicked, Self::TimedOut, Self::Abandoned];

    /// The name used in metric labels.
    pub const fn as_str(self) -> &'static str {
        match self {
            Self::Ok => "ok",
            Self::Failed => "failed",
            Self::Panicked => "panicked",
            Self::TimedOut => "timed_out",
            Self::Abandoned => "abandoned",
        }
    }
}

impl Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

/// Why an item went to the discard hook.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum DiscardReason {
    /// It arrived at a full buffer.
    Full,
    /// The buffer was full, and its place went to a newer item, a more urgent class or a tenant
    /// with less waiting.
    Evicted,
    /// The policy gave it up although the buffer was not full, as `Shed` does with what would be
    /// late.
    Shed,
    /// It waited for the builder's maximum wait.
    MaxWait,
    /// Its own deadline passed before it started.
    Deadline,
    /// It alone outweighs the weight capacity, and came from a stream that cannot take it back.
    TooLarge,
    /// Its sender gave up: the future of its `send` was dropped.
    Cancelled,
    /// The buffer stopped before it started, and nobody was there to take it back.
    Closed,
}

impl DiscardReason {
    pub(crate) const ALL: [Self; 8] = [
        Self::Full,
        Self::Evicted,
        Self::Shed,
        Self::MaxWait,
        Self::Deadline,
        Self::TooLarge,
        Self::Cancelled,
        Self::Closed,
    ];

    /// The name used in metric labels.
    pub const fn as_str(self) -> &'static str {
        match self {
            Self::Full => "full",
            Self::Evicted => "evicted",
            Self::Shed => "shed",
            Self::MaxWait => "max_wait",
            Self::Deadline => "deadline",
            Self::TooLarge => "too_large",
            Self::Cancelled => "cancelled",
            Self::Closed => "closed",
        }
    }
}

impl Display for DiscardReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

/// Why an item went back to its sender.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Refusal {
    /// There is no room now, and either the policy rejects or the sender would not wait.
    Full,
    /// No room came within the sender's timeout.
    TimedOut,
    /// The item alone outweighs the buffer's weight capacity, so it can never fit.
    TooLarge,
    /// There is no room, and the policy has ended the stream for that.
    Overflowed,
    /// The buffer takes no more items.
    Closed,
}

impl Refusal {
    pub(crate) const ALL: [Self; 5] =
        [Self::Full, Self::TimedOut, Self::TooLarge, Self::Overflowed, Self::Closed];

    /// The name used in metric labels.
    pub const fn as_str(self) -> &'static str {
        match self {
            Self::Full => "full",
            Self::TimedOut => "timed_out",
            Self::TooLarge => "too_large",
            Self::Overflowed => "overflowed",
            Self::Closed => "closed",
        }
    }
}

impl Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}
