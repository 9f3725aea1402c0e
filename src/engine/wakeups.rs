//! Who is woken. The rules look only at the present state, so no order of calls can lose a wake.

use super::tags::Tags;
use super::{Engine, Phase, Ticket, Waiter};
use crate::time::NEVER;

/// Each woken waiter wakes the next, so more at once would only contend for the lock.
const WAKES_IN_FLIGHT: usize = 2;

/// A request for one signal, when the number waiting leaves a range or the window changes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Watch {
    pub(crate) least_waiting: usize,
    pub(crate) most_waiting: usize,
    pub(crate) window: Option<usize>,
}

impl Watch {
    fn and(self, other: Self) -> Self {
        Self {
            least_waiting: self.least_waiting.max(other.least_waiting),
            most_waiting: self.most_waiting.min(other.most_waiting),
            window: self.window.or(other.window),
        }
    }
}

impl<T, W> Engine<T, W> {
    /// Restores the invariants. Every general operation ends with it.
    pub(crate) fn settle(&mut self) {
        if self.phase == Phase::Open {
            if self.short_of_places && self.has_free_place() {
                self.short_of_places = false;
                self.senders.recall_each();
            }
            self.wake_senders();
        }
        if self.is_drained() {
            self.receivers.wake_all(self.now, &mut self.effects.wakers);
            self.end_if_idle();
        } else {
            self.wake_receivers();
        }
        if self.watch.is_some_and(|watch| !self.holds(watch)) {
            self.end_watch();
        }
        self.rearm();
    }

    #[inline]
    pub(super) fn receivers_are_wanted(&self) -> bool {
        let claims = self.receivers.claims();
        self.receivers.has_line()
            && claims < WAKES_IN_FLIGHT
            && claims < self.queue.ready().min(self.free_slots())
    }

    /// Whether any was woken.
    #[inline]
    pub(super) fn wake_receivers(&mut self) -> bool {
        let mut woke = false;
        while self.receivers_are_wanted() {
            (self.receivers).wake_first(self.now, &mut self.effects.wakers);
            woke = true;
            if !self.schedule.has_timer {
                self.receivers.lapse_claims_of_futures();
            }
        }
        woke
    }

    /// Whether any was woken.
    pub(super) fn wake_senders(&mut self) -> bool {
        let mut woke = false;
        while let Some((ticket, waiter, arrival)) = self.senders.first_in_line() {
            let tags = arrival.map_or(Tags::NONE, |arrival| arrival.tags);
            if let Some(key) = self.full_key(&tags) {
                self.set_aside(&ticket, key, true);
                continue;
            }
            let claims = self.senders.claims();
            let enough_are_coming = self.express && claims >= WAKES_IN_FLIGHT;
            if enough_are_coming || !self.has_room_beside(claims) || !self.weight_fits(tags.weight)
            {
                break;
            }
            if self.governor.controls.spacing > 0 {
                if claims > 0 {
                    return woke;
                }
                if waiter == Waiter::Future && !self.schedule.has_timer {
                    self.pacer.forget();
                }
                if !self.is_pacer_open() {
                    self.pacer.hold(self.now);
                    return woke;
                }
            }
            self.senders.wake_first(self.now, &mut self.effects.wakers);
            woke = true;
            if !self.schedule.has_timer {
                self.senders.lapse_claims_of_futures();
            }
        }
        if !woke && self.senders.claims() == 0 {
            self.pacer.release();
        }
        woke
    }

    pub(super) fn set_aside(&mut self, ticket: &Ticket, key: u64, first: bool) {
        self.short_of_places |= !self.has_free_place() && self.hard_room() > 0;
        self.senders.set_aside(ticket, key, first);
    }

    pub(super) fn pacer_deadline(&self) -> u64 {
        let opens_at = self.pacer.opens_at(self.governor.controls.spacing);
        let awaited = self.senders.has_line() && opens_at > self.now;
        if awaited { opens_at } else { NEVER }
    }

    pub(crate) fn park_sender(&mut self, ticket: &Ticket, waker: W) {
        self.senders.park(ticket, waker, &mut self.effects.wakers);
        if self.phase != Phase::Open {
            self.senders.wake_all(self.now, &mut self.effects.wakers);
        }
        self.settle();
    }

    pub(crate) fn park_receiver(&mut self, ticket: &mut Option<Ticket>, waiter: Waiter, waker: W) {
        let ticket = ticket.get_or_insert_with(|| self.receivers.join(waiter, ()));
        self.receivers.park(ticket, waker, &mut self.effects.wakers);
        self.settle();
    }

    /// The receiver no longer waits. Whatever wake it had passes on at the next `settle`.
    #[inline]
    pub(crate) fn release_ticket(&mut self, ticket: &mut Option<Ticket>) {
        if let Some(ticket) = ticket.take() {
            self.receivers.leave(ticket, &mut self.effects.wakers);
        }
    }

    /// Whether the watch holds now. If so, a signal follows when it no longer does.
    pub(crate) fn watch(&mut self, watch: Watch) -> bool {
        let holds = self.holds(watch);
        if holds {
            self.watch = Some(self.watch.map_or(watch, |others| others.and(watch)));
            self.refresh_express();
        }
        holds
    }

    /// A watcher has gone. Any others are signalled, and ask again.
    pub(crate) fn end_watch(&mut self) {
        if self.watch.take().is_some() {
            self.effects.signal = true;
            self.refresh_express();
        }
    }

    fn holds(&self, watch: Watch) -> bool {
        (watch.least_waiting..=watch.most_waiting).contains(&self.waiting())
            && watch.window.is_none_or(|window| window == self.window())
    }
}
