//! The engine with its simulated workers.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::Arc;

use slab::Slab;
use smallvec::{SmallVec, smallvec};

use super::handler::{Handler, Then};
use super::job::Item;
use super::run::Tally;
use super::{Call, Job, Passage, Reply, Run};
use crate::engine::{Ending, Engine, Failed, Fault, SlotId, Take};
use crate::runtime::{DiscardHook, Tagger};
use crate::time::{NEVER, Nanos};
use crate::{Builder, ConfigError, Error, Failure};

/// Those of one call.
type Items = SmallVec<[Item; 1]>;

/// A source of jobs.
pub(super) trait Feed {
    fn next_event(&self, station: &Station) -> Nanos;

    /// Does what is due.
    fn act(&mut self, station: &mut Station);

    /// The engine has woken its sender.
    fn on_wake(&mut self, station: &mut Station);

    /// Whether this is the first time that the job was completed.
    fn on_complete(&mut self, _item: &Item) -> bool {
        true
    }

    fn is_done(&self) -> bool;

    /// How many jobs there were in all.
    fn finish(self, station: &mut Station) -> u64;
}

pub(super) struct Station {
    pub(super) engine: Engine<Item, ()>,
    pub(super) now: Nanos,
    pub(super) tagger: Tagger<Job>,
    name: Arc<str>,
    on_discard: Option<DiscardHook<Job>>,
    running: Slab<(Items, SlotId, Then)>,
    /// By time, and then by order of starting.
    completions: BinaryHeap<Reverse<(Nanos, u64, usize)>>,
    started: u64,
    tally: Tally,
}

impl Station {
    pub(super) fn new(builder: Builder<Job>) -> Result<Self, ConfigError> {
        let name = Arc::clone(&builder.name);
        let (mut engine, tagger, on_discard) = builder.into_parts()?;
        engine.disarm();
        engine.add_pool();
        Ok(Self {
            engine,
            now: 0,
            tagger,
            name,
            on_discard,
            running: Slab::new(),
            completions: BinaryHeap::new(),
            started: 0,
            tally: Tally::default(),
        })
    }

    pub(super) fn is_empty(&self) -> bool {
        self.running.is_empty() && self.engine.not_running() == 0
    }

    pub(super) fn next_completion(&self) -> Nanos {
        self.completions.peek().map_or(NEVER, |next| next.0.0)
    }

    pub(super) fn complete(
        &mut self,
        feed: &mut impl Feed,
        handler: Handler<'_>,
        observer: &mut dyn FnMut(&Passage),
    ) {
        let Some(Reverse((_, _, at))) = self.completions.pop() else {
            return;
        };
        let (items, slot, then) = self.running.remove(at);
        let ending = match then {
            Then::AskAgain => return self.call(items, slot, handler),
            Then::Succeed => Ending::OK,
            Then::Fail(error) => {
                let failure = Arc::new(Failure::error(error));
                let copies = items.iter().copied().map(Some).collect();
                Ending::Failed(Box::new(Failed { failure, copies }))
            }
        };
        let mut finished = SmallVec::<[_; 1]>::new();
        self.engine.finish_observed(slot, ending, |place, completion, prediction| {
            if completion.succeeded {
                finished.push((items[place], completion, prediction));
            }
        });
        if !self.engine.can_start() {
            self.engine.end_step();
        }
        for (item, completion, prediction) in finished {
            if feed.on_complete(&item) {
                let passage = Passage::new(item.index, item.job, completion, prediction);
                self.tally.add(&passage);
                observer(&passage);
            } else {
                self.tally.add_duplicate();
            }
        }
    }

    /// The items of the next call.
    fn take(&mut self) -> Option<(Items, SlotId)> {
        if self.engine.batch().is_some() {
            let Take::Item(items, slot) = self.engine.take_batch(None, &mut None) else {
                return None;
            };
            return Some((items.into(), slot));
        }
        let Take::Item(item, slot) = self.engine.take(&mut None) else { return None };
        Some((smallvec![item], slot))
    }

    fn call(&mut self, items: Items, slot: SlotId, handler: Handler<'_>) {
        let service = Job::call_time(items.iter().map(|it| &it.job), self.running.len() + 1);
        let Reply { after, then } = handler(&Call { items: &items, now: self.now, service });
        let at = self.running.insert((items, slot, then));
        self.started += 1;
        self.completions.push(Reverse((self.now.saturating_add(after), self.started, at)));
    }

    /// Starts what can start, and carries out the engine's effects, until nothing is left to do.
    pub(super) fn catch_up(&mut self, feed: &mut impl Feed, handler: Handler<'_>) {
        loop {
            while self.engine.can_start()
                && let Some((items, slot)) = self.take()
            {
                self.call(items, slot, handler);
            }
            if !self.engine.has_effects() {
                return;
            }
            let effects = self.engine.effects();
            for (item, reason) in effects.discards.drain(..) {
                self.on_discard.iter().for_each(|hook| hook(item.job, reason));
            }
            if effects.take_wakes() {
                feed.on_wake(self);
            }
        }
    }

    pub(super) fn into_run(self, jobs: u64) -> Result<Run, Error> {
        let snapshot = self.engine.snapshot(&self.name);
        match self.engine.fault() {
            Some(fault @ Fault::PolicyPanicked(_)) => Err(Error::of_fault(fault.clone(), snapshot)),
            Some(Fault::Overflowed) | None => Ok(self.tally.into_run(jobs, snapshot)),
        }
    }
}
