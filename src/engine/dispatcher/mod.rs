//! The workers' slots and the calls that run in them. Whether a call may start is decided here and
//! nowhere else: every step that starts, wakes or makes room asks `free_slots` or `staffed`.

mod calls;
mod forming;
mod refill;
mod sharing;

pub(crate) use calls::CallId;
use calls::{Calls, Running};
use forming::{Forming, departure};
use refill::Refill;
use sharing::Sharing;

use super::gate::{Gate, Opening};
use super::list::List;
use super::log::{Depth, Record};
use super::plan::Departure;
use super::policy_host::{PolicyHost, Sight};
use super::queue::{Shut, Wait};
use super::recovery::{Call, Ending, Recovery, Stamp, Workers};
use super::store::Store;
use super::tags::Token;
use super::waiters::{WAKES_IN_FLIGHT, Waiters};
use super::{DiscardReason, Outcome};
use crate::Discipline;
use crate::measure::Level;
use crate::policy::BatchRoom;
use crate::time::{NEVER, Nanos, nanos};

/// What holds a free slot back, as of the last step.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Hold {
    /// Nothing does, for up to so many calls.
    None {
        calls: usize,
    },
    /// The next call could start, but waits for its batch to fill.
    Filling {
        until: Nanos,
    },
    Gate {
        until: Nanos,
    },
}

const OPEN: Hold = Hold::None { calls: usize::MAX };

pub(super) struct Dispatcher {
    hold: Hold,
    pub(super) calls: Calls,
    started: u64,
    /// Consumers that have a worker for every free slot.
    pub(super) pools: usize,
    pub(super) receivers: Waiters<()>,
    /// No more items can come until some have left, so that no batch should wait for more.
    pub(super) cannot_grow: bool,
    pub(super) refill: Refill,
    sharing: Sharing,
    /// The mean cost of an item, to turn the gate's rate into items.
    mean_cost: f64,
    pub(super) gate: Gate,
}

impl Dispatcher {
    pub(super) fn new() -> Self {
        Self {
            hold: OPEN,
            calls: Calls::default(),
            started: 0,
            pools: 0,
            receivers: Waiters::new(),
            cannot_grow: false,
            refill: Refill::default(),
            sharing: Sharing::default(),
            mean_cost: 1.0,
            gate: Gate::default(),
        }
    }

    /// How many items are in service.
    #[inline]
    pub(super) fn running(&self) -> usize {
        self.calls.items()
    }

    #[inline]
    pub(super) fn idle_slots(&self, store: &Store) -> usize {
        store.slots().saturating_sub(self.calls.len())
    }

    /// The slots in which a call may start now.
    #[inline]
    pub(super) fn free_slots(&self, store: &Store) -> usize {
        if let Hold::None { calls } = self.hold { self.idle_slots(store).min(calls) } else { 0 }
    }

    #[cfg(any(debug_assertions, feature = "sim"))]
    pub(super) fn can_start(&self, store: &Store) -> bool {
        store.queue.ready() > 0 && self.free_slots(store) > 0
    }

    /// How many items have a worker at hand: one of a pool, or a receiver that is waiting.
    #[inline]
    pub(super) fn staffed(&self, store: &Store) -> usize {
        let slots = match self.hold {
            Hold::Filling { .. } => self.idle_slots(store).min(1),
            _ => self.free_slots(store),
        };
        let slots = if self.pools == 0 { slots.min(self.receivers.len()) } else { slots };
        slots.saturating_mul(store.call_size())
    }

    /// Queued items that are on their way to a free worker. They count as running.
    #[inline]
    pub(super) fn assigned(&self, store: &Store) -> usize {
        self.staffed(store).min(store.queue.ready())
    }

    /// How many items could be in service at once. The models see a worker for each.
    #[inline]
    pub(super) fn servers(&self, store: &Store) -> usize {
        let to_come = self.idle_slots(store).saturating_mul(store.call_size());
        match store.settings.batch {
            None if self.calls.items() == self.calls.len() => store.slots(),
            _ => store
                .slots()
                .saturating_mul(store.call_size())
                .max(to_come.saturating_add(self.calls.items())),
        }
    }

