//! Items that leave the queue unserved: they expire, are recalled, or are left over at the end.

use super::DiscardReason;
use super::dispatcher::Dispatcher;
use super::effects::Why;
use super::lifecycle::Leave;
use super::queue::State;
use super::recovery::Recovery;
use super::store::Store;
use super::tags::{Recall, Ticket, Token};
use super::waiters::CLAIM_TIME;
use crate::time::{NEVER, Nanos, nanos};

/// When the oldest item has waited for too long.
#[inline]
fn max_wait_expiry(store: &Store, dispatcher: &Dispatcher, recovery: &Recovery) -> Nanos {
    let (max_wait, Some(mut since)) = (store.max_wait(), store.queue.oldest_admitted()) else {
        return NEVER;
    };
    if max_wait == NEVER {
        return NEVER;
    }
    // A source would lose its item for good, so a wait that trouble may have caused does not count.
    if store.settings.source_waits {
        if !dispatcher.gate.is_idle() || recovery.holds_back() || recovery.has_troubles() {
            return NEVER;
        }
        since = since.max(store.last_held_back);
    }
    // An item that a free worker is about to take is not lost to the moment that this takes.
    let grace = if dispatcher.assigned(store) > 0 { CLAIM_TIME } else { 0 };
    since.saturating_add(max_wait).saturating_add(grace)
}

#[inline]
pub(super) fn next_expiry(store: &Store, dispatcher: &Dispatcher, recovery: &Recovery) -> Nanos {
    let deadline = store.queue.first_deadline().map_or(NEVER, |(due, _)| due);
    deadline.min(max_wait_expiry(store, dispatcher, recovery))
}

pub(super) fn expire(store: &mut Store, dispatcher: &Dispatcher, recovery: &Recovery) {
    while let Some((_, token)) = store.queue.first_deadline().filter(|(due, _)| *due <= store.now) {
        store.discard(token, DiscardReason::Deadline);
    }
    let configured = store.settings.max_wait.map_or(NEVER, nanos);
    while max_wait_expiry(store, dispatcher, recovery) <= store.now
        && let Some(oldest) = store.queue.oldest()
    {
        let is_configured = store.now - store.queue[oldest].admitted >= configured;
        store.discard(
            oldest,
            if is_configured { DiscardReason::MaxWait } else { DiscardReason::Shed },
        );
    }
}

/// Returns whether it did anything.
pub(super) fn recall(store: &mut Store, token: Token, how: Recall) -> bool {
    let item = &store.queue[token];
    let is_held = store.queue.lanes[item.lane()].is_shut();
    match (how, item.state()) {
        (Recall::GiveUpIfFailed, _) if !item.has_failed => return false,
        (Recall::Withdraw | Recall::WithdrawInOrder | Recall::GiveUp, State::Running) => {
            store.queue[token].if_it_fails = Some(how);
        }
        (_, State::Running | State::Gone) => return false,
        (Recall::Withdraw | Recall::WithdrawIfWaiting, _) => store.withdraw(token),
        (Recall::WithdrawInOrder, _) => {
            // Another replica must not get it while an earlier one of its key waits here.
            let queue = &store.queue;
            let first = queue.key_of(token).and_then(|key| key.first()).unwrap_or(token);
            let mut in_order = [first].into_iter().chain(queue.followers(first));
            let earliest = in_order.find(|&it| queue[it].is_waiting()).unwrap_or(token);
            drop(in_order);
            store.withdraw_key(earliest);
        }
        (Recall::WithdrawIfReady, State::Ready | State::Resting)
            if !item.has_run && !is_held && item.due() != NEVER =>
        {
            store.withdraw_key(token)
        }
        (Recall::GiveUp | Recall::GiveUpIfFailed, _) => store.give_up_waiting(token, Why::Told),
        (Recall::WithdrawIfReady, _) => return false,
    }
    true
}

/// Recalls the items of this one's key, in order. Returns how many it has reached.
pub(super) fn recall_key(store: &mut Store, ticket: Ticket, how: Recall) -> usize {
    let Some(token) = store.queue.find(ticket) else { return 0 };
    let first = store.queue.key_of(token).and_then(|key| key.first()).unwrap_or(token);
    let tokens: Vec<Token> = [first].into_iter().chain(store.queue.followers(first)).collect();
    tokens.into_iter().filter(|&token| recall(store, token, how)).count()
}

/// Ends the rest of one item that has failed, or of all. Returns how many were waiting for a retry.
pub(super) fn retry_now(store: &mut Store, recovery: &mut Recovery, only: Option<Ticket>) -> usize {
    let queue = &store.queue;
    let failed = queue.select(|token, item| {
        item.has_failed && item.due() != NEVER && only.is_none_or(|it| it == queue.ticket(token))
    });
    // In an outage they do not rest, but wait for the next probe.
    let waits_for_probe =
        |&it: &Token| recovery.down_until(store.now, queue.tenant_of(it)).is_some();
    if only.is_none() || failed.iter().any(waits_for_probe) {
        recovery.stop_waiting(store);
        store.queue.lanes.reopen_due(NEVER);
    }
    for &token in &failed {
        if store.queue[token].due() > 0 {
            store.queue.wake(token, store.now);
        }
    }
    failed.len()
}

/// Withdraws what a closed buffer does not wait for. If nothing can start, that is everything.
pub(super) fn clear_out(store: &mut Store, is_halted: bool) {
    if store.life.leave == Leave::Nothing {
        return;
    }
    let queue = &store.queue;
    // An item behind another leaves with that one, so that none leaves while an earlier one runs.
    let leaving = queue.select(|token, item| {
        let is_first = queue.key_of(token).is_none_or(|key| key.first() == Some(token));
        let is_held = queue.lanes[item.lane()].is_held() || item.due() == NEVER;
        is_first && (is_halted || is_held || item.has_run)
    });
    leaving.into_iter().for_each(|token| store.withdraw_key(token));
}

/// Closes the buffer, and lets nothing else start.
pub(super) fn stop(store: &mut Store) {
    store.close();
    store.life.has_stopped = true;
    let (queue, is_pulled) = (&store.queue, store.settings.source_waits);
    // Another replica must not get an item while an earlier one of its key runs here. It leaves
    // when that one has ended.
    let follows_a_call = |token| {
        let first = queue.key_of(token).and_then(|key| key.first());
        is_pulled && first.is_some_and(|first| queue[first].state() == State::Running)
    };
    let leaving = queue.select(|token, _| !follows_a_call(token));
    leaving.into_iter().for_each(|token| store.discard(token, DiscardReason::Closed));
    if is_pulled {
        store.life.leave = Leave::Unready;
    }
}
