//! The one home of every item, from its admission to its exit.
//!
//! An item keeps its place in the slab whatever happens to it, and has one state. The indexes
//! follow from that state, so an item can be taken out in any of them. The queue does not know why
//! an item rests.

mod item;
mod keys;
mod lanes;
mod victims;

use std::collections::BTreeSet;
use std::iter::successors;
use std::ops::{Index, IndexMut};

use slab::Slab;

pub(super) use item::{Item, State};
use item::{by_age, by_turn};
use keys::{Key, Keys};
use lanes::Lanes;
pub(super) use lanes::{LEAST_CHARGE, Shut, Wait};
pub(super) use victims::{Victim, Victims};

use super::Settings;
use super::list::List;
use super::tags::{Tags, Ticket, Token};
use crate::time::{NEVER, Nanos};

pub(super) struct Queue {
    items: Slab<Item>,
    /// The items that are not running.
    len: usize,
    /// Those of them that have never run, oldest first.
    by_age: List,
    /// Of all that are inside, and of those that are not running.
    weight: u64,
    waiting_weight: u64,
    serial: u64,
    pub(super) lanes: Lanes,
    keys: Keys,
    resting: BTreeSet<(Nanos, Ticket)>,
    deadlines: BTreeSet<(Nanos, Ticket)>,
}

