//! Senders or receivers that wait their turn.
//!
//! A wake hands nothing over. It gives a claim that others respect for `CLAIM_TIME`, after which
//! the turn passes on, so a future that is alive but no longer polled blocks no other.
//!
//! Waiters are woken and polled in any order. So of those that share a key, only the first is in the
//! line, and the others wait aside until it has gone, or has left its turn unused for `KEY_TIME`.

use std::collections::hash_map::Entry;
use std::task::Waker;

use foldhash::HashMap;
use slab::Slab;

use super::effects::Wakers;
use super::list::{Links, List};
use crate::time::{MILLISECOND, NEVER, Nanos, SECOND};

/// A guess: far longer than a healthy runtime takes to poll a woken task, and short beside a target.
pub(super) const CLAIM_TIME: Nanos = 5 * MILLISECOND;
/// A busy runtime can outlast a claim, and that must not break a key's order.
const KEY_TIME: Nanos = SECOND;

/// Each woken waiter wakes the next, so more at once would only contend for the lock.
pub(super) const WAKES_IN_FLIGHT: usize = 2;

/// A waiter's identity, until it leaves.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct WaiterId(usize);

/// Whether a waiter is sure to answer a wake.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Waiter {
    /// A thread, or a task that does nothing else.
    Dedicated,
    /// A future, which its owner may stop polling. Its claim needs a timer to lapse.
    Future,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    InLine,
    Woken {
        at: Nanos,
    },
    /// Woken, but its claim has lapsed.
    Overdue {
        woken: Nanos,
    },
    /// Out of the line until an item of this key leaves.
    Aside {
        key: u64,
    },
}

struct Node<D> {
    links: Links,
    state: State,
    kind: Waiter,
    /// Rises in order of joining.
    turn: u64,
    /// Its item's key, or the one for which it was set aside.
    key: Option<u64>,
    /// Whether that is its item's key, whose order must hold, and not only its tenant.
    is_ordered: bool,
    waker: Option<Waker>,
    data: D,
}

fn links<D>(node: &mut Node<D>) -> &mut Links {
    &mut node.links
}

pub(super) struct Waiters<D> {
    line: List,
    woken: List,
    woken_futures: usize,
    nodes: Slab<Node<D>>,
    aside: HashMap<u64, List>,
    /// How many of each key are in the line, or hold a claim.
    leaders: HashMap<u64, usize>,
    /// Whether one was set aside only because no place was free in which to wait for its key.
    await_a_place: bool,
    joined: u64,
}

impl<D> Waiters<D> {
    pub(super) fn new() -> Self {
        Self {
            line: List::default(),
            woken: List::default(),
            woken_futures: 0,
            nodes: Slab::new(),
            aside: HashMap::default(),
            leaders: HashMap::default(),
            await_a_place: false,
            joined: 0,
        }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.nodes.len()
    }

    #[inline]
    pub(super) fn has_line(&self) -> bool {
        !self.line.is_empty()
    }

    /// Woken waiters whose claim stands.
    #[inline]
    pub(super) fn claims(&self) -> usize {
        self.woken.len()
    }

    pub(super) fn data(&self, waiter_id: &WaiterId) -> &D {
        &self.nodes[waiter_id.0].data
    }

    pub(super) fn first_in_line(&self) -> Option<(WaiterId, Waiter, &D)> {
        let at = self.line.front()?;
        Some((WaiterId(at), self.nodes[at].kind, &self.nodes[at].data))
    }

    /// How many claims this waiter must leave room for, or `None` if it is not its turn.
    pub(super) fn claims_before(&self, waiter_id: &WaiterId) -> Option<usize> {
        match self.nodes[waiter_id.0].state {
            State::Woken { .. } => Some(0),
            State::Overdue { .. } => Some(self.claims()),
            State::InLine if self.line.front() == Some(waiter_id.0) => Some(self.claims()),
            State::InLine | State::Aside { .. } => None,
        }
    }

