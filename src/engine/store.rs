//! What every part of the core works on: the items, their accounts, and the numbers in force.
//!
//! Invariant: an item enters by `admit` and leaves by `retire`, and each changes its count.

use std::collections::VecDeque;

use super::effects::{Effects, Event, Exit, Fate, Why};
use super::lifecycle::{Fault, Leave, Lifecycle, Phase};
use super::log::{Log, Record};
use super::plan::BatchPlan;
use super::queue::{Queue, State};
use super::tags::{LaneTag, Token};
use super::{Counts, DiscardReason, Outcome, Settings};
use crate::policy::Controls;
use crate::time::{NEVER, Nanos, nanos};

pub(super) struct Store {
    pub(super) now: Nanos,
    pub(super) seed: u64,
    pub(super) queue: Queue,
    pub(super) counts: Counts,
    pub(super) log: Log,
    pub(super) effects: Effects,
    pub(super) life: Lifecycle,
    /// What the policy has asked for.
    pub(super) controls: Controls,
    /// What the tuner has chosen.
    pub(super) tuned_workers: usize,
    pub(super) plan: BatchPlan,
    /// How many senders are waiting.
    pub(super) upstream: usize,
    /// When work was last held back for the dependency's sake.
    pub(super) last_held_back: Nanos,
    /// When the next delivered item may start, if they are spaced.
    pub(super) next_turn: Nanos,
    pub(super) exits: VecDeque<Exit>,
    pub(super) events: Vec<Event>,
    /// Of the items that have left in this step: those that the recovery may know of, and the keys
    /// and tenants for which a sender may be waiting.
    pub(super) departed: Vec<Token>,
    pub(super) freed: Vec<u64>,
    pub(super) settings: Settings,
}

impl Store {
    pub(super) fn new(settings: Settings) -> Self {
        Self {
            now: 0,
            seed: 0,
            queue: Queue::new(&settings),
            counts: Counts::default(),
            log: Log::default(),
            effects: Effects::default(),
            life: Lifecycle::default(),
            controls: Controls::NONE,
            tuned_workers: settings.min_workers.unwrap_or(usize::MAX),
            plan: BatchPlan::SINGLE,
            upstream: 0,
            last_held_back: 0,
            next_turn: 0,
            exits: VecDeque::new(),
            events: Vec::new(),
            departed: Vec::new(),
            freed: Vec::new(),
            settings,
        }
    }

    #[inline]
    pub(super) fn is_open(&self) -> bool {
        self.life.phase == Phase::Open
    }

    /// How many calls may run at once.
    #[inline]
    pub(super) fn slots(&self) -> usize {
        self.settings.workers.min(self.controls.workers).min(self.tuned_workers)
    }

    /// The most items for the next call.
    #[inline]
    pub(super) fn call_size(&self) -> usize {
        self.plan.size.min(self.controls.batch_size)
    }

    /// How long an item may wait. A source that keeps what is not taken leaves its backlog there,
    /// so a policy's bound on the wait has nothing to shed.
    #[inline]
    pub(super) fn max_wait(&self) -> Nanos {
        let configured = self.settings.max_wait.map_or(NEVER, nanos);
        if self.settings.source_waits { configured } else { configured.min(self.controls.max_wait) }
    }

    pub(super) fn close(&mut self) {
        if self.is_open() {
            self.life.phase = Phase::Closed;
            self.effects.signal = true;
            self.queue.lanes.reopen_due(NEVER);
        }
    }

    pub(super) fn fail(&mut self, fault: Fault) {
        self.life.fault.get_or_insert(fault);
        self.close();
    }

    /// Writes down the times of an item whose call has ended.
    #[inline]
    pub(super) fn note_served(
        &mut self,
        token: Token,
        started: Nanos,
        busy: usize,
        outcome: Outcome,
    ) {
        let item = &self.queue[token];
        if !item.is_timed && self.log.skips_untimed {
            return;
        }
        self.log.push(Record::Served {
            token: item.is_timed.then_some(token as u32),
            upstream_wait: item.upstream_wait,
            admitted: item.admitted.min(started),
            started,
            finished: self.now,
            concurrency: busy as u32,
            outcome,
        });
    }

    /// An item that has been counted leaves for good.
    #[inline]
    pub(super) fn retire(&mut self, token: Token, fate: Fate) {
        if self.upstream > 0 {
            self.freed.extend(self.queue.key_of(token).map(|key| key.hash));
            let tenant = self.queue.tenant_of(token);
            self.freed.extend(tenant.map(|id| LaneTag { id, share: 1 }.as_key()));
        }
        let next = self.queue.remove(token);
        let item = &self.queue[token];
        if fate == Fate::Handled && !item.wants_exit {
            self.queue.free(token);
        } else {
            self.departed.extend(item.has_run.then_some(token));
            self.exits.push_back(Exit { token, id: item.id, fate });
        }
        if let Some(next) = next.filter(|_| self.life.leave == Leave::Unready) {
            self.withdraw_key(next);
        }
    }

    /// A waiting item leaves unserved.
    pub(super) fn drop_waiting(&mut self, token: Token, fate: Fate) {
        // It may have left with an earlier item of its key.
        if self.queue[token].state() == State::Gone {
            return;
        }
        match fate {
            Fate::Discarded(reason) => self.counts.on_discard(reason),
            Fate::GivenUp { .. } => {
                self.counts.on_finish(Outcome::Failed);
                self.counts.on_give_up();
            }
            _ => self.counts.on_hand_back(),
        }
        // It gives up its turn, or items that leave before theirs could put the next off for ever.
        let item = &self.queue[token];
        if !item.has_run && item.due() > self.now {
            self.next_turn = self.next_turn.min(item.due());
        }
        self.note_unserved(item.age(self.now));
        self.retire(token, fate);
    }

    pub(super) fn discard(&mut self, token: Token, reason: DiscardReason) {
        self.drop_waiting(token, Fate::Discarded(reason));
    }

    pub(super) fn give_up_waiting(&mut self, token: Token, why: Why) {
        let attempts = self.queue[token].attempt - 1;
        self.drop_waiting(token, Fate::GivenUp { attempts, why });
    }

    pub(super) fn withdraw(&mut self, token: Token) {
        self.drop_waiting(token, Fate::Withdrawn { has_failed: self.queue[token].has_failed });
    }

    /// Withdraws a waiting item and the later ones of its key, which must not overtake it.
    pub(super) fn withdraw_key(&mut self, token: Token) {
        self.withdraw_followers(token);
        self.withdraw(token);
    }

    /// A source's items enter whatever they weigh, so the bound holds for those that run.
    pub(super) fn may_run(&self, weight: u64) -> bool {
        self.queue.weight() - self.queue.waiting_weight() + weight <= self.settings.weight_budget()
    }

    /// The newest goes first, so that none becomes its key's next.
    pub(super) fn withdraw_followers(&mut self, token: Token) {
        let waiting = self.queue.followers(token).filter(|&it| self.queue[it].is_waiting());
        waiting.collect::<Vec<_>>().into_iter().rev().for_each(|it| self.withdraw(it));
    }

    pub(super) fn shrink(&mut self) {
        self.queue.shrink();
        self.log.shrink();
        self.exits.shrink_to_fit();
        self.departed.shrink_to_fit();
        self.freed.shrink_to_fit();
    }

    pub(super) fn note_unserved(&mut self, age: Nanos) {
        if self.settings.is_traced {
            self.log.push(Record::Unserved { at: self.now, age });
        }
    }
}