    #[inline]
    pub(super) fn level(&self, store: &Store) -> Level {
        let assigned = self.assigned(store);
        Level {
            running: self.calls.items() + assigned,
            waiting: store.queue.len() - assigned,
            upstream: store.upstream,
            workers: self.servers(store),
        }
    }

    /// What an item finds that is admitted now.
    #[inline]
    pub(super) fn depth(&self, store: &Store) -> Depth {
        let (assigned, queued) = (self.assigned(store), store.queue.len());
        Depth {
            running: (self.calls.items() + assigned) as u32,
            waiting: (queued - assigned) as u32,
            running_ages: self.calls.ages(store.now),
        }
    }

    /// What a policy's hook is shown.
    #[inline]
    pub(super) fn sight(&self, store: &Store) -> Sight {
        let batches = self.batch_limit(store, 1).map(|limit| {
            // At a start, the item has left the queue.
            let size = (store.queue.len() + 1).min(store.call_size());
            BatchRoom {
                limit,
                wait: store.plan.affordable_wait(size),
                wait_alone: store.plan.affordable_wait(1),
            }
        });
        Sight { level: self.level(store), batches }
    }

    /// How many items can be inside and on time: a batch for each free worker, and `spare` more
    /// batches if the target leaves time to wait for a whole call. `None` without batches, and
    /// when a rate and not the workers sets the pace.
    #[inline]
    pub(super) fn batch_limit(&self, store: &Store, spare: usize) -> Option<usize> {
        store.settings.batch.as_ref().filter(|_| self.gate.rate().is_none())?;
        let to_start = self.idle_slots(store).saturating_mul(store.call_size());
        let to_wait = spare.saturating_mul(store.plan.may_queue.min(store.call_size()));
        Some(self.calls.items().saturating_add(to_start).saturating_add(to_wait))
    }

    /// The items that may start each second, if that is limited.
    pub(super) fn item_rate(&self, store: &Store) -> Option<f64> {
        let of_calls = self.gate.call_rate().map(|rate| rate * store.call_size() as f64);
        let of_cost = self.gate.rate().map(|rate| rate / self.mean_cost);
        of_cost.into_iter().chain(of_calls).reduce(f64::min).filter(|rate| rate.is_finite())
    }

    /// Whether an item may wait long for something other than a worker, its key or its weight.
    pub(super) fn is_holding(&self, store: &Store) -> bool {
        let may_linger = store.settings.lingers() && self.idle_slots(store) > 0;
        !self.gate.is_idle() || store.settings.tenant_workers.is_some() || may_linger
    }

    pub(super) fn has_opening(&self) -> bool {
        !matches!(self.hold, Hold::Gate { .. })
    }

    /// When what holds the next call back may let it start.
    #[inline]
    pub(super) fn held_until(&self, store: &Store) -> Nanos {
        match self.hold {
            Hold::None { .. } => store.queue.lanes.next_reopening(),
            Hold::Filling { until } | Hold::Gate { until } => until,
        }
    }

    /// Whether a batch may have to wait although a worker is free.
    #[inline]
    pub(super) fn batches_may_wait(&self, store: &Store) -> bool {
        store.settings.lingers() || self.refill.has_backlog()
    }

    /// Whether any call may be held back although a worker is free.
    #[inline]
    fn is_selective(&self, store: &Store, recovery: &Recovery) -> bool {
        let is_weighed = store.settings.source_waits && store.settings.tagged.weight;
        !self.gate.is_idle()
            || recovery.holds_back()
            || is_weighed
            || store.settings.tenant_workers.is_some()
    }

    /// Whether there is more to the next call than a free slot and the next item.
    #[inline]
    pub(super) fn must_choose(&self, store: &Store, recovery: &Recovery) -> bool {
        self.is_selective(store, recovery)
            || self.batches_may_wait(store)
            || store.settings.tagged.tenant
    }

