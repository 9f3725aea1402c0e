//! What becomes of an offer.

use std::time::Duration;

use super::queue::{Detail, Queued, Victim};
use super::tags::{Arrival, Tags};
use super::{DiscardReason, Engine, Fault, Phase, Refusal, Ticket, Waiter};
use crate::policy::{self, Answer, Offered};

pub(crate) enum Offer<T> {
    Admitted(Admitted),
    /// The item is among the effects.
    Discarded,
    Refused(T, Refused),
    /// The sender keeps the item, parks, and retries when it is woken.
    Wait(T, Ticket),
}

pub(crate) struct Admitted {
    pub(crate) pushback: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Refused {
    pub(crate) refusal: Refusal,
    pub(crate) retry_after: Option<Duration>,
}

impl<T, W> Engine<T, W> {
    /// `waiter` is `None` for a sender that will not wait.
    pub(crate) fn offer(&mut self, item: T, tags: Tags, waiter: Option<Waiter>) -> Offer<T> {
        let arrival = self.arrive(tags);
        let offer = match self.screen(item, &arrival) {
            Ok(item) => self.decide(item, arrival, waiter),
            Err(offer) => offer,
        };
        self.settle();
        offer
    }

    pub(crate) fn retry(&mut self, item: T, ticket: Ticket) -> Offer<T> {
        let Some(arrival) = *self.senders.data(&ticket) else {
            unreachable!("a send waits with its arrival");
        };
        if self.phase == Phase::Open && !self.has_turn(&ticket, &arrival.tags) {
            return Offer::Wait(item, ticket);
        }
        self.leave_line(ticket);
        let offer = match self.screen(item, &arrival) {
            Ok(item) => self.admit_paced(item, &arrival),
            Err(offer) => offer,
        };
        self.settle();
        offer
    }

    /// The waiting sender keeps its item.
    pub(crate) fn time_out(&mut self, ticket: Ticket) -> Refused {
        let arrival = self.leave_line(ticket);
        let refused = self.refuse(arrival.as_ref(), Refusal::TimedOut);
        self.settle();
        refused
    }

    /// A sender is gone. A reservation leaves no item, and a send that never began has no ticket.
    pub(crate) fn cancel(&mut self, item: Option<T>, ticket: Option<Ticket>) {
        let arrival = ticket.and_then(|ticket| self.leave_line(ticket));
        if let Some(item) = item {
            let arrival = arrival.unwrap_or_else(|| self.arrive(Tags::NONE));
            self.turn_away(item, &arrival, DiscardReason::Cancelled);
        }
        self.settle();
    }

    /// Turns the refusal just made into a discard, for a source that cannot take an item back.
    pub(crate) fn discard_refused(&mut self, item: T, refusal: Refusal) {
        let reason = match refusal {
            Refusal::Full | Refusal::TimedOut | Refusal::Overflowed => DiscardReason::Full,
            Refusal::TooLarge => DiscardReason::TooLarge,
            Refusal::Closed => DiscardReason::Closed,
        };
        self.counts.returned[refusal as usize] -= 1;
        self.counts.discarded[reason as usize] += 1;
        self.effects.discards.push((item, reason));
    }

    pub(super) fn arrive(&mut self, tags: Tags) -> Arrival {
        self.counts.offered += 1;
        let sample = self.sampler.next_weight();
        self.meter.on_offer(self.now, sample);
        Arrival { tags, offered: self.now, sample }
    }

    /// Stops an item that no room could help.
    pub(super) fn screen(&mut self, item: T, arrival: &Arrival) -> Result<T, Offer<T>> {
        let budget = self.settings.weight_capacity.unwrap_or(u64::MAX);
        let refusal = if self.phase != Phase::Open {
            Refusal::Closed
        } else if arrival.tags.weight > budget {
            Refusal::TooLarge
        } else if arrival.deadline() <= self.now {
            return Err(self.turn_away(item, arrival, DiscardReason::Deadline));
        } else {
            return Ok(item);
        };
        Err(Offer::Refused(item, self.refuse(Some(arrival), refusal)))
    }

