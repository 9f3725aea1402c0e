//! The workers' slots and the calls that run in them. Whether a call may start is decided here and
//! nowhere else: every step that starts, wakes or makes room asks `free_slots` or `staffed`.

use slab::Slab;
use smallvec::SmallVec;

use super::gate::{Call, CallResult, Gate, Opening};
use super::queue::{Detail, Holdings};
use super::settings::Settings;
use super::sizer::Sizer;
use crate::time::{NEVER, Nanos};

/// A worker's hold on the slot in which it serves. It must be finished.
#[derive(Debug)]
pub(crate) struct SlotId {
    index: u32,
    attempt: u32,
    is_timed: bool,
}

impl SlotId {
    /// Of an untimed item that carries nothing, so that the dispatcher only counts it.
    const BARE: Self = Self { index: u32::MAX, attempt: 1, is_timed: false };

    #[inline]
    pub(crate) fn is_timed(&self) -> bool {
        self.is_timed
    }

    #[inline]
    pub(crate) fn is_bare(&self) -> bool {
        self.index == Self::BARE.index
    }

    /// The highest attempt among the call's items.
    #[inline]
    pub(crate) fn attempt(&self) -> u32 {
        self.attempt
    }
}

/// One call of the handler, with one item or a batch.
pub(super) struct Running {
    /// In the order of the batch.
    pub(super) details: SmallVec<[Detail; 1]>,
    /// Items of which nothing is kept, as only a sample is timed.
    pub(super) untimed: usize,
    pub(super) started: Nanos,
    /// The busy slots when it started, its own included.
    pub(super) concurrency: usize,
    /// The failed batch that this is a part of.
    pub(super) part_of: Option<usize>,
}

impl Running {
    pub(super) fn new(started: Nanos) -> Self {
        Self { details: SmallVec::new(), untimed: 0, started, concurrency: 0, part_of: None }
    }

    pub(super) fn len(&self) -> usize {
        self.details.len() + self.untimed
    }

    fn cost(&self) -> f64 {
        self.details.iter().map(|detail| detail.cost).sum::<f64>() + self.untimed as f64
    }
}

/// What holds a free slot back, as of the last step.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Hold {
    /// Nothing can, so the gate need not be asked.
    Never,
    /// The gate lets the next call start, and must be asked again for the one after it.
    NotNext,
    /// The next call could start, but waits for its batch to fill.
    Filling {
        until: Nanos,
    },
    Gate {
        until: Nanos,
    },
}

/// The fields keep their order, so that an untimed item writes to one cache line.
#[repr(C)]
pub(super) struct Dispatcher {
    /// How many slots there are, under both the settings and the policy.
    slots: usize,
    busy_slots: usize,
    running_items: usize,
    /// How many untimed items have gone well since the gate was last told, and when the last did.
    untold_successes: (u64, Nanos),
    /// The most items for the next call.
    call_size: usize,
    /// The policy's bound on that.
    most_per_call: usize,
    /// The most calls that `hold` lets start.
    may_start: usize,
    /// Consumers that have a worker for every free slot.
    pools: usize,
    hold: Hold,
    /// All that run, but for those in bare slots.
    calls: Slab<Running>,
    has_tenants: bool,
    /// The mean cost of an item, to turn the gate's rate into items.
    mean_cost: f64,
    /// Tells the failures of untimed items apart.
    untimed_failures: u64,
    sizer: Option<Box<Sizer>>,
    gate: Box<Gate>,
}

impl Dispatcher {
    pub(super) fn new(settings: &Settings) -> Self {
        Self {
            slots: settings.workers,
            busy_slots: 0,
            running_items: 0,
            untold_successes: (0, 0),
            call_size: 1,
            most_per_call: usize::MAX,
            may_start: usize::MAX,
            pools: 0,
            hold: Hold::Never,
            calls: Slab::new(),
            has_tenants: settings.tagged.tenant,
            mean_cost: 1.0,
            untimed_failures: 0,
            sizer: None,
            gate: Box::new(Gate::new(settings.gate)),
        }
    }

    pub(super) fn configure(&mut self, now: Nanos, settings: &Settings) {
        self.gate.configure(now, settings.gate);
        if let Some(batch) = settings.batch {
            let sizer =
                self.sizer.get_or_insert_with(|| Box::new(Sizer::new(batch, settings.target)));
            sizer.set_target(settings.target);
            self.call_size = sizer.size().min(self.most_per_call);
        }
    }

    pub(super) fn slots(&self) -> usize {
        self.slots
    }

    pub(super) fn set_slots(&mut self, slots: usize) {
        self.slots = slots;
    }

    pub(super) fn set_most_per_call(&mut self, most: usize) {
        self.most_per_call = most;
        self.call_size = self.sizer().map_or(1, Sizer::size).min(most);
    }

    pub(super) fn pools(&self) -> usize {
        self.pools
    }

    pub(super) fn set_pools(&mut self, pools: usize) {
        self.pools = pools;
    }

