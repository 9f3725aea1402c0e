//! A doubly linked list threaded through a slab, so that a node leaves from any place in constant
//! time and without allocating.

use slab::Slab;

/// Places are kept in 32 bits, so that an item with three sets of links stays small.
const NONE: u32 = u32::MAX;

#[inline]
fn place(at: u32) -> Option<usize> {
    (at != NONE).then_some(at as usize)
}

/// A node's place in one list.
#[derive(Clone, Copy, Debug)]
pub(super) struct Links {
    previous: u32,
    next: u32,
}

impl Links {
    pub(super) const DETACHED: Self = Self { previous: NONE, next: NONE };

    #[inline]
    pub(super) fn previous(&self) -> Option<usize> {
        place(self.previous)
    }

    #[inline]
    pub(super) fn next(&self) -> Option<usize> {
        place(self.next)
    }
}

/// Picks the links that a list uses, since a node may be in several lists at once.
pub(super) trait Thread<N>: Fn(&mut N) -> &mut Links {}
impl<N, F: Fn(&mut N) -> &mut Links> Thread<N> for F {}

#[derive(Clone, Copy, Debug)]
pub(super) struct List {
    front: u32,
    back: u32,
    len: u32,
}

impl Default for List {
    fn default() -> Self {
        Self { front: NONE, back: NONE, len: 0 }
    }
}

impl List {
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len as usize
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.len == 0
    }

    #[inline]
    pub(super) fn front(&self) -> Option<usize> {
        place(self.front)
    }

    #[inline]
    pub(super) fn back(&self) -> Option<usize> {
        place(self.back)
    }

    #[inline]
    pub(super) fn push_back<N>(&mut self, nodes: &mut Slab<N>, at: usize, links: impl Thread<N>) {
        *links(&mut nodes[at]) = Links { previous: self.back, next: NONE };
        match place(self.back) {
            Some(back) => links(&mut nodes[back]).next = at as u32,
            None => self.front = at as u32,
        }
        (self.back, self.len) = (at as u32, self.len + 1);
    }

    pub(super) fn push_front<N>(&mut self, nodes: &mut Slab<N>, at: usize, links: impl Thread<N>) {
        *links(&mut nodes[at]) = Links { previous: NONE, next: self.front };
        match place(self.front) {
            Some(front) => links(&mut nodes[front]).previous = at as u32,
            None => self.back = at as u32,
        }
        (self.front, self.len) = (at as u32, self.len + 1);
    }

    #[inline]
    pub(super) fn remove<N>(&mut self, nodes: &mut Slab<N>, at: usize, links: impl Thread<N>) {
        let Links { previous, next } = *links(&mut nodes[at]);
        match place(previous) {
            Some(previous) => links(&mut nodes[previous]).next = next,
            None => self.front = next,
        }
        match place(next) {
            Some(next) => links(&mut nodes[next]).previous = previous,
            None => self.back = previous,
        }
        self.len -= 1;
    }
}