    /// Whether a receiver sleeps that should be woken.
    #[inline]
    pub(super) fn wants_a_receiver(&self, store: &Store) -> bool {
        self.receivers.has_line()
            && self.receivers.claims()
                < WAKES_IN_FLIGHT.min(store.queue.ready()).min(self.free_slots(store))
    }

    /// Brings the decision on the next call up to date, and returns that call's first item.
    #[inline]
    pub(super) fn decide(&mut self, store: &mut Store, recovery: &Recovery) -> Option<Token> {
        if self.must_choose(store, recovery) {
            return self.choose(store, recovery);
        }
        self.hold = OPEN;
        next_item(store, recovery)
    }

    /// A tenant that is held back, or whose batch is still filling, is passed over.
    #[inline(never)]
    fn choose(&mut self, store: &mut Store, recovery: &Recovery) -> Option<Token> {
        let (now, may_wait) = (store.now, self.batches_may_wait(store));
        if !self.gate.is_idle() || recovery.holds_back() {
            store.last_held_back = now;
        }
        store.queue.lanes.reopen_due(now);
        let mut must_leave = self.cannot_grow && !store.settings.tagged.tenant;
        loop {
            let next = next_item(store, recovery);
            let departs = next
                .filter(|_| may_wait && !must_leave)
                .map_or(0, |it| departure(store, &self.refill, it).0);
            let lane =
                next.filter(|_| store.settings.tagged.tenant).map(|it| store.queue[it].lane());
            let shut = match (self.opening(store, recovery, next), lane) {
                (Opening::Tenant(until), Some(lane)) => Some((lane, Shut::Held, until)),
                (Opening::Buffer(until) | Opening::Tenant(until), _) => {
                    self.hold = Hold::Gate { until };
                    return None;
                }
                (Opening::Now, Some(lane)) if departs > now => {
                    Some((lane, Shut::Filling { size: store.call_size() }, departs))
                }
                (Opening::Now, _) => None,
            };
            let lanes = &mut store.queue.lanes;
            if let Some((lane, why, until)) = shut {
                lanes.set_shut(lane, Some((why, until)));
                continue;
            }
            // No more can come, so the fullest batch makes room for the others to grow.
            let is_filling = |(_, why, _): &(_, Shut, _)| matches!(why, Shut::Filling { .. });
            if next.is_none()
                && self.cannot_grow
                && let Some(lane) = lanes
                    .all_shut()
                    .filter(is_filling)
                    .map(|it| it.0)
                    .max_by_key(|&lane| lanes[lane].available())
            {
                lanes.set_shut(lane, None);
                must_leave = true;
                continue;
            }
            self.hold = match may_wait || self.is_selective(store, recovery) {
                _ if departs > now => Hold::Filling { until: departs },
                true => Hold::None { calls: 1 },
                false => OPEN,
            };
            return next;
        }
    }

    /// Whether a call may start with this item, or with a new one if there is none.
    fn opening(&mut self, store: &Store, recovery: &Recovery, first: Option<Token>) -> Opening {
        let (now, queue) = (store.now, &store.queue);
        let (item, tenant) = (first.map(|it| &queue[it]), first.and_then(|it| queue.tenant_of(it)));
        let lane = item.filter(|_| tenant.is_some()).map(|item| item.lane());
        let workers = [self.calls.len(), lane.map_or(0, |lane| queue.lanes[lane].running)];
        let workers = workers.map(|running| Workers { running, slots: store.slots() });
        if item.is_some_and(|it| !store.may_run(it.weight)) {
            return Opening::Buffer(NEVER);
        }
        let is_untried = item.is_none_or(|item| !item.has_failed);
        match recovery.holds_back() && !store.settings.gate.paused {
            true => recovery.opening(now, tenant, is_untried, workers),
            false => Opening::Now,
        }
        .or_else(|| self.gate.opening(now, tenant, item.map_or(1.0, |item| item.cost)))
        .or_else(|| lane.map_or(Opening::Now, |lane| self.sharing.opening(store, lane)))
    }

