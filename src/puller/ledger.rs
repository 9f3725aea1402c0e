//! Every message that is held and has no verdict on its way, and the order of those with keys.
//!
//! Only the oldest message of a key is offered to the buffer. The others stay here, so that a
//! stuck key takes one place in the buffer however many messages it has.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};

use crate::engine::{ItemId, Tags};
use crate::time::{NEVER, Nanos};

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
    /// `None` while the buffer has it, and after a failure that left no copy.
    pub(super) message: Option<M>,
    pub(super) receipt: R,
    pub(super) attempt: u32,
    /// As they were read at its delivery.
    pub(super) tags: Tags,
    pub(super) delivered: Nanos,
    /// When its lease last began.
    pub(super) renewed: Nanos,
    pub(super) stage: Stage,
}

#[derive(Debug)]
pub(super) struct Ledger<M, R> {
    held: BTreeMap<ItemId, Held<M, R>>,
    ready: BTreeSet<ItemId>,
    /// For each key in use, the messages behind its oldest.
    lanes: HashMap<u64, VecDeque<ItemId>>,
    behind: usize,
    resting: usize,
    next_id: ItemId,
}

impl<M, R> Ledger<M, R> {
    pub(super) fn new() -> Self {
        Self {
            held: BTreeMap::new(),
            ready: BTreeSet::new(),
            lanes: HashMap::new(),
            behind: 0,
            resting: 0,
            next_id: 0,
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

    pub(super) fn get(&self, id: ItemId) -> Option<&Held<M, R>> {
        self.held.get(&id)
    }

    /// Oldest first.
    pub(super) fn iter(&self) -> impl Iterator<Item = (ItemId, &Held<M, R>)> {
        self.held.iter().map(|(&id, held)| (id, held))
    }

    /// Takes a message that is `Ready`, and puts it behind any other of its key.
    pub(super) fn insert(&mut self, mut held: Held<M, R>) {
        let id = self.next_id;
        self.next_id += 1;
        if let Some(lane) = held.tags.key.and_then(|key| self.lanes.get_mut(&key)) {
            lane.push_back(id);
            held.stage = Stage::Behind;
            self.behind += 1;
        } else {
            self.lanes.extend(held.tags.key.map(|key| (key, VecDeque::new())));
            self.ready.insert(id);
        }
        self.held.insert(id, held);
    }

    pub(super) fn take_ready(&mut self, now: Nanos) -> Option<(M, Tags)> {
        let id = self.ready.pop_first()?;
        let held = self.held.get_mut(&id)?;
        held.stage = Stage::Admitted;
        let (tags, held_for) = (held.tags, now.saturating_sub(held.delivered));
        let time_left =
            if tags.time_left == NEVER { NEVER } else { tags.time_left.saturating_sub(held_for) };
        Some((
            held.message.take()?,
            Tags { id, age: tags.age.saturating_add(held_for), time_left, ..tags },
        ))
    }

    pub(super) fn put_back(&mut self, id: ItemId, message: M) {
        if let Some(held) = self.held.get_mut(&id) {
            held.message = Some(message);
            held.stage = Stage::Ready;
            self.ready.insert(id);
        }
    }

    pub(super) fn keep_copy(&mut self, id: ItemId, copy: M) {
        if let Some(held) = self.held.get_mut(&id) {
            held.message = Some(copy);
        }
    }

    /// Returns whether the id is known.
    pub(super) fn start(&mut self, now: Nanos, id: ItemId) -> bool {
        let held = self.held.get_mut(&id);
        held.map(|held| held.stage = Stage::Running { since: now }).is_some()
    }

    pub(super) fn renew(&mut self, at: Nanos, id: ItemId) {
        if let Some(held) = self.held.get_mut(&id) {
            held.renewed = at;
        }
    }

    /// Holds a message whose handler failed. It keeps its key only if it will run again here.
    pub(super) fn rest(&mut self, id: ItemId, until: Nanos) {
        let Some(held) = self.held.get_mut(&id) else {
            return;
        };
        held.stage = Stage::Resting { until };
        self.resting += 1;
        if let Some(key) = held.tags.key.take_if(|_| held.message.is_none()) {
            self.advance_lane(key);
        }
    }

    /// Makes the copy of a resting message ready for its next attempt.
    pub(super) fn wake(&mut self, id: ItemId) {
        if let Some(held) = self.held.get_mut(&id) {
            held.stage = Stage::Ready;
            held.attempt = held.attempt.saturating_add(1);
            self.resting -= 1;
            self.ready.insert(id);
        }
    }

    pub(super) fn remove(&mut self, id: ItemId) -> Option<Held<M, R>> {
        let held = self.held.remove(&id)?;
        self.ready.remove(&id);
        self.resting -= usize::from(matches!(held.stage, Stage::Resting { .. }));
        match (held.stage, held.tags.key) {
            (Stage::Behind, Some(key)) => self.leave_lane(key, id),
            (_, Some(key)) => self.advance_lane(key),
            (_, None) => {}
        }
        Some(held)
    }

    fn leave_lane(&mut self, key: u64, id: ItemId) {
        if let Some(lane) = self.lanes.get_mut(&key)
            && let Ok(place) = lane.binary_search(&id)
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
        let take = |ledger: &mut Ledger<_, _>| ledger.take_ready(0).map(|(it, tags)| (tags.id, it));
        let mut ledger = Ledger::new();
        for (message, key) in [("a1", 1), ("a2", 1), ("b1", 2), ("a3", 1)] {
            ledger.insert(Held {
                message: Some(message),
                receipt: (),
                attempt: 1,
                tags: Tags { key: Some(key), ..Tags::NONE },
                delivered: 0,
                renewed: 0,
                stage: Stage::Ready,
            });
        }
        assert_eq!(take(&mut ledger), Some((0, "a1")));
        assert_eq!(take(&mut ledger), Some((2, "b1")));
        assert_eq!(take(&mut ledger), None);
        ledger.remove(1);
        ledger.remove(0);
        assert_eq!(take(&mut ledger), Some((3, "a3")));
        ledger.remove(2);
        ledger.remove(3);
        assert_eq!((ledger.lanes.len(), ledger.behind()), (0, 0));
    }
}
