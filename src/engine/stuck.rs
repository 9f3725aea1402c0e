//! Finds what is stuck. It looks at every item, so it runs only when someone asks.

use std::cmp::Reverse;

use foldhash::HashMap;

use super::dispatcher::Dispatcher;
use super::queue::{Shut, State};
use super::recovery::Recovery;
use super::store::Store;
use super::tags::{Ticket, Token};
use crate::time::{NEVER, Nanos};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Obstacle {
    /// Its call has run far longer than is usual, and will be dropped at this time.
    Running { timeout_at: Nanos },
    /// It has failed, and will be tried again.
    Failing,
    /// It waits for a verdict, for the brake, or for its turn among items that may crash the process.
    Held,
    /// It is the oldest item of a tenant that is held back.
    Tenant { is_paused: bool },
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Stuck {
    pub(crate) ticket: Ticket,
    /// The source's name for it.
    pub(crate) id: u64,
    pub(crate) obstacle: Obstacle,
    pub(crate) key: Option<u64>,
    pub(crate) tenant: Option<u64>,
    /// Since its origin, and since its trouble began.
    pub(crate) age: Nanos,
    pub(crate) stuck_for: Nanos,
    pub(crate) attempts: u32,
    pub(crate) next_try: Option<Nanos>,
    /// How many items wait for it.
    pub(crate) behind: usize,
}

/// Those with the most behind them come first, and then those that have been stuck for longest.
pub(super) fn find(
    store: &Store,
    dispatcher: &Dispatcher,
    recovery: &Recovery,
    most: usize,
) -> Vec<Stuck> {
    let (now, queue) = (store.now, &store.queue);
    let describe = |token: Token, obstacle, since: Nanos, next_try: Nanos| Stuck {
        ticket: queue.ticket(token),
        id: queue[token].id,
        obstacle,
        key: queue.key_of(token).map(|key| key.hash),
        tenant: queue.tenant_of(token),
        age: queue[token].age(now),
        stuck_for: now.saturating_sub(recovery.failing_since(token).unwrap_or(since)),
        attempts: queue[token].attempt - 1,
        next_try: (next_try != NEVER).then(|| next_try.saturating_sub(now)),
        behind: queue.key_of(token).map_or(0, |key| key.behind()),
    };
    let mut found = Vec::new();
    for (call, timeout_at, _) in dispatcher.calls().filter(|&(.., is_slow)| is_slow) {
        let first = queue.in_call(call.items).take(1);
        found.extend(
            first.map(|it| {
                describe(it, Obstacle::Running { timeout_at }, call.stamp.started, NEVER)
            }),
        );
    }
    let mut oldest_of_lanes = HashMap::default();
    for (token, item) in queue.iter() {
        if queue.lanes[item.lane()].is_held() && item.is_waiting() {
            let oldest = oldest_of_lanes.entry(item.lane()).or_insert(token);
            *oldest = std::cmp::min_by_key(*oldest, token, |&it| queue[it].serial);
        } else if item.state() == State::Resting && item.due() == NEVER {
            found.push(describe(token, Obstacle::Held, item.admitted, NEVER));
        } else if item.has_failed
            && !found.iter().take(dispatcher.busy_slots()).any(|it| it.ticket.token == token)
        {
            let probe = recovery.down_until(now, queue.tenant_of(token)).unwrap_or(0);
            found.push(describe(token, Obstacle::Failing, item.admitted, item.due().max(probe)));
        }
    }
    for (lane, _, until) in queue.lanes.all_shut().filter(|(_, why, _)| *why == Shut::Held) {
        if let Some(&token) = oldest_of_lanes.get(&lane) {
            let is_paused = dispatcher.gate.is_tenant_paused(queue.lanes[lane].tag.id);
            let oldest =
                describe(token, Obstacle::Tenant { is_paused }, queue[token].admitted, until);
            found.push(Stuck { behind: queue.lanes[lane].waiting().saturating_sub(1), ..oldest });
        }
    }
    let rank = |it: &Stuck| (Reverse(it.behind), Reverse(it.stuck_for), it.ticket);
    if found.len() > most {
        found.select_nth_unstable_by_key(most, rank);
        found.truncate(most);
    }
    found.sort_unstable_by_key(rank);
    found
}
