//! What becomes of an offer: the bounds, the permits, the waiting senders and their spacing.

mod eviction;
mod pacer;
mod request;
mod room;

use eviction::{evict_for, loss_for_room};
use pacer::Pacer;
use request::Arrival;
pub(crate) use request::{Entry, Refused, Request, Reservation};
use room::Room;

use super::dispatcher::Dispatcher;
use super::lifecycle::Fault;
use super::log::Record;
use super::policy_host::PolicyHost;
use super::queue::{Item, Victim};
use super::short_cut::ShortCut;
use super::store::Store;
use super::tags::{Tags, Token};
use super::waiters::{WAKES_IN_FLIGHT, Waiter, WaiterId, Waiters};
use super::{DiscardReason, Refusal};
use crate::policy::Answer;
use crate::time::{MILLISECOND, NEVER, Nanos, nanos};

/// In a flood, a sender sleeps until a quarter of the queue has gone or this long has passed, so that
/// it wakes to a run of places. The more senders wait, the shorter the run, so that all soon have a turn.
const WAKE_GAP: Nanos = MILLISECOND / 4;

/// The parts that an offer passes through.
pub(super) struct Parts<'a> {
    pub(super) store: &'a mut Store,
    pub(super) dispatcher: &'a mut Dispatcher,
    pub(super) policy: &'a mut PolicyHost,
    pub(super) short_cut: &'a mut ShortCut,
}

pub(super) struct Admission {
    /// A reservation waits with no arrival.
    pub(super) senders: Waiters<Option<Arrival>>,
    reserved: usize,
    pacer: Pacer,
    last_wake: Nanos,
}

impl Admission {
    pub(super) fn new() -> Self {
        Self { senders: Waiters::new(), reserved: 0, pacer: Pacer::default(), last_wake: 0 }
    }

    #[inline]
    fn room<'a>(&self, store: &'a Store, dispatcher: &'a Dispatcher) -> Room<'a> {
        Room { store, dispatcher, reserved: self.reserved }
    }

    /// `waiter` is `None` for a sender that will not wait. A refusal has no hint yet.
    #[inline]
    pub(super) fn enter(
        &mut self,
        parts: &mut Parts<'_>,
        request: Request<'_>,
        waiter: Option<Waiter>,
        is_down: bool,
    ) -> Entry {
        match request {
            Request::Item(tags) => self.offer(parts, tags, waiter, is_down),
            Request::Redeem(Reservation::Unreserved, tags) => {
                self.offer(parts, tags, None, is_down)
            }
            Request::Redeem(Reservation::Held, tags) => self.redeem(parts, tags),
            Request::Place => self.reserve(parts, waiter),
            Request::Again(waiter_id) => self.try_again(parts, waiter_id),
        }
    }

    #[inline]
    fn offer(
        &mut self,
        parts: &mut Parts<'_>,
        tags: &Tags,
        waiter: Option<Waiter>,
        is_down: bool,
    ) -> Entry {
        let now = parts.store.now;
        parts.store.counts.on_offer();
        let entry = match screen(parts.store, tags, now) {
            Some(entry) => entry,
            None if is_down => refuse(parts.store, tags.age, Refusal::Full),
            None => match self.ask(parts, tags) {
                (Answer::Admit, true) if parts.store.is_open() => {
                    return self.admit(parts, tags, now, true);
                }
                (answer, has_room) => self.make_room(parts, tags, waiter, answer, has_room),
            },
        };
        if !matches!(entry, Entry::Admitted { .. }) {
            parts.store.log.push(Record::Offered { at: now });
        }
        entry
    }

    /// Asks the policy, and tells whether a newcomer could enter now.
    #[inline]
    fn ask(&mut self, parts: &mut Parts<'_>, tags: &Tags) -> (Answer, bool) {
        let has_room = self.newcomer_fits(parts, tags, false);
        if has_room && !parts.policy.watches_items() {
            return (Answer::Admit, true);
        }
        let (sight, controls) = (parts.dispatcher.sight(parts.store), parts.store.controls);
        let answer = parts.policy.on_offer(parts.store, sight, has_room);
        if parts.store.controls == controls {
            return (answer, has_room);
        }
        match (answer, has_room, self.newcomer_fits(parts, tags, false)) {
            // It has made room by raising its limit, so there is no need to evict.
            (Answer::EvictOldest, false, true) => (Answer::Admit, true),
            (answer, _, has_room) => (answer, has_room),
        }
    }

