//! A doubly linked list threaded through a slab, so that a node leaves from any place in constant
//! time and without allocating.

use slab::Slab;

const NONE: usize = usize::MAX;

/// A node's place in one list.
#[derive(Clone, Copy, Debug)]
pub(super) struct Links {
    previous: usize,
    next: usize,
}

impl Links {
    pub(super) const DETACHED: Self = Self { previous: NONE, next: NONE };

    pub(super) fn previous(&self) -> Option<usize> {
        (self.previous != NONE).then_some(self.previous)
    }

    /// Follows nodes that have moved within their slab.
    pub(super) fn follow(&mut self, new_place: impl Fn(usize) -> usize) {
        (self.previous, self.next) = (new_place(self.previous), new_place(self.next));
    }

    pub(super) fn next(&self) -> Option<usize> {
        (self.next != NONE).then_some(self.next)
    }
}

/// Picks the links that a list uses, since a node may be in several lists at once.
pub(super) trait Thread<N>: Fn(&mut N) -> &mut Links {}
impl<N, F: Fn(&mut N) -> &mut Links> Thread<N> for F {}

#[derive(Clone, Copy, Debug)]
pub(super) struct List {
    front: usize,
    back: usize,
    len: usize,
}

impl Default for List {
    fn default() -> Self {
        Self { front: NONE, back: NONE, len: 0 }
    }
}

impl List {
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub(super) fn follow(&mut self, new_place: impl Fn(usize) -> usize) {
        (self.front, self.back) = (new_place(self.front), new_place(self.back));
    }

    #[inline]
    pub(super) fn front(&self) -> Option<usize> {
        (self.len > 0).then_some(self.front)
    }

    #[inline]
    pub(super) fn back(&self) -> Option<usize> {
        (self.len > 0).then_some(self.back)
    }

    #[inline]
    pub(super) fn push_back<N>(&mut self, nodes: &mut Slab<N>, at: usize, links: impl Thread<N>) {
        let previous = self.back;
        self.join(nodes, at, NONE, &links);
        self.join(nodes, previous, at, &links);
        self.len += 1;
    }

    pub(super) fn push_front<N>(&mut self, nodes: &mut Slab<N>, at: usize, links: impl Thread<N>) {
        let next = self.front;
        self.join(nodes, NONE, at, &links);
        self.join(nodes, at, next, &links);
        self.len += 1;
    }

    #[inline]
    pub(super) fn remove<N>(&mut self, nodes: &mut Slab<N>, at: usize, links: impl Thread<N>) {
        let Links { previous, next } = *links(&mut nodes[at]);
        self.join(nodes, previous, next, &links);
        self.len -= 1;
    }

    /// Makes `right` follow `left`, where `NONE` is an end of the list.
    #[inline]
    fn join<N>(&mut self, nodes: &mut Slab<N>, left: usize, right: usize, links: &impl Thread<N>) {
        match left {
            NONE => self.front = right,
            _ => links(&mut nodes[left]).next = right,
        }
        match right {
            NONE => self.back = left,
            _ => links(&mut nodes[right]).previous = left,
        }
    }
}
