//! Every message that is held and has no verdict on its way, and the order of those with keys.
//!
//! Only the oldest message of a key is offered to the buffer, or the oldest batch. The others stay
//! here, so that a stuck key does not fill the buffer however many messages it has.

use std::collections::{BTreeSet, VecDeque};

use foldhash::HashMap;

use super::ring::Ring;
use crate::engine::{ItemId, Tags};
use crate::time::{NEVER, Nanos};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    /// Behind an earlier message of its key.
    Behind,
    /// Near the limit on deliveries, and waiting for its turn to run apart from others like it.
    Suspect,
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
    /// Then only one is ahead at a time, or the others would pass it while it waits for its turn.
    has_suspect: bool,
}

#[derive(Debug)]
pub(super) struct Held<M, R> {
    /// `None` while the buffer has it.
    pub(super) message: Option<M>,
    pub(super) receipt: R,
    /// As they were read at its delivery.
    pub(super) tags: Tags,
    pub(super) delivered: Nanos,
    /// When its lease last began.
    pub(super) renewed: Nanos,
    pub(super) stage: Stage,
    /// Its lease is thought to have run out, even if an extension has succeeded since.
    pub(super) has_lapsed: bool,
    pub(super) has_run: bool,
    pub(super) is_suspect: bool,
}

impl<M, R> Held<M, R> {
    pub(super) fn new(now: Nanos, message: Option<M>, receipt: R, tags: Tags) -> Self {
        Self {
            message,
            receipt,
            tags,
            delivered: now,
            renewed: now,
            stage: Stage::Behind,
            has_lapsed: false,
            has_run: false,
            is_suspect: false,
        }
    }
}

#[derive(Debug)]
pub(super) struct Ledger<M, R> {
    held: Ring<Held<M, R>>,
    /// Oldest first.
    ready: VecDeque<ItemId>,
    suspects: BTreeSet<ItemId>,
    lanes: HashMap<u64, KeyLane>,
    /// How many messages of a key are offered at a time: one, or a batch.
    key_depth: usize,
    behind: usize,
    resting: usize,
    weight: u64,
}

impl<M, R> Ledger<M, R> {
    pub(super) fn new() -> Self {
        Self {
            held: Ring::new(),
            ready: VecDeque::new(),
            suspects: BTreeSet::new(),
            lanes: HashMap::default(),
            key_depth: 1,
            behind: 0,
            resting: 0,
            weight: 0,
        }
    }

    pub(super) fn weight(&self) -> u64 {
        self.weight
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

    /// Those that wait neither for their key nor for a retry.
    pub(super) fn active(&self) -> usize {
        self.held.len() - self.behind - self.resting
    }

    pub(super) fn first_ready(&self) -> Option<&Held<M, R>> {
        self.held.get(*self.ready.front()?)
    }

    /// One that is not in the buffer, although nothing of its key is ahead of it.
    pub(super) fn any_unoffered(&self) -> Option<ItemId> {
        self.ready.front().or(self.suspects.first()).copied()
    }

    /// The oldest and the newest.
    pub(super) fn suspects(&self) -> Option<(ItemId, ItemId)> {
        Some((*self.suspects.first()?, *self.suspects.last()?))
    }

    /// Those that are admitted or running.
    pub(super) fn offered(&self) -> usize {
        self.active() - self.ready.len() - self.suspects.len()
    }

    pub(super) fn get(&self, id: ItemId) -> Option<&Held<M, R>> {
        self.held.get(id)
    }

    /// Oldest first. Only the ledger may change a message's stage.
    pub(super) fn iter_mut(&mut self) -> impl Iterator<Item = (ItemId, &mut Held<M, R>)> {
        self.held.iter_mut()
    }

    /// Puts a message behind any other of its key.
    #[inline(always)]
    pub(super) fn insert(&mut self, held: Held<M, R>) -> ItemId {
        self.weight += held.tags.weight;
        let (key, is_suspect) = (held.tags.key, held.is_suspect);
        let id = self.held.push(held);
        if let Some(lane) = key.map(|key| self.lanes.entry(key).or_default()) {
            lane.has_suspect |= is_suspect;
            let depth = if lane.has_suspect { 1 } else { self.key_depth };
            if lane.ahead >= depth || !lane.behind.is_empty() {
                lane.behind.push_back(id);
                self.behind += 1;
                return id;
            }
            lane.ahead += 1;
        }
        self.make_ready(id);
        id
    }

    fn make_ready(&mut self, id: ItemId) {
        let Some(held) = self.held.get_mut(id) else { return };
        held.stage = if held.is_suspect { Stage::Suspect } else { Stage::Ready };
        if held.is_suspect {
            self.suspects.insert(id);
        } else if self.ready.back().is_none_or(|&last| last < id) {
            self.ready.push_back(id);
        } else {
            self.ready.insert(self.ready.partition_point(|&other| other < id), id);
        }
    }

    pub(super) fn release_suspect(&mut self, id: ItemId) {
        if let Some(held) = self.held.get_mut(id).filter(|_| self.suspects.remove(&id)) {
            held.is_suspect = false;
            self.make_ready(id);
        }
    }

    pub(super) fn take_ready(&mut self, now: Nanos) -> Option<(M, Tags)> {
        let id = self.ready.pop_front()?;
        let held = self.held.get_mut(id)?;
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
        if let Some(held) = self.held.get_mut(id) {
            held.message = Some(message);
            self.make_ready(id);
        }
    }

    /// Returns whether the id is known.
    pub(super) fn start(&mut self, now: Nanos, id: ItemId) -> bool {
        self.set_stage(id, Stage::Running { since: now }).map(|held| held.has_run = true).is_some()
    }

    fn set_stage(&mut self, id: ItemId, stage: Stage) -> Option<&mut Held<M, R>> {
        let held = self.held.get_mut(id)?;
        self.resting =
            self.resting + usize::from(stage.is_resting()) - usize::from(held.stage.is_resting());
        held.stage = stage;
        Some(held)
    }

    pub(super) fn set_key_depth(&mut self, depth: usize) {
        self.key_depth = depth;
    }

    pub(super) fn renew(&mut self, at: Nanos, id: ItemId) {
        if let Some(held) = self.held.get_mut(id) {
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
        self.set_stage(id, Stage::Admitted);
    }

    #[inline(always)]
    pub(super) fn remove(&mut self, id: ItemId) -> Option<Held<M, R>> {
        let &Held { stage, tags: Tags { weight, key, .. }, .. } = self.held.get(id)?;
        self.weight -= weight;
        self.leave_stage(id, stage, key);
        self.held.remove(id)
    }

    fn leave_stage(&mut self, id: ItemId, stage: Stage, key: Option<u64>) {
        match stage {
            Stage::Ready => _ = self.ready.binary_search(&id).map(|place| self.ready.remove(place)),
            Stage::Suspect => _ = self.suspects.remove(&id),
            Stage::Resting | Stage::Delayed { .. } => self.resting -= 1,
            Stage::Behind | Stage::Admitted | Stage::Running { .. } => {}
        }
        match (stage, key) {
            (Stage::Behind, Some(key)) => self.leave_lane(key, id),
            (_, Some(key)) => self.advance_lane(key),
            (_, None) => {}
        }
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
        if lane.ahead > 1 && (lane.has_suspect || lane.behind.is_empty()) {
            lane.ahead -= 1;
        } else if let Some(next) = lane.behind.pop_front() {
            self.behind -= 1;
            self.make_ready(next);
        } else {
            self.lanes.remove(&key);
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
            ledger.insert(Held::new(0, Some(message), (), Tags { key: Some(key), ..Tags::NONE }));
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
