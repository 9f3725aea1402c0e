//! Makes room when parked items keep the others out.
//!
//! Only what is stuck by failures gives way, never a tenant that is merely slow or limited. It goes
//! back to its source if no order is broken by that, and is otherwise given up, oldest first.

use foldhash::HashMap;

use super::evidence::Unit;
use super::scopes::Scopes;
use super::trouble::Trouble;
use crate::engine::effects::{Event, Fate, Why};
use crate::engine::queue::Item;
use crate::engine::settings::Place;
use crate::engine::store::Store;
use crate::engine::tags::Token;
use crate::time::{Nanos, SECOND};

/// Nothing is given up for trouble that is younger than this. A bad item is usually gone by then.
const PATIENCE: Nanos = 60 * SECOND;
/// One part in this many goes at a time, since finding them means looking at all.
const PARTS: usize = 8;

#[derive(Debug, Default)]
pub(super) struct Overflow {
    not_before: Nanos,
    /// The buffer's successes when it last made room.
    successes: u64,
}

/// When the item's tenant went down, if it is.
fn down_since(store: &Store, scopes: &Scopes, token: Token) -> Option<Nanos> {
    scopes.own(Some(store.queue.tenant_of(token)?))?.circuit.down_since()
}

/// Sends some back to their source for a while. Returns whether there were any that could go.
pub(super) fn defer(store: &mut Store, scopes: &Scopes) -> bool {
    if scopes.buffer.circuit.is_down() || !store.queue.lanes.are_tenants() {
        return false;
    }
    let may_return = |token, item: &Item| {
        item.may_return && !item.has_run && down_since(store, scopes, token).is_some()
    };
    let returned = store.queue.select(may_return);
    let newest = returned.iter().rev().take(store.queue.parked().div_ceil(PARTS));
    newest.for_each(|&token| store.drop_waiting(token, Fate::Deferred));
    !returned.is_empty()
}

impl Overflow {
    pub(super) fn relieve(
        &mut self,
        store: &mut Store,
        scopes: &Scopes,
        troubles: &HashMap<Token, Trouble>,
    ) {
        let (now, queue) = (store.now, &store.queue);
        if now < self.not_before || scopes.buffer.circuit.is_down() {
            return;
        }
        let down_since = |token| down_since(store, scopes, token);
        let most = queue.parked().div_ceil(PARTS);
        let is_old = |since: Nanos| now.saturating_sub(since) >= PATIENCE;
        // A key's later items go only once a second one has failed: the first may just be bad.
        let is_key_down = |token| {
            let key = queue.key_of(token)?;
            let first = troubles.get(&key.first()?)?;
            Some(is_old(key.troubled_since) && first.since > key.troubled_since)
        };
        // The same holds for a tenant's.
        let is_confirmed = |token| {
            let run = scopes.own(queue.tenant_of(token)).and_then(|scope| scope.run.as_ref());
            run.is_some_and(|run| run.joined > 1)
        };
        let stuck = queue.select(|token, item| {
            (down_since(token).is_some_and(is_old) && (item.has_failed || is_confirmed(token)))
                || troubles.get(&token).is_some_and(|trouble| is_old(trouble.own_since))
                || is_key_down(token) == Some(true)
        });
        let may_give_up =
            store.settings.place == Place::Kept && store.settings.attempts().is_some();
        if stuck.is_empty() || !may_give_up {
            self.not_before = now + SECOND;
            return store.events.push(Event::Crowded { parked: queue.parked() });
        }
        // If the last ones made way for nothing that succeeded, there may be nothing else to do.
        let successes = scopes.buffer.evidence.tally(Unit::Call).successes;
        let has_helped = std::mem::replace(&mut self.successes, successes) < successes;
        self.not_before = if has_helped { now } else { now + SECOND };
        for token in stuck.into_iter().take(if has_helped { most } else { 1 }) {
            store.give_up_waiting(token, Why::Overflow);
        }
    }
}
