//! Waiting items that give their places to an arrival.

use super::room::Room;
use crate::engine::DiscardReason;
use crate::engine::dispatcher::Dispatcher;
use crate::engine::queue::{Victim, Victims};
use crate::engine::store::Store;
use crate::engine::tags::Tags;

/// A loss is the policy's own choice unless the configured bounds force it.
pub(super) fn loss_for_room(
    room: &Room<'_>,
    tags: &Tags,
    if_forced: DiscardReason,
) -> DiscardReason {
    if room.hard() > 0 && room.tags_fit(tags, false) { DiscardReason::Shed } else { if_forced }
}

fn victims<'a>(store: &'a Store, victim: Victim, tags: &Tags) -> Victims<'a> {
    Victims {
        queue: &store.queue,
        victim,
        lane: tags.lane,
        is_weighed: store.settings.tagged.weight,
    }
}

/// Evicts at least one item, and as many as the configured bounds need. `None` if no item holds a
/// place, and otherwise whether the arrival now fits.
pub(super) fn evict_for(
    store: &mut Store,
    dispatcher: &Dispatcher,
    reserved: usize,
    victim: Victim,
    tags: &Tags,
) -> Option<bool> {
    let room = Room { store, dispatcher, reserved };
    // Running items and higher classes keep their weight.
    let free = store.settings.weight_budget().saturating_sub(store.queue.weight());
    if tags.weight > free && !victims(store, victim, tags).can_yield(tags.weight - free) {
        return Some(false);
    }
    let reason = loss_for_room(&room, tags, DiscardReason::Evicted);
    // After a cut in capacity the queue runs down by service, not by a mass eviction.
    let is_key_busy = tags.key.is_some_and(|key| store.queue.key(key).is_some());
    let mut full_key = room.blocker(tags, false).filter(|_| is_key_busy);
    let mut needs_place = is_key_busy && !room.has_place_to_wait();
    loop {
        let weight_fits = Room { store, dispatcher, reserved }.weight_fits(tags.weight);
        let assigned = dispatcher.assigned(store);
        // An item that is promised to a free worker holds no place, but it does hold weight.
        if store.queue.len() == assigned && weight_fits {
            return None;
        }
        // Such an item leaves only a worker free, which is no use to one whose key is busy.
        let for_place = std::mem::take(&mut needs_place) || weight_fits;
        let all_wait_for_keys = store.settings.tagged.key && store.queue.ready() <= assigned;
        let victims = victims(store, victim, tags);
        let evicted = match (victim, full_key.take()) {
            // The weight is there, but some of it may be waiting behind keys.
            (_, None) if !for_place => victims.in_lane().or_else(|| victims.not_above().next()),
            (_, None) if !all_wait_for_keys => victims.in_lane(),
            (Victim::Oldest, None) => victims.oldest_behind_any_key(),
            (Victim::Oldest, Some(key)) => victims.oldest_behind(key),
            (Victim::Outranked, _) => None,
        };
        let Some(evicted) = evicted else { return Some(false) };
        store.discard(evicted, reason);
        if (Room { store, dispatcher, reserved }).weight_fits(tags.weight) {
            return Some(true);
        }
    }
}
