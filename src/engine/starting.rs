//! Items start: the gate is asked about the next call, and a worker takes it.

use super::dispatcher::Running;
use super::gate::Opening;
use super::queue::{Detail, Queued};
use super::{DiscardReason, Engine, Progress, SlotId, WaiterId};
use crate::Discipline;
use crate::forecast::GateState;
use crate::policy::Starting;
use crate::time::{NEVER, nanos};

/// `I` is an item or a batch.
pub(crate) enum Take<I> {
    Item(I, SlotId),
    /// Nothing can start now.
    Wait,
    /// Nothing will start again.
    Ended,
}

impl<T, W> Engine<T, W> {
    /// The items that wait for nothing but a slot and the gate.
    #[inline]
    pub(super) fn ready(&self) -> usize {
        self.queue.ready() + self.halving.ready()
    }

    /// Whether `take` may start an item, and so needs the time.
    #[inline]
    pub(crate) fn can_start(&self) -> bool {
        self.ready() > 0 && self.dispatcher.free_slots() > 0
    }

    /// Takes the receiver out of the line, unless the answer is to wait.
    pub(crate) fn take(&mut self, waiter_id: &mut Option<WaiterId>) -> Take<T> {
        let started = self.start_next();
        self.answer_receiver(started, waiter_id)
    }

    #[inline]
    pub(super) fn start_next(&mut self) -> Option<(T, SlotId)> {
        if self.dispatcher.is_selective() || self.halving.ready() > 0 {
            self.start_batch(1).and_then(|(mut items, slot)| Some((items.pop()?, slot)))
        } else {
            self.start_one()
        }
    }

    pub(super) fn answer_receiver<I>(
        &mut self,
        started: Option<(I, SlotId)>,
        waiter_id: &mut Option<WaiterId>,
    ) -> Take<I> {
        let take = match started {
            Some((items, slot)) => Take::Item(items, slot),
            None if self.is_drained() => Take::Ended,
            None => Take::Wait,
        };
        if !matches!(take, Take::Wait) {
            self.stop_receiving(waiter_id);
        }
        self.end_step();
        take
    }

    fn start_one(&mut self) -> Option<(T, SlotId)> {
        while self.can_start() {
            let queued = self.queue.pop_next(self.is_newest_first())?;
            if queued.detail.sample == 0 && self.is_sampling() && self.queue.indexed().is_none() {
                return Some((queued.item, self.dispatcher.start_bare()));
            }
            let mut call = Running::new(self.now);
            if let Some(item) = self.join_call(queued, &mut call) {
                return Some((item, self.dispatcher.start(call)));
            }
        }
        None
    }

    /// Adds an item that has left the queue to a call, unless the policy discards it.
    #[inline]
    pub(super) fn join_call(&mut self, mut queued: Queued<T>, call: &mut Running) -> Option<T> {
        // Otherwise a sudden slowdown would go unseen until the untimed items had run out.
        queued.detail.sample = queued.detail.sample.max(u32::from(!self.is_sampling()));
        let is_timed = queued.detail.sample > 0;
        if !is_timed && self.queue.indexed().is_none() {
            call.untimed += 1;
            return Some(queued.item);
        }
        // Only a failed item can get here so late, as it was out of the queue meanwhile.
        if queued.detail.deadline <= self.now {
            self.release_key(queued.detail.key);
            self.discard(queued, DiscardReason::Deadline);
            return None;
        }
        if is_timed
            && !queued.detail.has_failed
            && self.waits_count_since() <= queued.detail.admitted
        {
            let queue_wait = self.now - queued.detail.admitted;
            let start = self.consult(Starting { queue_wait }, |policy, _, cx| policy.on_start(cx));
            if start.is_some_and(|start| !start.runs) {
                self.release_key(queued.detail.key);
                self.discard(queued, DiscardReason::Shed);
                return None;
            }
        }
        self.note(queued.detail.id, Progress::Started);
        call.details.push(queued.detail);
        Some(queued.item)
    }

    pub(super) fn is_newest_first(&self) -> bool {
        self.policy.controls().newest_first
            || match self.settings.discipline {
                Discipline::Fifo => false,
                Discipline::Lifo => true,
                Discipline::AdaptiveLifo(patience) => (self.queue.oldest_admitted())
                    .is_some_and(|admitted| self.now - admitted > nanos(patience)),
            }
    }

    /// Brings the dispatcher's decision on the next call up to date.
    #[inline]
    pub(super) fn consider_next_call(&mut self) {
        if self.dispatcher.is_selective() || self.batches_may_wait() {
            self.ask_gate();
        }
    }

    /// Chooses the next call: a part of a failed batch, or else the queue's next item. A tenant
    /// that the gate holds back is passed over.
    #[inline(never)]
    fn ask_gate(&mut self) {
        let (now, newest_first) = (self.now, self.is_newest_first());
        let dispatcher = &mut self.dispatcher;
        let mut reopens = NEVER;
        let of_part = self.halving.choose(|part| {
            let cost = part.iter().map(|queued| queued.detail.cost).sum();
            match dispatcher.opening(now, part.first().map(|first| &first.detail), cost) {
                Opening::Tenant(until) => {
                    reopens = reopens.min(until);
                    None
                }
                opening => Some(opening),
            }
        });
        // An idle gate has forgotten every tenant that it held back.
        self.queue.reopen_lanes(if dispatcher.gate().is_idle() { NEVER } else { now });
        let opening = of_part.unwrap_or_else(|| {
            loop {
                let next: Option<Detail> = self.queue.peek_next(newest_first).copied();
                match dispatcher.opening(now, next.as_ref(), next.map_or(1.0, |next| next.cost)) {
                    Opening::Tenant(until) => self.queue.shut_next_lane(until),
                    Opening::Now if next.is_none() && self.halving.ready() > 0 => {
                        break Opening::Tenant(reopens);
                    }
                    opening => break opening,
                }
            }
        });
        let departs = self.batches_may_wait().then(|| self.departure().0);
        self.dispatcher.decide(now, opening, departs);
        if !self.dispatcher.gate().is_idle() {
            self.retries.note_held_back(now);
        }
        let is_down =
            opening != Opening::Now && self.dispatcher.gate().state(now) == GateState::Outage;
        while is_down
            && self.settings.refuses_in_outage
            && let Some(queued) = self.queue.remove_oldest()
        {
            self.discard(queued, DiscardReason::Shed);
        }
    }
}