    #[inline]
    fn newcomer_fits(&self, parts: &Parts<'_>, tags: &Tags, can_wait: bool) -> bool {
        let store = &*parts.store;
        // In a flood it may pass waiting senders, or each would get one item for a wake. Once the
        // buffer is full it joins the back of their line, so all take turns.
        let may_pass =
            || store.log.is_flooded(store.now) && store.controls.spacing == 0 && tags.weight == 0;
        (!self.senders.has_line() || may_pass())
            && tags.key.is_none_or(|key| !self.senders.has_key(key))
            && self.fits(&self.room(store, parts.dispatcher), tags, self.senders.claims(), can_wait)
    }

    /// Whether the item may enter now, and still leave a place for each of `claims`.
    #[inline]
    fn fits(&self, room: &Room<'_>, tags: &Tags, claims: usize, can_wait: bool) -> bool {
        room.has_place_beside(claims)
            && self.paced_until(room.store) <= room.store.now
            && room.tags_fit(tags, can_wait)
    }

    /// When the spacing lets the next item in.
    #[inline]
    pub(super) fn paced_until(&self, store: &Store) -> Nanos {
        self.pacer.opens_at(store.controls.spacing)
    }

    /// Carries out an answer other than a plain admission.
    #[inline(never)]
    fn make_room(
        &mut self,
        parts: &mut Parts<'_>,
        tags: &Tags,
        waiter: Option<Waiter>,
        answer: Answer,
        has_room: bool,
    ) -> Entry {
        let now = parts.store.now;
        let refusal = match (answer, waiter) {
            _ if !parts.store.is_open() => Refusal::Closed,
            (Answer::Admit, Some(_)) if self.newcomer_fits(parts, tags, true) => {
                return self.admit(parts, tags, now, true);
            }
            (Answer::Admit, Some(waiter)) => {
                parts.dispatcher.refill.on_backlog(parts.store, 0);
                return self.join_line(parts, waiter, Some(Arrival { tags: *tags, offered: now }));
            }
            (Answer::EvictOldest, _) if self.evict(parts, Victim::Oldest, tags) => {
                return self.admit(parts, tags, now, true);
            }
            (Answer::Reject | Answer::Discard, _)
                if !has_room && self.evict(parts, Victim::Outranked, tags) =>
            {
                return self.admit(parts, tags, now, true);
            }
            (Answer::Discard | Answer::EvictOldest, _) => {
                let reason = loss_for_room(
                    &self.room(parts.store, parts.dispatcher),
                    tags,
                    DiscardReason::Full,
                );
                return turn_away(parts.store, tags.age, reason);
            }
            (Answer::Admit | Answer::Reject, _) => Refusal::Full,
            (Answer::Fail, _) => {
                parts.store.fail(Fault::Overflowed);
                Refusal::Overflowed
            }
        };
        refuse(parts.store, tags.age, refusal)
    }

    fn evict(&self, parts: &mut Parts<'_>, victim: Victim, tags: &Tags) -> bool {
        evict_for(parts.store, parts.dispatcher, self.reserved, victim, tags)
            .unwrap_or_else(|| victim == Victim::Oldest && self.newcomer_fits(parts, tags, false))
    }

    #[inline]
    fn admit(
        &mut self,
        parts: &mut Parts<'_>,
        tags: &Tags,
        offered: Nanos,
        is_new_offer: bool,
    ) -> Entry {
        self.pacer.on_admit(parts.store.now, parts.store.controls.spacing);
        let token = insert(parts, tags, offered, 0, is_new_offer);
        Entry::Admitted { ticket: parts.store.queue.ticket(token), pushback: pushback(parts) }
    }

