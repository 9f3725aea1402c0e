//! What must hold after every step. Debug builds check it, so every test and the fuzzer do.

use super::{Engine, Phase};

impl<T, W> Engine<T, W> {
    #[inline]
    pub(super) fn check_invariants(&self) {
        if !cfg!(debug_assertions) {
            return;
        }
        let inside = self.not_running() + self.dispatcher.running();
        let undecided = self.retries.undecided();
        assert_eq!(
            self.counts.inside(),
            (inside - undecided) as u64,
            "an item is counted twice or not at all"
        );
        assert!(
            self.queue.ready() + self.queue.blocked() <= self.queue.len(),
            "more items are ready or blocked than are queued"
        );
        assert!(self.occupancy.weight() <= self.settings.weight_budget(), "the weight is too much");
        assert!(inside > 0 || self.occupancy.weight() == 0, "an empty buffer has weight");
        assert!(inside == 0 || self.phase() != Phase::Ended, "an ended buffer holds items");
        assert!(!self.receivers_are_wanted(), "a receiver sleeps beside an item that could start");
    }
}
