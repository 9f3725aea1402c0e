//! Where every offered item is.

use std::fmt::{self, Display};

use super::{DiscardReason, Outcome, Refusal};
use crate::measure::{Level, Totals};

/// Exact counts since the buffer was built. They always add up:
///
/// `offered = upstream + waiting + running + handled + returned + discarded + handed_back`
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    offered: u64,
    admitted: u64,
    handled: [u64; Outcome::ALL.len()],
    returned: [u64; Refusal::ALL.len()],
    discarded: [u64; DiscardReason::ALL.len()],
    handed_back: u64,
    retried: u64,
    given_up: u64,
    delayed: u64,
    upstream: u64,
    waiting: u64,
    running: u64,
}

impl Counts {
    /// Items that senders have offered. Each retry counts as another.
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

    /// Admitted items that are waiting now: for a worker, for their key, or for their next attempt.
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

    /// How often the buffer has kept a failed item to run it again. Each time also counts as an
    /// offer. Retries through a broker are in
    /// [`SourceStats::retried`](crate::pull::SourceStats::retried).
    pub fn retried(&self) -> u64 {
        self.retried
    }

    /// Failed items that will not run again, here or through a broker.
    pub fn given_up(&self) -> u64 {
        self.given_up
    }

    /// Admitted items that never started and were given back, by a shutdown or to their broker.
    pub fn handed_back(&self) -> u64 {
        self.handed_back
    }
}

/// The transitions. An item is offered, may wait upstream, is admitted or not, and has one fate.
impl Counts {
    #[inline]
    pub(super) fn on_offer(&mut self) {
        self.offered += 1;
    }

    /// A reservation waits with no item.
    pub(super) fn on_delay(&mut self, has_item: bool) {
        self.delayed += 1;
        self.upstream += u64::from(has_item);
    }

    pub(super) fn on_delay_end(&mut self, has_item: bool) {
        self.upstream -= u64::from(has_item);
    }

    #[inline]
    pub(super) fn on_admit(&mut self) {
        self.admitted += 1;
    }

    #[inline]
    pub(super) fn on_finish(&mut self, outcome: Outcome) {
        self.handled[outcome as usize] += 1;
    }

    /// A failed item is kept, and so is offered and admitted again.
    pub(super) fn on_retry(&mut self) {
        (self.offered, self.admitted, self.retried) =
            (self.offered + 1, self.admitted + 1, self.retried + 1);
    }

    pub(super) fn on_give_up(&mut self) {
        self.given_up += 1;
    }

    pub(super) fn on_refuse(&mut self, refusal: Refusal) {
        self.returned[refusal as usize] += 1;
    }

    pub(super) fn on_discard(&mut self, reason: DiscardReason) {
        self.discarded[reason as usize] += 1;
    }

    pub(super) fn on_hand_back(&mut self) {
        self.handed_back += 1;
    }

    /// A refused item has nobody to go back to after all.
    pub(super) fn discard_refused(&mut self, refusal: Refusal) -> DiscardReason {
        let reason = match refusal {
            Refusal::Full | Refusal::TimedOut | Refusal::Overflowed => DiscardReason::Full,
            Refusal::TooLarge => DiscardReason::TooLarge,
            Refusal::Closed => DiscardReason::Closed,
        };
        self.returned[refusal as usize] -= 1;
        self.on_discard(reason);
        reason
    }

    pub(super) fn discard_abandoned(&mut self, items: usize) {
        self.handled[Outcome::Abandoned as usize] -= items as u64;
        self.discarded[DiscardReason::Closed as usize] += items as u64;
    }

    /// The items that the transitions leave in the buffer.
    #[cfg(debug_assertions)]
    pub(super) fn inside(&self) -> u64 {
        let ended = self.handled() + self.returned() + self.discarded() + self.handed_back;
        self.offered.wrapping_sub(self.upstream + ended)
    }

    pub(super) fn at_level(&self, level: Level) -> Self {
        Self { waiting: level.waiting as u64, running: level.running as u64, ..self.clone() }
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
            succeeded: self.handled_with(Outcome::Ok),
            abandoned: self.handled_with(Outcome::Abandoned),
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
            (self.retried, "of the offers retries"),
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