    /// Takes an item that a source was asked for. The bounds have held in the asking, so it enters
    /// whatever is inside, and a spacing or a pushback makes it rest instead.
    #[inline]
    pub(super) fn deliver(&mut self, parts: &mut Parts<'_>, tags: &Tags) -> Result<Token, Entry> {
        let now = parts.store.now;
        parts.store.counts.on_offer();
        let entry = screen(parts.store, tags, now).or_else(|| {
            let sight =
                parts.policy.watches_items().then(|| parts.dispatcher.sight(parts.store))?;
            match parts.policy.on_offer(parts.store, sight, true) {
                Answer::Discard => Some(turn_away(parts.store, tags.age, DiscardReason::Shed)),
                Answer::Fail => {
                    parts.store.fail(Fault::Overflowed);
                    Some(refuse(parts.store, tags.age, Refusal::Overflowed))
                }
                Answer::Admit | Answer::Reject | Answer::EvictOldest => None,
            }
        });
        if let Some(entry) = entry {
            parts.store.log.push(Record::Offered { at: now });
            return Err(entry);
        }
        let turn = parts.store.next_turn.max(now);
        let due = if tags.caution.is_some() {
            NEVER
        } else if turn > now {
            turn
        } else {
            0
        };
        let token = insert(parts, tags, now, due, true);
        let pause = parts.store.controls.spacing.saturating_add(pushback(parts));
        parts.store.next_turn = if pause > 0 { turn.saturating_add(pause) } else { 0 };
        Ok(token)
    }

    fn redeem(&mut self, parts: &mut Parts<'_>, tags: &Tags) -> Entry {
        let now = parts.store.now;
        self.reserved -= 1;
        parts.store.counts.on_offer();
        parts.store.log.push(Record::Offered { at: now });
        screen(parts.store, tags, now).unwrap_or_else(|| {
            if !self.room(parts.store, parts.dispatcher).tags_fit(tags, true) {
                return refuse(parts.store, tags.age, Refusal::Full);
            }
            let token = insert(parts, tags, now, 0, false);
            Entry::Admitted { ticket: parts.store.queue.ticket(token), pushback: pushback(parts) }
        })
    }

    fn reserve(&mut self, parts: &mut Parts<'_>, waiter: Option<Waiter>) -> Entry {
        let answer = parts.store.is_open().then(|| self.ask(parts, &Tags::NONE));
        let refusal = match (answer.filter(|_| parts.store.is_open()), waiter) {
            (None, _) => Refusal::Closed,
            (Some((Answer::Admit, true)), _) => return self.grant(parts.store),
            (Some((Answer::Admit, false)), Some(waiter)) => {
                return self.join_line(parts, waiter, None);
            }
            (Some((Answer::Discard | Answer::EvictOldest, _)), _) => {
                return Entry::Granted(Reservation::Unreserved);
            }
            (Some((Answer::Admit | Answer::Reject, _)), _) => Refusal::Full,
            (Some((Answer::Fail, _)), _) => {
                parts.store.fail(Fault::Overflowed);
                Refusal::Overflowed
            }
        };
        refuse_arrival(parts.store, None, refusal)
    }

    fn grant(&mut self, store: &Store) -> Entry {
        self.pacer.on_admit(store.now, store.controls.spacing);
        self.reserved += 1;
        Entry::Granted(Reservation::Held)
    }

    pub(super) fn release(&mut self, reservation: Reservation) {
        self.reserved -= usize::from(matches!(reservation, Reservation::Held));
    }

    fn try_again(&mut self, parts: &mut Parts<'_>, waiter_id: WaiterId) -> Entry {
        let tags = self.senders.data(&waiter_id).map_or(Tags::NONE, |arrival| arrival.tags);
        let room = self.room(parts.store, parts.dispatcher);
        let claims = self.senders.claims_before(&waiter_id);
        if parts.store.is_open()
            && !claims.is_some_and(|claims| self.fits(&room, &tags, claims, true))
        {
            return Entry::Wait(waiter_id);
        }
        match self.leave_line(parts.store, waiter_id) {
            Some(Arrival { offered, .. }) => screen(parts.store, &tags, offered)
                .unwrap_or_else(|| self.admit(parts, &tags, offered, false)),
            None if parts.store.is_open() => self.grant(parts.store),
            None => refuse_arrival(parts.store, None, Refusal::Closed),
        }
    }

