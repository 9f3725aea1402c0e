//! What the passing of time does: ticks, expiry, and claims that lapse.

use super::waiters::CLAIM_TIME;
use super::{DiscardReason, Engine, Phase};
use crate::measure::Tick;
use crate::time::{MILLISECOND, NEVER, Nanos, SECOND, nanos};

const TICK: Nanos = 100 * MILLISECOND;
const LONGEST_TICK: Nanos = SECOND;
/// Untimed items read no clock, so only a tick notices that their flood has stopped.
const SAMPLING_TICK: Nanos = 10 * MILLISECOND;
/// Untimed items bear the last clock reading. One this old could make a fresh item expire.
const STALE: Nanos = MILLISECOND;
/// A queue that stays under a quarter of its allocation for this long gives memory back.
const SHRINK_AFTER: Nanos = 5 * SECOND;
const SMALL_ALLOCATION: usize = 64;
/// How often a blocked thread looks at a spacing with no timer, and how long it gives a timer.
const THREAD_POLL: Nanos = 2 * MILLISECOND;

pub(super) struct Schedule {
    next_tick: Nanos,
    /// By how much the timer may put off a tick while items are inside.
    busy_slack: Nanos,
    /// The driver has been asked to call `advance` by then.
    armed: Nanos,
    /// Whether it can. If not, no claim may need a timer.
    pub(super) has_timer: bool,
    /// Whether any item has gone untimed since the last tick.
    pub(super) sampled: bool,
    /// Untimed items that are still running started no later than this.
    last_sampled: Nanos,
    roomy_since: Nanos,
    running_since: Vec<Nanos>,
}

impl Schedule {
    pub(super) fn new() -> Self {
        Self {
            next_tick: TICK,
            busy_slack: 0,
            armed: NEVER,
            has_timer: true,
            sampled: false,
            last_sampled: 0,
            roomy_since: 0,
            running_since: Vec::new(),
        }
    }

    pub(super) fn hasten_tick(&mut self, now: Nanos) {
        self.next_tick = self.next_tick.min(now + SAMPLING_TICK);
    }
}

impl<T, W> Engine<T, W> {
    /// Tells the time, before an operation or a `settle`. A reading from the past changes nothing.
    #[inline]
    pub(crate) fn advance(&mut self, now: Nanos) {
        if self.phase == Phase::Ended {
            return;
        }
        if self.express && now > self.now + STALE {
            self.queue.restamp_untimed(self.now, now);
        }
        self.now = self.now.max(now);
        self.meter.elapse(self.now, self.level());
        if self.now >= self.schedule.next_tick {
            self.tick();
        }
        if self.senders.claims() + self.receivers.claims() > 0 {
            self.senders.lapse_claims(self.now);
            self.receivers.lapse_claims(self.now);
        }
        if self.expiry() <= self.now {
            self.expire();
        }
    }

    /// The timer's call. It returns when the next is due.
    pub(crate) fn on_timer(&mut self, now: Nanos) -> Nanos {
        self.advance(now);
        self.schedule.armed = 0;
        self.settle();
        self.schedule.armed = self.next_deadline();
        self.schedule.armed
    }

    /// With no timer, `rearm` is raised once a tick, so that the driver can try to start one.
    pub(crate) fn set_has_timer(&mut self, has_timer: bool) {
        self.schedule.has_timer = has_timer;
        if !has_timer {
            self.schedule.armed = 0;
            self.senders.lapse_claims_of_futures();
            self.receivers.lapse_claims_of_futures();
            self.settle();
        }
    }

    /// The driver asks for the deadlines after every step, and needs no `rearm`.
    #[cfg(feature = "sim")]
    pub(crate) fn disarm(&mut self) {
        self.schedule.armed = 0;
    }

    /// When `on_timer` next has work to do; `NEVER` while the buffer is at rest.
    pub(crate) fn next_deadline(&self) -> Nanos {
        match self.tick_deadline() {
            NEVER => NEVER,
            tick => tick.min(self.firm_deadline()),
        }
    }

