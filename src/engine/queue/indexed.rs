//! The queue for items with keys, classes, tenants or deadlines: any item can leave at any time.
//!
//! Every item is in the list by age. It is also either in its lane, ready to start, or in its
//! key's list, behind the one item of that key that is ready or running.

use std::collections::BTreeSet;
use std::collections::hash_map::Entry;
use std::iter::successors;

use foldhash::HashMap;
use slab::Slab;

use super::detail::{Detail, Queued};
use super::lanes::{Lanes, Victim};
use crate::engine::Settings;
use crate::engine::list::{Links, List};
use crate::engine::tags::{ItemId, Lane};
use crate::time::{NEVER, Nanos};

/// Names an item for as long as it waits. The default names none.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct QueuedId {
    at: usize,
    serial: u64,
}

struct Node<T> {
    queued: Queued<T>,
    serial: u64,
    /// The place of its lane, or `None` while it waits for its key.
    ready_in: Option<usize>,
    by_age: Links,
    by_turn: Links,
}

fn by_age<T>(node: &mut Node<T>) -> &mut Links {
    &mut node.by_age
}

fn by_turn<T>(node: &mut Node<T>) -> &mut Links {
    &mut node.by_turn
}

struct BusyKey {
    /// Its items that are ready, running or resting. There are several only in a batch.
    holders: usize,
    behind: List,
    /// A batch has left with it, so those behind can join no other.
    is_in_batch: bool,
}

pub(in crate::engine) struct Indexed<T> {
    nodes: Slab<Node<T>>,
    by_age: List,
    /// Takes the place of `by_age` for the items that have failed.
    retries: List,
    lanes: Lanes,
    keys: HashMap<u64, BusyKey>,
    /// The items behind keys that are in a batch.
    blocked: usize,
    deadlines: BTreeSet<(Nanos, usize)>,
    weight: u64,
    serial: u64,
}

