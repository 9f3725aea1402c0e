//! The path of untimed items, which needs no clock and asks no policy. Each step declines unless
//! its case is the simplest, and then the driver takes the general one.

use super::queue::Queue;
use super::{Engine, Outcome, Phase, Slot, Ticket};

impl<T, W> Engine<T, W> {
    pub(super) fn refresh_express(&mut self) {
        if !self.may_sample() {
            self.sampler.stop();
        }
        self.express = self.sampler.is_sampling()
            && self.phase == Phase::Open
            && self.watch.is_none()
            && !self.governor.controls.newest_first;
        self.schedule.sampled |= self.sampler.is_sampling();
        if self.sampler.is_sampling() {
            self.schedule.hasten_tick(self.now);
        }
    }

    fn may_sample(&self) -> bool {
        self.governor.accepts_sampling
            && self.governor.controls.spacing == 0
            && self.tap.is_none()
            && !self.settings.times_every_item()
    }

    pub(super) fn adapt_sampling(&mut self) {
        let finished = || self.counts.handled();
        if self.sampler.adapt(self.now, finished) {
            self.refresh_express();
        }
    }

    /// Whether handlers are so quick that nothing but the buffer's own speed matters.
    #[inline]
    pub(crate) fn is_sampling(&self) -> bool {
        self.sampler.is_sampling()
    }

    #[inline]
    pub(crate) fn offer_express(&mut self, item: T) -> Result<(), T> {
        let has_room =
            self.express && !self.senders.has_line() && self.room() > self.senders.claims();
        let Queue::Plain(queue) = &mut self.queue else {
            return Err(item);
        };
        if !has_room || !self.sampler.try_skip() {
            return Err(item);
        }
        queue.push_untimed(item, self.now);
        self.counts.offered += 1;
        self.counts.admitted += 1;
        if self.receivers.has_line() && self.wake_receivers() {
            self.rearm();
        }
        Ok(())
    }

    /// Like `finish`, it leaves the wake-ups to what follows.
    #[inline]
    pub(crate) fn finish_express(&mut self, slot: Slot, outcome: Outcome) -> Result<(), Slot> {
        if slot.is_timed() || !self.express {
            return Err(slot);
        }
        self.running -= 1;
        self.counts.handled[outcome as usize] += 1;
        Ok(())
    }

    #[inline]
    pub(crate) fn take_express(&mut self, ticket: &mut Option<Ticket>) -> Option<(T, Slot)> {
        let item = match &mut self.queue {
            Queue::Plain(queue) if self.express && self.running < self.workers => {
                queue.pop_untimed()
            }
            _ => None,
        }?;
        self.running += 1;
        self.release_ticket(ticket);
        let woke_receiver = self.receivers.has_line() && self.wake_receivers();
        if self.senders.has_line() && self.wake_senders() || woke_receiver {
            self.rearm();
        }
        Some((item, Slot::UNTIMED))
    }
}
