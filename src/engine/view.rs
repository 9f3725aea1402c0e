//! All that can be read of the core without changing it.

use std::time::Duration;

use super::admission::Admission;
use super::command::Watch;
use super::dispatcher::{CallId, Dispatcher};
use super::lifecycle::{Fault, Phase};
use super::policy_host::PolicyHost;
use super::recovery::Recovery;
use super::status::{Intake, Status};
use super::store::Store;
use super::stuck::{self, Finding};
use super::tags::{Tags, Ticket, Token};
use super::timers::Timers;
use super::{Counts, Settings};
use crate::forecast::{self, GateState, Situation, Survey};
use crate::time::{MILLISECOND, NEVER, Nanos, duration, nanos, seconds};

/// How often a blocked thread looks at a spacing with no timer, and how long it gives a timer:
/// two of tokio's timer ticks.
const THREAD_POLL: Nanos = 2 * MILLISECOND;

#[derive(Clone, Copy)]
pub(crate) struct View<'a> {
    pub(super) store: &'a Store,
    pub(super) dispatcher: &'a Dispatcher,
    pub(super) admission: &'a Admission,
    pub(super) timers: &'a Timers,
    pub(super) recovery: &'a Recovery,
    pub(super) policy: &'a PolicyHost,
    pub(super) is_tuner_at_rest: bool,
}

