//! Forming a batch, and how long one waits to fill.

use super::dispatcher::Running;
use super::queue::Detail;
use super::sizer::Departure;
use super::{Engine, Phase, SlotId, Take, WaiterId};
use crate::time::Nanos;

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
        let (mut last_key, most) = (first.key, if runs_alone(&first) { 1 } else { most });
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
        if items.len() == self.dispatcher.call_size() {
            why = Departure::Full;
        }
        if let Some(sizer) = self.dispatcher.sizer_mut() {
            sizer.on_start(items.len(), why);
        }
        items
    }

    /// When the next batch leaves, if no more items come, and why.
    pub(super) fn departure(&self) -> (Nanos, Departure) {
        let (Some(sizer), Some(batch)) = (self.dispatcher.sizer(), self.settings.batch) else {
            return (0, Departure::Idle);
        };
        let is_full = self.queue.len() >= sizer.size() || self.queue.weight() >= batch.max_weight();
        // A sender that is held back by the bounds shows that no more can come.
        let cannot_grow = self.senders.has_line()
            && self.policy.controls().spacing == 0
            && self.senders.claims() == 0
            && !self.first_sender_fits();
        let has_retries = self.queue.has_retries() || self.halving.ready() > 0;
        match self.queue.oldest_admitted() {
            _ if is_full => (0, Departure::Full),
            _ if self.phase() != Phase::Open => (0, Departure::Shutdown),
            Some(oldest) if self.settings.lingers() && !cannot_grow && !has_retries => {
                // Lingering must not cost an item its place.
                let latest = oldest.saturating_add(self.max_wait() / 2);
                let before_deadline = oldest.midpoint(self.queue.next_deadline());
                (
                    sizer.departs_at(oldest, self.queue.len()).min(latest).min(before_deadline),
                    Departure::Time,
                )
            }
            _ => (0, Departure::Idle),
        }
    }

    fn first_sender_fits(&self) -> bool {
        let arrival = self.senders.first_in_line().and_then(|(_, _, arrival)| arrival.as_ref());
        self.room() > 0 && arrival.is_none_or(|arrival| self.weight_fits(arrival.tags.weight))
    }
}