impl<T> Indexed<T> {
    pub(super) fn new(settings: &Settings) -> Self {
        Self {
            nodes: Slab::new(),
            by_age: List::default(),
            lanes: Lanes::new(settings),
            keys: HashMap::default(),
            blocked: 0,
            deadlines: BTreeSet::new(),
            weight: 0,
            retries: List::default(),
            serial: 0,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.nodes.len()
    }

    pub(super) fn ready(&self) -> usize {
        self.lanes.ready()
    }

    /// How many items wait behind the first of this key, or `None` if the key is idle.
    pub(in crate::engine) fn behind_key(&self, key: u64) -> Option<usize> {
        self.keys.get(&key).map(|busy| busy.behind.len())
    }

    #[inline(always)]
    pub(super) fn push(&mut self, queued: Queued<T>) -> QueuedId {
        let key = queued.detail.key;
        let at = self.insert(queued);
        match key.map(|key| self.keys.entry(key)) {
            Some(Entry::Occupied(busy)) => {
                self.blocked += usize::from(busy.get().is_in_batch);
                busy.into_mut().behind.push_back(&mut self.nodes, at, by_turn)
            }
            Some(Entry::Vacant(idle)) => {
                idle.insert(BusyKey { holders: 1, behind: List::default(), is_in_batch: false });
                self.make_ready(at);
            }
            None => self.make_ready(at),
        }
        QueuedId { at, serial: self.serial }
    }

    pub(super) fn put_back(&mut self, queued: Queued<T>, follows: bool) {
        let key = queued.detail.key.filter(|_| follows);
        let at = self.insert(queued);
        match key.and_then(|key| self.keys.get_mut(&key)) {
            Some(busy) => {
                self.blocked += usize::from(busy.is_in_batch);
                busy.behind.push_front(&mut self.nodes, at, by_turn);
                busy.holders -= 1;
            }
            None => self.make_ready(at),
        }
    }

    #[inline(always)]
    fn insert(&mut self, queued: Queued<T>) -> usize {
        self.serial += 1;
        let Detail { deadline, has_failed, weight, .. } = queued.detail;
        let at = self.nodes.insert(Node {
            queued,
            serial: self.serial,
            ready_in: None,
            by_age: Links::DETACHED,
            by_turn: Links::DETACHED,
        });
        let list = if has_failed { &mut self.retries } else { &mut self.by_age };
        list.push_back(&mut self.nodes, at, by_age);
        self.weight += weight;
        if deadline != NEVER {
            self.deadlines.insert((deadline, at));
        }
        at
    }

    fn next_lane(&mut self) -> Option<usize> {
        self.lanes.next(|at| self.nodes[at].queued.detail.admitted)
    }

    pub(super) fn peek_next(&mut self, newest_first: bool) -> Option<&Detail> {
        let lane = self.next_lane()?;
        Some(&self.nodes[self.lanes.first_of(lane, newest_first)?].queued.detail)
    }

    pub(super) fn pop_next(&mut self, newest_first: bool) -> Option<Queued<T>> {
        let lane = self.next_lane()?;
        self.lanes.use_turn(lane);
        Some(self.unlink(self.lanes.first_of(lane, newest_first)?))
    }

    /// Takes the oldest item to start if it `suits`, and shows its detail to `start` where it lies.
    #[inline]
    pub(in crate::engine) fn pop_next_with<R>(
        &mut self,
        suits: impl Fn(&Detail) -> bool,
        start: impl FnOnce(&Detail) -> R,
    ) -> Option<(T, R)> {
        let lane = self.next_lane()?;
        let at = self.lanes.first_of(lane, false)?;
        let started = start(Some(&self.nodes[at].queued.detail).filter(|next| suits(next))?);
        self.lanes.use_turn(lane);
        Some((self.unlink(at).item, started))
    }

    /// Dates the untimed items that have entered since the reading `stale` from `now` instead.
    #[cold]
    pub(super) fn restamp_untimed(&mut self, stale: Nanos, now: Nanos) {
        let mut newest = self.by_age.back();
        while let Some(Node { queued: Queued { detail, .. }, by_age, .. }) =
            newest.map(|at| &mut self.nodes[at])
            && (detail.sample, detail.admitted) == (0, stale)
        {
            (detail.admitted, newest) = (now, by_age.previous());
        }
    }

    pub(super) fn pop_into_batch(
        &mut self,
        batch_lane: Lane,
        last_key: Option<u64>,
        newest_first: bool,
        fits: impl Fn(&Detail) -> bool,
    ) -> Option<Queued<T>> {
        if let Some(busy) = last_key.and_then(|key| self.keys.get_mut(&key))
            && let Some(at) = busy.behind.front().filter(|&at| fits(&self.nodes[at].queued.detail))
        {
            busy.holders += 1;
            return Some(self.unlink(at));
        }
        let lane = if self.lanes.are_tenants() {
            self.lanes.place_of(batch_lane)
        } else {
            self.next_lane()
        };
        let at = self.lanes.first_of(lane?, newest_first)?;
        fits(&self.nodes[at].queued.detail).then(|| self.unlink(at))
    }

    /// A batch has left with this key.
    pub(in crate::engine) fn block_key(&mut self, key: u64) {
        if let Some(busy) = self.keys.get_mut(&key).filter(|busy| !busy.is_in_batch) {
            busy.is_in_batch = true;
            self.blocked += busy.behind.len();
        }
    }

    pub(super) fn blocked(&self) -> usize {
        self.blocked
    }

    /// An item that held the key has left. Once all have, the key's next item may start.
    pub(in crate::engine) fn release_key(&mut self, key: u64) {
        let Entry::Occupied(mut entry) = self.keys.entry(key) else {
            return;
        };
        let busy = entry.get_mut();
        match busy.behind.front() {
            _ if busy.holders > 1 => busy.holders -= 1,
            Some(next) => {
                if std::mem::take(&mut busy.is_in_batch) {
                    self.blocked -= busy.behind.len();
                }
                busy.behind.remove(&mut self.nodes, next, by_turn);
                self.make_ready(next);
            }
            None => drop(entry.remove()),
        }
    }

    pub(super) fn in_lanes(&self) -> usize {
        self.lanes.len()
    }

    pub(super) fn weight(&self) -> u64 {
        self.weight
    }

    pub(super) fn has_retries(&self) -> bool {
        !self.retries.is_empty()
    }

    pub(in crate::engine) fn lanes(&self) -> &Lanes {
        &self.lanes
    }

    pub(super) fn lanes_mut(&mut self) -> &mut Lanes {
        &mut self.lanes
    }

    pub(super) fn next_reopening(&self) -> Nanos {
        self.lanes.next_reopening()
    }

    pub(super) fn oldest_admitted(&self) -> Option<Nanos> {
        let oldest = self.by_age.front()?;
        Some(self.nodes[oldest].queued.detail.admitted)
    }

    pub(super) fn remove_oldest(&mut self) -> Option<Queued<T>> {
        self.by_age.front().map(|at| self.remove(at))
    }

    pub(in crate::engine) fn remove_oldest_behind(&mut self, key: u64) -> Option<Queued<T>> {
        let at = self.keys.get(&key)?.behind.front()?;
        Some(self.remove(at))
    }

    pub(in crate::engine) fn remove_oldest_unready(&mut self) -> Option<Queued<T>> {
        let at = self.oldest_first().find(|&at| self.nodes[at].ready_in.is_none())?;
        Some(self.remove(at))
    }

    pub(in crate::engine) fn remove_oldest_not_above(&mut self, lane: Lane) -> Option<Queued<T>> {
        let at = self.not_above(lane).next()?;
        Some(self.remove(at))
    }

    /// The items whose class is no higher than that of `lane`, oldest first.
    fn not_above(&self, lane: Lane) -> impl Iterator<Item = usize> {
        self.oldest_first()
            .filter(move |&at| !self.lanes.is_above(self.nodes[at].queued.detail.lane, lane))
    }

    /// Whether the items that might give way to an arrival in `lane` weigh as much as is `needed`.
    pub(in crate::engine) fn can_yield(&self, victim: Victim, lane: Lane, needed: u64) -> bool {
        let weight = |at: usize| self.nodes[at].queued.detail.weight;
        let mut freed = 0;
        let mut frees_enough = |at| {
            freed += weight(at);
            freed >= needed
        };
        if victim == Victim::Oldest && !self.keys.is_empty() {
            return self.not_above(lane).any(frees_enough);
        }
        let newest = |(items, count): (&List, usize)| {
            successors(items.back(), |&at| self.nodes[at].by_turn.previous()).take(count)
        };
        self.lanes.yielding(victim, lane).flat_map(newest).any(&mut frees_enough)
    }

    pub(super) fn remove_victim(&mut self, victim: Victim, lane: Lane) -> Option<Queued<T>> {
        self.lanes.victim(victim, lane).map(|at| self.remove(at))
    }

    pub(super) fn next_deadline(&self) -> Nanos {
        self.deadlines.first().map_or(NEVER, |(due, _)| *due)
    }

    pub(in crate::engine) fn remove_due(&mut self, now: Nanos) -> Option<Queued<T>> {
        let &(due, at) = self.deadlines.first()?;
        (due <= now).then(|| self.remove(at))
    }

    pub(super) fn extract(&mut self, is_wanted: impl Fn(ItemId) -> bool) -> Vec<Queued<T>> {
        let wanted = self.oldest_first().filter(|&at| is_wanted(self.nodes[at].queued.detail.id));
        let wanted: Vec<usize> = wanted.collect();
        wanted.into_iter().map(|at| self.remove(at)).collect()
    }

    pub(in crate::engine) fn id_at(&self, place: QueuedId) -> Option<ItemId> {
        let node = self.nodes.get(place.at).filter(|node| node.serial == place.serial)?;
        Some(node.queued.detail.id)
    }

    pub(in crate::engine) fn withdraw(&mut self, id: QueuedId) -> Option<Queued<T>> {
        // Only `shrink` moves an item, and then few are left to search.
        let is_it = |&at: &usize| self.nodes.get(at).is_some_and(|node| node.serial == id.serial);
        let at = std::iter::once(id.at).chain(self.oldest_first()).find(is_it)?;
        Some(self.remove(at))
    }

    fn oldest_first(&self) -> impl Iterator<Item = usize> {
        let of = |list: &List| successors(list.front(), |&at| self.nodes[at].by_age.next());
        of(&self.by_age).chain(of(&self.retries))
    }

    pub(super) fn allocated(&self) -> usize {
        self.nodes.capacity()
    }

    pub(super) fn shrink(&mut self) {
        // One item at the end of the slab would keep all of it, so items move to the front.
        let mut moved = HashMap::default();
        self.nodes.compact(|_, from, to| moved.insert(from, to).is_none());
        let new_place = |at: usize| moved.get(&at).copied().unwrap_or(at);
        for (_, node) in &mut self.nodes {
            node.by_age.follow(new_place);
            node.by_turn.follow(new_place);
        }
        let lists = self
            .keys
            .values_mut()
            .map(|busy| &mut busy.behind)
            .chain(self.lanes.lists())
            .chain([&mut self.by_age, &mut self.retries]);
        lists.for_each(|list| list.follow(new_place));
        self.deadlines = self.deadlines.iter().map(|&(due, at)| (due, new_place(at))).collect();
        self.keys.shrink_to_fit();
        self.lanes.shrink();
    }

    fn make_ready(&mut self, at: usize) {
        let lane = self.lanes.open(self.nodes[at].queued.detail.lane);
        self.nodes[at].ready_in = Some(lane);
        let items = self.lanes.add_to(lane);
        // An item that has waited for its key may be older than all that are ready.
        let Detail { id, has_failed, .. } = self.nodes[at].queued.detail;
        match items.front() {
            Some(first) if !has_failed && id < self.nodes[first].queued.detail.id => {
                items.push_front(&mut self.nodes, at, by_turn);
            }
            _ => items.push_back(&mut self.nodes, at, by_turn),
        }
    }

    /// Takes out an item that will not run.
    fn remove(&mut self, at: usize) -> Queued<T> {
        let held_its_key = self.nodes[at].ready_in.is_some();
        let queued = self.unlink(at);
        if let Some(key) = queued.detail.key.filter(|_| held_its_key) {
            self.release_key(key);
        }
        queued
    }

    #[inline(always)]
    fn unlink(&mut self, at: usize) -> Queued<T> {
        self.detach(at);
        self.nodes.remove(at).queued
    }

    fn detach(&mut self, at: usize) {
        let Detail { deadline, has_failed, weight, .. } = self.nodes[at].queued.detail;
        let list = if has_failed { &mut self.retries } else { &mut self.by_age };
        list.remove(&mut self.nodes, at, by_age);
        self.weight -= weight;
        let node = &self.nodes[at];
        if deadline != NEVER {
            self.deadlines.remove(&(deadline, at));
        }
        if let Some(lane) = node.ready_in {
            self.lanes.take_from(lane).remove(&mut self.nodes, at, by_turn);
            self.lanes.close_if_empty(lane);
        } else if let Some(busy) = node.queued.detail.key.and_then(|key| self.keys.get_mut(&key)) {
            self.blocked -= usize::from(busy.is_in_batch);
            busy.behind.remove(&mut self.nodes, at, by_turn);
        }
    }
}