impl<'a> View<'a> {
    pub(crate) fn settings(self) -> &'a Settings {
        &self.store.settings
    }

    pub(crate) fn counts(self) -> &'a Counts {
        &self.store.counts
    }

    #[inline]
    pub(crate) fn phase(self) -> Phase {
        self.store.life.phase
    }

    pub(crate) fn was_aborted(self) -> bool {
        self.store.life.was_aborted
    }

    pub(crate) fn fault(self) -> Option<&'a Fault> {
        self.store.life.fault.as_ref()
    }

    /// The items of a call, in order. There are none once a shutdown has given up on it.
    #[inline]
    pub(crate) fn items_of(self, call: &CallId) -> impl Iterator<Item = Token> + use<'a> {
        let has_ended = self.phase() == Phase::Ended;
        self.store.queue.in_call(if has_ended {
            Default::default()
        } else {
            self.dispatcher.calls.get(call).items
        })
    }

    /// The source's name for an item that is inside.
    pub(crate) fn id_of(self, token: Token) -> u64 {
        self.store.queue[token].id
    }

    pub(crate) fn is_inside(self, ticket: Ticket) -> bool {
        self.store.queue.find(ticket).is_some()
    }

    /// How many tokens there is memory for.
    pub(crate) fn allocated(self) -> usize {
        self.store.queue.allocated()
    }

    #[cfg(feature = "sim")]
    pub(crate) fn can_start(self) -> bool {
        self.dispatcher.can_start(self.store)
    }

    /// Whether calls end so fast that nothing but the buffer's own speed matters.
    #[inline]
    pub(crate) fn is_flooded(self) -> bool {
        self.store.log.is_flooded(self.store.now)
    }

    /// Whether some steps may do without the time.
    pub(crate) fn has_short_cut(self) -> bool {
        self.store.log.skips_untimed
    }

    /// Whether the buffer or a tenant is paused.
    pub(crate) fn has_pause(self) -> bool {
        self.store.settings.gate.paused || self.dispatcher.gate.has_paused_tenant()
    }

    /// Whether something takes items, or is waiting to.
    pub(crate) fn is_served(self) -> bool {
        self.dispatcher.pools + self.dispatcher.receivers.len() > 0
    }

    /// Whether no item is inside, and no sender waits.
    #[inline]
    pub(crate) fn is_empty(self) -> bool {
        self.dispatcher.running() + self.store.queue.len() + self.store.upstream == 0
    }

    /// Whether further ticks would change nothing.
    #[inline]
    pub(crate) fn is_at_rest(self) -> bool {
        self.is_tuner_at_rest && self.is_empty() && self.store.log.is_empty()
    }

    /// Whether nothing will start again.
    pub(super) fn is_drained(self) -> bool {
        let may_come_back =
            self.store.settings.retry.is_some() || self.store.settings.batch.is_some();
        !self.store.is_open()
            && self.store.queue.len() == 0
            && (!may_come_back || self.dispatcher.running() == 0)
    }

    pub(crate) fn seed(self) -> u64 {
        self.store.seed
    }

    pub(crate) fn waiting(self) -> usize {
        self.store.queue.len() - self.dispatcher.assigned(self.store)
    }

    pub(crate) fn window(self) -> usize {
        let places =
            self.dispatcher.servers(self.store).saturating_add(self.store.settings.capacity);
        places.min(self.store.controls.limit)
    }

    pub(super) fn holds(self, watch: Watch) -> bool {
        (watch.least_waiting..=watch.most_waiting).contains(&self.waiting())
            && watch.window.is_none_or(|window| window == self.window())
    }

    /// When `on_timer` next has work to do; `NEVER` while the buffer is at rest.
    #[inline]
    pub(crate) fn next_deadline(self) -> Nanos {
        match self.tick_deadline() {
            NEVER => NEVER,
            tick => tick.min(self.firm_deadline()),
        }
    }

    /// The earliest deadline other than a tick's.
    #[inline]
    pub(crate) fn firm_deadline(self) -> Nanos {
        self.timers.soonest()
    }

    #[inline]
    pub(crate) fn tick_deadline(self) -> Nanos {
        // A source can go silent while nothing is inside.
        if self.phase() == Phase::Ended || (self.is_at_rest() && !self.store.settings.source_waits)
        {
            return NEVER;
        }
        let queue = &self.store.queue;
        let has_nothing_to_start = !self.dispatcher.has_opening()
            || (queue.ready() == 0 && (self.store.upstream == 0 || queue.parked() > 0));
        let is_idle = self.dispatcher.running() == 0 && has_nothing_to_start;
        self.timers.latest_tick(is_idle)
    }

    /// When a blocked thread must look for itself. The timer's runtime may stop at any time.
    pub(crate) fn thread_deadline(self) -> Nanos {
        let is_paced = self.store.controls.spacing > 0 && self.admission.senders.has_line();
        match self.timers.has_timer() {
            true => self.next_deadline().saturating_add(THREAD_POLL),
            false if is_paced => self.next_deadline().min(self.store.now + THREAD_POLL),
            false => self.next_deadline(),
        }
    }

    /// The next probe, if the buffer refuses items while their dependency is down, and it is.
    #[inline]
    pub(super) fn refused_until(self, tags: &Tags) -> Option<Nanos> {
        let settings = &self.store.settings;
        let tenant = settings.tagged.tenant.then_some(tags.lane.id);
        (settings.callers_get_errors && self.recovery.holds_back())
            .then(|| self.recovery.down_until(self.store.now, tenant))?
    }

    /// When a refused sender might try again.
    pub(crate) fn retry_after(self, tags: &Tags) -> Option<Duration> {
        let next_probe = self.refused_until(tags).map(|until| duration(until - self.store.now));
        next_probe.or_else(|| forecast::retry_after(&self.policy.load, &self.situation()))
    }

    fn gate_state(self) -> GateState {
        let now = self.store.now;
        if self.store.settings.gate.paused {
            GateState::Paused
        } else if self.recovery.is_outage() {
            GateState::Outage
        } else if self.dispatcher.gate.is_throttled(now) || self.recovery.is_quiet(now) {
            GateState::Throttled
        } else {
            GateState::Open
        }
    }

    /// Whether a pause, an outage, a gradual return or a learnt rate holds back the buffer or a tenant.
    fn holds_back(self) -> bool {
        let gate = &self.dispatcher.gate;
        self.recovery.holds_back()
            || (!gate.is_idle()
                && (self.gate_state() != GateState::Open || gate.holds_back_a_tenant()))
    }

    pub(super) fn situation(self) -> Situation {
        let (store, level) = (self.store, self.dispatcher.level(self.store));
        let is_gated = !self.dispatcher.gate.is_idle();
        Situation {
            now: store.now,
            level,
            totals: store.counts.totals(),
            room: store.settings.capacity.min(store.controls.limit.saturating_sub(level.workers)),
            max_wait: store.max_wait(),
            oldest_wait: (store.queue.oldest_admitted().filter(|_| level.waiting > 0))
                .map(|admitted| store.now.saturating_sub(admitted)),
            target: store.settings.target,
            gate: self.gate_state(),
            holds_back: self.holds_back(),
            is_braked: self.recovery.is_braked(),
            resting: store.queue.resting(),
            parked: store.queue.parked(),
            rate_limit: is_gated.then(|| self.dispatcher.item_rate(store)).flatten(),
            batch: store.plan.chosen.min(store.controls.batch_size) as f64,
            slots: store.slots(),
            batch_costs: None,
            stuck_for: 0,
            fifo: store.settings.is_fifo() && !store.controls.newest_first,
            has_auto_workers: store.settings.min_workers.is_some(),
            source: None,
            running_ages: 0.0,
        }
    }

    pub(super) fn survey(self) -> Survey {
        let (now, queue) = (self.store.now, &self.store.queue);
        let holds_up = |token| queue.key_of(token).is_some_and(|key| key.behind() > 0);
        let mut survey = Survey::default();
        let mut stuck_since = self.recovery.failing().map(|(_, since)| since).fold(now, Nanos::min);
        for running in self.dispatcher.calls.iter() {
            let (call, is_slow) = (&running.call, running.is_slow);
            let timeout_at = call.stamp.started.saturating_add(running.timeout);
            survey.running_since.push(call.stamp.started);
            survey.overdue_for = survey.overdue_for.max(now.saturating_sub(timeout_at));
            if is_slow && queue.in_call(call.items).any(holds_up) {
                stuck_since = stuck_since.min(call.stamp.started);
            }
        }
        Survey { stuck_for: now - stuck_since, ..survey }
    }

    /// It is the first in line, or it has failed, or it leads a call.
    fn oldest(self) -> Option<Token> {
        let queue = &self.store.queue;
        let running = self.dispatcher.calls.iter().filter_map(|it| it.call.items.front());
        let failing = self.recovery.failing().map(|(token, _)| token);
        let is_inside = |&token: &Token| queue.has(token);
        running
            .chain(failing)
            .chain(queue.oldest())
            .filter(is_inside)
            .min_by_key(|&it| queue[it].serial)
    }

    pub(crate) fn status(self) -> Status {
        let (store, situation) = (self.store, self.situation());
        let mut held_back: Vec<u64> = self.dispatcher.gate.tenants_held_back(store.now).collect();
        held_back.extend(self.recovery.tenants_held_back(store.now));
        held_back.sort_unstable();
        held_back.dedup();
        Status {
            situation,
            depth: self.dispatcher.depth(store),
            oldest: self.oldest().map(|token| (token, store.queue[token].age(store.now))),
            phase: self.phase(),
            has_fault: self.fault().is_some(),
            counts: store.counts.at_level(situation.level),
            workers: store.slots(),
            window: self.window(),
            weight: store.settings.weight_capacity.map(|_| store.queue.weight()),
            paced_for: self.admission.paced_until(store).saturating_sub(store.now),
            rate_limit: self.dispatcher.gate.rate().or(self.dispatcher.gate.call_rate()),
            learnt_rate: self.dispatcher.gate.learnt_rate(),
            tenants_held_back: held_back.len(),
        }
    }

    /// What a source needs to know, to send what is wanted and no more.
    pub(crate) fn intake(self) -> Intake {
        let (store, settings, load) = (self.store, &self.store.settings, &self.policy.load);
        let (running, parked) = (self.dispatcher.running(), store.queue.parked());
        // A spacing is a rate too: what is fetched beyond it could only wait.
        let spaced = (store.controls.spacing > 0).then(|| seconds(store.controls.spacing).recip());
        Intake {
            phase: self.phase(),
            workers: self.dispatcher.servers(store),
            capacity: settings.capacity,
            limit: store.controls.limit,
            max_wait: settings.max_wait.map_or(NEVER, nanos),
            gate: self.gate_state(),
            holds_back: self.holds_back() || self.dispatcher.is_holding(self.store),
            running,
            unparked: running + store.queue.len() - parked,
            out_of_reach: self.dispatcher.out_of_reach(store),
            parked,
            parked_capacity: settings.parked_capacity(),
            rate: self.dispatcher.item_rate(store).into_iter().chain(spaced).reduce(f64::min),
            weight_capacity: settings.weight_capacity,
            batch_window: self
                .dispatcher
                .batch_limit(store, store.slots())
                .filter(|_| spaced.is_none()),
            service: load.service_nanos().zip(load.service_time_quantile(0.99).map(nanos)),
            finished: store.counts.handled(),
        }
    }

    /// Up to `most` of the items and tenants that hold up the most.
    pub(crate) fn stuck(self, most: usize) -> Vec<Finding> {
        stuck::find(self.store, self.dispatcher, self.recovery, most)
    }

    /// What must hold after every step. Debug builds check it, so every test and the fuzzer do.
    #[cfg(debug_assertions)]
    pub(super) fn check_invariants(self) {
        use super::queue::Wait;

        let (store, queue) = (self.store, &self.store.queue);
        let inside = queue.len() + self.dispatcher.running();
        assert_eq!(store.counts.inside(), inside as u64, "an item is counted twice or not at all");
        let waits = [Wait::Turn, Wait::Gathering, Wait::Blocked, Wait::Parked];
        assert_eq!(
            waits.map(|it| queue.lanes.count(it)).iter().sum::<usize>(),
            queue.len(),
            "a wait is miscounted"
        );
        assert!(
            store.settings.source_waits || queue.weight() <= store.settings.weight_budget(),
            "the weight is too much"
        );
        assert!(inside > 0 || queue.weight() == 0, "an empty buffer has weight");
        assert!(inside == 0 || self.phase() != Phase::Ended, "an ended buffer holds items");
        let receivers = &self.dispatcher.receivers;
        let is_left_asleep = receivers.has_line() && receivers.claims() == 0;
        assert!(
            !(is_left_asleep && self.dispatcher.can_start(store)),
            "a receiver sleeps beside an item that could start"
        );
    }
}
