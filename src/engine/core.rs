//! The core: its parts, and the steps that pass an item from one to the next.

use std::sync::Arc;

use super::admission::{Admission, Entry, Parts, Request};
use super::command::{Command, Crowding, Watch};
use super::dispatcher::{CallId, Dispatcher};
use super::effects::{Effects, Event, Exit, Fate};
use super::lifecycle::{Leave, Phase};
use super::log::{Reading, Record};
use super::plan::{BatchPlan, Tuning};
use super::policy_host::PolicyHost;
use super::recovery::{Company, Ending, Recovery};
use super::removal;
use super::short_cut::{ShortCut, Step};
use super::store::Store;
use super::tags::{Tags, Ticket};
use super::timers::{Timer, Timers};
use super::view::View;
use super::waiters::{Waiter, WaiterId};
use super::{DiscardReason, Refusal, Settings};
use crate::ConfigError;
use crate::measure::Load;
use crate::policy::Policy;
use crate::time::{NEVER, Nanos, SECOND};

/// A queue that stays under a quarter of its allocation for this long gives memory back. It is a
/// guess, meant to outlast the gaps between the bursts of one load.
const SHRINK_AFTER: Nanos = 5 * SECOND;
/// Room for this many items is not worth giving back.
const SMALL_ALLOCATION: usize = 64;

pub(crate) enum Take {
    Call(CallId),
    /// Nothing can start now.
    Wait,
    /// Nothing will start again.
    Ended,
}

pub(crate) struct Core {
    store: Store,
    dispatcher: Dispatcher,
    admission: Admission,
    timers: Timers,
    recovery: Recovery,
    policy: PolicyHost,
    short_cut: ShortCut,
    watch: Option<Watch>,
    crowding: Crowding,
    /// Whether the tuner's estimates have all come to rest.
    is_tuner_at_rest: bool,
    /// When the queue last had a use for most of its memory.
    last_needed: Nanos,
}

impl Core {
    /// `load` is what is known before any item.
    pub(crate) fn new(
        settings: Settings,
        policy: Box<dyn Policy>,
        load: Load,
    ) -> Result<Self, ConfigError> {
        settings.validate()?;
        let mut core = Self {
            store: Store::new(settings),
            dispatcher: Dispatcher::new(),
            admission: Admission::new(),
            timers: Timers::new(),
            recovery: Recovery::default(),
            policy: PolicyHost::new(policy, load),
            short_cut: ShortCut::default(),
            watch: None,
            crowding: Crowding::None,
            is_tuner_at_rest: true,
            last_needed: 0,
        };
        core.configure(None)?;
        Ok(core)
    }