    pub(super) fn join(&mut self, kind: Waiter, key: Option<u64>, data: D) -> WaiterId {
        self.joined += 1;
        let at = self.nodes.insert(Node {
            turn: self.joined,
            links: Links::DETACHED,
            state: State::Overdue { woken: 0 },
            kind,
            key,
            is_ordered: false,
            waker: None,
            data,
        });
        match key.filter(|&key| self.has_key(key)) {
            Some(key) => self.set_aside(&WaiterId(at), key, false, false),
            None => {
                self.enter_line(at);
                self.line.push_back(&mut self.nodes, at, links);
            }
        }
        self.nodes[at].is_ordered = key.is_some();
        WaiterId(at)
    }

    /// Stores the waker. A waiter that was woken in vain returns to the front of the line.
    pub(super) fn park(&mut self, waiter_id: &WaiterId, waker: Waker, wakers: &mut Wakers) {
        let node = &mut self.nodes[waiter_id.0];
        wakers.release(node.waker.replace(waker));
        if matches!(node.state, State::Woken { .. } | State::Overdue { .. }) {
            self.return_to_front(waiter_id.0);
        }
    }

    pub(super) fn leave(&mut self, waiter_id: WaiterId, wakers: &mut Wakers) -> D {
        self.detach(waiter_id.0);
        let node = self.nodes.remove(waiter_id.0);
        wakers.release(node.waker);
        node.key.into_iter().for_each(|key| self.recall(key));
        node.data
    }

    /// A waiter that was recalled in vain goes `first`, and so keeps its turn.
    pub(super) fn set_aside(
        &mut self,
        waiter_id: &WaiterId,
        key: u64,
        first: bool,
        for_a_place: bool,
    ) {
        self.await_a_place |= for_a_place;
        self.detach(waiter_id.0);
        let node = &mut self.nodes[waiter_id.0];
        (node.state, node.key) = (State::Aside { key }, Some(key));
        let list = self.aside.entry(key).or_default();
        match first {
            true => list.push_front(&mut self.nodes, waiter_id.0, links),
            false => list.push_back(&mut self.nodes, waiter_id.0, links),
        }
    }

    /// Whether a waiter has this key.
    #[inline]
    pub(super) fn has_key(&self, key: u64) -> bool {
        !self.nodes.is_empty() && (self.aside.contains_key(&key) || self.leaders.contains_key(&key))
    }

    /// Puts the first waiter for this key back at the front of the line, unless one is there.
    pub(super) fn recall(&mut self, key: u64) {
        let first = self.aside.get(&key).and_then(List::front);
        if let Some(at) = first.filter(|_| !self.leaders.contains_key(&key)) {
            self.return_to_front(at);
        }
    }

    /// Recalls the first waiter of every key. Each recalls the next as it leaves.
    pub(super) fn recall_each(&mut self) {
        let leaderless = self.aside.iter().filter(|(key, _)| !self.leaders.contains_key(key));
        let mut firsts: Vec<usize> = leaderless.filter_map(|(_, list)| list.front()).collect();
        firsts.sort_unstable_by_key(|&at| self.nodes[at].turn);
        firsts.into_iter().rev().for_each(|at| self.return_to_front(at));
    }

    pub(super) fn await_a_place(&self) -> bool {
        self.await_a_place
    }

    pub(super) fn on_free_place(&mut self) {
        self.await_a_place = false;
        self.recall_each();
    }

    pub(super) fn wake_first(&mut self, now: Nanos, wakers: &mut Wakers) {
        let Some(at) = self.line.front() else { return };
        self.line.remove(&mut self.nodes, at, links);
        self.woken.push_back(&mut self.nodes, at, links);
        let node = &mut self.nodes[at];
        node.state = State::Woken { at: now };
        self.woken_futures += usize::from(node.kind == Waiter::Future);
        wakers.wake(node.waker.take());
    }

    #[inline]
    pub(super) fn wake_all(&mut self, now: Nanos, wakers: &mut Wakers) {
        if !self.aside.is_empty() {
            let is_aside = |node: &Node<D>| matches!(node.state, State::Aside { .. });
            let aside = self.nodes.iter().filter(|(_, node)| is_aside(node)).map(|(at, _)| at);
            aside.collect::<Vec<_>>().into_iter().for_each(|at| self.return_to_front(at));
        }
        while self.has_line() {
            self.wake_first(now, wakers);
        }
    }

