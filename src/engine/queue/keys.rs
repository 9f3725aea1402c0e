//! The order within each key.
//!
//! Invariant: a key's list holds all its items that are inside, running or not, in order of
//! admission. Only the first may be ready or resting, and a call takes a key's items from the front.

use foldhash::HashMap;
use slab::Slab;

use super::item::{Item, State, by_key};
use super::lanes::{Lanes, Wait};
use crate::engine::list::List;
use crate::engine::tags::Token;
use crate::time::{NEVER, Nanos};

#[derive(Debug)]
pub(in crate::engine) struct Key {
    pub(crate) hash: u64,
    /// Since when its items have failed, one after another. `NEVER` after a success.
    pub(crate) troubled_since: Nanos,
    /// Its first item has been running for far longer than is usual.
    pub(super) is_slow: bool,
    pub(super) items: List,
    pub(super) behind: usize,
    /// How those behind were last counted: in which lane, as what, and how many.
    counted: (usize, Wait, usize),
}

impl Key {
    /// How many wait for its first item.
    pub(in crate::engine) fn behind(&self) -> usize {
        self.behind
    }

    pub(in crate::engine) fn first(&self) -> Option<Token> {
        self.items.front()
    }

    /// Whether an item that joined it would be parked.
    pub(in crate::engine) fn is_stuck(&self) -> bool {
        self.counted.1 == Wait::Parked
    }
}

#[derive(Default)]
pub(super) struct Keys {
    pub(super) keys: Slab<Key>,
    by_hash: HashMap<u64, usize>,
}

impl Keys {
    pub(super) fn find(&self, hash: u64) -> Option<&Key> {
        self.by_hash.get(&hash).map(|&at| &self.keys[at])
    }

    #[inline]
    pub(super) fn join(&mut self, hash: u64, items: &mut Slab<Item>, token: Token) {
        let at = *self.by_hash.entry(hash).or_insert_with(|| {
            self.keys.insert(Key {
                hash,
                troubled_since: NEVER,
                is_slow: false,
                items: List::default(),
                behind: 0,
                counted: (0, Wait::Gathering, 0),
            })
        });
        items[token].key = Some(at as u32);
        self.keys[at].items.push_back(items, token, by_key);
    }

    /// Returns the key's first item now, unless it has none left.
    #[inline]
    pub(super) fn leave(
        &mut self,
        at: usize,
        items: &mut Slab<Item>,
        token: Token,
    ) -> Option<Token> {
        let key = &mut self.keys[at];
        key.is_slow &= key.items.front() != Some(token);
        key.items.remove(items, token, by_key);
        key.items.front()
    }

    /// Brings the count of those behind up to date, and forgets a key that has no item.
    #[inline]
    pub(super) fn recount(&mut self, at: usize, items: &Slab<Item>, lanes: &mut Lanes) {
        let key = &mut self.keys[at];
        let (lane, wait, behind) = key.counted;
        if behind > 0 {
            lanes.add(lane, wait, -(behind as isize));
        }
        let Some(first) = key.items.front().map(|first| &items[first]) else {
            self.by_hash.remove(&self.keys.remove(at).hash);
            return;
        };
        let wait = match first.state {
            _ if first.has_failed || key.is_slow => Wait::Parked,
            State::Ready if !first.leads_search => Wait::Gathering,
            _ => Wait::Blocked,
        };
        key.counted = (first.lane(), wait, key.behind);
        if key.behind > 0 {
            lanes.add(first.lane(), wait, key.behind as isize);
        }
    }

    pub(super) fn shrink(&mut self) {
        self.keys.shrink_to_fit();
        self.by_hash.shrink_to_fit();
    }
}