impl Queue {
    pub(super) fn new(settings: &Settings) -> Self {
        Self {
            items: Slab::new(),
            len: 0,
            by_age: List::default(),
            weight: 0,
            waiting_weight: 0,
            serial: 0,
            lanes: Lanes::new(settings),
            keys: Keys::default(),
            resting: BTreeSet::new(),
            deadlines: BTreeSet::new(),
        }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// The items that wait for nothing but a slot and the buffer's gate.
    #[inline]
    pub(super) fn ready(&self) -> usize {
        self.lanes.ready()
    }

    #[inline]
    pub(super) fn parked(&self) -> usize {
        self.lanes.count(Wait::Parked)
    }

    pub(super) fn resting(&self) -> usize {
        self.resting.len()
    }

    #[inline]
    pub(super) fn weight(&self) -> u64 {
        self.weight
    }

    pub(super) fn waiting_weight(&self) -> u64 {
        self.waiting_weight
    }

    #[inline]
    pub(super) fn ticket(&self, token: Token) -> Ticket {
        Ticket { serial: self.items[token].serial, token }
    }

    /// `None` if the item has left.
    pub(super) fn find(&self, Ticket { serial, token }: Ticket) -> Option<Token> {
        let item = self.items.get(token)?;
        (item.serial == serial && item.state != State::Gone).then_some(token)
    }

    pub(super) fn has(&self, token: Token) -> bool {
        self.items.get(token).is_some_and(|item| item.state != State::Gone)
    }

    /// Every item that is inside, in no order.
    pub(super) fn iter(&self) -> impl Iterator<Item = (Token, &Item)> {
        self.items.iter().filter(|(_, item)| item.state != State::Gone)
    }

    /// The wanted items that are not running, in order of admission.
    pub(super) fn select(&self, is_wanted: impl Fn(Token, &Item) -> bool) -> Vec<Token> {
        let wanted =
            self.iter().filter(|(token, item)| item.is_waiting() && is_wanted(*token, item));
        let mut tokens: Vec<Token> = wanted.map(|(token, _)| token).collect();
        tokens.sort_unstable_by_key(|&token| self.items[token].serial);
        tokens
    }

    /// The oldest of the waiting items that have never run.
    #[inline]
    pub(super) fn oldest(&self) -> Option<Token> {
        self.by_age.front()
    }

    #[inline]
    pub(super) fn oldest_admitted(&self) -> Option<Nanos> {
        self.oldest().map(|oldest| self.items[oldest].admitted)
    }

    /// The items of a call.
    #[inline]
    pub(super) fn in_call(&self, call: List) -> impl Iterator<Item = Token> {
        successors(call.front(), |&token| self.after_in_call(token))
    }

    #[inline]
    pub(super) fn after_in_call(&self, token: Token) -> Option<Token> {
        self.items[token].by_turn.next()
    }

    pub(super) fn key(&self, hash: u64) -> Option<&Key> {
        self.keys.find(hash)
    }

    #[inline]
    pub(super) fn key_of(&self, token: Token) -> Option<&Key> {
        self.items[token].key.map(|key| &self.keys.keys[key as usize])
    }

    #[inline]
    pub(super) fn key_of_mut(&mut self, token: Token) -> Option<&mut Key> {
        self.items[token].key.map(|key| &mut self.keys.keys[key as usize])
    }

    /// The later items of this one's key, in order.
    pub(super) fn followers(&self, token: Token) -> impl Iterator<Item = Token> {
        successors(self.items[token].by_key.next(), |&token| self.items[token].by_key.next())
    }

    #[inline]
    pub(super) fn tenant_of(&self, token: Token) -> Option<u64> {
        self.lanes.are_tenants().then(|| self.lanes[self.items[token].lane()].tag.id)
    }

    #[inline]
    pub(super) fn next_lane(&self) -> Option<usize> {
        self.lanes.next(&self.items)
    }

    /// The lane's next item that has not failed.
    #[inline]
    pub(super) fn next_untried(&self, lane: usize, newest_first: bool) -> Option<Token> {
        let untried = &self.lanes[lane].untried;
        if newest_first { untried.back() } else { untried.front() }
    }

    #[inline]
    pub(super) fn next_failed(&self, lane: usize) -> Option<Token> {
        self.lanes[lane].failed.front()
    }

    /// Adds a new item, which may not start before `due`.
    #[inline]
    pub(super) fn insert(&mut self, item: Item, tags: &Tags, due: Nanos) -> Token {
        self.serial += 1;
        self.weight += item.weight;
        let lane = self.lanes.enter(tags.lane) as u32;
        let token = self.items.insert(Item { serial: self.serial, lane, due, ..item });
        if let Some(hash) = tags.key {
            self.keys.join(hash, &mut self.items, token);
        }
        self.begin_wait(token);
        self.place(token, false);
        token
    }

    /// Ends an item's wait. It must then join a call, or be removed.
    #[inline]
    pub(super) fn start(&mut self, token: Token) {
        self.unplace(token);
        self.end_wait(token);
        self.items[token].state = State::Running;
        self.recount_key(token);
    }

    #[inline]
    pub(super) fn join_call(&mut self, token: Token, call: &mut List) {
        call.push_back(&mut self.items, token, by_turn);
    }

    /// An item whose call has ended waits again. It rests until `due`, or with zero goes first in
    /// its lane, in either case after the earlier items of its key.
    pub(super) fn put_back(&mut self, token: Token, due: Nanos) {
        (self.items[token].due, self.items[token].has_run) = (due, true);
        self.begin_wait(token);
        self.place(token, true);
    }

    /// An item whose call has ended waits for a search.
    pub(super) fn set_aside(&mut self, token: Token) {
        (self.items[token].state, self.items[token].has_run) = (State::Searched, true);
        self.begin_wait(token);
        self.lanes.add(self.items[token].lane(), own_wait(&self.items[token]), 1);
        self.recount_key(token);
    }

    /// Changes when a waiting item may start, and takes it out of any search.
    pub(super) fn reschedule(&mut self, token: Token, due: Nanos, goes_first: bool) {
        self.unplace(token);
        self.items[token].due = due;
        self.place(token, goes_first);
    }

    /// Ends an item's rest. The system time of a retry counts from now, and its end-to-end time
    /// still from its origin.
    pub(super) fn wake(&mut self, token: Token, now: Nanos) {
        let item = &mut self.items[token];
        if item.has_failed {
            (item.upstream_wait, item.admitted) = (item.age(now), now);
        }
        self.reschedule(token, 0, false);
    }

    pub(super) fn wake_due(&mut self, now: Nanos) {
        while let Some(&(_, ticket)) = self.resting.first().filter(|(due, _)| *due <= now) {
            self.wake(ticket.token, now);
        }
    }

    #[inline]
    pub(super) fn next_due(&self) -> Nanos {
        self.resting.first().map_or(NEVER, |(due, _)| *due)
    }

    /// The waiting item whose deadline is first.
    #[inline]
    pub(super) fn first_deadline(&self) -> Option<(Nanos, Token)> {
        self.deadlines.first().map(|(due, ticket)| (*due, ticket.token))
    }

    /// Parks the items that wait behind this one, until it has left.
    pub(super) fn mark_slow(&mut self, token: Token) {
        self.key_of_mut(token).into_iter().for_each(|key| key.is_slow = true);
        self.recount_key(token);
    }

    /// Takes an item out, in any state. Returns the next of its key, if it is now that one's turn.
    #[inline]
    pub(super) fn remove(&mut self, token: Token) -> Option<Token> {
        if self.items[token].state != State::Running {
            self.unplace(token);
            self.end_wait(token);
        }
        let item = &mut self.items[token];
        item.state = State::Gone;
        self.weight -= item.weight;
        let (lane, key) = (item.lane(), item.key);
        let next = key.and_then(|key| self.leave_key(key as usize, token));
        self.lanes.leave(lane);
        next
    }

    fn leave_key(&mut self, key: usize, token: Token) -> Option<Token> {
        let first = self.keys.leave(key, &mut self.items, token);
        let Some(next) = first.filter(|&first| self.items[first].state == State::Behind) else {
            self.keys.recount(key, &self.items, &mut self.lanes);
            return None;
        };
        // An item that has waited for its key may be older than all that are ready.
        let first_ready = self.next_untried(self.items[next].lane(), false);
        let is_older =
            first_ready.is_some_and(|it| self.items[next].serial < self.items[it].serial);
        self.unplace(next);
        self.place(next, is_older);
        Some(next)
    }

    /// Lets the token of an item that has left be used again.
    #[inline]
    pub(super) fn free(&mut self, token: Token) {
        self.items.remove(token);
    }

    /// Gives a waiting item the state that its key and its `due` call for.
    #[inline]
    fn place(&mut self, token: Token, goes_first: bool) {
        let item = &mut self.items[token];
        let lane = item.lane();
        match item.key.filter(|_| item.by_key.previous().is_some()) {
            Some(key) => {
                item.state = State::Behind;
                self.keys.keys[key as usize].behind += 1;
            }
            None if item.due > 0 => {
                item.state = State::Resting;
                self.lanes.add(lane, own_wait(item), 1);
                self.resting.insert((item.due, Ticket { serial: item.serial, token }));
            }
            None => {
                item.state = State::Ready;
                self.lanes.add(lane, own_wait(item), 1);
                self.lanes.add_ready(&mut self.items, token, goes_first);
            }
        }
        self.recount_key(token);
        if self.lanes.are_tenants() {
            self.lanes.reopen_if_filled(lane);
        }
    }

    #[inline]
    fn unplace(&mut self, token: Token) {
        let item = &self.items[token];
        if let (State::Behind, Some(key)) = (item.state, item.key) {
            return self.keys.keys[key as usize].behind -= 1;
        }
        self.lanes.add(item.lane(), own_wait(item), -1);
        match item.state {
            State::Ready => self.lanes.remove_ready(&mut self.items, token),
            State::Resting => _ = self.resting.remove(&(item.due, self.ticket(token))),
            _ => {}
        }
    }

    #[inline]
    fn recount_key(&mut self, token: Token) {
        if let Some(key) = self.items[token].key {
            self.keys.recount(key as usize, &self.items, &mut self.lanes);
        }
    }

    #[inline]
    fn begin_wait(&mut self, token: Token) {
        let Item { weight, deadline, has_run, serial, .. } = self.items[token];
        (self.len, self.waiting_weight) = (self.len + 1, self.waiting_weight + weight);
        if !has_run {
            self.by_age.push_back(&mut self.items, token, by_age);
        }
        if deadline != NEVER {
            self.deadlines.insert((deadline, Ticket { serial, token }));
        }
    }

    #[inline]
    fn end_wait(&mut self, token: Token) {
        let Item { weight, deadline, has_run, serial, .. } = self.items[token];
        (self.len, self.waiting_weight) = (self.len - 1, self.waiting_weight - weight);
        if !has_run {
            self.by_age.remove(&mut self.items, token, by_age);
        }
        if deadline != NEVER {
            self.deadlines.remove(&(deadline, Ticket { serial, token }));
        }
    }

    /// How many items there is memory for.
    pub(super) fn allocated(&self) -> usize {
        self.items.capacity()
    }

    pub(super) fn shrink(&mut self) {
        self.items.shrink_to_fit();
        self.keys.shrink();
        self.lanes.shrink();
    }
}

#[inline]
fn own_wait(item: &Item) -> Wait {
    if item.has_failed { Wait::Parked } else { Wait::Turn }
}

impl Index<Token> for Queue {
    type Output = Item;

    #[inline]
    fn index(&self, token: Token) -> &Item {
        &self.items[token]
    }
}

/// `has_failed` and `has_run` choose an item's indexes, so they may change only while it runs.
impl IndexMut<Token> for Queue {
    #[inline]
    fn index_mut(&mut self, token: Token) -> &mut Item {
        &mut self.items[token]
    }
}
