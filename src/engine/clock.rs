//! What the passing of time does: ticks, expiry, and claims that lapse.

use super::deadlines::Deadline;
use super::waiters::CLAIM_TIME;
use super::{DiscardReason, Engine, Phase};
use crate::time::{MILLISECOND, NEVER, Nanos, nanos};

/// Untimed items bear the last clock reading. One this old could make a fresh item expire.
const STALE: Nanos = MILLISECOND;
/// How often a blocked thread looks at a spacing with no timer, and how long it gives a timer:
/// two of tokio's timer ticks.
const THREAD_POLL: Nanos = 2 * MILLISECOND;

impl<T, W> Engine<T, W> {
    /// Tells the time, before any other step. A reading from the past changes nothing.
    #[inline]
    pub(crate) fn advance(&mut self, now: Nanos) {
        if self.phase() == Phase::Ended {
            return;
        }
        if self.sampler.skips_clock() && now > self.now + STALE {
            self.queue.restamp_untimed(self.now, now);
        }
        self.now = self.now.max(now);
        self.meter.elapse(self.now, self.level());
        if self.now >= self.deadlines.next_tick() {
            self.tick();
        }
        if self.senders.claims() + self.receivers.claims() > 0 {
            self.senders.lapse_claims(self.now);
            self.receivers.lapse_claims(self.now);
        }
        if self.retries.next_due() <= self.now {
            self.review_retries();
        }
        self.consider_next_call();
        if self.deadline(Deadline::Expiry) <= self.now {
            self.expire();
        }
    }

    /// The timer's call. It returns when the next is due.
    pub(crate) fn on_timer(&mut self, now: Nanos) -> Nanos {
        self.advance(now);
        self.disarm();
        self.end_step();
        let next = self.next_deadline();
        self.deadlines.set_alarm(Some(next));
        next
    }

    /// With no timer, `rearm` is raised once a tick, so that the driver can try to start one.
    pub(crate) fn set_has_timer(&mut self, has_timer: bool) {
        self.deadlines.set_has_timer(has_timer);
        if !has_timer {
            self.senders.lapse_claims_of_futures();
            self.receivers.lapse_claims_of_futures();
            self.end_step();
        }
    }

    /// The driver will ask for the next deadline by itself, and needs no `rearm`.
    pub(crate) fn disarm(&mut self) {
        self.deadlines.set_alarm(None);
    }

    #[inline(always)]
    fn deadline(&self, kind: Deadline) -> Nanos {
        match kind {
            Deadline::Claim => self.senders.next_deadline().min(self.receivers.next_deadline()),
            Deadline::Expiry => self.max_wait_expiry().min(self.queue.next_deadline()),
            Deadline::Retry => self.retries.next_due(),
            Deadline::Start if !self.dispatcher.is_selective() || self.is_empty() => NEVER,
            Deadline::Start => self.dispatcher.held_until().min(self.queue.next_reopening()),
            Deadline::Spacing => match self.pacer.opens_at(self.policy.controls().spacing) {
                opens if self.senders.has_line() && opens > self.now => opens,
                _ => NEVER,
            },
        }
    }

    /// When `on_timer` next has work to do; `NEVER` while the buffer is at rest.
    pub(crate) fn next_deadline(&self) -> Nanos {
        match self.tick_deadline() {
            NEVER => NEVER,
            tick => tick.min(self.firm_deadline()),
        }
    }

    /// The earliest deadline other than a tick's.
    pub(crate) fn firm_deadline(&self) -> Nanos {
        // Spelt out, because the compiler leaves a loop over them as a loop of indirect jumps.
        let [a, b, c, d, e] = Deadline::ALL;
        let earliest = self.deadline(a).min(self.deadline(b)).min(self.deadline(c));
        earliest.min(self.deadline(d)).min(self.deadline(e))
    }

