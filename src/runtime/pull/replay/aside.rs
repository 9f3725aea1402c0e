//! The letters that a replay holds unsettled, so that they do not come again before it ends.

use std::time::Duration;

use tokio::time::Instant;

use super::counts::DeadLetterCounts;
use super::letter::DeadLetter;

struct Held<R> {
    receipt: R,
    renewed: Instant,
    /// What it counts as, if it is being counted.
    counted: Option<DeadLetter<()>>,
}

pub(super) struct Aside<R> {
    /// Oldest first.
    held: Vec<Held<R>>,
    lease: Option<Duration>,
    /// An extension took so long that leases run out between two. The same letters would then
    /// come again and again, and the end never.
    is_overrun: bool,
}

impl<R: Clone> Aside<R> {
    pub(super) fn new(lease: Option<Duration>) -> Self {
        Self { held: Vec::new(), lease, is_overrun: false }
    }

    pub(super) fn len(&self) -> usize {
        self.held.len()
    }

    pub(super) fn is_overrun(&self) -> bool {
        self.is_overrun
    }

    pub(super) fn add(&mut self, receipt: R, counted: Option<DeadLetter<()>>) {
        self.held.push(Held { receipt, renewed: Instant::now(), counted });
    }

    /// Forgets those that the broker has taken back or is about to, since they will come again.
    pub(super) fn forget_lapsed(&mut self, is_revoked: impl Fn(&R) -> bool) {
        let (now, usable) = (Instant::now(), self.lease.map_or(Duration::MAX, |it| it - it / 10));
        self.held.retain(|held| now - held.renewed < usable && !is_revoked(&held.receipt));
    }

    pub(super) fn receipts(&self) -> Vec<R> {
        self.held.iter().map(|held| held.receipt.clone()).collect()
    }

    pub(super) fn needs_extension(&self) -> bool {
        let oldest = self.held.first().zip(self.lease);
        oldest.is_some_and(|(oldest, lease)| oldest.renewed.elapsed() >= lease / 3)
    }

    /// The leases of all that were held at `asked` have been extended.
    pub(super) fn renew(&mut self, asked: Instant) {
        self.is_overrun |= self.lease.is_some_and(|lease| asked.elapsed() > lease / 2);
        self.held.iter_mut().for_each(|held| held.renewed = held.renewed.max(asked));
    }

    pub(super) fn count_into(&self, counts: &mut DeadLetterCounts) {
        self.held.iter().flat_map(|held| &held.counted).for_each(|letter| counts.add(letter));
    }
}
