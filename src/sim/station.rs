//! The core and the tuner, with its simulated workers.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::Arc;

use slab::Slab;
use smallvec::SmallVec;

use super::handler::{Handler, Then};
use super::job::Item;
use super::run::Tally;
use super::{Call, Job, Passage, Reply, Run};
use crate::engine::{CallId, Command, Core, Ending, Entry, Exit, Fate, Fault, Tags, Take, Token};
use crate::forecast::Prediction;
use crate::measure::Completion;
use crate::runtime::{DiscardHook, Tagged, Tagger};
use crate::time::{NEVER, Nanos};
use crate::tuner::Tuner;
use crate::{Builder, ConfigError, DiscardReason, Error, Failure, Snapshot};

/// Those of one call.
type Items = SmallVec<[Item; 1]>;

/// A source of jobs.
pub(super) trait Feed {
    fn next_event(&self, station: &Station) -> Nanos;

    /// Does what is due.
    fn act(&mut self, station: &mut Station);

    /// The engine has woken its sender.
    fn on_wake(&mut self, station: &mut Station);

    /// A call has failed, which may have parked items.
    fn on_failure(&mut self) {}

    /// An item has left that asked for its exit.
    fn on_exit(&mut self, _now: Nanos, _id: u64, _fate: Fate) {}

    /// Whether this is the first time that the job was completed.
    fn on_complete(&mut self, _item: &Item) -> bool {
        true
    }

    fn is_done(&self) -> bool;

    /// How many jobs there were in all.
    fn finish(self, station: &mut Station) -> u64;
}

pub(super) struct Station {
    pub(super) core: Core,
    pub(super) tuner: Tuner,
    pub(super) now: Nanos,
    tagger: Tagger<Job>,
    name: Arc<str>,
    on_discard: Option<DiscardHook<Job>>,
    /// By token.
    items: Vec<Item>,
    running: Slab<(Items, CallId, Then)>,
    /// By time, and then by order of starting.
    completions: BinaryHeap<Reverse<(Nanos, u64, usize)>>,
    started: u64,
    tally: Tally,
}

impl Station {
    pub(super) fn new(builder: Builder<Job>) -> Result<Self, ConfigError> {
        let name = Arc::clone(&builder.name);
        let (mut core, tuner, hooks) = builder.into_parts()?;
        core.command(Command::Pool { begins: true });
        let mut station = Self {
            core,
            tuner,
            now: 0,
            tagger: hooks.tagger,
            name,
            on_discard: hooks.on_discard,
            items: Vec::new(),
            running: Slab::new(),
            completions: BinaryHeap::new(),
            started: 0,
            tally: Tally::default(),
        };
        station.tune(&mut |_, _, _| {});
        Ok(station)
    }

    /// Reads a job as the builder's closures do. It came into being at least `age` ago.
    pub(super) fn tag(&mut self, job: &Job, age: Nanos) -> Tags {
        let mut tagged = Tagged::NONE;
        self.tagger.read(job, &mut tagged);
        if let Some((tenant, limit)) = tagged.luggage.and_then(|luggage| luggage.tenant_limit) {
            self.core.command(Command::LimitTenant(tenant, &limit));
        }
        Tags { age: tagged.tags.age.max(age), ..tagged.tags }
    }

    /// Keeps an item that has been admitted, and tells the hook of one that has been discarded.
    pub(super) fn stow(&mut self, item: Item, entry: Result<Token, &Entry>) {
        match entry {
            Ok(token) => {
                self.items.resize(self.items.len().max(token + 1), item);
                self.items[token] = item;
            }
            Err(Entry::Discarded(reason)) => self.discard(item, *reason),
            Err(_) => {}
        }
    }

    fn discard(&self, item: Item, reason: DiscardReason) {
        self.on_discard.iter().for_each(|hook| hook(item.job, reason));
    }

