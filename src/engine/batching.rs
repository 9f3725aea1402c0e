//! Forming a batch, and how long one waits to fill.

use super::dispatcher::Running;
use super::queue::Detail;
use super::sizer::{Departure, Sizer};
use super::{Engine, Phase, SlotId, Take, WaiterId};
use crate::forecast::BatchOutlook;
use crate::policy::BatchRoom;
use crate::time::{MILLISECOND, NEVER, Nanos};

/// Calls so quick that a worker could wait less than this for a backlog do not wait at all: the
/// timer is too coarse, and waiting needs the time of every item.
const LEAST_REFILL: Nanos = MILLISECOND / 10;

/// What a batch still has room for.
struct Space {
    weight: u64,
    cost: f64,
}

impl<T, W> Engine<T, W> {
    pub(crate) fn batch(&self) -> Option<crate::Batch> {
        self.settings.batch
    }

    /// Like `take`, for up to `most` items, or as many as the buffer's batches hold.
    pub(crate) fn take_batch(
        &mut self,
        most: Option<usize>,
        waiter_id: &mut Option<WaiterId>,
    ) -> Take<Vec<T>> {
        let started = self.start_batch(most.unwrap_or(self.dispatcher.call_size()));
        self.answer_receiver(started, waiter_id)
    }

    pub(super) fn start_batch(&mut self, most: usize) -> Option<(Vec<T>, SlotId)> {
        loop {
            self.consider_next_call();
            if !self.can_start() {
                return None;
            }
            let mut call = Running::new(self.now);
            let items = match self.halving.start_part(most) {
                Some((batch, part)) => {
                    call.part_of = Some(batch);
                    part.into_iter().filter_map(|it| self.join_call(it, &mut call)).collect()
                }
                None => self.fill_batch(most, &mut call),
            };
            // It is empty if the policy has discarded the first item.
            if !items.is_empty() {
                return Some((items, self.dispatcher.start(call)));
            }
            call.part_of.into_iter().for_each(|batch| self.halving.end_part(batch));
        }
    }

    /// Takes the next item, and as many as may go with it.
    fn fill_batch(&mut self, most: usize, call: &mut Running) -> Vec<T> {
        let (newest_first, mut why) = (self.is_newest_first(), self.departure().1);
        let mut items = Vec::with_capacity(most.min(self.queue.len()));
        let Some(queued) = self.queue.pop_next(newest_first) else { return items };
        let first = queued.detail;
        items.extend(self.join_call(queued, call));
        if items.is_empty() {
            return items;
        }
        let tenant = self.dispatcher.tenant_of(&first);
        let gate = self.dispatcher.gate();
        let allowance =
            if gate.is_idle() { f64::INFINITY } else { gate.allowance(self.now, tenant) };
        let max_weight = self.settings.batch.map_or(u64::MAX, |batch| batch.max_weight());
        let mut space =
            Space { weight: max_weight.saturating_sub(first.weight), cost: allowance - first.cost };
        let redelivered_run_alone = self.halving.lacks_copies();
        // An item that may be poison runs alone, or each of its attempts would fail a batch.
        let runs_alone = |it: &Detail| it.is_suspect || (redelivered_run_alone && it.attempt > 1);
        let is_alone = self.halving.may_be_back(first.attempt) || runs_alone(&first);
        let (mut last_key, most) = (first.key, if is_alone { 1 } else { most });
        while items.len() < most {
            if self.sampler.skips_clock() {
                call.untimed += self.queue.pop_untimed_run(most - items.len(), &mut items);
                if items.len() == most {
                    break;
                }
            }
            let fits = |it: &Detail| {
                let is_alike = !runs_alone(it) && self.dispatcher.tenant_of(it) == tenant;
                is_alike && it.weight <= space.weight && it.cost <= space.cost
            };
            let Some(queued) = self.queue.pop_into_batch(&first, last_key, newest_first, fits)
            else {
                break;
            };
            let Detail { weight, cost, key, .. } = queued.detail;
            let joined = self.join_call(queued, call);
            last_key = key.filter(|_| joined.is_some());
            if let Some(item) = joined {
                items.push(item);
                (space.weight, space.cost) = (space.weight - weight, space.cost - cost);
            }
        }
        if let Some(queue) = self.queue.indexed_mut().filter(|_| self.settings.batch.is_some()) {
            call.details.iter().filter_map(|it| it.key).for_each(|key| queue.block_key(key));
        }
        if items.len() == self.dispatcher.call_size() {
            why = Departure::Full;
        } else if why != Departure::Full && !self.senders.has_line() {
            self.refill.on_run_dry();
        }
        if let Some(sizer) = self.dispatcher.sizer_mut() {
            sizer.on_start(self.now, items.len(), why);
        }
        items
    }

    /// When the next batch leaves, if no more items come, and why.
    pub(super) fn departure(&self) -> (Nanos, Departure) {
        let (Some(sizer), Some(batch)) = (self.dispatcher.sizer(), self.settings.batch) else {
            return (0, Departure::Idle);
        };
        let is_full = self.queue.len() - self.queue.blocked() >= self.dispatcher.call_size()
            || self.queue.weight() >= batch.max_weight();
        // A sender that is held back by the bounds shows that no more can come.
        let cannot_grow = self.senders.has_line()
            && self.policy.controls().spacing == 0
            && self.senders.claims() == 0
            && !self.first_sender_fits();
        let has_retries = self.queue.has_retries() || self.halving.ready() > 0;
        match self.queue.oldest_admitted() {
            _ if is_full => (0, Departure::Full),
            _ if self.phase() != Phase::Open => (0, Departure::Shutdown),
            Some(oldest) if !cannot_grow && !has_retries => {
                // Lingering must not cost an item its place.
                let latest = oldest.saturating_add(self.max_wait() / 2);
                let before_deadline = oldest.midpoint(self.queue.next_deadline());
                let refilled = self.refill.ends(oldest, sizer.refill_time());
                let departs = sizer.departs_at(oldest, self.queue.len()).max(refilled);
                let why = if self.settings.lingers() { Departure::Time } else { Departure::Idle };
                (departs.min(latest).min(before_deadline), why)
            }
            _ => (0, Departure::Idle),
        }
    }

