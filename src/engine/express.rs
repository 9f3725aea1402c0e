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

    #[inline]
    pub(super) fn adapt_sampling(&mut self) {
        if self.settings.exact {
            return;
        }
        let finished = || self.counts.handled();
        if self.sampler.adapt(self.now, finished) {
            self.refresh_express();
        }
    }

    #[cfg(any(test, pushpace_loom))]
    pub(crate) fn pretend_flood(&mut self, untimed_items: u32) {
        self.sampler.set_stride(2);
        self.sampler.skip = untimed_items;
        self.refresh_express();
    }

    /// Whether handlers are so quick that nothing but the buffer's own speed matters.
    #[inline]
    pub(crate) fn is_sampling(&self) -> bool {
        self.sampler.is_sampling()
    }

    /// It may pass waiting senders, or each would get one item for a wake. The sender's next timed
    /// item joins the back of their line, so all take turns.
    #[inline]
    pub(crate) fn offer_express(&mut self, item: T) -> Result<(), T> {
        let has_room = self.express && self.room() > self.senders.claims();
        let Queue::Plain(queue) = &mut self.queue else {
            return Err(item);
        };
        if !has_room || !self.sampler.try_skip() {
            return Err(item);
        }
        queue.push_untimed(item, self.now);
        self.counts.offered += 1;
        self.counts.admitted += 1;
        if self.receivers_are_wanted() {
            self.wake_both(false);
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
        let item = self.pop_express(self.running)?;
        self.running += 1;
        self.release_ticket(ticket);
        self.wake_express();
        Some((item, Slot::UNTIMED))
    }

    /// Finishes an untimed item and starts the next in its slot, or does neither.
    #[inline]
    pub(crate) fn exchange_express(&mut self, outcome: Outcome) -> Option<T> {
        let item = self.pop_express(self.running.checked_sub(1)?)?;
        self.counts.handled[outcome as usize] += 1;
        self.wake_express();
        Some(item)
    }

    #[inline]
    fn pop_express(&mut self, running: usize) -> Option<T> {
        match &mut self.queue {
            Queue::Plain(queue) if self.express && running < self.workers => queue.pop_untimed(),
            _ => None,
        }
    }

    /// A sender is left asleep until a quarter of the queue has gone, so that it wakes to a run of
    /// places. If the flood stops short of that, the next tick wakes it.
    #[inline]
    fn wake_express(&mut self) {
        let is_worth_a_wake = || self.room() >= self.queue.len() / 3 || !self.schedule.has_timer;
        let for_senders =
            self.senders.has_line() && self.senders.claims() == 0 && is_worth_a_wake();
        if for_senders || self.receivers_are_wanted() {
            self.wake_both(for_senders);
        }
    }

    #[inline(never)]
    fn wake_both(&mut self, senders_too: bool) {
        let woke_receiver = self.wake_receivers();
        if senders_too && self.wake_senders() || woke_receiver {
            self.rearm();
        }
    }
}
