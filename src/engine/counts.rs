//! Where every offered item is.

use std::fmt::{self, Display};

use super::{DiscardReason, Outcome, Refusal};
use crate::measure::Totals;

/// Exact counts since the buffer was built. They always add up:
///
/// `offered = upstream + waiting + running + handled + returned + discarded + handed_back`
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    pub(super) offered: u64,
    pub(super) admitted: u64,
    pub(super) handled: [u64; Outcome::ALL.len()],
    pub(super) returned: [u64; Refusal::ALL.len()],
    pub(super) discarded: [u64; DiscardReason::ALL.len()],
    pub(super) handed_back: u64,
    pub(super) delayed: u64,
    pub(super) upstream: u64,
    pub(super) waiting: u64,
    pub(super) running: u64,
}

impl Counts {
    /// Items that senders have offered.
    pub fn offered(&self) -> u64 {
        self.offered
    }

    /// Offered items that were let in, whatever became of them.
    pub fn admitted(&self) -> u64 {
        self.admitted
    }

    /// Sends and reservations that had to wait.
    pub fn delayed(&self) -> u64 {
        self.delayed
    }

    /// Items whose senders are waiting now.
    pub fn upstream(&self) -> u64 {
        self.upstream
    }

    /// Admitted items that are waiting for a worker now.
    pub fn waiting(&self) -> u64 {
        self.waiting
    }

    /// Items in service now, or on their way to a free worker.
    pub fn running(&self) -> u64 {
        self.running
    }

    /// Items that have left service, with any outcome.
    pub fn handled(&self) -> u64 {
        self.handled.iter().sum()
    }

    /// Items that have left service with this outcome.
    pub fn handled_with(&self, outcome: Outcome) -> u64 {
        self.handled[outcome as usize]
    }

    /// Items that went back to their senders.
    pub fn returned(&self) -> u64 {
        self.returned.iter().sum()
    }

    /// Items that went back to their senders for this reason.
    pub fn returned_for(&self, refusal: Refusal) -> u64 {
        self.returned[refusal as usize]
    }

    /// Items given to the discard hook, or dropped where there is none.
    pub fn discarded(&self) -> u64 {
        self.discarded.iter().sum()
    }

    /// Items discarded for this reason.
    pub fn discarded_for(&self, reason: DiscardReason) -> u64 {
        self.discarded[reason as usize]
    }

    /// Admitted items that never started and were given back, by a shutdown or to their broker.
    pub fn handed_back(&self) -> u64 {
        self.handed_back
    }

    pub(super) fn totals(&self) -> Totals {
        let not_for_overload = self.returned_for(Refusal::Closed)
            + self.returned_for(Refusal::TooLarge)
            + self.discarded_for(DiscardReason::TooLarge)
            + self.discarded_for(DiscardReason::Closed)
            + self.discarded_for(DiscardReason::Cancelled);
        Totals {
            offered: self.offered,
            admitted: self.admitted,
            finished: self.handled(),
            lost: self.returned() + self.discarded() - not_for_overload,
            delayed: self.delayed,
        }
    }
}

impl Display for Counts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} offered: {} handled", self.offered, self.handled())?;
        if self.handled() != self.handled_with(Outcome::Ok) {
            write_parts(f, &Outcome::ALL, &self.handled)?;
        }
        write!(f, ", {} returned", self.returned())?;
        write_parts(f, &Refusal::ALL, &self.returned)?;
        write!(f, ", {} discarded", self.discarded())?;
        write_parts(f, &DiscardReason::ALL, &self.discarded)?;
        let rest = [
            (self.handed_back, "handed back"),
            (self.running, "running"),
            (self.waiting, "waiting"),
            (self.upstream, "upstream"),
        ];
        rest.iter()
            .filter(|(count, _)| *count > 0)
            .try_for_each(|(count, name)| write!(f, ", {count} {name}"))
    }
}

fn write_parts(f: &mut fmt::Formatter<'_>, names: &[impl Display], counts: &[u64]) -> fmt::Result {
    let parts: Vec<String> = names
        .iter()
        .zip(counts)
        .filter(|(_, count)| **count > 0)
        .map(|(name, count)| format!("{count} {name}"))
        .collect();
    if parts.is_empty() {
        return Ok(());
    }
    write!(f, " ({})", parts.join(", "))
}
