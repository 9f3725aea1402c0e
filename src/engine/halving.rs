//! Batches that failed whole, and are run again in halves to find the items at fault.
//!
//! The parts of one batch run one after another, in order, and its items hold their keys
//! throughout. So each key's order holds, and one bad item in n costs 2 log₂ n calls.

use std::collections::VecDeque;

use slab::Slab;

use super::queue::{Detail, Queued};

type Part<T> = Vec<Queued<T>>;

struct Halved<T> {
    /// Those that have yet to run. None is empty.
    parts: VecDeque<Part<T>>,
    has_part_running: bool,
}

impl<T> Halved<T> {
    fn next_part(&self) -> Option<&Part<T>> {
        self.parts.front().filter(|_| !self.has_part_running)
    }
}

pub(super) struct Halving<T> {
    /// The items in all parts, and in those that could run next.
    len: usize,
    ready: usize,
    batches: Slab<Halved<T>>,
    /// The batch whose part runs next.
    chosen: Option<usize>,
    lacks_copies: bool,
    /// How many items of batches that could not be halved have yet to come back from their broker.
    expected_back: usize,
    /// Whether that broker is known to tell a message that comes again from a new one.
    counts_attempts: bool,
}

impl<T> Halving<T> {
    pub(super) fn new() -> Self {
        Self {
            len: 0,
            ready: 0,
            batches: Slab::new(),
            chosen: None,
            lacks_copies: false,
            expected_back: 0,
            counts_attempts: false,
        }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(super) fn ready(&self) -> usize {
        self.ready
    }

    /// Whether the last batch that failed whole could not be halved, for want of copies.
    pub(super) fn lacks_copies(&self) -> bool {
        self.lacks_copies
    }

    pub(super) fn set_lacks_copies(&mut self, lacks_copies: bool) {
        self.lacks_copies = lacks_copies;
    }

    pub(super) fn expect_back(&mut self, items: usize) {
        self.expected_back = self.expected_back.saturating_add(items);
    }

    /// Whether an item on this attempt may be one of those, and so starts alone. If the broker does
    /// not count attempts, the next ones to start are taken for them.
    pub(super) fn may_be_back(&mut self, attempt: u32) -> bool {
        self.counts_attempts |= attempt > 1;
        let is_due = self.expected_back > 0 && !self.counts_attempts;
        self.expected_back = self.expected_back.saturating_sub(1);
        is_due
    }

    /// Takes two or more items that failed together, as a batch or as a part of one.
    pub(super) fn split(&mut self, part_of: Option<usize>, mut items: Part<T>) {
        let new = || Halved { parts: VecDeque::new(), has_part_running: false };
        let batch = part_of.unwrap_or_else(|| self.batches.insert(new()));
        let parts = &mut self.batches[batch].parts;
        parts.push_front(items.split_off(items.len() / 2));
        parts.push_front(items);
        self.recount();
    }

    /// Chooses the first part for which `ask` has an answer, and returns that.
    pub(super) fn choose<A>(
        &mut self,
        mut ask: impl FnMut(&[Queued<T>]) -> Option<A>,
    ) -> Option<A> {
        let found = self.batches.iter().find_map(|(at, it)| Some((at, ask(it.next_part()?)?)));
        self.chosen = found.as_ref().map(|(at, _)| *at);
        found.map(|(_, answer)| answer)
    }

    /// The chosen part, or its first item for a receiver that takes one at a time.
    pub(super) fn start_part(&mut self, most: usize) -> Option<(usize, Part<T>)> {
        let at = self.chosen?;
        let batch = &mut self.batches[at];
        let mut part = batch.parts.pop_front()?;
        if most == 1 && part.len() > 1 {
            batch.parts.push_front(part.split_off(1));
        }
        batch.has_part_running = true;
        self.recount();
        Some((at, part))
    }

    pub(super) fn end_part(&mut self, batch: usize) {
        self.batches[batch].has_part_running = false;
        self.recount();
    }

    /// Takes out the wanted items of one batch or of all, each batch's in order.
    pub(super) fn extract(
        &mut self,
        batch: Option<usize>,
        is_wanted: impl Fn(&Detail) -> bool,
    ) -> Part<T> {
        let mut taken = Vec::new();
        for (_, halved) in
            self.batches.iter_mut().filter(|(at, _)| batch.is_none_or(|it| it == *at))
        {
            for part in &mut halved.parts {
                taken.extend(part.extract_if(.., |queued| is_wanted(&queued.detail)));
            }
            halved.parts.retain(|part| !part.is_empty());
        }
        self.recount();
        taken
    }

    /// There are about as many batches as workers at most, each with a logarithmic number of parts.
    fn recount(&mut self) {
        self.batches.retain(|_, batch| batch.has_part_running || !batch.parts.is_empty());
        let batches = || self.batches.iter().map(|(_, batch)| batch);
        self.len = batches().flat_map(|batch| &batch.parts).map(Vec::len).sum();
        self.ready = batches().filter_map(Halved::next_part).map(Vec::len).sum();
        self.choose(|_| Some(()));
    }
}