    /// Starts a call of up to `most` items, or of as many as the buffer's batches hold.
    #[inline(always)]
    pub(super) fn start(
        &mut self,
        store: &mut Store,
        recovery: &mut Recovery,
        policy: &mut PolicyHost,
        most: Option<usize>,
    ) -> Option<CallId> {
        loop {
            let first = self.decide(store, recovery).filter(|_| self.free_slots(store) > 0)?;
            let (tenant, lane) = (store.queue.tenant_of(first), store.queue[first].lane());
            let (most, is_untried) =
                (most.unwrap_or(store.call_size()), !store.queue[first].has_failed);
            let timeout = recovery.timeout(store, first);
            let (mut items, mut search) = (List::default(), None);
            let (mut cost, mut attempt) = (store.queue[first].cost, store.queue[first].attempt);
            let is_batch =
                most > 1 || store.settings.batch.is_some() || store.queue[first].leads_search;
            if is_batch {
                let most = if recovery.is_probing(tenant) { 1 } else { most };
                (Forming { items, cost, attempt, .. }, search) =
                    self.form_batch(store, recovery, policy, first, most);
            } else if self.may_start(store, policy, first) {
                store.queue.join_call(first, &mut items);
            }
            // The policy has discarded the first item.
            if items.is_empty() {
                continue;
            }
            let now = store.now;
            if self.hold != OPEN {
                recovery.on_start(now, tenant, is_untried);
                self.gate.on_start(now, tenant, cost);
                // A guess: it follows a change of costs within a few dozen calls.
                self.mean_cost += (cost / items.len() as f64 - self.mean_cost) / 16.0;
            }
            self.started += 1;
            let (stamp, concurrency) =
                (Stamp { number: self.started, started: now }, self.calls.len() + 1);
            let call = Call { items, stamp, concurrency, cost, tenant, search };
            let share = tenant.map(|_| self.sharing.on_start(store, lane));
            let running = Running { call, share, timeout, is_slow: false };
            return Some(self.calls.insert(
                running,
                attempt,
                is_batch || store.queue[first].is_timed,
            ));
        }
    }

    #[inline(never)]
    fn form_batch(
        &mut self,
        store: &mut Store,
        recovery: &mut Recovery,
        policy: &mut PolicyHost,
        first: Token,
        most: usize,
    ) -> (Forming, Option<Box<super::recovery::Search>>) {
        let allowance = self.gate.allowance(store.queue.tenant_of(first));
        if store.queue[first].leads_search
            && let Some((mut search, size)) = recovery.searches.take(&mut store.queue, first)
        {
            let mut forming = Forming::new(size.min(most), allowance);
            search.take_while(|token| {
                let fits = forming.has_room_for(store, token);
                fits.then(|| self.join(store, policy, &mut forming, token)).is_some()
            });
            return (forming, Some(Box::new(search)));
        }

        let (mut forming, mut why) =
            (Forming::new(most, allowance), departure(store, &self.refill, first).1);
        let newest_first = is_newest_first(store);
        if !self.refill.is_pouring() {
            forming.share = forming::fair_share(store, self.calls.items());
        }
        self.join(store, policy, &mut forming, first);
        while !forming.is_full()
            && let Some(next) = forming.next(store, newest_first)
        {
            self.join(store, policy, &mut forming, next);
        }
        if store.settings.batch.is_some() && !forming.items.is_empty() {
            if forming.items.len() == store.call_size() {
                why = Departure::Full;
            } else if why != Departure::Full && store.upstream == 0 {
                self.refill.on_run_dry();
            }
            if self.cannot_grow && why == Departure::Time {
                why = Departure::Idle;
            }
            // A probe is one call. If several workers took it, items let in for them would be left over.
            store.plan.size = store.plan.chosen;
            store.log.push(Record::Departed {
                at: store.now,
                size: forming.items.len() as u32,
                why,
            });
        }
        (forming, None)
    }

    /// Moves an item into a batch, unless the policy discards it.
    #[inline]
    fn join(
        &self,
        store: &mut Store,
        policy: &mut PolicyHost,
        forming: &mut Forming,
        token: Token,
    ) {
        if self.may_start(store, policy, token) {
            forming.add(store, token);
        }
    }

