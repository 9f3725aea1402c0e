//! Closing, draining and ending.

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Phase {
    #[default]
    Open,
    /// Nothing enters, and what is inside is still served.
    Closed,
    /// Nothing is inside, and the counts of admitted items are final.
    Ended,
}

/// Why the core closed itself.
#[derive(Clone, Debug)]
pub(crate) enum Fault {
    Overflowed,
    PolicyPanicked(String),
}

/// What a closed buffer withdraws, rather than wait for it. An item's key goes with it, in order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Leave {
    #[default]
    Nothing,
    /// What has failed, or is held back.
    Troubled,
    /// Also what was waiting for its key.
    Unready,
}

#[derive(Debug, Default)]
pub(super) struct Lifecycle {
    pub(super) phase: Phase,
    pub(super) fault: Option<Fault>,
    pub(super) leave: Leave,
    /// Whether it ended before it had drained.
    pub(super) was_aborted: bool,
    /// Whether it starts nothing more, retries included.
    pub(super) has_stopped: bool,
}
