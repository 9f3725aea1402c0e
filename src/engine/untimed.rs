//! The path of untimed items, which needs no clock and asks no policy. Each step declines unless
//! its case is the simplest, and then the driver takes the general one.

use std::time::Duration;

use super::admission::Admitted;
use super::queue::{Detail, Queue};
use super::tags::{Arrival, Tags};
use super::{Ending, Engine, Outcome, Phase, Progress, SlotId, WaiterId};

impl<T, W> Engine<T, W> {
    pub(super) fn refresh_mode(&mut self) {
        let may_skip_clock = self.phase() == Phase::Open
            && self.watch.is_none()
            && !self.policy.controls().newest_first;
        self.sampler.choose_mode(self.may_sample(), may_skip_clock);
        if self.is_sampling() {
            self.deadlines.hasten_tick(self.now);
        }
    }

    fn may_sample(&self) -> bool {
        self.policy.accepts_sampling()
            && self.policy.controls().spacing == 0
            && self.trace_hook.is_none()
            && !self.dispatcher.is_selective()
            && !self.settings.times_every_item()
    }

    #[inline]
    pub(super) fn adapt_sampling(&mut self) {
        if self.settings.exact {
            return;
        }
        let finished = || self.counts.handled();
        if self.sampler.adapt(self.now, finished) {
            self.refresh_mode();
        }
    }

    #[cfg(any(test, pushpace_loom))]
    pub(crate) fn pretend_flood(&mut self, untimed_items: u32) {
        self.sampler.pretend_flood(untimed_items);
        self.refresh_mode();
    }

    pub(crate) fn is_plain(&self) -> bool {
        self.settings.is_plain()
    }

    /// Whether handlers are so quick that nothing but the buffer's own speed matters.
    #[inline]
    pub(crate) fn is_sampling(&self) -> bool {
        self.sampler.is_sampling()
    }

    /// It may pass waiting senders, or each would get one item for a wake. The sender's next timed
    /// item joins the back of their line, so all take turns.
    #[inline]
    pub(crate) fn offer_untimed(&mut self, item: T) -> Result<(), T> {
        let has_room = self.sampler.skips_clock() && self.room() > self.senders.claims();
        let Queue::Plain(queue) = &mut self.queue else {
            return Err(item);
        };
        if !has_room || !self.sampler.try_skip() {
            return Err(item);
        }
        queue.push_untimed(item, self.now);
        self.counts.on_untimed_admissions(1);
        if self.receivers_are_wanted() {
            self.wake_both(false);
        }
        self.check_invariants();
        Ok(())
    }

    /// Admits as many of the items as may pass untimed.
    pub(crate) fn offer_untimed_run(&mut self, items: &mut std::vec::IntoIter<T>) {
        let room = self.room().saturating_sub(self.senders.claims());
        let Queue::Plain(queue) = &mut self.queue else { return };
        if self.sampler.skips_clock() {
            let count = self.sampler.skip_up_to(room.min(items.len()));
            queue.extend_untimed(items.take(count), self.now);
            self.counts.on_untimed_admissions(count);
            self.wake_both(false);
            self.check_invariants();
        }
    }

    /// Like `offer_untimed`, for an item that carries tags or may be withdrawn. It passes no
    /// waiting sender of its own key, and none at all where a light item could starve a heavy one.
    #[inline]
    pub(crate) fn offer_untimed_tagged(&mut self, item: T, tags: Tags) -> Result<Admitted, T> {
        let is_rival = |other: &Option<Arrival>| {
            tags.weight > 0
                || other.as_ref().is_some_and(|it| tags.key.is_some() && it.tags.key == tags.key)
        };
        let fits = self.sampler.skips_clock()
            && self.room() > self.senders.claims()
            && self.tags_fit(&tags)
            && self.senders.has_none(is_rival);
        if !fits || !self.sampler.try_skip() {
            return Err(item);
        }
        self.counts.on_offer();
        let place = self.enqueue(item, &Arrival { tags, offered: self.now, sample: 0 }, None);
        if self.receivers_are_wanted() {
            self.wake_both(false);
        }
        self.check_invariants();
        Ok(Admitted { pushback: Duration::ZERO, place })
    }

