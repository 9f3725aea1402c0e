//! Whether a dependency's `throttled` answers speak of its quota, or of single items such as those
//! of a hot key. An item that a quota refused gets through next time, and the others do not.

use super::call::Stamp;

/// So many items must show the opposite before a settled opinion changes.
const CONVICTION: i8 = 8;

#[derive(Debug, Default)]
pub(super) struct Refusals {
    /// The number of the last call that was refused, if none has succeeded since.
    last: Option<u64>,
    /// The items that were refused again while others succeeded, less those that were let through.
    balance: i8,
}

impl Refusals {
    /// Returns whether this is the second in a row.
    pub(super) fn on_refusal(&mut self, call: Stamp) -> bool {
        self.last.replace(call.number).is_some_and(|last| last != call.number)
    }

    #[inline]
    pub(super) fn on_success(&mut self) {
        self.last = None;
    }

    /// Returns whether this has changed the opinion.
    pub(super) fn on_singled_out(&mut self) -> bool {
        self.balance = (self.balance + 1).min(CONVICTION);
        self.balance == 1
    }

    pub(super) fn on_let_through(&mut self) {
        self.balance = (self.balance - 1).max(-CONVICTION);
    }

    pub(super) fn are_of_single_items(&self) -> bool {
        self.balance > 0
    }
}
