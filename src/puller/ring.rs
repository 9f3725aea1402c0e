//! Values under rising ids, most of which leave in about the order in which they came.

use std::collections::{BTreeMap, VecDeque};

/// A message's number. It rises in order of delivery.
pub(crate) type ItemId = u64;

/// Gaps that are not worth closing. It is a guess, at a few pages of memory.
const SPARE_PLACES: usize = 64;

#[derive(Debug)]
pub(super) struct Ring<T> {
    /// The id of the first place in `recent`.
    first: ItemId,
    recent: VecDeque<Option<T>>,
    /// Values that stayed long after their neighbours, and would have kept the ring from turning.
    stragglers: BTreeMap<ItemId, T>,
    len: usize,
}

impl<T> Ring<T> {
    pub(super) fn new() -> Self {
        Self { first: 0, recent: VecDeque::new(), stragglers: BTreeMap::new(), len: 0 }
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    #[inline(always)]
    pub(super) fn push(&mut self, value: T) -> ItemId {
        self.len += 1;
        self.recent.push_back(Some(value));
        self.first + self.recent.len() as ItemId - 1
    }

    pub(super) fn get(&self, id: ItemId) -> Option<&T> {
        match id.checked_sub(self.first) {
            Some(place) => self.recent.get(place as usize)?.as_ref(),
            None => self.stragglers.get(&id),
        }
    }

    pub(super) fn get_mut(&mut self, id: ItemId) -> Option<&mut T> {
        match id.checked_sub(self.first) {
            Some(place) => self.recent.get_mut(place as usize)?.as_mut(),
            None => self.stragglers.get_mut(&id),
        }
    }

    #[inline(always)]
    pub(super) fn remove(&mut self, id: ItemId) -> Option<T> {
        self.turn();
        let value = match id.checked_sub(self.first) {
            Some(place) => self.recent.get_mut(place as usize)?.take(),
            None => self.stragglers.remove(&id),
        }?;
        self.len -= 1;
        Some(value)
    }

    /// Lets go of the empty places at the front, and of the values that keep too many behind them.
    fn turn(&mut self) {
        while let Some(front) = self.recent.front()
            && (front.is_none() || self.recent.len() > 4 * self.len + SPARE_PLACES)
        {
            if front.is_some() {
                self.stragglers.extend(self.recent[0].take().map(|value| (self.first, value)));
            }
            self.recent.drain(..1);
            self.first += 1;
        }
    }

    /// Oldest first.
    pub(super) fn iter_mut(&mut self) -> impl Iterator<Item = (ItemId, &mut T)> {
        let recent = (self.first..).zip(&mut self.recent);
        let recent = recent.filter_map(|(id, value)| Some((id, value.as_mut()?)));
        self.stragglers.iter_mut().map(|(&id, value)| (id, value)).chain(recent)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_that_stays_keeps_its_id_and_holds_no_memory_for_the_others() {
        let mut ring = Ring::new();
        for value in 0..10_000 {
            assert_eq!(ring.push(value), value);
            if value % 4999 != 0 {
                assert_eq!((ring.remove(value), ring.remove(value)), (Some(value), None));
            }
        }
        let left: Vec<_> = ring.iter_mut().map(|(id, value)| (id, *value)).collect();
        assert_eq!(left, [0, 4999, 9998].map(|id| (id, id)));
        assert!(ring.recent.capacity() <= 2 * SPARE_PLACES);
        assert_eq!((ring.get(4999).copied(), ring.remove(0), ring.len()), (Some(4999), Some(0), 2));
    }
}