    /// All that can be read without changing anything.
    #[inline]
    pub(crate) fn view(&self) -> View<'_> {
        let Self { store, dispatcher, admission, timers, recovery, policy, .. } = self;
        View {
            store,
            dispatcher,
            admission,
            timers,
            recovery,
            policy,
            is_tuner_at_rest: self.is_tuner_at_rest,
        }
    }

    /// Tells the time, before any other step. A reading from the past changes nothing.
    #[inline]
    pub(crate) fn advance(&mut self, now: Nanos) {
        if now <= self.store.now || self.store.life.phase == Phase::Ended {
            return;
        }
        let (span, queued) = ((now - self.store.now) as i64 as f64, self.store.queue.len());
        let running = self.dispatcher.running();
        self.store.log.busy +=
            span * (running + self.dispatcher.assigned(&self.store)) as i64 as f64;
        self.store.log.occupancy += span * (running + queued) as i64 as f64;
        let since = std::mem::replace(&mut self.store.now, now);
        self.short_cut.on_reading(&mut self.store, now - since);
        self.admission.senders.lapse_claims(now);
        self.dispatcher.receivers.lapse_claims(now);
        if now >= self.timers.soonest().min(self.timers.next_tick()) {
            self.on_deadline();
        }
    }

    /// If it returns true, that step must follow, and the time need not be told before it.
    #[inline]
    pub(crate) fn try_short_cut(&mut self, step: Step<'_>) -> bool {
        self.watch.is_none() && self.short_cut.try_begin(&mut self.store, &self.dispatcher, step)
    }

    /// The timer's call. It returns when the next is due.
    pub(crate) fn on_timer(&mut self, now: Nanos) -> Nanos {
        self.advance(now);
        self.timers.alarm = None;
        self.on_deadline();
        self.end_step();
        *self.timers.alarm.insert(self.view().next_deadline())
    }

    /// `waiter` is `None` for a sender that will not wait.
    #[inline]
    pub(crate) fn enter(&mut self, request: Request<'_>, waiter: Option<Waiter>) -> Entry {
        let entry = self.admit(request, waiter);
        self.end_step();
        entry
    }

    /// For a sender that runs its own item. If nothing is ahead of that and it may start, it comes
    /// with its call, and no receiver is woken.
    #[cfg(feature = "tower")]
    pub(crate) fn enter_to_run(&mut self, tags: &Tags) -> (Entry, Option<CallId>) {
        let is_first = self.store.queue.len() == 0;
        let entry = self.admit(Request::Item(tags), Some(Waiter::Future));
        let call =
            (is_first && matches!(entry, Entry::Admitted { .. })).then(|| self.start(Some(1)));
        self.end_step();
        (entry, call.flatten())
    }

    /// Takes an item that its source was asked for. A command must follow the last of a run.
    #[inline]
    pub(crate) fn deliver(&mut self, tags: &Tags) -> Result<Ticket, Entry> {
        let Self { store, dispatcher, policy, short_cut, .. } = self;
        let token =
            self.admission.deliver(&mut Parts { store, dispatcher, policy, short_cut }, tags)?;
        self.recovery.on_delivery(&mut self.store, token, tags);
        Ok(self.store.queue.ticket(token))
    }

    /// Turns the refusal just made into a discard, for a source that cannot take an item back.
    pub(crate) fn discard_refused(&mut self, refusal: Refusal) -> DiscardReason {
        self.store.counts.discard_refused(refusal)
    }

    /// Ends the worker's last call, if it has one, and starts its next: of up to `most` items, or as
    /// many as the buffer's batches hold. The worker leaves the line, unless the answer is to wait.
    #[inline(always)]
    pub(crate) fn take(
        &mut self,
        done: Option<(CallId, Ending<'_>)>,
        most: Option<usize>,
        waiter_id: &mut Option<WaiterId>,
    ) -> Take {
        if let Some((call, ending)) = done {
            self.end_call(call, ending);
            self.tidy();
        }
        let take = match self.start(most) {
            Some(call) => Take::Call(call),
            None if self.view().is_drained() => Take::Ended,
            None => Take::Wait,
        };
        if let Some(waiter_id) = waiter_id.take_if(|_| !matches!(take, Take::Wait)) {
            self.dispatcher.receivers.leave(waiter_id, &mut self.store.effects.wakers);
        }
        self.end_step();
        take
    }

    #[inline]
    pub(crate) fn finish(&mut self, call: CallId, ending: Ending<'_>) {
        self.end_call(call, ending);
        self.end_step();
    }

    /// Returns how many items a recall has reached.
    pub(crate) fn command(&mut self, command: Command<'_>) -> usize {
        let Self { store, dispatcher, admission, recovery, .. } = self;
        let mut recalled = 0;
        match command {
            Command::Look => {}
            Command::Seed(seed) => store.seed = seed,
            Command::ParkSender(id, waker) => {
                admission.senders.park(id, waker, &mut store.effects.wakers)
            }
            Command::Cancel { waiter_id, has_item } => admission.cancel(store, waiter_id, has_item),
            Command::TimeOut(waiter_id) => admission.time_out(store, waiter_id),
            Command::Release(reservation) => admission.release(reservation),
            Command::ParkReceiver(id, waiter, waker) => {
                let id = id.get_or_insert_with(|| dispatcher.receivers.join(waiter, None, ()));
                dispatcher.receivers.park(id, waker, &mut store.effects.wakers);
            }
            Command::StopReceiving(id) => dispatcher.receivers.leave(id, &mut store.effects.wakers),
            Command::Pool { begins: true } => dispatcher.pools += 1,
            Command::Pool { begins: false } => dispatcher.pools -= 1,
            Command::HasTimer(has_timer) => {
                self.timers.set_has_timer(has_timer);
                if !has_timer {
                    admission.senders.lapse_claims_of_futures();
                    dispatcher.receivers.lapse_claims_of_futures();
                }
            }
            Command::Backlog(travel) => dispatcher.refill.on_backlog(store, travel),
            Command::Pouring => dispatcher.refill.on_pouring(store),
            Command::Crowded(crowding) => self.crowding = crowding,
            Command::Unstarted(items) => store.counts.discard_abandoned(items),
            Command::ReleaseRisky { newest_first } => recovery.release_risky(store, newest_first),
            Command::Recall(ticket, how) => {
                recalled = store
                    .queue
                    .find(ticket)
                    .is_some_and(|it| removal::recall(store, it, how))
                    .into();
            }
            Command::RecallKey(ticket, how) => recalled = removal::recall_key(store, ticket, how),
            Command::RetryNow(ticket) => recalled = removal::retry_now(store, recovery, ticket),
            Command::ResumeAll => {
                dispatcher.gate.resume_tenants();
                return self.command(Command::Pause(false));
            }
            Command::Pause(is_paused) => {
                store.settings.gate.paused = is_paused;
                dispatcher.gate.configure(store.now, store.settings.gate);
                if !is_paused {
                    dispatcher.gate.stop_waiting();
                    recovery.stop_waiting(store);
                }
                store.queue.lanes.reopen_due(NEVER);
                (store.effects.feed, store.effects.signal) = (true, true);
                self.clear_out();
            }
            Command::PauseTenant(tenant, is_paused) => {
                dispatcher.gate.pause_tenant(tenant, is_paused);
                store.queue.lanes.reopen_due(NEVER);
                (store.effects.feed, store.effects.signal) = (true, true);
                admission.senders.recall_each();
            }
            Command::LimitTenant(tenant, limit) => {
                dispatcher.gate.limit_tenant(store.now, tenant, *limit)
            }
            Command::Close(leave) => {
                store.close();
                store.life.leave = store.life.leave.max(leave);
                self.clear_out();
            }
            Command::Stop => removal::stop(store),
            Command::Abort => self.abort(),
        }
        self.end_step();
        recalled
    }

    /// Changes nothing if the new settings are invalid, or if the policy refuses them.
    pub(crate) fn reconfigure(
        &mut self,
        change: impl FnOnce(&mut Settings),
    ) -> Result<(), ConfigError> {
        let mut settings = self.store.settings.clone();
        change(&mut settings);
        settings.validate()?;
        let (controls, plan) = (self.store.controls, self.store.plan);
        let former = std::mem::replace(&mut self.store.settings, settings);
        let verdict = self.configure(Some(&former));
        if verdict.is_err() {
            (self.store.settings, self.store.controls, self.store.plan) =
                (former.clone(), controls, plan);
            // The policy took these settings before, and is only being reminded of them.
            self.configure(Some(&former)).ok();
        }
        self.store.effects.signal = true;
        self.admission.senders.recall_each();
        self.end_step();
        verdict
    }

    /// Whether the watch holds now. If so, a signal follows when it no longer does.
    pub(crate) fn watch(&mut self, watch: Watch) -> bool {
        let holds = self.view().holds(watch);
        if holds {
            self.watch = Some(self.watch.map_or(watch, |others| others.and(watch)));
        }
        holds
    }

    /// Gives the tuner all that has been written since it last read.
    pub(crate) fn read_log(&mut self, records: &mut Vec<Record>) -> Reading {
        let log = &mut self.store.log;
        log.exchange(records);
        let (busy, occupancy) = (std::mem::take(&mut log.busy), std::mem::take(&mut log.occupancy));
        let (has_ticked, is_new) =
            (std::mem::take(&mut log.has_ticked), std::mem::take(&mut log.has_new_settings));
        self.store.effects.feed = false;
        Reading {
            busy,
            occupancy,
            situation: self.view().situation(),
            survey: has_ticked.then(|| self.view().survey()),
            settings: is_new.then(|| Box::new(self.store.settings.clone())),
        }
    }

    /// Takes the tuner's numbers, and shows the policy what has finished.
    pub(crate) fn tune(&mut self, tuning: &Tuning<'_>) {
        self.policy.load.clone_from(tuning.load);
        self.store.tuned_workers = tuning.workers;
        self.store.plan = tuning.batch.unwrap_or(self.store.plan);
        self.is_tuner_at_rest = tuning.is_at_rest;
        self.short_cut.is_allowed = tuning.is_sampling;
        if self.store.life.phase != Phase::Ended {
            let (sight, situation) = (self.dispatcher.sight(&self.store), self.view().situation());
            let limit = self.store.controls.limit;
            self.policy.on_tuning(&mut self.store, sight, situation, tuning);
            self.store.effects.signal |=
                self.store.settings.source_waits && self.store.controls.limit != limit;
            self.end_step();
        }
    }

    #[inline]
    pub(crate) fn has_effects(&self) -> bool {
        !(self.store.effects.is_empty()
            && self.store.exits.is_empty()
            && self.store.events.is_empty())
    }

    /// What the driver must do once it has let go of the lock.
    #[inline]
    pub(crate) fn effects(&mut self) -> &mut Effects {
        &mut self.store.effects
    }

    /// The driver takes these before the exits, while their tokens still name their items.
    pub(crate) fn take_events(&mut self) -> Vec<Event> {
        std::mem::take(&mut self.store.events)
    }

    /// The next item that has left. Its token may be used again after this.
    #[inline]
    pub(crate) fn take_exit(&mut self) -> Option<Exit> {
        let exit = self.store.exits.pop_front()?;
        self.store.queue.free(exit.token);
        Some(exit)
    }

    pub(crate) fn policy_name(&self) -> Arc<str> {
        Arc::clone(&self.policy.name)
    }

    #[inline]
    fn admit(&mut self, request: Request<'_>, waiter: Option<Waiter>) -> Entry {
        let tags = if let Request::Item(tags) = request { Some(tags) } else { None };
        let down_until = tags.and_then(|tags| self.view().refused_until(tags));
        let Self { store, dispatcher, policy, short_cut, .. } = self;
        let mut entry = self.admission.enter(
            &mut Parts { store, dispatcher, policy, short_cut },
            request,
            waiter,
            down_until.is_some(),
        );
        if let Entry::Refused(refused) = &mut entry
            && refused.refusal == Refusal::Full
        {
            refused.retry_after = self.view().retry_after(tags.unwrap_or(&Tags::NONE));
        }
        entry
    }

    #[inline(always)]
    fn start(&mut self, most: Option<usize>) -> Option<CallId> {
        self.dispatcher.start(&mut self.store, &mut self.recovery, &mut self.policy, most)
    }

    #[inline]
    fn end_call(&mut self, call: CallId, ending: Ending<'_>) {
        let Self { store, dispatcher, recovery, .. } = self;
        // A shutdown has given up on the call, and counted its items.
        if store.life.phase == Phase::Ended {
            return;
        }
        let call = dispatcher.finish(store, call, ending);
        let idle = if store.queue.ready() == 0 { dispatcher.idle_slots(store) } else { 1 };
        let company = Company { running: dispatcher.calls.len(), idle };
        recovery.on_end(store, &mut dispatcher.gate, call, ending, company);
        store.effects.feed |= store.log.on_call_end(store.now);
        if !matches!(ending, Ending::Ok) {
            // Their keys or tenants may now be parked, and so have room.
            self.admission.senders.recall_each();
            self.clear_out();
        }
    }

    fn clear_out(&mut self) {
        let is_halted = self.store.settings.gate.paused || self.recovery.is_outage();
        removal::clear_out(&mut self.store, is_halted);
    }

    fn abort(&mut self) {
        let store = &mut self.store;
        store.close();
        store.life.was_aborted |= store.life.phase != Phase::Ended;
        (store.life.has_stopped, store.life.leave) = (true, Leave::Nothing);
        for token in store.queue.select(|_, _| true) {
            store
                .drop_waiting(token, Fate::Withdrawn { has_failed: store.queue[token].has_failed });
        }
        for call in self.dispatcher.calls.ids() {
            self.end_call(call, Ending::Abandoned { has_copies: false });
        }
    }

    fn configure(&mut self, former: Option<&Settings>) -> Result<(), ConfigError> {
        let store = &mut self.store;
        if let Some(batch) =
            store.settings.batch.filter(|_| former.is_none_or(|it| it.batch.is_none()))
        {
            store.plan = BatchPlan::first(batch, &store.settings);
        }
        store.log.has_new_settings = true;
        self.dispatcher.gate.configure(store.now, store.settings.gate);
        store.queue.lanes.reopen_due(NEVER);
        self.dispatcher.decide(store, &self.recovery);
        let (sight, situation) = (self.dispatcher.sight(store), self.view().situation());
        self.policy.on_configure(&mut self.store, sight, situation)
    }

    #[cold]
    fn on_deadline(&mut self) {
        if self.store.life.phase == Phase::Ended {
            return;
        }
        self.admission.senders.lapse_claims(self.store.now);
        self.dispatcher.receivers.lapse_claims(self.store.now);
        if self.store.now >= self.timers.next_tick() {
            self.tick();
        }
        self.tidy();
        self.dispatcher.decide(&mut self.store, &self.recovery);
        removal::expire(&mut self.store, &self.dispatcher, &self.recovery);
        self.tidy();
    }

    fn tick(&mut self) {
        let (is_empty, is_at_rest) = (self.view().is_empty(), self.view().is_at_rest());
        let Self { store, dispatcher, admission, recovery, .. } = self;
        let usual = self.policy.load.finished_service_nanos().unwrap_or(0.0) as Nanos;
        let is_new_second = self.timers.on_tick(store.now, usual);
        store.log.has_ticked = true;
        dispatcher.on_tick(store, usual, is_new_second);
        let is_crowded = (self.crowding == Crowding::AtLimit
            || admission.is_crowded_out(store, dispatcher))
            && store.queue.ready() == 0
            && dispatcher.idle_slots(store) > 0
            && 2 * store.queue.parked() > store.queue.len();
        let is_nearly_crowded = matches!(self.crowding, Crowding::NearLimit | Crowding::AtLimit);
        recovery.on_tick(store, is_new_second, is_crowded, is_nearly_crowded, is_empty);
        if recovery.has_troubles() {
            store.last_held_back = store.now;
        }
        admission.senders.pass_forgotten(store.now);
        admission.senders.recall_each();

        let (allocated, inside) =
            (store.queue.allocated(), store.queue.len() + dispatcher.running());
        let is_needed = allocated <= SMALL_ALLOCATION || inside > allocated / 4;
        let must_shrink =
            is_at_rest || (!is_needed && store.now - self.last_needed >= SHRINK_AFTER);
        if is_needed || must_shrink {
            self.last_needed = store.now;
        }
        if must_shrink {
            store.shrink();
            admission.senders.shrink();
            dispatcher.shrink();
        }
        // So that a pool's spare workers can leave.
        if is_at_rest && dispatcher.pools > 0 && dispatcher.receivers.len() > dispatcher.pools {
            dispatcher.receivers.wake_all(store.now, &mut store.effects.wakers);
        }
        self.clear_out();
    }

    /// Does what the last change has made due, so that the queue shows what can start.
    #[inline]
    fn tidy(&mut self) {
        let store = &mut self.store;
        if self.recovery.next_review() <= store.now {
            self.recovery.review(store, self.dispatcher.calls.len());
        }
        if !store.departed.is_empty() {
            self.recovery.forget_departed(store);
        }
        if store.queue.next_due() <= store.now {
            store.queue.wake_due(store.now);
        }
    }

    /// Every step ends here.
    #[inline]
    fn end_step(&mut self) {
        let Self { store, dispatcher, admission, timers, short_cut, .. } = self;
        if !short_cut.try_end(store, dispatcher, &admission.senders, timers) {
            self.settle();
        }
        #[cfg(debug_assertions)]
        self.view().check_invariants();
    }

    /// Wakes whoever can now go on, and sets the timers. The rules look only at the present state, so
    /// no order of calls can lose a wake.
    fn settle(&mut self) {
        self.tidy();
        let Self { store, dispatcher, admission, timers, recovery, .. } = self;
        let now = store.now;
        dispatcher.cannot_grow = dispatcher.batches_may_wait(store)
            && (matches!(self.crowding, Crowding::Full | Crowding::AtLimit)
                || admission.is_stopped(store, dispatcher));
        dispatcher.decide(store, recovery);
        if store.settings.callers_get_errors && recovery.is_outage() && !dispatcher.has_opening() {
            std::iter::from_fn(|| {
                store.queue.oldest().map(|it| store.discard(it, DiscardReason::Shed))
            })
            .for_each(drop);
        }

        let mut next_sender = NEVER;
        if store.upstream > 0 && store.is_open() {
            next_sender = admission.wake_senders(store, dispatcher, timers.has_timer());
        } else if store.upstream > 0 {
            admission.senders.wake_all(now, &mut store.effects.wakers);
        }
        while dispatcher.wants_a_receiver(store) {
            dispatcher.receivers.wake_first(now, &mut store.effects.wakers);
            if !timers.has_timer() {
                dispatcher.receivers.lapse_claims_of_futures();
            }
        }

        let has_work = store.queue.len() + store.upstream > 0;
        timers.set(Timer::Sender, next_sender);
        timers.set(Timer::Start, if has_work { dispatcher.held_until(store) } else { NEVER });
        timers.set(Timer::Rest, store.queue.next_due().min(recovery.next_review()));
        timers.set(Timer::Expiry, removal::next_expiry(store, dispatcher, recovery));
        timers.set(
            Timer::Claim,
            admission.senders.next_deadline().min(dispatcher.receivers.next_deadline()),
        );
        if !timers.has_timer() && dispatcher.receivers.has_line() && timers.needs_thread(now) {
            dispatcher.receivers.wake_first(now, &mut store.effects.wakers);
            dispatcher.receivers.lapse_claims_of_futures();
        }
        store.effects.feed |= store.log.is_due();
        self.short_cut.review(store, dispatcher, recovery, timers, &self.policy);
        if !store.is_open() {
            self.end_if_drained();
        }
        if self.watch.is_some_and(|watch| !self.view().holds(watch)) {
            (self.watch, self.store.effects.signal) = (None, true);
        }
        if let Some(alarm) = self.timers.alarm {
            let deadline = self.view().next_deadline();
            if deadline < alarm {
                (self.timers.alarm, self.store.effects.rearm) = (Some(deadline), true);
            }
        }
    }

    #[cold]
    fn end_if_drained(&mut self) {
        if !self.view().is_drained() {
            return;
        }
        let store = &mut self.store;
        self.dispatcher.receivers.wake_all(store.now, &mut store.effects.wakers);
        if store.life.phase == Phase::Closed && self.dispatcher.running() == 0 {
            store.life.phase = Phase::Ended;
            (store.effects.signal, store.effects.rearm, store.effects.feed) = (true, true, true);
        }
    }
}