    /// A sender's time is up, and it keeps its item.
    pub(super) fn time_out(&mut self, store: &mut Store, waiter_id: WaiterId) {
        let arrival = self.leave_line(store, waiter_id);
        refuse_arrival(store, arrival, Refusal::TimedOut);
    }

    /// A sender is gone. A reservation leaves no item, and a send that never began has no place in the line.
    pub(super) fn cancel(
        &mut self,
        store: &mut Store,
        waiter_id: Option<WaiterId>,
        has_item: bool,
    ) {
        let arrival = waiter_id.and_then(|waiter_id| self.leave_line(store, waiter_id));
        if has_item {
            let age = age_of(store, arrival);
            turn_away(store, age, DiscardReason::Cancelled);
        }
    }

    fn join_line(
        &mut self,
        parts: &mut Parts<'_>,
        waiter: Waiter,
        arrival: Option<Arrival>,
    ) -> Entry {
        parts.store.counts.on_delay(arrival.is_some());
        parts.store.upstream += 1;
        let tags = arrival.map_or(Tags::NONE, |arrival| arrival.tags);
        let is_behind_another = tags.key.is_some_and(|key| self.senders.has_key(key));
        let waiter_id = self.senders.join(waiter, tags.key, arrival);
        let room = self.room(parts.store, parts.dispatcher);
        if let Some(key) =
            room.blocker(&tags, true).filter(|_| !is_behind_another && arrival.is_some())
        {
            self.senders.set_aside(&waiter_id, key, false, room.only_workers_are_free());
        }
        Entry::Wait(waiter_id)
    }

    fn leave_line(&mut self, store: &mut Store, waiter_id: WaiterId) -> Option<Arrival> {
        let arrival = self.senders.leave(waiter_id, &mut store.effects.wakers);
        store.counts.on_delay_end(arrival.is_some());
        store.upstream -= 1;
        arrival
    }

    /// Whether senders are held back by the bounds, which shows that no more items can come.
    pub(super) fn is_stopped(&self, store: &Store, dispatcher: &Dispatcher) -> bool {
        let room = self.room(store, dispatcher);
        let fits = |(.., arrival): (_, _, &Option<Arrival>)| {
            room.places() > 0 && arrival.as_ref().is_none_or(|it| room.tags_fit(&it.tags, true))
        };
        store.upstream > 0
            && store.controls.spacing == 0
            && self.senders.claims() == 0
            && !self.senders.first_in_line().is_some_and(fits)
    }

    /// Whether the one sender that brings every item waits for a budget that parked items take up.
    pub(super) fn is_crowded_out(&self, store: &Store, dispatcher: &Dispatcher) -> bool {
        let settings = &store.settings;
        settings.has_one_sender
            && (settings.tagged.weight || store.queue.parked() >= settings.parked_capacity())
            && self.is_stopped(store, dispatcher)
    }

    /// Wakes the senders that can go on. Returns when to look again, if nothing happens before.
    pub(super) fn wake_senders(
        &mut self,
        store: &mut Store,
        dispatcher: &Dispatcher,
        has_timer: bool,
    ) -> Nanos {
        let (now, spacing) = (store.now, store.controls.spacing);
        store.freed.drain(..).for_each(|key| self.senders.recall(key));
        if self.senders.await_a_place() && self.room(store, dispatcher).has_place_to_wait() {
            self.senders.on_free_place();
        }
        self.pacer.follow(now, spacing);
        let is_flooded = has_timer && spacing == 0 && store.log.is_flooded(now);
        while let Some((waiter_id, waiter, arrival)) = self.senders.first_in_line() {
            let (room, claims) = (self.room(store, dispatcher), self.senders.claims());
            let tags = arrival.as_ref().map(|arrival| &arrival.tags);
            if let Some(key) = tags.and_then(|tags| room.blocker(tags, true)) {
                self.senders.set_aside(&waiter_id, key, true, room.only_workers_are_free());
                continue;
            }
            let has_room =
                room.has_place_beside(claims) && tags.is_none_or(|it| room.weight_fits(it.weight));
            if !has_room || (is_flooded && claims >= WAKES_IN_FLIGHT) || (spacing > 0 && claims > 0)
            {
                break;
            }
            if is_flooded
                && room.places() < store.queue.len() / (2 + store.upstream)
                && now < self.last_wake + WAKE_GAP
            {
                // Any finish will look again, so the timer is only for a flood that stops.
                return self.last_wake + 4 * WAKE_GAP;
            }
            if spacing > 0 && waiter == Waiter::Future && !has_timer {
                self.pacer.forget();
            }
            if self.paced_until(store) > now {
                self.pacer.hold(now);
                return self.paced_until(store);
            }
            self.senders.wake_first(now, &mut store.effects.wakers);
            self.last_wake = now;
            if !has_timer {
                self.senders.lapse_claims_of_futures();
            }
        }
        if self.senders.claims() == 0 {
            self.pacer.release();
        }
        NEVER
    }
}

