//! Every message that is held and has no verdict on its way, and the order of those with keys.
//!
//! Only the oldest message of a key is offered to the buffer. The others stay here, so that a
//! stuck key takes one place in the buffer however many messages it has.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};

use crate::time::Nanos;

/// Names one delivery. Tickets rise in order of delivery.
pub(crate) type Ticket = u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    /// Behind an earlier message of its key.
    Behind,
    /// To be offered to the buffer.
    Ready,
    /// Waiting in the buffer.
    Admitted,
    Running {
        since: Nanos,
    },
    /// Failed, and waiting out its back-off here: then it runs again from its copy, or goes back.
    Resting {
        until: Nanos,
    },
}

#[derive(Debug)]
pub(super) struct Held<M, R> {
    /// Once the buffer has it, a copy to retry from, or `None`.
    pub(super) message: Option<M>,
    pub(super) receipt: R,
    pub(super) attempt: u32,
    pub(super) key: Option<u64>,
    pub(super) delivered: Nanos,
    /// When its lease last began.
    pub(super) renewed: Nanos,
    pub(super) stage: Stage,
}

#[derive(Debug)]
pub(super) struct Ledger<M, R> {
    held: BTreeMap<Ticket, Held<M, R>>,
    ready: BTreeSet<Ticket>,
    /// For each key in use, the messages behind its oldest.
    lanes: HashMap<u64, VecDeque<Ticket>>,
    behind: usize,
    resting: usize,
    next_ticket: Ticket,
}

impl<M, R> Ledger<M, R> {
    pub(super) fn new() -> Self {
        Self {
            held: BTreeMap::new(),
            ready: BTreeSet::new(),
            lanes: HashMap::new(),
            behind: 0,
            resting: 0,
            next_ticket: 0,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.held.len()
    }

    pub(super) fn behind(&self) -> usize {
        self.behind
    }

    pub(super) fn resting(&self) -> usize {
        self.resting
    }

    /// Those that are ready, admitted or running.
    pub(super) fn active(&self) -> usize {
        self.held.len() - self.behind - self.resting
    }

    pub(super) fn first_ready(&self) -> Option<&Held<M, R>> {
        self.held.get(self.ready.first()?)
    }

    /// Those that are admitted or running.
    pub(super) fn offered(&self) -> usize {
        self.active() - self.ready.len()
    }

    pub(super) fn get(&self, ticket: Ticket) -> Option<&Held<M, R>> {
        self.held.get(&ticket)
    }

    /// Oldest first.
    pub(super) fn iter(&self) -> impl Iterator<Item = (Ticket, &Held<M, R>)> {
        self.held.iter().map(|(&ticket, held)| (ticket, held))
    }

    /// Takes a message that is `Ready`, and puts it behind any other of its key.
    pub(super) fn insert(&mut self, mut held: Held<M, R>) {
        let ticket = self.next_ticket;
        self.next_ticket += 1;
        if let Some(lane) = held.key.and_then(|key| self.lanes.get_mut(&key)) {
            lane.push_back(ticket);
            held.stage = Stage::Behind;
            self.behind += 1;
        } else {
            self.lanes.extend(held.key.map(|key| (key, VecDeque::new())));
            self.ready.insert(ticket);
        }
        self.held.insert(ticket, held);
    }

    pub(super) fn take_ready(&mut self) -> Option<(Ticket, M)> {
        let ticket = self.ready.pop_first()?;
        let held = self.held.get_mut(&ticket)?;
        held.stage = Stage::Admitted;
        Some((ticket, held.message.take()?))
    }

    pub(super) fn put_back(&mut self, ticket: Ticket, message: M) {
        if let Some(held) = self.held.get_mut(&ticket) {
            held.message = Some(message);
            held.stage = Stage::Ready;
            self.ready.insert(ticket);
        }
    }

    pub(super) fn keep_copy(&mut self, ticket: Ticket, copy: M) {
        if let Some(held) = self.held.get_mut(&ticket) {
            held.message = Some(copy);
        }
    }

    /// Returns whether the ticket is known.
    pub(super) fn start(&mut self, now: Nanos, ticket: Ticket) -> bool {
        let held = self.held.get_mut(&ticket);
        held.map(|held| held.stage = Stage::Running { since: now }).is_some()
    }

    pub(super) fn renew(&mut self, at: Nanos, ticket: Ticket) {
        if let Some(held) = self.held.get_mut(&ticket) {
            held.renewed = at;
        }
    }

    /// Holds a message whose handler failed. It keeps its key only if it will run again here.
    pub(super) fn rest(&mut self, ticket: Ticket, until: Nanos) {
        let Some(held) = self.held.get_mut(&ticket) else {
            return;
        };
        held.stage = Stage::Resting { until };
        self.resting += 1;
        if let Some(key) = held.key.take_if(|_| held.message.is_none()) {
            self.advance_lane(key);
        }
    }

    /// Makes the copy of a resting message ready for its next attempt.
    pub(super) fn wake(&mut self, ticket: Ticket) {
        if let Some(held) = self.held.get_mut(&ticket) {
            held.stage = Stage::Ready;
            held.attempt = held.attempt.saturating_add(1);
            self.resting -= 1;
            self.ready.insert(ticket);
        }
    }

    pub(super) fn remove(&mut self, ticket: Ticket) -> Option<Held<M, R>> {
        let held = self.held.remove(&ticket)?;
        self.ready.remove(&ticket);
        self.resting -= usize::from(matches!(held.stage, Stage::Resting { .. }));
        match (held.stage, held.key) {
            (Stage::Behind, Some(key)) => self.leave_lane(key, ticket),
            (_, Some(key)) => self.advance_lane(key),
            (_, None) => {}
        }
        Some(held)
    }

    fn leave_lane(&mut self, key: u64, ticket: Ticket) {
        if let Some(lane) = self.lanes.get_mut(&key)
            && let Ok(place) = lane.binary_search(&ticket)
        {
            lane.remove(place);
            self.behind -= 1;
        }
    }

    fn advance_lane(&mut self, key: u64) {
        let Some(next) = self.lanes.get_mut(&key).and_then(VecDeque::pop_front) else {
            self.lanes.remove(&key);
            return;
        };
        self.behind -= 1;
        self.ready.insert(next);
        if let Some(held) = self.held.get_mut(&next) {
            held.stage = Stage::Ready;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_take_turns_and_idle_keys_are_freed() {
        let mut ledger = Ledger::new();
        for (message, key) in [("a1", 1), ("a2", 1), ("b1", 2), ("a3", 1)] {
            ledger.insert(Held {
                message: Some(message),
                receipt: (),
                attempt: 1,
                key: Some(key),
                delivered: 0,
                renewed: 0,
                stage: Stage::Ready,
            });
        }
        assert_eq!(ledger.take_ready(), Some((0, "a1")));
        assert_eq!(ledger.take_ready(), Some((2, "b1")));
        assert_eq!(ledger.take_ready(), None);
        ledger.remove(1);
        ledger.remove(0);
        assert_eq!(ledger.take_ready(), Some((3, "a3")));
        ledger.remove(2);
        ledger.remove(3);
        assert_eq!((ledger.lanes.len(), ledger.behind()), (0, 0));
    }
}