    /// Ends the claims that are `CLAIM_TIME` old at `now`.
    #[inline]
    pub(super) fn lapse_claims(&mut self, now: Nanos) {
        if self.first_lapse() <= now {
            self.lapse_due_claims(now);
        }
    }

    #[cold]
    fn lapse_due_claims(&mut self, now: Nanos) {
        while let Some(at) = self.woken.front()
            && let State::Woken { at: woken } = self.nodes[at].state
            && self.first_lapse() <= now
        {
            self.detach(at);
            self.nodes[at].state = State::Overdue { woken };
            match self.nodes[at] {
                Node { key: Some(key), is_ordered: true, .. } => {
                    *self.leaders.entry(key).or_default() += 1;
                }
                Node { key, .. } => key.into_iter().for_each(|key| self.recall(key)),
            }
        }
    }

    /// Lets the next of each key pass a waiter that seems to have been forgotten.
    pub(super) fn pass_forgotten(&mut self, now: Nanos) {
        let is_forgotten = |node: &Node<D>| {
            node.is_ordered
                && matches!(node.state, State::Overdue { woken } if now - woken >= KEY_TIME)
        };
        let forgotten = self.nodes.iter().filter(|(_, node)| is_forgotten(node)).map(|(at, _)| at);
        for at in forgotten.collect::<Vec<_>>() {
            self.detach(at);
            self.nodes[at].is_ordered = false;
        }
    }

    /// Without a timer a claim could stand for ever, so a future gets none.
    pub(super) fn lapse_claims_of_futures(&mut self) {
        if self.woken_futures > 0 {
            self.lapse_claims(NEVER);
        }
    }

    /// When a claim that may never be used stops holding up the line.
    #[inline]
    pub(super) fn next_deadline(&self) -> Nanos {
        let holds_others = self.has_line() || !self.aside.is_empty();
        if self.woken_futures > 0 && holds_others { self.first_lapse() } else { NEVER }
    }

    pub(super) fn shrink(&mut self) {
        self.nodes.shrink_to_fit();
        self.aside.shrink_to_fit();
        self.leaders.shrink_to_fit();
    }

    #[inline]
    fn first_lapse(&self) -> Nanos {
        match self.woken.front().map(|at| self.nodes[at].state) {
            Some(State::Woken { at }) => at.saturating_add(CLAIM_TIME),
            _ => NEVER,
        }
    }

    fn return_to_front(&mut self, at: usize) {
        self.detach(at);
        self.enter_line(at);
        self.line.push_front(&mut self.nodes, at, links);
    }

    fn enter_line(&mut self, at: usize) {
        self.nodes[at].state = State::InLine;
        if let Some(key) = self.nodes[at].key {
            *self.leaders.entry(key).or_default() += 1;
        }
    }

    fn detach(&mut self, at: usize) {
        if let Node { state: State::InLine | State::Woken { .. }, key: Some(key), .. }
        | Node { state: State::Overdue { .. }, is_ordered: true, key: Some(key), .. } =
            self.nodes[at]
            && let Entry::Occupied(mut leaders) = self.leaders.entry(key)
        {
            *leaders.get_mut() -= 1;
            if *leaders.get() == 0 {
                leaders.remove();
            }
        }
        match self.nodes[at].state {
            State::InLine => self.line.remove(&mut self.nodes, at, links),
            State::Woken { .. } => {
                self.woken_futures -= usize::from(self.nodes[at].kind == Waiter::Future);
                self.woken.remove(&mut self.nodes, at, links);
            }
            State::Overdue { .. } => {}
            State::Aside { key } => {
                if let Some(list) = self.aside.get_mut(&key) {
                    list.remove(&mut self.nodes, at, links);
                    if list.is_empty() {
                        self.aside.remove(&key);
                    }
                }
            }
        }
    }
}
