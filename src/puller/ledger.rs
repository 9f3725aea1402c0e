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
    /// Failed, and kept by the buffer to run again.
    Resting,
    /// Failed, and waiting out here the back-off that its broker cannot keep. Then it goes back.
    Delayed {
        until: Nanos,
    },
}

impl Stage {
    fn is_resting(self) -> bool {
        matches!(self, Self::Resting | Self::Delayed { .. })
    }
}

/// The messages of one key.
#[derive(Debug, Default)]
struct KeyLane {
    ahead: usize,
    behind: VecDeque<ItemId>,
}

#[derive(Debug)]
pub(super) struct Held<M, R> {
    /// `None` while the buffer has it.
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
    lanes: HashMap<u64, KeyLane>,
    /// How many messages of a key are offered at a time: one, or a batch.
    key_depth: usize,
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
            key_depth: 1,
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
        let lane = held.tags.key.map(|key| self.lanes.entry(key).or_default());
        match lane {
            Some(lane) if lane.ahead >= self.key_depth || !lane.behind.is_empty() => {
                lane.behind.push_back(id);
                held.stage = Stage::Behind;
                self.behind += 1;
            }
            lane => {
                lane.into_iter().for_each(|lane| lane.ahead += 1);
                self.ready.insert(id);
            }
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

    /// Returns whether the id is known.
    pub(super) fn start(&mut self, now: Nanos, id: ItemId) -> bool {
        self.set_stage(id, Stage::Running { since: now }).is_some()
    }

    fn set_stage(&mut self, id: ItemId, stage: Stage) -> Option<&mut Held<M, R>> {
        let held = self.held.get_mut(&id)?;
        self.resting =
            self.resting + usize::from(stage.is_resting()) - usize::from(held.stage.is_resting());
        held.stage = stage;
        Some(held)
    }

    pub(super) fn set_key_depth(&mut self, depth: usize) {
        self.key_depth = depth;
    }

    pub(super) fn renew(&mut self, at: Nanos, id: ItemId) {
        if let Some(held) = self.held.get_mut(&id) {
            held.renewed = at;
        }
    }

    /// A message whose handler failed keeps its key only if it will run again here.
    pub(super) fn rest(&mut self, id: ItemId, stage: Stage) {
        let held = self.set_stage(id, stage).filter(|_| stage != Stage::Resting);
        if let Some(key) = held.and_then(|held| held.tags.key.take()) {
            self.advance_lane(key);
        }
    }

    pub(super) fn requeue(&mut self, id: ItemId) {
        if let Some(held) = self.set_stage(id, Stage::Admitted) {
            held.attempt = held.attempt.saturating_add(1);
        }
    }

    pub(super) fn remove(&mut self, id: ItemId) -> Option<Held<M, R>> {
        let held = self.held.remove(&id)?;
        self.ready.remove(&id);
        self.resting -= usize::from(held.stage.is_resting());
        match (held.stage, held.tags.key) {
            (Stage::Behind, Some(key)) => self.leave_lane(key, id),
            (_, Some(key)) => self.advance_lane(key),
            (_, None) => {}
        }
        Some(held)
    }

    fn leave_lane(&mut self, key: u64, id: ItemId) {
        if let Some(lane) = self.lanes.get_mut(&key)
            && let Ok(place) = lane.behind.binary_search(&id)
        {
            lane.behind.remove(place);
            self.behind -= 1;
        }
    }

    fn advance_lane(&mut self, key: u64) {
        let Some(lane) = self.lanes.get_mut(&key) else { return };
        match lane.behind.pop_front() {
            Some(next) => {
                self.behind -= 1;
                self.ready.insert(next);
                self.set_stage(next, Stage::Ready);
            }
            None if lane.ahead > 1 => lane.ahead -= 1,
            None => _ = self.lanes.remove(&key),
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