    /// The same, apart from ticks.
    pub(crate) fn firm_deadline(&self) -> Nanos {
        let claims = (self.senders.next_deadline()).min(self.receivers.next_deadline());
        claims.min(self.expiry()).min(self.pacer_deadline())
    }

    /// Any operation runs a tick that is due, so where little can change the timer comes later.
    pub(crate) fn tick_deadline(&self) -> Nanos {
        if self.phase == Phase::Ended || self.is_at_rest() {
            return NEVER;
        }
        let slack = match self.running + self.queue.len() + self.senders.len() {
            _ if self.sampler.is_sampling() => 0,
            0 => LONGEST_TICK - TICK,
            _ => self.schedule.busy_slack,
        };
        self.schedule.next_tick.saturating_add(slack)
    }

    /// When a blocked thread must look for itself. The timer's runtime may stop at any time.
    pub(crate) fn thread_deadline(&self) -> Nanos {
        let is_paced = self.governor.controls.spacing > 0 && self.senders.has_line();
        match self.schedule.has_timer {
            true => self.next_deadline().saturating_add(THREAD_POLL),
            false if is_paced => self.next_deadline().min(self.now + THREAD_POLL),
            false => self.next_deadline(),
        }
    }

    pub(crate) fn is_at_rest(&self) -> bool {
        self.meter.is_at_rest() && self.running + self.queue.len() + self.senders.len() == 0
    }

    #[inline]
    pub(super) fn rearm(&mut self) {
        if self.schedule.armed == 0 {
            return;
        }
        let deadline = self.next_deadline();
        if deadline < self.schedule.armed {
            self.schedule.armed = deadline;
            self.effects.rearm = true;
        }
    }

    /// An item that a free worker is about to take is not lost to the moment that this takes.
    #[inline]
    fn max_wait_expiry(&self) -> Nanos {
        let max_wait = self.max_wait();
        match self.queue.oldest_admitted().filter(|_| max_wait != NEVER) {
            Some(admitted) => {
                let grace = if self.assigned() > 0 { CLAIM_TIME } else { 0 };
                admitted.saturating_add(max_wait).saturating_add(grace)
            }
            None => NEVER,
        }
    }

    #[inline]
    fn expiry(&self) -> Nanos {
        self.max_wait_expiry().min(self.queue.next_deadline())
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
        let (level, totals) = (self.level(), self.counts.totals());
        let schedule = &mut self.schedule;
        if schedule.sampled {
            schedule.last_sampled = self.now;
        }
        let started = &mut schedule.running_since;
        started.clear();
        started.extend(self.in_service.iter().map(|(_, item)| item.started));
        started.resize(self.running, schedule.last_sampled);
        self.meter.on_tick(&Tick {
            now: self.now,
            level,
            totals,
            sampled: std::mem::take(&mut schedule.sampled),
            running_since: started,
        });
        // Aligned, so that every driver ticks at the same instants.
        schedule.next_tick = (self.now / TICK + 1).saturating_mul(TICK);
        let service = self.meter.load().finished_service_nanos().unwrap_or(0.0) as Nanos;
        schedule.busy_slack = (service / 4 / TICK * TICK).min(LONGEST_TICK - TICK);
        if !schedule.has_timer {
            schedule.armed = NEVER;
        }
        self.adapt_sampling();
        self.refresh_express();
        self.consult_on_tick();
        self.forecaster.on_tick(&self.meter, &self.situation());
        self.release_memory();
    }

    fn release_memory(&mut self) {
        let allocated = self.queue.allocated();
        if allocated <= SMALL_ALLOCATION || self.queue.len() > allocated / 4 {
            self.schedule.roomy_since = self.now;
        }
        let at_rest = self.is_at_rest();
        if at_rest || self.now - self.schedule.roomy_since >= SHRINK_AFTER {
            self.schedule.roomy_since = self.now;
            self.queue.shrink();
            self.senders.shrink();
            self.receivers.shrink();
            self.in_service.shrink_to_fit();
            self.schedule.running_since = Vec::new();
        }
        // So that a pool's spare workers can leave.
        if at_rest && self.pools > 0 && self.receivers.len() > self.pools {
            self.receivers.wake_all(self.now, &mut self.effects.wakers);
        }
    }
}
