//! The fate of every item of a round, kept apart from the buffer's own counts.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, AtomicU64, Ordering::Relaxed};

use pushpace::{Counts, Outcome};

#[derive(Clone, Copy)]
pub enum Fate {
    Handled = 1,
    Returned,
    Discarded,
    HandedBack,
}

pub struct Ledger {
    fates: Vec<AtomicU8>,
    made: AtomicU64,
    doubled: AtomicU64,
    /// The buffer counts each as an item that was offered and returned.
    pub refused_reservations: AtomicU64,
}

impl Ledger {
    pub fn new(items: usize) -> Arc<Self> {
        Arc::new(Self {
            fates: (0..items).map(|_| AtomicU8::new(0)).collect(),
            made: 0.into(),
            doubled: 0.into(),
            refused_reservations: 0.into(),
        })
    }

    pub fn make(&self) -> usize {
        self.made.fetch_add(1, Relaxed) as usize
    }

    pub fn made(&self) -> u64 {
        self.made.load(Relaxed)
    }

    /// It does not panic, since hooks and handlers may.
    pub fn mark(&self, item: usize, fate: Fate) {
        if self.fates[item].swap(fate as u8, Relaxed) != 0 {
            self.doubled.fetch_add(1, Relaxed);
        }
    }

    pub fn check(&self, counts: &Counts, round: &str) {
        let met = |fate: Fate| {
            self.fates.iter().filter(|met| met.load(Relaxed) == fate as u8).count() as u64
        };
        let refused = self.refused_reservations.load(Relaxed);
        // Under `retry`, a call that is dropped after it has begun runs again.
        let repeats = counts.handled_with(Outcome::Abandoned).min(counts.retried());
        assert_eq!(
            [counts.offered(), counts.returned(), counts.discarded(), counts.handed_back(), 0],
            [
                self.made() + refused + counts.retried(),
                met(Fate::Returned) + refused,
                met(Fate::Discarded),
                met(Fate::HandedBack),
                self.doubled.load(Relaxed).saturating_sub(repeats),
            ],
            "{round}: {counts}"
        );
        let ended =
            counts.handled() + counts.returned() + counts.discarded() + counts.handed_back();
        assert_eq!(counts.offered(), ended, "{round}: {counts}");
        // A worker that is aborted may not have reached its handler.
        let at_most = counts.handled() - counts.retried();
        let surely = at_most.saturating_sub(counts.handled_with(Outcome::Abandoned));
        assert!((surely..=at_most).contains(&met(Fate::Handled)), "{round}: {counts}");
    }
}