    /// How many items are in service.
    #[inline]
    pub(super) fn running(&self) -> usize {
        self.running_items
    }

    #[inline]
    pub(super) fn call_size(&self) -> usize {
        self.call_size
    }

    /// The same apart from a probe, which is one call and no reason for more workers.
    #[inline]
    pub(super) fn usual_call_size(&self) -> usize {
        self.sizer().map_or(1, Sizer::chosen).min(self.most_per_call)
    }

    /// How many items could be in service at once. The models see a worker for each.
    #[inline]
    pub(super) fn servers(&self) -> usize {
        if self.call_size == 1 && self.running_items == self.busy_slots {
            return self.slots;
        }
        let to_come = self.idle_slots().saturating_mul(self.call_size);
        self.slots.saturating_mul(self.call_size).max(to_come.saturating_add(self.running_items))
    }

    #[inline]
    pub(super) fn idle_slots(&self) -> usize {
        self.slots.saturating_sub(self.busy_slots)
    }

    /// The slots in which a call may start now.
    #[inline]
    pub(super) fn free_slots(&self) -> usize {
        self.idle_slots().min(self.may_start)
    }

    /// The same, and those that wait only for their batch to fill.
    pub(super) fn free_or_filling(&self) -> usize {
        if matches!(self.hold, Hold::Gate { .. }) { 0 } else { self.idle_slots() }
    }

    /// Whether a slot that is about to be finished may be used again.
    #[inline]
    pub(super) fn may_reuse_slot(&self) -> bool {
        (1..=self.slots).contains(&self.busy_slots)
    }

    /// How many items have a worker at hand: one of a pool, or one of the waiting `receivers`.
    #[inline]
    pub(super) fn staffed(&self, receivers: usize) -> usize {
        let slots = match self.hold {
            Hold::Filling { .. } => self.idle_slots().min(1),
            _ => self.free_slots(),
        };
        let slots = if self.pools == 0 { slots.min(receivers) } else { slots };
        slots.saturating_mul(self.call_size)
    }

    /// When what holds the next call back may let it start.
    pub(super) fn held_until(&self) -> Nanos {
        match self.hold {
            Hold::Never | Hold::NotNext => NEVER,
            Hold::Filling { until } | Hold::Gate { until } => until,
        }
    }

    /// Whether `decide` must follow every change. If not, a free slot is all that a start needs.
    #[inline]
    pub(super) fn is_selective(&self) -> bool {
        self.hold != Hold::Never || !self.gate.is_idle()
    }

    /// What the gate says to a call of this cost, whose first item is this one.
    pub(super) fn opening(&mut self, now: Nanos, first: Option<&Detail>, cost: f64) -> Opening {
        if self.gate.is_idle() {
            return Opening::Now;
        }
        let tenant = first.and_then(|first| self.tenant_of(first));
        self.gate.opening(now, tenant, cost, self.busy_slots, self.slots)
    }

    /// Takes the gate's answer for the next call, and when its batch leaves if batches wait to fill.
    pub(super) fn decide(&mut self, now: Nanos, opening: Opening, departs: Option<Nanos>) {
        self.hold = match (opening, departs) {
            (Opening::Buffer(until) | Opening::Tenant(until), _) => Hold::Gate { until },
            (Opening::Now, Some(until)) if until > now => Hold::Filling { until },
            (Opening::Now, None) if self.gate.is_idle() => Hold::Never,
            (Opening::Now, _) => Hold::NotNext,
        };
        self.may_start = match self.hold {
            Hold::Never => usize::MAX,
            Hold::NotNext => 1,
            Hold::Filling { .. } | Hold::Gate { .. } => 0,
        };
    }

    pub(super) fn tenant_of(&self, item: &Detail) -> Option<u64> {
        self.has_tenants.then_some(item.lane.id)
    }

    #[inline]
    pub(super) fn start_bare(&mut self) -> SlotId {
        self.busy_slots += 1;
        self.running_items += 1;
        SlotId::BARE
    }

    /// Starts one item while the gate is idle. Its detail is copied once, straight to its place.
    #[inline]
    pub(super) fn start_untimed(&mut self, started: Nanos, item: &Detail) -> SlotId {
        self.start_bare();
        let index = self.calls.insert(Running::new(started));
        let call = &mut self.calls[index];
        call.concurrency = self.busy_slots;
        call.details.push(*item);
        SlotId { index: index as u32, attempt: item.attempt, is_timed: false }
    }

    /// Frees the slot of one untimed item that is not bare.
    #[inline]
    pub(super) fn finish_untimed(&mut self, slot: SlotId) -> Holdings {
        self.finish_bare();
        let holdings = self.calls[slot.index as usize].details[0].holdings();
        self.calls.remove(slot.index as usize);
        holdings
    }

