//! Senders or receivers that wait their turn.
//!
//! A wake hands nothing over. It gives a claim that others respect for `CLAIM_TIME`, after which
//! the turn passes on, so a future that is alive but no longer polled blocks no other.

use std::collections::HashMap;

use slab::Slab;

use super::effects::Wakers;
use super::list::{Links, List};
use crate::time::{MILLISECOND, NEVER, Nanos};

pub(super) const CLAIM_TIME: Nanos = 5 * MILLISECOND;

/// A waiter's identity, until it leaves.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Ticket(usize);

/// Whether a waiter is sure to answer a wake.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Waiter {
    /// A thread, or a task that does nothing else.
    Attentive,
    /// A future, which its owner may stop polling. Its claim needs a timer to lapse.
    Future,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Place {
    InLine,
    Woken {
        at: Nanos,
    },
    /// Woken, but its claim has lapsed.
    Overdue,
    /// Out of the line until an item of this key leaves.
    Aside {
        key: u64,
    },
}

struct Node<W, D> {
    links: Links,
    place: Place,
    kind: Waiter,
    /// The key for which it was last set aside.
    key: Option<u64>,
    waker: Option<W>,
    data: D,
}

fn links<W, D>(node: &mut Node<W, D>) -> &mut Links {
    &mut node.links
}

pub(super) struct Waiters<W, D> {
    line: List,
    woken: List,
    woken_futures: usize,
    nodes: Slab<Node<W, D>>,
    aside: HashMap<u64, List>,
}

impl<W, D> Waiters<W, D> {
    pub(super) fn new() -> Self {
        Self {
            line: List::default(),
            woken: List::default(),
            woken_futures: 0,
            nodes: Slab::new(),
            aside: HashMap::new(),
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

    pub(super) fn data(&self, ticket: &Ticket) -> &D {
        &self.nodes[ticket.0].data
    }

    pub(super) fn first_in_line(&self) -> Option<(Ticket, Waiter, &D)> {
        let at = self.line.front()?;
        Some((Ticket(at), self.nodes[at].kind, &self.nodes[at].data))
    }

    /// How many claims this waiter must leave room for, or `None` if it is not its turn.
    pub(super) fn claims_before(&self, ticket: &Ticket) -> Option<usize> {
        match self.nodes[ticket.0].place {
            Place::Woken { .. } => Some(0),
            Place::Overdue => Some(self.claims()),
            Place::InLine if self.line.front() == Some(ticket.0) => Some(self.claims()),
            Place::InLine | Place::Aside { .. } => None,
        }
    }

    pub(super) fn join(&mut self, kind: Waiter, data: D) -> Ticket {
        let at = self.nodes.insert(Node {
            links: Links::DETACHED,
            place: Place::InLine,
            kind,
            key: None,
            waker: None,
            data,
        });
        self.line.push_back(&mut self.nodes, at, links);
        Ticket(at)
    }

    /// Stores the waker. A waiter that was woken in vain returns to the front of the line.
    pub(super) fn park(&mut self, ticket: &Ticket, waker: W, wakers: &mut Wakers<W>) {
        let node = &mut self.nodes[ticket.0];
        wakers.release(node.waker.replace(waker));
        if matches!(node.place, Place::Woken { .. } | Place::Overdue) {
            self.return_to_front(ticket.0);
        }
    }

    pub(super) fn leave(&mut self, ticket: Ticket, wakers: &mut Wakers<W>) -> D {
        self.detach(ticket.0);
        let node = self.nodes.remove(ticket.0);
        wakers.release(node.waker);
        node.data
    }

    /// A waiter that was recalled in vain goes `first`, and so keeps its turn.
    pub(super) fn set_aside(&mut self, ticket: &Ticket, key: u64, first: bool) {
        self.detach(ticket.0);
        let node = &mut self.nodes[ticket.0];
        (node.place, node.key) = (Place::Aside { key }, Some(key));
        let list = self.aside.entry(key).or_default();
        match first {
            true => list.push_front(&mut self.nodes, ticket.0, links),
            false => list.push_back(&mut self.nodes, ticket.0, links),
        }
    }

    pub(super) fn has_aside(&self, key: u64) -> bool {
        self.aside.contains_key(&key)
    }

    /// Puts the first waiter for this key back at the front of the line.
    pub(super) fn recall(&mut self, key: u64) {
        if let Some(at) = self.aside.get(&key).and_then(List::front) {
            self.return_to_front(at);
        }
    }

    /// Recalls the first waiter of every key. Each recalls the next as it leaves.
    pub(super) fn recall_each(&mut self) {
        let firsts: Vec<usize> = self.aside.values().filter_map(List::front).collect();
        firsts.into_iter().for_each(|at| self.return_to_front(at));
    }

    pub(super) fn wake_first(&mut self, now: Nanos, wakers: &mut Wakers<W>) {
        let Some(at) = self.line.front() else { return };
        self.line.remove(&mut self.nodes, at, links);
        self.woken.push_back(&mut self.nodes, at, links);
        let node = &mut self.nodes[at];
        node.place = Place::Woken { at: now };
        self.woken_futures += usize::from(node.kind == Waiter::Future);
        wakers.wake(node.waker.take());
    }

    pub(super) fn wake_all(&mut self, now: Nanos, wakers: &mut Wakers<W>) {
        while self.has_line() || !self.aside.is_empty() {
            self.recall_each();
            while self.has_line() {
                self.wake_first(now, wakers);
            }
        }
    }

    /// Ends the claims that are `CLAIM_TIME` old at `now`.
    pub(super) fn lapse_claims(&mut self, now: Nanos) {
        while let Some(at) = self.woken.front()
            && self.first_lapse() <= now
        {
            self.detach(at);
            self.nodes[at].place = Place::Overdue;
            if let Some(key) = self.nodes[at].key {
                self.recall(key);
            }
        }
    }

    /// Without a timer a claim could stand for ever, so a future gets none.
    pub(super) fn lapse_claims_of_futures(&mut self) {
        if self.woken_futures > 0 {
            self.lapse_claims(NEVER);
        }
    }

    /// When a claim that may never be used stops holding up the line.
    pub(super) fn next_deadline(&self) -> Nanos {
        let holds_others = self.has_line() || !self.aside.is_empty();
        if self.woken_futures > 0 && holds_others { self.first_lapse() } else { NEVER }
    }

    pub(super) fn shrink(&mut self) {
        self.nodes.shrink_to_fit();
        self.aside.shrink_to_fit();
    }

    fn first_lapse(&self) -> Nanos {
        match self.woken.front().map(|at| self.nodes[at].place) {
            Some(Place::Woken { at }) => at.saturating_add(CLAIM_TIME),
            _ => NEVER,
        }
    }

    fn return_to_front(&mut self, at: usize) {
        self.detach(at);
        self.nodes[at].place = Place::InLine;
        self.line.push_front(&mut self.nodes, at, links);
    }

    fn detach(&mut self, at: usize) {
        match self.nodes[at].place {
            Place::InLine => self.line.remove(&mut self.nodes, at, links),
            Place::Woken { .. } => {
                self.woken_futures -= usize::from(self.nodes[at].kind == Waiter::Future);
                self.woken.remove(&mut self.nodes, at, links);
            }
            Place::Overdue => {}
            Place::Aside { key } => {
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
