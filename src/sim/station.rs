//! The engine with its simulated workers and its one sender.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::Arc;

use slab::Slab;

use super::run::Tally;
use super::{Job, Passage, Run};
use crate::engine::source::Ending;
use crate::engine::{Engine, Fault, Offer, Slot, Take, Ticket, Waiter};
use crate::runtime::{DiscardHook, Tagger};
use crate::time::{NEVER, Nanos, nanos};
use crate::{Builder, ConfigError, Error, Outcome, Refusal};

#[derive(Clone, Copy, Debug)]
pub(super) struct Item {
    pub(super) job: Job,
    /// Its place among the jobs.
    pub(super) index: u64,
    /// Its delivery, under a pull source.
    pub(super) delivery: u64,
}

/// How a send ended.
pub(super) enum Sent {
    Taken { pushback: Nanos },
    Refused(Item, Refusal),
}

/// A source of jobs.
pub(super) trait Feed {
    fn next_event(&self, station: &Station) -> Nanos;

    /// Does what is due.
    fn act(&mut self, station: &mut Station);

    fn on_sent(&mut self, now: Nanos, sent: Sent);

    fn on_start(&mut self, _now: Nanos, _item: &Item) {}

    /// Whether this is the first time that the job was completed.
    fn on_end(&mut self, _now: Nanos, _item: &Item, _ending: Ending) -> bool {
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
    running: Slab<(Item, Slot)>,
    /// By time, and then by order of starting.
    completions: BinaryHeap<Reverse<(Nanos, u64, usize)>>,
    started: u64,
    waiting_send: Option<(Item, Ticket)>,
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
            waiting_send: None,
            tally: Tally::default(),
        })
    }

    pub(super) fn is_empty(&self) -> bool {
        self.running.is_empty() && self.engine.depth() == 0
    }

    pub(super) fn is_sending(&self) -> bool {
        self.waiting_send.is_some()
    }

    pub(super) fn next_completion(&self) -> Nanos {
        self.completions.peek().map_or(NEVER, |next| next.0.0)
    }

    /// `None` if the sender must wait. The feed then hears of it later.
    pub(super) fn send(&mut self, item: Item, age: Nanos) -> Option<Sent> {
        let mut tags = self.tagger.tags(&item.job);
        tags.age = tags.age.max(age);
        let offer = self.engine.offer(item, tags, Some(Waiter::Attentive));
        self.resolve(offer)
    }

    /// Takes back the picked items that have not started.
    pub(super) fn recall(&mut self, is_recalled: impl Fn(&Item) -> bool) -> Vec<Item> {
        let mut items = self.engine.withdraw(&is_recalled);
        if let Some((item, ticket)) = self.waiting_send.take_if(|(item, _)| is_recalled(item)) {
            self.engine.time_out(ticket);
            items.push(item);
        }
        items
    }

    fn resolve(&mut self, offer: Offer<Item>) -> Option<Sent> {
        match offer {
            Offer::Admitted(admitted) => Some(Sent::Taken { pushback: nanos(admitted.pushback) }),
            Offer::Discarded => Some(Sent::Taken { pushback: 0 }),
            Offer::Refused(item, refused) => Some(Sent::Refused(item, refused.refusal)),
            Offer::Wait(item, ticket) => {
                self.engine.park_sender(&ticket, ());
                self.waiting_send = Some((item, ticket));
                None
            }
        }
    }

    pub(super) fn complete(&mut self, feed: &mut impl Feed, observer: &mut dyn FnMut(&Passage)) {
        let Some(Reverse((_, _, at))) = self.completions.pop() else {
            return;
        };
        let (item, slot) = self.running.remove(at);
        let finished = self.engine.finish(slot, Outcome::Ok);
        if !self.engine.can_start() {
            self.engine.settle();
        }
        if !feed.on_end(self.now, &item, Ending::Handled) {
            return self.tally.add_duplicate();
        }
        if let Some((completion, prediction)) = finished {
            let passage = Passage::new(item.index, item.job, completion, prediction);
            self.tally.add(&passage);
            observer(&passage);
        }
    }

    /// Starts what can start, and carries out the engine's effects, until nothing is left to do.
    pub(super) fn catch_up(&mut self, feed: &mut impl Feed) {
        loop {
            while self.engine.can_start()
                && let Take::Item(item, slot) = self.engine.take(&mut None)
            {
                feed.on_start(self.now, &item);
                let service = item.job.nanos_among(self.running.len() + 1);
                let at = self.running.insert((item, slot));
                self.started += 1;
                (self.completions).push(Reverse((
                    self.now.saturating_add(service),
                    self.started,
                    at,
                )));
            }
            if !self.engine.has_effects() {
                return;
            }
            let effects = self.engine.effects();
            for (item, reason) in effects.discards.drain(..) {
                feed.on_end(self.now, &item, Ending::Discarded);
                self.on_discard.iter().for_each(|hook| hook(item.job, reason));
            }
            if effects.take_wakes()
                && let Some((item, ticket)) = self.waiting_send.take()
            {
                let offer = self.engine.retry(item, ticket);
                if let Some(sent) = self.resolve(offer) {
                    feed.on_sent(self.now, sent);
                }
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