    pub(super) fn start(&mut self, mut call: Running) -> SlotId {
        self.busy_slots += 1;
        self.running_items += call.len();
        call.concurrency = self.busy_slots;
        if let Some(sizer) = &self.sizer {
            self.call_size = sizer.size().min(self.most_per_call);
        }
        if !self.gate.is_idle() {
            let tenant = call.details.first().and_then(|first| self.tenant_of(first));
            self.gate.on_start(call.started, tenant, call.cost());
            // A guess: it follows a change of costs within a few dozen calls.
            self.mean_cost += (call.cost() / call.len() as f64 - self.mean_cost) / 16.0;
        }
        let attempt = call.details.iter().map(|detail| detail.attempt).max().unwrap_or(1);
        let is_timed = !matches!(call.details[..], [Detail { sample: 0, .. }])
            || call.untimed > 0
            || self.sizer.is_some();
        SlotId { index: self.calls.insert(call) as u32, attempt, is_timed }
    }

    pub(super) fn details_of(&self, slot: &SlotId) -> &[Detail] {
        self.calls.get(slot.index as usize).map_or(&[], |call| &call.details)
    }

    /// An untimed item has gone well, whether or not its slot is used again.
    #[inline]
    pub(super) fn note_untimed_success(&mut self, now: Nanos) {
        self.untold_successes = (self.untold_successes.0 + 1, now);
    }

    #[inline]
    pub(super) fn finish_bare(&mut self) {
        self.busy_slots -= 1;
        self.running_items -= 1;
    }

    /// Frees the slot, and returns what is known of its call.
    pub(super) fn finish(&mut self, now: Nanos, slot: SlotId) -> Running {
        let call = self.calls.try_remove(slot.index as usize);
        let call = call.unwrap_or_else(|| Running { untimed: 1, ..Running::new(now) });
        self.busy_slots -= 1;
        self.running_items -= call.len();
        call
    }

    /// Tells the gate how a call ended.
    #[inline]
    pub(super) fn report(&mut self, now: Nanos, call: &Running, result: CallResult) {
        let (successes, at) = std::mem::take(&mut self.untold_successes);
        (0..successes).for_each(|_| self.gate.on_idle_success(at));
        if result == CallResult::Succeeded {
            if let Some(sizer) = &mut self.sizer {
                let oldest = call.details.iter().map(|detail| detail.admitted).min();
                let waited = call.started - oldest.unwrap_or(call.started);
                sizer.on_finish(now, call.len(), waited, now - call.started);
                self.call_size = sizer.size().min(self.most_per_call);
            }
            if let Some(tenant) = call.details.first().and_then(|first| self.tenant_of(first)) {
                self.gate.note_tenant_success(tenant, call.started);
            }
            if self.gate.is_idle() {
                return self.gate.on_idle_success(call.started);
            }
        }
        self.untimed_failures += u64::from(call.details.is_empty());
        self.gate.on_finish(now, &self.describe(call, result));
    }

    /// Tells the gate of one item of a call in which each item failed on its own.
    pub(super) fn report_item(&mut self, now: Nanos, item: &Call) {
        self.gate.on_item_failure(now, item);
    }

    pub(super) fn describe(&self, call: &Running, result: CallResult) -> Call {
        let first = call.details.first();
        Call {
            tenant: first.and_then(|first| self.tenant_of(first)),
            started: call.started,
            first_item: first.map_or(!self.untimed_failures, |first| first.id),
            items: call.len(),
            attempt: first.map_or(1, |first| first.attempt),
            cost: call.cost(),
            is_part: call.part_of.is_some(),
            has_failed: first.is_some_and(|first| first.has_failed),
            result,
        }
    }

    /// Frees every slot. Returns how many items were running, and the calls that were not bare.
    pub(super) fn abandon_all(&mut self) -> (usize, Slab<Running>) {
        self.busy_slots = 0;
        (std::mem::take(&mut self.running_items), std::mem::take(&mut self.calls))
    }

    /// When each running item started. Those of untimed calls are given `untimed_start`.
    pub(super) fn start_times(&self, untimed_start: Nanos) -> Vec<Nanos> {
        let calls = self.calls.iter().map(|(_, call)| call);
        let mut times: Vec<Nanos> =
            calls.flat_map(|it| std::iter::repeat_n(it.started, it.len())).collect();
        times.resize(self.running(), untimed_start);
        times
    }

    pub(super) fn on_tick(&mut self, now: Nanos) {
        if !self.gate.is_idle() {
            self.gate.on_tick(now);
        }
    }

    pub(super) fn gate(&self) -> &Gate {
        &self.gate
    }

    /// The items that may start each second, if that is limited.
    pub(super) fn item_rate(&self) -> Option<f64> {
        self.gate.rate().map(|rate| rate / self.mean_cost).filter(|rate| rate.is_finite())
    }

    pub(super) fn sizer(&self) -> Option<&Sizer> {
        self.sizer.as_deref()
    }

    pub(super) fn sizer_mut(&mut self) -> Option<&mut Sizer> {
        self.sizer.as_deref_mut()
    }

    pub(super) fn shrink(&mut self) {
        self.calls.shrink_to_fit();
    }
}
