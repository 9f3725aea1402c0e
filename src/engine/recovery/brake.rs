//! Slows the giving up when every item is bad, since then the fault is ours: a bad deploy or a
//! migration. Any success releases it.

use std::collections::VecDeque;

use crate::engine::effects::{Event, Why};
use crate::engine::store::Store;
use crate::engine::tags::Ticket;
use crate::time::{NEVER, Nanos, SECOND};

/// More than a run of bad rows usually has, and few enough to replay by hand.
const IN_A_ROW: u32 = 100;
const GAP: Nanos = SECOND;

#[derive(Debug, Default)]
pub(super) struct Brake {
    /// The items given up since the last success, and when the last of them was.
    in_a_row: u32,
    last: Nanos,
    /// Items that are to be given up without a call, oldest first.
    pub(super) doomed: VecDeque<Ticket>,
}

impl Brake {
    #[inline]
    pub(super) fn is_on(&self) -> bool {
        self.in_a_row >= IN_A_ROW
    }

    #[inline]
    pub(super) fn on_success(&mut self) {
        self.in_a_row = 0;
    }

    /// When the next item may be given up.
    #[inline]
    pub(super) fn opens_at(&self) -> Nanos {
        if self.is_on() { self.last.saturating_add(GAP) } else { 0 }
    }

    pub(super) fn on_give_up(&mut self, store: &mut Store) {
        let counts = u32::from(!store.settings.retries_blindly);
        (self.in_a_row, self.last) = (self.in_a_row.saturating_add(counts), store.now);
        if self.in_a_row == IN_A_ROW {
            store.events.push(Event::Braked);
        }
    }

    #[inline]
    pub(super) fn next_doom(&self) -> Nanos {
        if self.doomed.is_empty() { NEVER } else { self.opens_at() }
    }

    pub(super) fn give_up_doomed(&mut self, store: &mut Store) {
        while self.next_doom() <= store.now
            && let Some(ticket) = self.doomed.pop_front()
        {
            if let Some(token) = store.queue.find(ticket) {
                store.give_up_waiting(token, Why::Failed);
                self.on_give_up(store);
            }
        }
    }
}