    pub(crate) fn tick_deadline(&self) -> Nanos {
        // A broker can go silent while nothing is inside.
        if self.phase() == Phase::Ended || (self.is_at_rest() && self.source_stats().is_none()) {
            NEVER
        } else if self.is_sampling() {
            self.deadlines.next_tick()
        } else {
            self.deadlines.latest_tick(self.is_empty())
        }
    }

    /// When a blocked thread must look for itself. The timer's runtime may stop at any time.
    pub(crate) fn thread_deadline(&self) -> Nanos {
        let is_paced = self.policy.controls().spacing > 0 && self.senders.has_line();
        match self.deadlines.has_timer() {
            true => self.next_deadline().saturating_add(THREAD_POLL),
            false if is_paced => self.next_deadline().min(self.now + THREAD_POLL),
            false => self.next_deadline(),
        }
    }

    /// Whether no item is inside, and no sender waits.
    pub(crate) fn is_empty(&self) -> bool {
        self.dispatcher.running() + self.not_running() + self.senders.len() == 0
            && self.retries.is_empty()
    }

    /// Whether further ticks would change nothing.
    pub(crate) fn is_at_rest(&self) -> bool {
        self.meter.is_at_rest() && self.is_empty()
    }

    /// Tells the driver if the timer is needed sooner than it is set for.
    #[inline]
    pub(super) fn rearm(&mut self) {
        if !self.deadlines.has_timer() && self.receivers.has_line() {
            let next_start = self.deadline(Deadline::Start).min(self.deadline(Deadline::Retry));
            if self.deadlines.needs_thread(self.now, next_start) {
                self.receivers.wake_first(self.now, &mut self.effects.wakers);
                self.receivers.lapse_claims_of_futures();
            }
        }
        let Some(alarm) = self.deadlines.alarm() else { return };
        let deadline = self.next_deadline();
        if deadline < alarm {
            self.deadlines.set_alarm(Some(deadline));
            self.effects.rearm = true;
        }
    }

    /// An item that a free worker is about to take is not lost to the moment that this takes.
    #[inline]
    fn max_wait_expiry(&self) -> Nanos {
        let max_wait = self.max_wait();
        if max_wait == NEVER {
            return NEVER;
        }
        let Some(admitted) = self.queue.oldest_admitted() else { return NEVER };
        let grace = if self.assigned() > 0 { CLAIM_TIME } else { 0 };
        admitted.max(self.waits_count_since()).saturating_add(max_wait).saturating_add(grace)
    }

    fn expire(&mut self) {
        let now = self.now;
        while let Some(due) = (self.queue.indexed_mut()).and_then(|queue| queue.remove_due(now)) {
            self.discard(due, DiscardReason::Deadline);
        }
        let configured = self.settings.max_wait.map_or(NEVER, nanos);
        while self.max_wait_expiry() <= now
            && let Some(oldest) = self.queue.remove_oldest()
        {
            let reason = if now - oldest.detail.admitted >= configured {
                DiscardReason::MaxWait
            } else {
                DiscardReason::Shed
            };
            self.discard(oldest, reason);
        }
    }

    #[cold]
    fn tick(&mut self) {
        self.measure_tick();
        let service_time = self.meter.load().finished_service_nanos().unwrap_or(0.0);
        self.deadlines.on_tick(self.now, service_time as Nanos);
        self.dispatcher.on_tick(self.now);
        self.adapt_sampling();
        self.refresh_mode();
        self.consult_on_tick();
        self.forecaster.on_tick(&self.meter, &self.situation());
        self.release_memory();
    }

    fn release_memory(&mut self) {
        let at_rest = self.is_at_rest();
        if self.occupancy.is_time_to_shrink(self.now, &self.queue, at_rest) {
            self.queue.shrink();
            self.senders.shrink();
            self.receivers.shrink();
            self.dispatcher.shrink();
            self.spans.shrink();
        }
        // So that a pool's spare workers can leave.
        let pools = self.dispatcher.pools();
        if at_rest && pools > 0 && self.receivers.len() > pools {
            self.receivers.wake_all(self.now, &mut self.effects.wakers);
        }
    }
}
