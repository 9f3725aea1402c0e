//! Batches that failed whole, and the search for the items at fault.
//!
//! The first half of the suspects runs. If it succeeds, the bad item is among the rest, which is
//! halved untested. If it fails, the rest is as innocent as any item and rejoins the queue. So one
//! bad item in n costs about log₂ n calls, and each key's order holds. While workers are idle, the
//! suspects are split by their keys instead, and the parts run side by side.
//!
//! A part waits in the queue as its first item, which leads it. So it takes its turn like any item.

use foldhash::HashMap;
use slab::Slab;

use crate::engine::queue::{Queue, State};
use crate::engine::tags::{Ticket, Token};

/// Suspects that are to run in order.
#[derive(Debug)]
pub(in crate::engine) struct Search {
    suspects: Vec<Ticket>,
    family: usize,
}

/// The parts of one failed call.
#[derive(Debug)]
struct Family {
    open_parts: usize,
    /// Whether a part has failed too, or has left without running.
    is_explained: bool,
    /// That call, and the failed ones that led to it.
    failed_calls: u32,
}

#[derive(Debug, Default)]
pub(in crate::engine) struct Searches {
    by_leader: HashMap<Token, Search>,
    families: Slab<Family>,
}

impl Search {
    /// Takes suspects from the front, for as long as `joins` lets them into a call.
    pub(in crate::engine) fn take_while(&mut self, mut joins: impl FnMut(Token) -> bool) {
        let taken = self.suspects.iter().take_while(|suspect| joins(suspect.token)).count();
        self.suspects.drain(..taken);
    }
}

impl Searches {
    /// Takes the items of a call that has failed. `idle` workers have nothing else to do.
    pub(super) fn begin(&mut self, queue: &mut Queue, items: &[Token], earlier: u32, idle: usize) {
        let parts = split_by_keys(queue, items, idle);
        let (open_parts, failed_calls) = (parts.len(), earlier + 1);
        let family = self.families.insert(Family { open_parts, is_explained: false, failed_calls });
        for part in parts.into_iter().rev() {
            part.iter().for_each(|&token| queue.set_aside(token));
            let suspects = part.iter().map(|&token| queue.ticket(token)).collect();
            self.queue_up(queue, Search { suspects, family });
        }
    }

    fn queue_up(&mut self, queue: &mut Queue, mut search: Search) {
        search.suspects.retain(|&suspect| queue.find(suspect).is_some());
        let Some(leader) = search.suspects.first().map(|first| first.token) else {
            self.end_part(search.family, true);
            return;
        };
        queue[leader].leads_search = true;
        queue.reschedule(leader, 0, true);
        self.by_leader.insert(leader, search);
    }

    /// The search that this item leads, and how many of its suspects should run now.
    pub(in crate::engine) fn take(
        &mut self,
        queue: &mut Queue,
        leader: Token,
    ) -> Option<(Search, usize)> {
        queue[leader].leads_search = false;
        let mut search = self.by_leader.remove(&leader)?;
        search.suspects.retain(|&suspect| queue.find(suspect).is_some());
        let family = &self.families[search.family];
        let is_known_bad = family.open_parts == 1 && !family.is_explained;
        let size = if is_known_bad { search.suspects.len() / 2 } else { search.suspects.len() };
        Some((search, size.max(1)))
    }

    /// A part has succeeded. If no suspect is left, it returns how many calls failed by chance.
    pub(super) fn on_success(&mut self, queue: &mut Queue, rest: Search) -> u32 {
        if rest.suspects.is_empty() {
            return self.end_part(rest.family, false);
        }
        self.queue_up(queue, rest);
        0
    }

    /// A part has failed, or was dropped, so the rest rejoins the queue. It returns the failed
    /// calls that led to that part.
    pub(super) fn release(&mut self, queue: &mut Queue, rest: Search) -> u32 {
        for &suspect in rest.suspects.iter().rev() {
            if let Some(token) =
                queue.find(suspect).filter(|&it| queue[it].state() == State::Searched)
            {
                queue.reschedule(token, 0, true);
            }
        }
        let failed_calls = std::mem::take(&mut self.families[rest.family].failed_calls);
        self.end_part(rest.family, true);
        failed_calls
    }

    /// An item has left the buffer. If it led a search, the next suspect does.
    pub(super) fn on_departure(&mut self, queue: &mut Queue, token: Token) {
        if let Some(search) = self.by_leader.remove(&token) {
            self.queue_up(queue, search);
        }
    }

    fn end_part(&mut self, at: usize, explains: bool) -> u32 {
        let family = &mut self.families[at];
        family.open_parts -= 1;
        family.is_explained |= explains;
        if family.open_parts > 0 {
            return 0;
        }
        let family = self.families.remove(at);
        if family.is_explained { 0 } else { family.failed_calls }
    }
}

/// Up to so many parts of about equal size, of which no two share a key. Each keeps the call's order.
fn split_by_keys(queue: &Queue, items: &[Token], parts: usize) -> Vec<Vec<Token>> {
    let size = items.len().div_ceil(parts.max(1));
    let (mut split, mut part_of_key) = (vec![Vec::new()], HashMap::default());
    for &token in items {
        let is_full = split.last().is_some_and(|last| last.len() >= size);
        let next = split.len() - usize::from(!is_full);
        let part =
            queue.key_of(token).map_or(next, |key| *part_of_key.entry(key.hash).or_insert(next));
        if part == split.len() {
            split.push(Vec::new());
        }
        split[part].push(token);
    }
    split
}
