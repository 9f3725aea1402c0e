//! Who is woken. The rules look only at the present state, so no order of calls can lose a wake.

use super::tags::Tags;
use super::{Engine, Phase, Waiter, WaiterId};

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
    /// Wakes whoever can now go on, and sets the timer. Every general step ends with it.
    pub(crate) fn end_step(&mut self) {
        self.consider_next_call();
        if self.phase() == Phase::Open {
            if self.senders.await_a_place() && self.has_free_place() {
                self.senders.on_free_place();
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
        self.check_invariants();
    }

    #[inline]
    pub(super) fn receivers_are_wanted(&self) -> bool {
        let claims = self.receivers.claims();
        self.receivers.has_line()
            && claims < WAKES_IN_FLIGHT
            && claims < self.ready().min(self.dispatcher.free_slots())
    }

    /// Whether any was woken.
    #[inline]
    pub(super) fn wake_receivers(&mut self) -> bool {
        let mut woke = false;
        while self.receivers_are_wanted() {
            (self.receivers).wake_first(self.now, &mut self.effects.wakers);
            woke = true;
            if !self.deadlines.has_timer() {
                self.receivers.lapse_claims_of_futures();
            }
        }
        woke
    }

    /// Whether any was woken.
    pub(super) fn wake_senders(&mut self) -> bool {
        let mut woke = false;
        while let Some((waiter_id, waiter, arrival)) = self.senders.first_in_line() {
            let tags = arrival.map_or(Tags::NONE, |arrival| arrival.tags);
            if let Some(key) = self.full_key(&tags) {
                self.set_aside(&waiter_id, key, true);
                continue;
            } else if let Some(tenant) = self.full_tenant(&tags) {
                self.senders.set_aside(&waiter_id, tenant, true, true);
                continue;
            }
            let claims = self.senders.claims();
            let enough_are_coming = self.sampler.skips_clock() && claims >= WAKES_IN_FLIGHT;
            if enough_are_coming || !self.has_room_beside(claims) || !self.weight_fits(tags.weight)
            {
                break;
            }
            if self.policy.controls().spacing > 0 {
                if claims > 0 {
                    return woke;
                }
                if waiter == Waiter::Future && !self.deadlines.has_timer() {
                    self.pacer.forget();
                }
                if !self.is_pacer_open() {
                    self.pacer.hold(self.now);
                    return woke;
                }
            }
            self.senders.wake_first(self.now, &mut self.effects.wakers);
            woke = true;
            if !self.deadlines.has_timer() {
                self.senders.lapse_claims_of_futures();
            }
        }
        if !woke && self.senders.claims() == 0 {
            self.pacer.release();
        }
        woke
    }

    pub(super) fn set_aside(&mut self, waiter_id: &WaiterId, key: u64, first: bool) {
        let for_a_place = !self.has_free_place() && self.hard_room() > 0;
        self.senders.set_aside(waiter_id, key, first, for_a_place);
    }

    pub(crate) fn park_sender(&mut self, waiter_id: &WaiterId, waker: W) {
        self.senders.park(waiter_id, waker, &mut self.effects.wakers);
        if self.phase() != Phase::Open {
            self.senders.wake_all(self.now, &mut self.effects.wakers);
        }
        self.end_step();
    }

    pub(crate) fn park_receiver(
        &mut self,
        waiter_id: &mut Option<WaiterId>,
        waiter: Waiter,
        waker: W,
    ) {
        let waiter_id = waiter_id.get_or_insert_with(|| self.receivers.join(waiter, ()));
        self.receivers.park(waiter_id, waker, &mut self.effects.wakers);
        self.end_step();
    }

    /// The receiver no longer waits. Whatever wake it had passes on at the next `end_step`.
    #[inline]
    pub(crate) fn stop_receiving(&mut self, waiter_id: &mut Option<WaiterId>) {
        if let Some(waiter_id) = waiter_id.take() {
            self.receivers.leave(waiter_id, &mut self.effects.wakers);
        }
    }

    /// Whether the watch holds now. If so, a signal follows when it no longer does.
    pub(crate) fn watch(&mut self, watch: Watch) -> bool {
        let holds = self.holds(watch);
        if holds {
            self.watch = Some(self.watch.map_or(watch, |others| others.and(watch)));
            self.refresh_mode();
        }
        holds
    }

    /// A watcher has gone. Any others are signalled, and ask again.
    pub(crate) fn end_watch(&mut self) {
        if self.watch.take().is_some() {
            self.effects.signal = true;
            self.refresh_mode();
        }
    }

    fn holds(&self, watch: Watch) -> bool {
        (watch.least_waiting..=watch.most_waiting).contains(&self.waiting())
            && watch.window.is_none_or(|window| window == self.window())
    }
}