    /// Admits and starts an untimed item that stays with its sender, if nothing is ahead of it.
    #[cfg(feature = "tower")]
    #[inline]
    pub(crate) fn start_at_once(&mut self) -> Option<SlotId> {
        let is_first = self.sampler.skips_clock() && self.queue.len() + self.senders.len() == 0;
        let has_slot = is_first && self.dispatcher.free_slots() > 0 && self.room() > 0;
        (has_slot && self.sampler.try_skip()).then(|| {
            self.counts.on_untimed_admissions(1);
            self.dispatcher.start_bare()
        })
    }

    /// Like `finish`, it leaves the wake-ups to what follows. It takes the slot unless it declines.
    #[inline]
    pub(crate) fn finish_untimed(&mut self, done: &mut Option<(SlotId, Ending<T>)>) {
        let is_simple = |(slot, ending): &mut (SlotId, Ending<T>)| {
            !slot.is_timed()
                && matches!(ending, Ending::Plain(Outcome::Ok))
                && self.sampler.skips_clock()
        };
        let Some((slot, _)) = done.take_if(is_simple) else { return };
        if slot.is_bare() {
            self.dispatcher.finish_bare();
        } else {
            let holdings = self.dispatcher.finish_untimed(slot);
            self.release_holdings(holdings);
            self.note(holdings.id, Progress::Handled);
        }
        self.dispatcher.note_untimed_success(self.now);
        self.counts.on_finish(Outcome::Ok, 1);
    }

    /// `None` if the next item is timed, or the mode is another.
    #[inline]
    pub(crate) fn take_untimed(&mut self, waiter_id: &mut Option<WaiterId>) -> Option<(T, SlotId)> {
        let has_slot = self.dispatcher.free_slots() > 0;
        let started = match self.queue {
            Queue::Plain(_) => (self.pop_untimed(has_slot)?, self.dispatcher.start_bare()),
            Queue::Indexed(_) => self.start_untimed_tagged(has_slot)?,
        };
        self.stop_receiving(waiter_id);
        self.wake_untimed();
        Some(started)
    }

    #[inline]
    fn start_untimed_tagged(&mut self, has_slot: bool) -> Option<(T, SlotId)> {
        let may_start = has_slot && self.sampler.skips_clock() && self.halving.ready() == 0;
        let now = self.now;
        let is_simple = |next: &Detail| may_start && next.sample == 0 && next.deadline > now;
        let dispatcher = &mut self.dispatcher;
        let (item, (id, slot)) = (self.queue.indexed_mut()?)
            .pop_next_with(is_simple, |next| (next.id, dispatcher.start_untimed(now, next)))?;
        self.note(id, Progress::Started);
        Some((item, slot))
    }

    /// Finishes an untimed item that went well and starts the next in its slot, or does neither.
    #[inline]
    pub(crate) fn exchange_untimed(&mut self) -> Option<T> {
        let item = self.pop_untimed(self.dispatcher.may_reuse_slot())?;
        self.dispatcher.note_untimed_success(self.now);
        self.counts.on_finish(Outcome::Ok, 1);
        self.wake_untimed();
        Some(item)
    }

    #[inline]
    fn pop_untimed(&mut self, has_slot: bool) -> Option<T> {
        match &mut self.queue {
            Queue::Plain(queue) if has_slot && self.sampler.skips_clock() => queue.pop_untimed(),
            _ => None,
        }
    }

    /// A sender is left asleep until a quarter of the queue has gone, so that it wakes to a run of
    /// places. If the flood stops short of that, the next tick wakes it.
    #[inline(always)]
    pub(crate) fn wake_untimed(&mut self) {
        let is_worth_a_wake = || self.room() >= self.queue.len() / 3 || !self.deadlines.has_timer();
        let for_senders =
            self.senders.has_line() && self.senders.claims() == 0 && is_worth_a_wake();
        if for_senders || self.receivers_are_wanted() {
            self.wake_both(for_senders);
        }
        self.check_invariants();
    }

    #[inline(never)]
    fn wake_both(&mut self, senders_too: bool) {
        let woke_receiver = self.wake_receivers();
        if senders_too && self.wake_senders() || woke_receiver {
            self.rearm();
        }
    }
}