    /// Asks the policy, and tells whether a newcomer could enter now.
    pub(super) fn ask(&mut self, tags: &Tags) -> (Answer, bool) {
        let has_room = self.newcomer_fits(tags);
        if self.governor.is_passive {
            return (Answer::Admit, has_room);
        }
        let admission = self.consult(Offered { has_room }, |policy, _, cx| policy.on_offer(cx));
        // The hook may have changed the controls.
        let answer = admission.map_or(Answer::Reject, |admission| admission.0);
        (answer, self.newcomer_fits(tags))
    }

    pub(super) fn newcomer_fits(&self, tags: &Tags) -> bool {
        let behind_its_key = tags.key.is_some_and(|key| self.senders.has_aside(key));
        !self.senders.has_line() && !behind_its_key && self.fits(tags, self.senders.claims())
    }

    pub(super) fn has_turn(&self, ticket: &Ticket, tags: &Tags) -> bool {
        let claims = self.senders.claims_before(ticket);
        claims.is_some_and(|claims| self.fits(tags, claims))
    }

    fn decide(&mut self, item: T, arrival: Arrival, waiter: Option<Waiter>) -> Offer<T> {
        let tags = &arrival.tags;
        let (answer, has_room) = self.ask(tags);
        let refusal = match (answer, waiter) {
            _ if self.phase != Phase::Open => Refusal::Closed,
            (Answer::Admit, _) if has_room => return self.admit_paced(item, &arrival),
            (Answer::Admit, Some(waiter)) => {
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
        self.pacer.on_admit(self.now, self.governor.controls.spacing);
        self.admit(item, arrival)
    }

    pub(super) fn admit(&mut self, item: T, arrival: &Arrival) -> Offer<T> {
        let timed = arrival.sample > 0;
        let detail = Detail {
            admitted: self.now,
            upstream_wait: arrival.upstream_wait(self.now),
            sample: arrival.sample,
            weight: arrival.tags.weight,
            key: arrival.tags.key,
            prediction: timed
                .then(|| self.forecaster.predict(&self.meter, &self.situation()))
                .flatten(),
        };
        self.counts.admitted += 1;
        self.weight += detail.weight;
        self.meter.on_admit(detail.upstream_wait, detail.sample);
        self.queue.push(Queued { item, detail }, arrival);
        self.consult(policy::Admitted, |policy, _, cx| policy.on_admit(cx));
        let (fill, capacity) = (self.waiting(), self.settings.capacity);
        let rule = self.settings.pushback.as_mut();
        Offer::Admitted(Admitted {
            pushback: rule.map_or(Duration::ZERO, |rule| rule.next_delay(fill, capacity)),
        })
    }

    /// A refused reservation has no arrival, and counts as an offer only now.
    pub(super) fn refuse(&mut self, arrival: Option<&Arrival>, refusal: Refusal) -> Refused {
        let arrival = arrival.copied().unwrap_or_else(|| self.arrive(Tags::NONE));
        self.counts.returned[refusal as usize] += 1;
        self.tap(self.now, arrival.upstream_wait(self.now), None);
        let may_retry = matches!(refusal, Refusal::Full | Refusal::TimedOut);
        Refused { refusal, retry_after: may_retry.then(|| self.retry_after()).flatten() }
    }

    fn turn_away(&mut self, item: T, arrival: &Arrival, reason: DiscardReason) -> Offer<T> {
        self.counts.discarded[reason as usize] += 1;
        self.tap(self.now, arrival.upstream_wait(self.now), None);
        self.effects.discards.push((item, reason));
        Offer::Discarded
    }

    pub(super) fn join_line(&mut self, waiter: Waiter, arrival: Option<Arrival>) -> Ticket {
        self.counts.delayed += 1;
        self.counts.upstream += u64::from(arrival.is_some());
        let ticket = self.senders.join(waiter, arrival);
        let tags = arrival.map_or(Tags::NONE, |arrival| arrival.tags);
        let crowded = tags.key.filter(|&key| self.senders.has_aside(key));
        if let Some(key) = crowded.or_else(|| self.full_key(&tags)) {
            self.set_aside(&ticket, key, false);
        }
        ticket
    }

    pub(super) fn leave_line(&mut self, ticket: Ticket) -> Option<Arrival> {
        let arrival = self.senders.leave(ticket, &mut self.effects.wakers);
        self.counts.upstream -= u64::from(arrival.is_some());
        if let Some(key) = arrival.and_then(|arrival| arrival.tags.key) {
            self.senders.recall(key);
        }
        arrival
    }
}
