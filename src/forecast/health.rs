//! A buffer's state in one word.

use std::fmt::{self, Display};

/// A buffer's state in one word, for dashboards and alerts. [`Diagnosis`](super::Diagnosis) gives
/// the reason.
///
/// A worse state shows at once, and a better one must hold for two seconds first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Health {
    /// Too few items have finished to judge the load by.
    #[default]
    WarmingUp,
    /// The workers keep up with room to spare.
    Healthy,
    /// Load is above 90% of what the workers can serve, the queue is half full, or a burst has
    /// overflowed it. Add workers now to avoid delays and drops.
    NearSaturation,
    /// The workers are flat out, and items are held back, lost or piling up. A source that is held
    /// back hides its true rate, unless its items carry their origin times.
    Saturated,
    /// Service alone takes longer than the target, so no queue is short enough and no number of
    /// workers is enough. Speed up the handler, or relax the target.
    TargetUnreachable,
    /// There is work, but it does not move: the handlers hang, every caller leaves first, one
    /// failing message holds up the rest, or nothing is receiving.
    Stalled,
    /// Items are ever older when they arrive, although the workers have time to spare. Something
    /// else is the limit, such as blocked threads or one busy key.
    FallingBehind,
    /// The handler's dependency has refused calls as too frequent, so they start at a lower rate.
    /// Also while only some tenants are held back, and during the gradual return from an outage.
    Throttled,
    /// The controller has paused the buffer.
    Paused,
    /// Over a quarter of recent items have failed, timed out or been abandoned. Also while so
    /// many in a row have been given up that the rest go slowly.
    Failing,
    /// The handler's dependency is down, so nothing starts but probes.
    CircuitOpen,
    /// Calls to the pull source's broker fail or hang.
    SourceUnreachable,
    /// About a tenth of recent items have missed the target, or a message published now would. For
    /// a pull consumer the target is the time from publishing.
    Late,
    /// An item has been failing for 20 s, or a slow call has kept its key waiting for as long. The
    /// other items move.
    Stuck,
}

impl Health {
    /// Every state, from the least to the most severe.
    pub(crate) const ALL: [Self; 14] = [
        Self::WarmingUp,
        Self::Healthy,
        Self::NearSaturation,
        Self::Late,
        Self::FallingBehind,
        Self::Saturated,
        Self::TargetUnreachable,
        Self::Stuck,
        Self::Throttled,
        Self::Paused,
        Self::Failing,
        Self::CircuitOpen,
        Self::SourceUnreachable,
        Self::Stalled,
    ];

    /// The state's name in snake case, as in metric labels and JSON.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::WarmingUp => "warming_up",
            Self::Healthy => "healthy",
            Self::NearSaturation => "near_saturation",
            Self::Late => "late",
            Self::Stuck => "stuck",
            Self::Saturated => "saturated",
            Self::TargetUnreachable => "target_unreachable",
            Self::Stalled => "stalled",
            Self::FallingBehind => "falling_behind",
            Self::Throttled => "throttled",
            Self::Paused => "paused",
            Self::Failing => "failing",
            Self::CircuitOpen => "circuit_open",
            Self::SourceUnreachable => "source_unreachable",
        }
    }

    pub(crate) fn severity(self) -> Option<usize> {
        Self::ALL.iter().position(|&state| state == self)
    }
}

/// The state's name in plain words.
impl Display for Health {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.as_str().replace('_', " "))
    }
}
