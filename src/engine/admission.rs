//! What becomes of an offer.

use std::time::Duration;

use super::queue::{Detail, Queued, QueuedId, Victim};
use super::tags::{Arrival, Tags};
use super::{DiscardReason, Engine, Fault, Phase, Refusal, Waiter, WaiterId};
use crate::forecast::Prediction;
use crate::policy::{self, Answer, Offered};
use crate::time::{Nanos, duration};

pub(crate) enum Offer<T> {
    Admitted(Admitted),
    /// The item is among the effects.
    Discarded,
    Refused(T, Refused),
    /// The sender keeps the item, parks, and retries when it is woken.
    Wait(T, WaiterId),
}

impl<T> Offer<T> {
    #[inline]
    pub(crate) fn place(&self) -> Option<QueuedId> {
        if let Self::Admitted(admitted) = self { Some(admitted.place) } else { None }
    }
}

pub(crate) struct Admitted {
    pub(crate) pushback: Duration,
    /// By which its sender can withdraw it, if the buffer allows that.
    pub(crate) place: QueuedId,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Refused {
    pub(crate) refusal: Refusal,
    pub(crate) retry_after: Option<Duration>,
}

impl<T, W> Engine<T, W> {
    /// `waiter` is `None` for a sender that will not wait.
    pub(crate) fn offer(&mut self, item: T, tags: Tags, waiter: Option<Waiter>) -> Offer<T> {
        let offer = self.arrive_and_decide(item, tags, waiter);
        self.end_step();
        offer
    }

    /// For a sender that runs its own item. If nothing is ahead of that and it may start, it comes
    /// straight back with its slot, and no receiver is woken.
    #[cfg(feature = "tower")]
    pub(crate) fn offer_to_start(
        &mut self,
        item: T,
        tags: Tags,
    ) -> (Offer<T>, Option<(T, super::SlotId)>) {
        let is_first = self.not_running() == 0;
        let offer = self.arrive_and_decide(item, tags, Some(Waiter::Future));
        let started = (is_first && matches!(offer, Offer::Admitted(_))).then(|| self.start_next());
        self.end_step();
        (offer, started.flatten())
    }

    #[inline]
    fn arrive_and_decide(&mut self, item: T, tags: Tags, waiter: Option<Waiter>) -> Offer<T> {
        let arrival = self.arrive(tags);
        match self.screen(item, &arrival) {
            Ok(item) => self.decide(item, arrival, waiter),
            Err(offer) => offer,
        }
    }

    pub(crate) fn retry(&mut self, item: T, waiter_id: WaiterId) -> Offer<T> {
        let Some(arrival) = *self.senders.data(&waiter_id) else {
            unreachable!("a send waits with its arrival");
        };
        if self.phase() == Phase::Open && !self.has_turn(&waiter_id, &arrival.tags) {
            return Offer::Wait(item, waiter_id);
        }
        self.leave_line(waiter_id);
        let offer = match self.screen(item, &arrival) {
            Ok(item) => self.admit_paced(item, &arrival),
            Err(offer) => offer,
        };
        self.end_step();
        offer
    }

    /// The waiting sender keeps its item.
    pub(crate) fn time_out(&mut self, waiter_id: WaiterId) -> Refused {
        let arrival = self.leave_line(waiter_id);
        let refused = self.refuse(arrival.as_ref(), Refusal::TimedOut);
        self.end_step();
        refused
    }

    /// A sender is gone. A reservation leaves no item, and a send that never began has no place in the line.
    pub(crate) fn cancel(&mut self, item: Option<T>, waiter_id: Option<WaiterId>) {
        let arrival = waiter_id.and_then(|waiter_id| self.leave_line(waiter_id));
        if let Some(item) = item {
            let arrival = arrival.unwrap_or_else(|| self.arrive(Tags::NONE));
            self.turn_away(item, &arrival, DiscardReason::Cancelled);
        }
        self.end_step();
    }

    /// Turns the refusal just made into a discard, for a source that cannot take an item back.
    pub(crate) fn discard_refused(&mut self, item: T, refusal: Refusal) {
        let reason = match refusal {
            Refusal::Full | Refusal::TimedOut | Refusal::Overflowed => DiscardReason::Full,
            Refusal::TooLarge => DiscardReason::TooLarge,
            Refusal::Closed => DiscardReason::Closed,
        };
        self.counts.undo_refusal(refusal);
        self.send_to_discard_hook(item, reason);
    }