/// Stops an item that no room could help.
#[inline]
fn screen(store: &mut Store, tags: &Tags, offered: Nanos) -> Option<Entry> {
    let age = (store.now - offered).saturating_add(tags.age);
    if !store.is_open() {
        Some(refuse(store, age, Refusal::Closed))
    } else if tags.weight > store.settings.weight_budget() {
        Some(refuse(store, age, Refusal::TooLarge))
    } else if offered.saturating_add(tags.time_left) <= store.now {
        Some(turn_away(store, age, DiscardReason::Deadline))
    } else {
        None
    }
}

#[inline]
fn insert(
    parts: &mut Parts<'_>,
    tags: &Tags,
    offered: Nanos,
    due: Nanos,
    is_new_offer: bool,
) -> Token {
    let Parts { store, dispatcher, policy, short_cut } = parts;
    let (at, stands_for) = (store.now, short_cut.on_admit(store));
    let found = (stands_for > 0).then(|| dispatcher.depth(store));
    let mut item = Item::new(tags, offered, if due == NEVER { at } else { at.max(due) });
    item.is_timed = found.is_some();
    let upstream_wait = item.upstream_wait;
    let token = store.queue.insert(item, tags, due);
    store.counts.on_admit();
    if let Some(found) = found {
        let token = token as u32;
        store.log.push(Record::Admitted {
            token,
            at,
            upstream_wait,
            found,
            is_new_offer,
            stands_for,
        });
    }
    dispatcher.refill.on_admit(at);
    if policy.watches_items() {
        policy.on_admit(store, dispatcher.sight(store));
    }
    token
}

#[inline]
fn pushback(parts: &mut Parts<'_>) -> Nanos {
    if parts.store.settings.pushback.is_none() {
        return 0;
    }
    let (fill, settings) = (parts.dispatcher.level(parts.store).waiting, &mut parts.store.settings);
    let capacity = settings.capacity;
    settings.pushback.as_mut().map_or(0, |rule| nanos(rule.next_delay(fill, capacity)))
}

/// How long ago a waiting sender's item came into being. With none, it is offered only now.
fn age_of(store: &mut Store, arrival: Option<Arrival>) -> Nanos {
    let Some(Arrival { tags, offered }) = arrival else {
        store.counts.on_offer();
        store.log.push(Record::Offered { at: store.now });
        return 0;
    };
    (store.now - offered).saturating_add(tags.age)
}

fn refuse_arrival(store: &mut Store, arrival: Option<Arrival>, refusal: Refusal) -> Entry {
    let age = age_of(store, arrival);
    refuse(store, age, refusal)
}

#[cold]
fn refuse(store: &mut Store, age: Nanos, refusal: Refusal) -> Entry {
    store.counts.on_refuse(refusal);
    store.note_unserved(age);
    Entry::Refused(Refused { refusal, retry_after: None })
}

#[cold]
fn turn_away(store: &mut Store, age: Nanos, reason: DiscardReason) -> Entry {
    store.counts.on_discard(reason);
    store.note_unserved(age);
    Entry::Discarded(reason)
}