    pub(super) fn take_exits(&mut self, mut on_exit: impl FnMut(u64, Fate)) {
        self.core.take_events();
        while let Some(Exit { token, id, fate }) = self.core.take_exit() {
            if let Fate::Discarded(reason) = fate {
                self.discard(self.items[token], reason);
            }
            on_exit(id, fate);
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.core.view().is_empty()
    }

    pub(super) fn next_completion(&self) -> Nanos {
        self.completions.peek().map_or(NEVER, |next| next.0.0)
    }

    /// As a real worker does, it takes its next call in the same step, and then feeds the tuner.
    pub(super) fn complete(
        &mut self,
        feed: &mut impl Feed,
        handler: Handler<'_>,
        observer: &mut dyn FnMut(&Passage),
    ) {
        let Some(Reverse((_, _, at))) = self.completions.pop() else { return };
        let (items, call, then) = self.running.remove(at);
        let ending = match then {
            Then::AskAgain => return self.call(items, call, handler),
            Then::Succeed => Ending::Ok,
            Then::Fail(error) => {
                Ending::Failed { symptom: Failure::error(error).symptom(), has_copies: true }
            }
        };
        if !matches!(ending, Ending::Ok) {
            feed.on_failure();
        }
        self.take(Some((call, ending)), handler);
        let mut finished = SmallVec::<[_; 1]>::new();
        self.tune(&mut |token, completion, prediction| {
            finished.push((token, *completion, prediction))
        });
        for (token, completion, prediction) in finished.into_iter().filter(|it| it.1.succeeded) {
            let item = self.items[token];
            if feed.on_complete(&item) {
                let passage = Passage { item, completion, prediction };
                self.tally.add(&passage);
                observer(&passage);
            } else {
                self.tally.duplicates += 1;
            }
        }
    }

    fn tune(&mut self, observer: &mut dyn FnMut(Token, &Completion, Option<Prediction>)) {
        let reading = self.core.read_log(&mut self.tuner.records);
        self.core.tune(&self.tuner.digest(reading, observer));
    }

    /// Returns whether a call has started.
    fn take(&mut self, done: Option<(CallId, Ending<'_>)>, handler: Handler<'_>) -> bool {
        let most = self.core.view().settings().batch.is_none().then_some(1);
        let Take::Call(call) = self.core.take(done, most, &mut None) else { return false };
        let items = self.core.view().items_of(&call).map(|token| self.items[token]).collect();
        self.call(items, call, handler);
        true
    }

    fn call(&mut self, items: Items, call: CallId, handler: Handler<'_>) {
        let service = Job::call_time(items.iter().map(|it| &it.job), self.running.len() + 1);
        let Reply { after, then } = handler(&Call { items: &items, now: self.now, service });
        let at = self.running.insert((items, call, then));
        self.started += 1;
        self.completions.push(Reverse((self.now.saturating_add(after), self.started, at)));
    }

    /// Starts what can start, and carries out the core's effects, until nothing is left to do.
    pub(super) fn catch_up(&mut self, feed: &mut impl Feed, handler: Handler<'_>) {
        loop {
            while self.core.view().can_start() && self.take(None, handler) {}
            if !self.core.has_effects() {
                return;
            }
            let now = self.now;
            self.take_exits(|id, fate| feed.on_exit(now, id, fate));
            let effects = std::mem::take(self.core.effects());
            if effects.feed {
                self.tune(&mut |_, _, _| {});
            }
            if effects.signal || !effects.wakers.to_wake.is_empty() {
                feed.on_wake(self);
            }
        }
    }

    pub(super) fn snapshot(&mut self) -> Snapshot {
        self.core.advance(self.now);
        self.tune(&mut |_, _, _| {});
        self.tuner.snapshot(&self.name, self.core.policy_name(), self.core.view().status())
    }

    pub(super) fn into_run(mut self, jobs: u64) -> Result<Run, Error> {
        let snapshot = self.snapshot();
        match self.core.view().fault() {
            Some(fault @ Fault::PolicyPanicked(_)) => Err(Error::of_fault(fault.clone(), snapshot)),
            Some(Fault::Overflowed) | None => Ok(self.tally.into_run(jobs, snapshot)),
        }
    }
}
