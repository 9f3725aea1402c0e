//! Finds what is stuck. In trouble it looks at every item, so it runs only when someone asks.

use std::cmp::Reverse;

use foldhash::{HashMap, HashSet};

use super::dispatcher::Dispatcher;
use super::queue::{Shut, State};
use super::recovery::Recovery;
use super::store::Store;
use super::tags::{Ticket, Token};
use crate::time::{NEVER, Nanos, SECOND};

/// Until some call has ended nothing is usual, and one that has run this long is listed.
const SLOW_FIRST_CALL: Nanos = 30 * SECOND;

/// Why a [`Stuck`](crate::Stuck) item does not move.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Obstacle {
    /// Its call has run far longer than is usual.
    Slow,
    /// It has failed, and will be tried again.
    Failing,
    /// It waits for another call to show whose fault its failure was, to be given up, or for its
    /// turn among items that may crash the process.
    Held,
    /// It is the oldest item of a tenant that is down, or at a limit of its own.
    TenantHeldBack,
    /// It is the oldest item of a tenant that the controller has paused.
    TenantPaused,
}

impl Obstacle {
    /// Its name in snake case, as in JSON.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Slow => "slow",
            Self::Failing => "failing",
            Self::Held => "held",
            Self::TenantHeldBack => "tenant_held_back",
            Self::TenantPaused => "tenant_paused",
        }
    }
}

/// What the core knows of a stuck item.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Finding {
    pub(crate) ticket: Ticket,
    /// The source's name for it.
    pub(crate) id: u64,
    pub(crate) obstacle: Obstacle,
    /// Since its origin, and since its trouble began.
    pub(crate) age: Nanos,
    pub(crate) stuck_for: Nanos,
    pub(crate) attempts: u32,
    pub(crate) next_try: Option<Nanos>,
    pub(crate) times_out_in: Option<Nanos>,
    /// How many items wait for it.
    pub(crate) behind: usize,
}

/// Those with the most behind them come first, and then those that have been stuck for longest.
pub(super) fn find(
    store: &Store,
    dispatcher: &Dispatcher,
    recovery: &Recovery,
    most: usize,
) -> Vec<Finding> {
    let (now, queue, gate) = (store.now, &store.queue, &dispatcher.gate);
    let time_until = |at: Nanos| (at != NEVER).then(|| at.saturating_sub(now));
    let behind = |token| {
        queue.key_of(token).filter(|key| key.first() == Some(token)).map_or(0, |key| key.behind())
    };
    let describe = |token: Token, obstacle, since: Nanos, next_try: Nanos| Finding {
        ticket: queue.ticket(token),
        id: queue[token].id,
        obstacle,
        age: queue[token].age(now),
        stuck_for: now.saturating_sub(recovery.failing_since(token).unwrap_or(since)),
        attempts: recovery.failures_of(token).max(queue[token].attempt - 1),
        next_try: time_until(next_try),
        times_out_in: None,
        behind: behind(token),
    };

    let (mut found, mut in_slow_calls) = (Vec::new(), HashSet::default());
    for running in dispatcher.calls.iter() {
        let (call, started) = (&running.call, running.call.stamp.started);
        if running.is_slow || (store.counts.handled() == 0 && now - started >= SLOW_FIRST_CALL) {
            let items = || queue.in_call(call.items);
            in_slow_calls.extend(items());
            found.extend(items().next().map(|first| Finding {
                times_out_in: time_until(started.saturating_add(running.timeout)),
                behind: items().map(behind).sum(),
                ..describe(first, Obstacle::Slow, started, NEVER)
            }));
        }
    }

    // A paused tenant is shut only once its turn has come.
    let held = queue.lanes.all_shut().filter(|&(_, why, _)| why == Shut::Held);
    let paused = gate.paused_tenants().filter_map(|tenant| queue.lanes.find(tenant));
    let mut tenants: HashMap<usize, (Obstacle, Nanos, Option<Ticket>)> = held
        .map(|(lane, _, until)| (lane, (Obstacle::TenantHeldBack, until, None)))
        .chain(paused.map(|lane| (lane, (Obstacle::TenantPaused, NEVER, None))))
        .collect();

    let is_in_trouble = recovery.has_troubles() || queue.resting() + tenants.len() > 0;
    for (token, item) in queue.iter().take(if is_in_trouble { usize::MAX } else { 0 }) {
        let mut opens = 0;
        if let Some((_, until, oldest)) =
            tenants.get_mut(&item.lane()).filter(|_| item.is_waiting())
        {
            let ticket = queue.ticket(token);
            (opens, *oldest) = (*until, Some(oldest.map_or(ticket, |it| it.min(ticket))));
        }
        if item.state() == State::Resting && item.due() == NEVER {
            found.push(describe(token, Obstacle::Held, item.admitted, NEVER));
        } else if item.has_failed && !in_slow_calls.contains(&token) {
            let probe = recovery.down_until(now, queue.tenant_of(token)).unwrap_or(0);
            let can_start = item.is_waiting() && !store.settings.gate.paused;
            let next_try = if can_start { item.due().max(probe).max(opens) } else { NEVER };
            found.push(describe(token, Obstacle::Failing, item.admitted, next_try));
        }
    }
    for (lane, (obstacle, until, oldest)) in tenants {
        found.extend(oldest.map(|Ticket { token, .. }| Finding {
            behind: queue.lanes[lane].waiting().saturating_sub(1),
            ..describe(token, obstacle, queue[token].admitted, until)
        }));
    }

    let rank =
        |it: &Finding| (Reverse(it.behind), Reverse(it.stuck_for), it.ticket, it.obstacle as u8);
    if found.len() > most {
        found.select_nth_unstable_by_key(most, rank);
        found.truncate(most);
    }
    found.sort_unstable_by_key(rank);
    found
}
