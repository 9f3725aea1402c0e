//! Places promised before their items exist.

use super::tags::Tags;
use super::{Engine, Fault, Offer, Phase, Refusal, Refused, Ticket, Waiter};
use crate::policy::Answer;

pub(crate) enum Reserve {
    Granted(Place),
    Refused(Refused),
    Wait(Ticket),
}

/// It must be redeemed or released.
#[derive(Debug)]
pub(crate) enum Place {
    Held,
    /// The policy discards rather than delays, so it will judge the item when that comes.
    Hollow,
}

impl<T, W> Engine<T, W> {
    pub(crate) fn reserve(&mut self, waiter: Option<Waiter>) -> Reserve {
        let answer = (self.phase == Phase::Open).then(|| self.ask(&Tags::NONE));
        let reserve = match (answer.filter(|_| self.phase == Phase::Open), waiter) {
            (None, _) => Reserve::Refused(self.refuse(None, Refusal::Closed)),
            (Some((Answer::Admit, true)), _) => self.grant(),
            (Some((Answer::Admit, false)), Some(waiter)) => {
                Reserve::Wait(self.join_line(waiter, None))
            }
            (Some((Answer::Discard | Answer::EvictOldest, _)), _) => {
                Reserve::Granted(Place::Hollow)
            }
            (Some((Answer::Admit | Answer::Reject, _)), _) => {
                Reserve::Refused(self.refuse(None, Refusal::Full))
            }
            (Some((Answer::Fail, _)), _) => {
                self.fail(Fault::Overflowed);
                Reserve::Refused(self.refuse(None, Refusal::Overflowed))
            }
        };
        self.settle();
        reserve
    }

    pub(crate) fn retry_reservation(&mut self, ticket: Ticket) -> Reserve {
        if self.phase == Phase::Open && !self.has_turn(&ticket, &Tags::NONE) {
            return Reserve::Wait(ticket);
        }
        self.leave_line(ticket);
        let reserve = match self.phase {
            Phase::Open => self.grant(),
            _ => Reserve::Refused(self.refuse(None, Refusal::Closed)),
        };
        self.settle();
        reserve
    }

    /// A place says nothing of the item's key or weight, so those may still refuse it.
    pub(crate) fn redeem(&mut self, place: Place, item: T, tags: Tags) -> Offer<T> {
        if matches!(place, Place::Hollow) {
            return self.offer(item, tags, None);
        }
        self.reserved -= 1;
        let arrival = self.arrive(tags);
        let offer = match self.screen(item, &arrival) {
            Ok(item) if self.tags_fit(&tags) => self.admit(item, &arrival),
            Ok(item) => Offer::Refused(item, self.refuse(Some(&arrival), Refusal::Full)),
            Err(offer) => offer,
        };
        self.settle();
        offer
    }

    pub(crate) fn release(&mut self, place: Place) {
        self.reserved -= usize::from(matches!(place, Place::Held));
        self.settle();
    }

    fn grant(&mut self) -> Reserve {
        self.pacer.on_admit(self.now, self.governor.controls.spacing);
        self.reserved += 1;
        Reserve::Granted(Place::Held)
    }
}
