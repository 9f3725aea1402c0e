//! The receipt and the lease of every message that is held and has no verdict on its way.

use super::ring::{ItemId, Ring};
use crate::engine::Ticket;
use crate::time::Nanos;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Whereabouts {
    /// In the buffer, which knows what it is doing there.
    Inside(Ticket),
    /// It has come too late to enter, or is just about to.
    Outside,
    /// It is to go back, and waits out here a delay that its broker cannot keep.
    Delayed { until: Nanos },
}

#[derive(Debug)]
pub(super) struct Held<R> {
    pub(super) receipt: R,
    pub(super) whereabouts: Whereabouts,
    pub(super) weight: u64,
    /// When it was delivered, and how old it was then.
    pub(super) delivered: Nanos,
    pub(super) age: Nanos,
    /// When its lease last began.
    pub(super) renewed: Nanos,
    /// The buffer is not asked for it again before this.
    pub(super) next_recall: Nanos,
    /// Which delivery of the message this is, by the broker's count.
    pub(super) delivery: u32,
    /// Its lease is thought to have run out, even if an extension has succeeded since.
    pub(super) has_lapsed: bool,
}

#[derive(Debug)]
pub(super) struct Ledger<R> {
    held: Ring<Held<R>>,
    weight: u64,
}

impl<R> Ledger<R> {
    pub(super) fn new() -> Self {
        Self { held: Ring::new(), weight: 0 }
    }

    pub(super) fn weight(&self) -> u64 {
        self.weight
    }

    pub(super) fn len(&self) -> usize {
        self.held.len()
    }

    pub(super) fn get(&self, id: ItemId) -> Option<&Held<R>> {
        self.held.get(id)
    }

    pub(super) fn get_mut(&mut self, id: ItemId) -> Option<&mut Held<R>> {
        self.held.get_mut(id)
    }

    /// Oldest first.
    pub(super) fn iter_mut(&mut self) -> impl Iterator<Item = (ItemId, &mut Held<R>)> {
        self.held.iter_mut()
    }

    #[inline]
    pub(super) fn insert(&mut self, held: Held<R>) -> ItemId {
        self.weight += held.weight;
        self.held.push(held)
    }

    pub(super) fn renew(&mut self, at: Nanos, id: ItemId) {
        if let Some(held) = self.held.get_mut(id) {
            held.renewed = at;
        }
    }

    #[inline]
    pub(super) fn remove(&mut self, id: ItemId) -> Option<Held<R>> {
        self.held.remove(id).inspect(|held| self.weight -= held.weight)
    }
}