    /// Ends an item's wait, and returns whether the policy lets it run.
    #[inline]
    fn may_start(&self, store: &mut Store, policy: &mut PolicyHost, token: Token) -> bool {
        store.queue.start(token);
        let runs =
            !policy.judges_start(store, token) || policy.on_start(store, self.sight(store), token);
        if !runs {
            store.discard(token, DiscardReason::Shed);
        }
        runs
    }

    /// Frees the slot, and returns what is known of its call.
    #[inline]
    pub(super) fn finish(&mut self, store: &mut Store, id: CallId, ending: Ending<'_>) -> Call {
        let Running { call, share, .. } = self.calls.remove(id);
        if let Some(share) = share {
            let took = store.now - call.stamp.started;
            self.sharing.on_end(store, share, took, ending.outcome() == Outcome::Ok);
        }
        if store.settings.batch.is_some() {
            self.on_batch_end(store, &call, ending);
        }
        call
    }

    fn on_batch_end(&mut self, store: &mut Store, call: &Call, ending: Ending<'_>) {
        let (capacity, started) = (store.settings.capacity, call.stamp.started);
        let is_full = self.refill.has_backlog() || store.queue.len() >= capacity;
        let ignores_target = store.controls.limit == usize::MAX
            && store.max_wait() == NEVER
            && !store.settings.source_waits;
        let oldest = store.queue.in_call(call.items).map(|it| store.queue[it].admitted).min();
        store.log.push(Record::Called {
            started,
            finished: store.now,
            waited: started.saturating_sub(oldest.unwrap_or(started)),
            size: call.items.len() as u32,
            standing_queue: if is_full && ignores_target {
                capacity.min(u32::MAX as usize) as u32
            } else {
                0
            },
            outcome: ending.outcome(),
            has_bad_row: call.search.is_none() && ending.may_be_a_bad_row(),
        });
        self.refill.on_call_end(store, self.idle_slots(store));
    }

    /// `usual` is how long a call takes.
    pub(super) fn on_tick(&mut self, store: &mut Store, usual: Nanos, is_new_second: bool) {
        self.calls.find_slow(store, &mut self.sharing, usual);
        if is_new_second && !self.gate.is_idle() {
            self.gate.forget_unused(store.now, |tenant| store.queue.lanes.find(tenant).is_some());
        }
        if is_new_second && store.settings.tagged.tenant {
            store.queue.lanes.forget_idle(store.now);
        }
    }

    /// The waiting items that no free worker could take, although nothing is wrong with them.
    pub(super) fn out_of_reach(&self, store: &Store) -> usize {
        let lanes = &store.queue.lanes;
        let filling = lanes.all_shut().filter(|(_, why, _)| matches!(why, Shut::Filling { .. }));
        let gathering =
            if store.settings.batch.is_some() { 0 } else { lanes.count(Wait::Gathering) };
        lanes.count(Wait::Blocked)
            + gathering
            + filling.map(|it| lanes[it.0].available()).sum::<usize>()
    }

    pub(super) fn shrink(&mut self) {
        self.calls.shrink();
        self.receivers.shrink();
    }
}

#[inline]
fn is_newest_first(store: &Store) -> bool {
    store.controls.newest_first
        || match store.settings.discipline {
            Discipline::Fifo => false,
            Discipline::Lifo => true,
            Discipline::AdaptiveLifo(patience) => (store.queue.oldest_admitted())
                .is_some_and(|admitted| store.now.saturating_sub(admitted) > nanos(patience)),
        }
}

/// The item that should start next, whether or not it may.
#[inline]
fn next_item(store: &Store, recovery: &Recovery) -> Option<Token> {
    let (queue, lane) = (&store.queue, store.queue.next_lane()?);
    let untried = queue.next_untried(lane, is_newest_first(store));
    match queue.next_failed(lane) {
        Some(failed) if untried.is_none() || !recovery.wants_untried(queue.tenant_of(failed)) => {
            Some(failed)
        }
        _ => untried,
    }
}