    pub(super) fn arrive(&mut self, tags: Tags) -> Arrival {
        self.counts.on_offer();
        let sample = self.sampler.next_weight();
        self.meter.on_offer(self.now, sample);
        Arrival { tags, offered: self.now, sample }
    }

    /// Stops an item that no room could help.
    pub(super) fn screen(&mut self, item: T, arrival: &Arrival) -> Result<T, Offer<T>> {
        let refusal = if self.phase() != Phase::Open {
            Refusal::Closed
        } else if arrival.tags.weight > self.settings.weight_budget() {
            Refusal::TooLarge
        } else if arrival.deadline() <= self.now {
            return Err(self.turn_away(item, arrival, DiscardReason::Deadline));
        } else if let Some(until) = self.refused_until(&arrival.tags) {
            let retry_after = Some(duration(until - self.now));
            let refused = self.refuse(Some(arrival), Refusal::Full);
            return Err(Offer::Refused(item, Refused { retry_after, ..refused }));
        } else {
            return Ok(item);
        };
        Err(Offer::Refused(item, self.refuse(Some(arrival), refusal)))
    }

    /// The next probe, if the buffer refuses items while their dependency is down, and it is.
    pub(super) fn refused_until(&self, tags: &Tags) -> Option<Nanos> {
        let gate = Some(self.dispatcher.gate()).filter(|_| self.settings.refuses_in_outage)?;
        gate.down_until(self.now, self.settings.tagged.tenant.then_some(tags.lane.id))
    }

    /// Asks the policy, and tells whether a newcomer could enter now.
    pub(super) fn ask(&mut self, tags: &Tags) -> (Answer, bool) {
        let has_room = self.newcomer_fits(tags);
        if self.policy.is_passive() {
            return (Answer::Admit, has_room);
        }
        let admission = self.consult(Offered { has_room }, |policy, _, cx| policy.on_offer(cx));
        // The hook may have changed the controls.
        let answer = admission.map_or(Answer::Reject, |admission| admission.0);
        match (answer, has_room, self.newcomer_fits(tags)) {
            // It has made room by raising its limit, so there is no need to evict.
            (Answer::EvictOldest, false, true) => (Answer::Admit, true),
            (answer, _, has_room) => (answer, has_room),
        }
    }

    pub(super) fn newcomer_fits(&self, tags: &Tags) -> bool {
        let behind_its_key = tags.key.is_some_and(|key| self.senders.has_aside(key));
        !self.senders.has_line() && !behind_its_key && self.fits(tags, self.senders.claims())
    }

    pub(super) fn has_turn(&self, waiter_id: &WaiterId, tags: &Tags) -> bool {
        let claims = self.senders.claims_before(waiter_id);
        claims.is_some_and(|claims| self.fits(tags, claims))
    }

    fn decide(&mut self, item: T, arrival: Arrival, waiter: Option<Waiter>) -> Offer<T> {
        let tags = &arrival.tags;
        let (answer, has_room) = self.ask(tags);
        let refusal = match (answer, waiter) {
            _ if self.phase() != Phase::Open => Refusal::Closed,
            (Answer::Admit, _) if has_room => return self.admit_paced(item, &arrival),
            (Answer::Admit, Some(waiter)) => {
                self.on_backlog(0);
                return Offer::Wait(item, self.join_line(waiter, Some(arrival)));
            }
            (Answer::EvictOldest, _) if self.evict_for(Victim::Oldest, tags) => {
                return self.admit_paced(item, &arrival);
            }
            (Answer::Reject | Answer::Discard, _)
                if !has_room && self.evict_for(Victim::Outranked, tags) =>
            {
                return self.admit_paced(item, &arrival);
            }
            (Answer::Discard | Answer::EvictOldest, _) => {
                let reason = self.loss_for_room(tags, DiscardReason::Full);
                return self.turn_away(item, &arrival, reason);
            }
            (Answer::Admit | Answer::Reject, _) => Refusal::Full,
            (Answer::Fail, _) => {
                self.fail(Fault::Overflowed);
                Refusal::Overflowed
            }
        };
        Offer::Refused(item, self.refuse(Some(&arrival), refusal))
    }