    /// Whether a batch may have to wait although a worker is free.
    #[inline]
    pub(super) fn batches_may_wait(&self) -> bool {
        self.settings.lingers() || self.refill.has_backlog()
    }

    /// The source has more items than it was let bring in. They take `travel` to come. Returns
    /// whether batches will wait for them, and so whether the step must be ended.
    pub(crate) fn on_backlog(&mut self, travel: Nanos) -> bool {
        let waits = self.dispatcher.sizer().is_some_and(|it| it.refill_time() >= LEAST_REFILL);
        if waits {
            self.refill.on_backlog(travel);
        }
        waits
    }

    pub(super) fn on_batch_end(&mut self) {
        if self.dispatcher.idle_slots() == 1 {
            self.refill.on_free_worker(self.now);
        }
        let (capacity, slots) = (self.settings.capacity, self.dispatcher.slots());
        let is_full = self.refill.has_backlog() || self.queue.len() >= capacity;
        let ignores_target = self.policy.controls().limit == usize::MAX
            && self.max_wait() == NEVER
            && !self.settings.pulled;
        if let Some(sizer) = self.dispatcher.sizer_mut() {
            sizer.set_load(slots, if is_full && ignores_target { capacity } else { 0 });
            if sizer.refill_time() < LEAST_REFILL {
                self.refill.on_run_dry();
            }
        }
    }

    /// How many items can be inside and on time: a batch for each free worker, and `spare` more
    /// batches if the target leaves time to wait for a whole call. `None` without batches, and
    /// when a rate and not the workers sets the pace.
    #[inline]
    fn batch_limit(&self, spare: usize) -> Option<usize> {
        let dispatcher = &self.dispatcher;
        let sizer = dispatcher.sizer().filter(|_| dispatcher.item_rate().is_none())?;
        let to_start = dispatcher.idle_slots().saturating_mul(dispatcher.call_size());
        let to_wait = spare.saturating_mul(sizer.may_queue().min(dispatcher.call_size()));
        Some(dispatcher.running().saturating_add(to_start).saturating_add(to_wait))
    }

    /// What the policies that hold a target need to know.
    #[inline]
    pub(super) fn batch_room(&self) -> Option<BatchRoom> {
        let (sizer, limit) = (self.dispatcher.sizer()?, self.batch_limit(1)?);
        // At a start, the item has left the queue.
        let size = (self.queue.len() + 1).min(self.dispatcher.call_size());
        let (wait, wait_alone) = (sizer.affordable_wait(size), sizer.affordable_wait(1));
        Some(BatchRoom { limit, wait, wait_alone })
    }

    /// How many messages a pull consumer should hold or have asked for. Those behind a busy key
    /// may be of no use to a free worker, and so do not count.
    pub(super) fn batch_window(&self) -> Option<usize> {
        let limit = self.batch_limit(self.dispatcher.slots())?;
        let behind = self.queue.blocked().min(self.settings.capacity);
        let most = self.dispatcher.servers().saturating_add(self.settings.capacity);
        Some(limit.saturating_add(behind).min(most))
    }

    #[inline(never)]
    pub(super) fn batch_outlook(&self, sizer: &Sizer) -> Option<BatchOutlook> {
        let (most, queued) = (self.dispatcher.call_size(), self.queue.len());
        let usual = if self.refill.has_backlog() { most } else { sizer.usual_size() };
        let size = usual.max(queued + 1).min(most);
        let service = sizer.cost(size)? as f64;
        // While all workers are busy, calls start about this far apart.
        let at_rate = self.dispatcher.item_rate().map_or(0.0, |rate| size as f64 / rate * 1e9);
        let gap = (service / self.dispatcher.slots() as f64).max(at_rate);
        let for_worker =
            (queued / most).checked_sub(self.dispatcher.free_or_filling()).map_or(0.0, |calls| {
                let since = (self.now - sizer.last_start()) as f64;
                (gap - since).max(gap / 4.0) + calls as f64 * gap
            });
        let oldest = self.queue.oldest_admitted().unwrap_or(self.now);
        let lingers = if queued + 1 < most { sizer.departs_at(oldest, size) } else { 0 };
        let to_fill = (most - queued % most - 1) as f64 * sizer.arrival_gap();
        let for_more = (lingers.saturating_sub(self.now) as f64).min(to_fill);
        let wait = for_worker.max(for_more).min(self.max_wait() as f64);
        let full_call = sizer.cost(self.dispatcher.usual_call_size())? as f64;
        Some(BatchOutlook { full_call, wait, service, size })
    }

    fn first_sender_fits(&self) -> bool {
        let arrival = self.senders.first_in_line().and_then(|(_, _, arrival)| arrival.as_ref());
        self.room() > 0 && arrival.is_none_or(|arrival| self.weight_fits(arrival.tags.weight))
    }
}
