//! Whether a dependency's `throttled` answers speak of its quota, or of single items such as those
//! of a hot key. An item that a quota refused gets through next time, and the others do not.

use super::call::Stamp;
use crate::time::Nanos;

/// So many items must show the opposite before a settled opinion changes.
const CONVICTION: i8 = 8;

#[derive(Debug, Default)]
pub(super) struct Refusals {
    /// The refusals since the last success, and when the last of them came.
    in_a_row: (u32, Nanos),
    /// The items that were refused again while others succeeded, less those that were let through.
    balance: i8,
}

impl Refusals {
    /// Returns how many there have been in a row. A call that was on its way at the last refusal
    /// had not been slowed by it, and adds nothing.
    pub(super) fn on_refusal(&mut self, now: Nanos, call: Stamp) -> u32 {
        let (count, last) = self.in_a_row;
        if count == 0 || call.started >= last {
            self.in_a_row = (count.saturating_add(1), now);
        }
        self.in_a_row.0
    }

    #[inline]
    pub(super) fn on_success(&mut self) {
        self.in_a_row.0 = 0;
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
