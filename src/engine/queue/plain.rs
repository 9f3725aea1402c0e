//! The queue for items that carry nothing: it is entered and left at its ends only.

use std::collections::VecDeque;

use super::{Detail, Queued};
use crate::time::Nanos;

/// The time of admission, with the lowest bit set if the item is timed. An untimed item costs
/// only these eight bytes.
#[derive(Clone, Copy, PartialEq)]
struct Stamp(u64);

impl Stamp {
    #[inline]
    fn new(admitted: Nanos, timed: bool) -> Self {
        Self(admitted << 1 | u64::from(timed))
    }

    fn admitted(self) -> Nanos {
        self.0 >> 1
    }

    #[inline]
    fn is_timed(self) -> bool {
        self.0 & 1 == 1
    }
}

pub(in crate::engine) struct Plain<T> {
    items: VecDeque<(T, Stamp)>,
    /// One for each timed item, in the same order.
    details: VecDeque<Detail>,
}

impl<T> Plain<T> {
    pub(super) fn new() -> Self {
        Self { items: VecDeque::new(), details: VecDeque::new() }
    }

    #[inline]
    pub(in crate::engine) fn len(&self) -> usize {
        self.items.len()
    }

    #[inline]
    pub(in crate::engine) fn push_untimed(&mut self, item: T, about: Nanos) {
        self.items.push_back((item, Stamp::new(about, false)));
    }

    pub(in crate::engine) fn extend_untimed(
        &mut self,
        items: impl Iterator<Item = T>,
        about: Nanos,
    ) {
        self.items.extend(items.map(|item| (item, Stamp::new(about, false))));
    }

    pub(super) fn pop_untimed_run(&mut self, most: usize, batch: &mut Vec<T>) -> usize {
        let count = self.items.iter().take(most).take_while(|(_, stamp)| !stamp.is_timed()).count();
        batch.extend(self.items.drain(..count).map(|(item, _)| item));
        count
    }

    /// Takes the oldest item, unless it is timed.
    #[inline]
    pub(in crate::engine) fn pop_untimed(&mut self) -> Option<T> {
        self.items.front().filter(|(_, stamp)| !stamp.is_timed())?;
        self.items.pop_front().map(|(item, _)| item)
    }

    #[inline(always)]
    pub(super) fn push(&mut self, Queued { item, detail }: Queued<T>) {
        let stamp = Stamp::new(detail.admitted, detail.sample > 0);
        if stamp.is_timed() {
            self.details.push_back(detail);
        }
        self.items.push_back((item, stamp));
    }

    #[inline(always)]
    pub(super) fn pop_oldest(&mut self) -> Option<Queued<T>> {
        let (item, stamp) = self.items.pop_front()?;
        let detail = if stamp.is_timed() { self.details.pop_front() } else { None };
        Some(queued(item, stamp, detail))
    }

    pub(super) fn pop_newest(&mut self) -> Option<Queued<T>> {
        let (item, stamp) = self.items.pop_back()?;
        let detail = if stamp.is_timed() { self.details.pop_back() } else { None };
        Some(queued(item, stamp, detail))
    }

    /// Dates the untimed items that have entered since the reading `stale` from `now` instead.
    #[cold]
    pub(super) fn restamp_untimed(&mut self, stale: Nanos, now: Nanos) {
        let stamps = self.items.iter_mut().rev().map(|(_, stamp)| stamp);
        let stale = stamps.take_while(|stamp| **stamp == Stamp::new(stale, false));
        stale.for_each(|stamp| *stamp = Stamp::new(now, false));
    }

    pub(super) fn oldest_admitted(&self) -> Option<Nanos> {
        self.items.front().map(|(_, stamp)| stamp.admitted())
    }

    pub(super) fn allocated(&self) -> usize {
        self.items.capacity()
    }

    pub(super) fn shrink(&mut self) {
        self.items.shrink_to(self.items.len() * 2);
        self.details.shrink_to(self.details.len() * 2);
    }
}

#[inline(always)]
fn queued<T>(item: T, stamp: Stamp, detail: Option<Detail>) -> Queued<T> {
    Queued { item, detail: detail.unwrap_or_else(|| Detail::untimed(stamp.admitted())) }
}
