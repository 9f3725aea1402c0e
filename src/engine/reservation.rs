//! Places promised before their items exist.

use super::tags::Tags;
use super::{Engine, Fault, Offer, Phase, Refusal, Refused, Waiter, WaiterId};
use crate::policy::Answer;

pub(crate) enum Reserve {
    Granted(Place),
    Refused(Refused),
    Wait(WaiterId),
}

/// It must be redeemed or released.
#[derive(Debug)]
pub(crate) enum Place {
    Held,
    /// The policy discards rather than delays, so it will judge the item when that comes.
    Unreserved,
}

impl<T, W> Engine<T, W> {
    pub(crate) fn reserve(&mut self, waiter: Option<Waiter>) -> Reserve {
        let answer = (self.phase() == Phase::Open).then(|| self.ask(&Tags::NONE));
        let reserve = match (answer.filter(|_| self.phase() == Phase::Open), waiter) {
            (None, _) => Reserve::Refused(self.refuse(None, Refusal::Closed)),
            (Some((Answer::Admit, true)), _) => self.grant(),
            (Some((Answer::Admit, false)), Some(waiter)) => {
                Reserve::Wait(self.join_line(waiter, None))
            }
            (Some((Answer::Discard | Answer::EvictOldest, _)), _) => {
                Reserve::Granted(Place::Unreserved)
            }
            (Some((Answer::Admit | Answer::Reject, _)), _) => {
                Reserve::Refused(self.refuse(None, Refusal::Full))
            }
            (Some((Answer::Fail, _)), _) => {
                self.fail(Fault::Overflowed);
                Reserve::Refused(self.refuse(None, Refusal::Overflowed))
            }
        };
        self.end_step();
        reserve
    }

    pub(crate) fn retry_reservation(&mut self, waiter_id: WaiterId) -> Reserve {
        if self.phase() == Phase::Open && !self.has_turn(&waiter_id, &Tags::NONE) {
            return Reserve::Wait(waiter_id);
        }
        self.leave_line(waiter_id);
        let reserve = match self.phase() {
            Phase::Open => self.grant(),
            _ => Reserve::Refused(self.refuse(None, Refusal::Closed)),
        };
        self.end_step();
        reserve
    }

    /// A place says nothing of the item's key or weight, so those may still refuse it.
    pub(crate) fn redeem(&mut self, place: Place, item: T, tags: Tags) -> Offer<T> {
        if matches!(place, Place::Unreserved) {
            return self.offer(item, tags, None);
        }
        self.occupancy.release_place();
        let arrival = self.arrive(tags);
        let offer = match self.screen(item, &arrival) {
            Ok(item) if self.tags_fit(&tags) => self.admit(item, &arrival),
            Ok(item) => Offer::Refused(item, self.refuse(Some(&arrival), Refusal::Full)),
            Err(offer) => offer,
        };
        self.end_step();
        offer
    }

    pub(crate) fn release_place(&mut self, place: Place) {
        if matches!(place, Place::Held) {
            self.occupancy.release_place();
        }
        self.end_step();
    }

    fn grant(&mut self) -> Reserve {
        self.pacer.on_admit(self.now, self.policy.controls().spacing);
        self.occupancy.reserve_place();
        Reserve::Granted(Place::Held)
    }
}