    fn admit_paced(&mut self, item: T, arrival: &Arrival) -> Offer<T> {
        self.pacer.on_admit(self.now, self.policy.controls().spacing);
        self.admit(item, arrival)
    }

    pub(super) fn admit(&mut self, item: T, arrival: &Arrival) -> Offer<T> {
        let timed = arrival.sample > 0;
        let prediction =
            timed.then(|| self.forecaster.predict(&self.meter, &self.situation())).flatten();
        self.meter.on_admit(arrival.upstream_wait(self.now), arrival.sample);
        let place = self.enqueue(item, arrival, prediction);
        self.consult(policy::Admitted, |policy, _, cx| policy.on_admit(cx));
        let (fill, capacity) = (self.waiting(), self.settings.capacity);
        let rule = self.settings.pushback.as_mut();
        Offer::Admitted(Admitted {
            place,
            pushback: rule.map_or(Duration::ZERO, |rule| rule.next_delay(fill, capacity)),
        })
    }

    #[inline(always)]
    pub(super) fn enqueue(
        &mut self,
        item: T,
        arrival: &Arrival,
        prediction: Option<Prediction>,
    ) -> QueuedId {
        let detail = Detail {
            id: if self.settings.pulled { arrival.tags.id } else { self.counts.admitted() },
            attempt: arrival.tags.attempt,
            has_failed: false,
            is_suspect: false,
            cost: arrival.tags.cost,
            lane: arrival.tags.lane,
            deadline: arrival.deadline(),
            admitted: self.now,
            upstream_wait: arrival.upstream_wait(self.now),
            sample: arrival.sample,
            weight: arrival.tags.weight,
            key: arrival.tags.key,
            prediction,
        };
        self.counts.on_admit();
        self.refill.on_admit(self.now);
        self.occupancy.add_weight(detail.weight);
        self.queue.push(Queued { item, detail })
    }

    /// A refused reservation has no arrival, and counts as an offer only now.
    pub(super) fn refuse(&mut self, arrival: Option<&Arrival>, refusal: Refusal) -> Refused {
        let arrival = arrival.copied().unwrap_or_else(|| self.arrive(Tags::NONE));
        self.counts.on_refuse(refusal);
        self.trace(self.now, arrival.upstream_wait(self.now), None);
        let may_retry = matches!(refusal, Refusal::Full | Refusal::TimedOut);
        Refused { refusal, retry_after: may_retry.then(|| self.retry_after()).flatten() }
    }

    fn turn_away(&mut self, item: T, arrival: &Arrival, reason: DiscardReason) -> Offer<T> {
        self.trace(self.now, arrival.upstream_wait(self.now), None);
        self.send_to_discard_hook(item, reason);
        Offer::Discarded
    }

    pub(super) fn join_line(&mut self, waiter: Waiter, arrival: Option<Arrival>) -> WaiterId {
        self.counts.on_delay(arrival.is_some());
        let waiter_id = self.senders.join(waiter, arrival);
        let tags = arrival.map_or(Tags::NONE, |arrival| arrival.tags);
        let crowded = tags.key.filter(|&key| self.senders.has_aside(key));
        if let Some(key) = crowded.or_else(|| self.full_key(&tags)) {
            self.set_aside(&waiter_id, key, false);
        } else if let Some(tenant) = self.full_tenant(&tags) {
            self.senders.set_aside(&waiter_id, tenant, false, true);
        }
        waiter_id
    }

    pub(super) fn leave_line(&mut self, waiter_id: WaiterId) -> Option<Arrival> {
        let arrival = self.senders.leave(waiter_id, &mut self.effects.wakers);
        self.counts.on_delay_end(arrival.is_some());
        if let Some(key) = arrival.and_then(|arrival| arrival.tags.key) {
            self.senders.recall(key);
        }
        if let Some(arrival) = arrival.filter(|_| self.settings.tagged.tenant) {
            self.senders.recall(arrival.tags.tenant_as_key());
        }
        arrival
    }
}
