//! What goes into a batch, and how long one waits to fill.

use std::collections::VecDeque;

use super::refill::Refill;
use crate::engine::list::List;
use crate::engine::plan::Departure;
use crate::engine::queue::{State, Wait};
use crate::engine::store::Store;
use crate::engine::tags::Token;
use crate::time::{NEVER, Nanos, nanos};

/// A call that is being put together, and what it still has room for.
pub(super) struct Forming {
    pub(super) items: List,
    pub(super) cost: f64,
    /// The highest among its items.
    pub(super) attempt: u32,
    weight: u64,
    most: usize,
    allowance: f64,
    /// With this many items, it takes no further key.
    pub(super) share: usize,
    /// The next item of each key that was cut short.
    put_off: VecDeque<Token>,
}

impl Forming {
    #[inline]
    pub(super) fn new(most: usize, allowance: f64) -> Self {
        Self {
            items: List::default(),
            cost: 0.0,
            attempt: 1,
            weight: 0,
            most,
            allowance,
            share: most,
            put_off: VecDeque::new(),
        }
    }

    pub(super) fn is_full(&self) -> bool {
        self.items.len() >= self.most
    }

    /// Whether the bounds allow this item too. The first always fits.
    pub(super) fn has_room_for(&self, store: &Store, token: Token) -> bool {
        let (item, batch) = (&store.queue[token], store.settings.batch);
        self.items.is_empty()
            || (!self.is_full()
                && self.cost + item.cost <= self.allowance
                && store.may_run(item.weight)
                && self.weight + item.weight <= batch.map_or(u64::MAX, |it| it.max_weight()))
    }

    #[inline]
    pub(super) fn add(&mut self, store: &mut Store, token: Token) {
        store.queue.join_call(token, &mut self.items);
        let item = &store.queue[token];
        (self.cost, self.weight) = (self.cost + item.cost, self.weight + item.weight);
        self.attempt = self.attempt.max(item.attempt);
    }

    /// The next item for this batch.
    ///
    /// It takes a key whole before it takes another, and so leaves the other workers as many keys
    /// as it can. But a key's newest items must not pass items that have waited a whole round of
    /// calls longer, so past the `horizon` they are put off until nothing older is left.
    pub(super) fn next(&mut self, store: &Store, newest_first: bool) -> Option<Token> {
        let (queue, first, last) = (&store.queue, self.items.front()?, self.items.back()?);
        // An item that may be bad runs alone, or each of its attempts would fail a batch.
        if queue[last].runs_alone {
            return None;
        }
        let fits = |&token: &Token| {
            let item = &queue[token];
            !item.runs_alone && !item.leads_search && self.has_room_for(store, token)
        };
        let is_free = |&it: &Token| {
            (queue[it].state(), queue[it].due()) == (State::Behind, 0)
                && queue.tenant_of(it) == queue.tenant_of(last)
        };
        let round = (store.slots() as u64).saturating_mul(self.most as u64);
        let horizon = queue[first].serial.saturating_add(round);
        let is_due = |&it: &Token| queue[it].serial < horizon;
        let follower = queue
            .followers(last)
            .next()
            .filter(|_| !queue[last].has_failed)
            .filter(is_free)
            .filter(fits);
        if follower.is_some_and(|it| is_due(&it)) {
            return follower;
        }
        let lane =
            if queue.lanes.are_tenants() { Some(queue[last].lane()) } else { queue.next_lane() };
        let other = lane.filter(|_| self.items.len() < self.share).and_then(|lane| {
            queue
                .next_failed(lane)
                .filter(fits)
                .or(queue.next_untried(lane, newest_first).filter(fits))
        });
        let put_off = self.put_off.front().copied().filter(fits);
        // It is there already if the policy has discarded the item that went in its place.
        let unlisted = follower.filter(|it| self.put_off.back() != Some(it));
        self.put_off.extend(unlisted);
        match other {
            Some(other) if is_due(&other) => Some(other),
            _ if put_off.is_some() => self.put_off.pop_front(),
            _ if follower.is_some() => self.put_off.pop_back(),
            _ => other,
        }
    }
}

/// When the batch that would begin with this item leaves, if no more items come, and why.
pub(super) fn departure(store: &Store, refill: &Refill, first: Token) -> (Nanos, Departure) {
    let (queue, Some(batch)) = (&store.queue, store.settings.batch) else {
        return (0, Departure::Idle);
    };
    let lane = &queue.lanes[queue[first].lane()];
    let (available, oldest) = match queue.lanes.are_tenants() {
        true => (lane.available(), Some(queue[first].admitted)),
        false => (queue.ready() + queue.lanes.count(Wait::Gathering), queue.oldest_admitted()),
    };
    let is_full = available >= store.call_size() || queue.waiting_weight() >= batch.max_weight();
    match oldest {
        _ if is_full => (0, Departure::Full),
        _ if !store.is_open() => (0, Departure::Shutdown),
        Some(oldest) if !queue[first].has_run && !lane.has_failed() => {
            // Lingering must not cost an item its place.
            let max_wait =
                store.settings.max_wait.map_or(NEVER, nanos).min(store.controls.max_wait);
            let deadline = queue.first_deadline().map_or(NEVER, |(due, _)| due);
            let latest = oldest.saturating_add(max_wait / 2).min(oldest.midpoint(deadline));
            let lingers = oldest.saturating_add(store.plan.linger(&batch, available));
            let why = if store.settings.lingers() { Departure::Time } else { Departure::Idle };
            (lingers.max(refill.ends(oldest, store.plan.call_time)).min(latest), why)
        }
        _ => (0, Departure::Idle),
    }
}

/// One worker's share of all that is inside. A batch that took more keys would run longer, so that
/// more would wait behind it, and the next would be larger still while other workers had scraps.
pub(super) fn fair_share(store: &Store, running: usize) -> usize {
    let settings = &store.settings;
    let is_steered =
        settings.sizes_batches_from_origin() && settings.batch.is_some_and(|it| it.is_tuned);
    if !is_steered || !settings.tagged.key || settings.lingers() {
        return usize::MAX;
    }
    (running + store.queue.len() - store.queue.parked()).div_ceil(store.slots())
}
