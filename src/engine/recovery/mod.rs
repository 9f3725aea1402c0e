//! Every decision about a failure: whose fault it was, what runs next, and what is given up.
//!
//! `judge` decides on one item, by what `trouble` knows against it and `scopes` against the
//! dependency. `search` finds the item at fault in a batch. `brake` and `overflow` bound how much is
//! given up, and how much is kept.

mod brake;
mod call;
mod circuit;
mod evidence;
mod judge;
mod overflow;
mod quarantine;
mod refusals;
mod scope;
mod scopes;
mod search;
mod trouble;

use foldhash::HashSet;

pub(super) use call::{Call, Stamp};
pub(crate) use call::{Ending, Symptom};
pub(super) use circuit::Workers;
use evidence::Unit;
use judge::{Case, Judge};
use overflow::Overflow;
use quarantine::Quarantine;
use scope::Sign;
use scopes::Scopes;
pub(super) use search::Search;
use search::Searches;

use super::Outcome;
use super::effects::{Event, Fate, Why};
use super::gate::{Gate, Opening, Refused};
use super::settings::Place;
use super::store::Store;
use super::tags::{Caution, Recall, Tags, Token};
use crate::handler_error::Class;
use crate::time::{NEVER, Nanos, SECOND, nanos};

/// With no setting, a call is dropped once it has run this long, and this many times as long as any
/// that succeeded.
const HANG: (Nanos, u64) = (600 * SECOND, 100);
/// A longer wait that a dependency asks for is taken as this, in case it is a mistake.
const LONGEST_ASKED: Nanos = 3600 * SECOND;
/// One bad item fails a whole batch, so it takes four such failures to say as much as an item's.
const BATCH_WEIGHT: f64 = 0.25;

/// The other calls that are running as one ends, and the workers that have nothing else to do.
#[derive(Clone, Copy)]
pub(super) struct Company {
    pub(super) running: usize,
    pub(super) idle: usize,
}

#[derive(Debug, Default)]
pub(super) struct Recovery {
    scopes: Scopes,
    longest_success: Option<Nanos>,
    judge: Judge,
    pub(super) searches: Searches,
    quarantine: Quarantine,
    overflow: Overflow,
    /// How many items of batches that could not be searched have yet to come back from their source.
    expected_back: usize,
}

impl Recovery {
    /// Whether `opening` must be asked before each start.
    #[inline]
    pub(super) fn holds_back(&self) -> bool {
        self.scopes.hold_back || self.judge.brake.is_on()
    }

    pub(super) fn is_outage(&self) -> bool {
        self.scopes.buffer.circuit.is_down()
    }

    pub(super) fn is_quiet(&self, now: Nanos) -> bool {
        self.scopes.buffer.is_quiet(now)
    }

    pub(super) fn is_braked(&self) -> bool {
        self.judge.brake.is_on()
    }

    pub(super) fn has_troubles(&self) -> bool {
        !self.judge.troubles.is_empty()
    }

    /// Each item that has failed, and when it first did.
    pub(super) fn failing(&self) -> impl Iterator<Item = (Token, Nanos)> {
        self.judge.troubles.iter().map(|(&token, trouble)| (token, trouble.since))
    }

    /// When an item first failed.
    pub(super) fn failing_since(&self, token: Token) -> Option<Nanos> {
        self.judge.troubles.get(&token).map(|trouble| trouble.since)
    }

    /// How many of an item's calls have failed here.
    pub(super) fn failures_of(&self, token: Token) -> u32 {
        self.judge.troubles.get(&token).map_or(0, |trouble| trouble.calls)
    }

    pub(super) fn tenants_held_back(&self, now: Nanos) -> impl Iterator<Item = u64> {
        self.scopes.tenants_held_back(now)
    }

    /// When the next probe is due, if an outage holds back a call until then.
    pub(super) fn down_until(&self, now: Nanos, tenant: Option<u64>) -> Option<Nanos> {
        self.scopes.next_probe(tenant).filter(|&next_probe| next_probe > now)
    }

    /// `workers` are the buffer's and the tenant's.
    pub(super) fn opening(
        &self,
        now: Nanos,
        tenant: Option<u64>,
        is_untried: bool,
        workers: [Workers; 2],
    ) -> Opening {
        let is_busy = self.judge.brake.is_on() && workers[0].running > 0;
        Opening::at(now, if is_busy { NEVER } else { self.judge.brake.opens_at() }, Opening::Buffer)
            .or_else(|| self.scopes.opening(now, tenant, is_untried, workers))
    }

    /// Retries go first, since they are the oldest. But after a failure, something else is tried.
    pub(super) fn wants_untried(&self, tenant: Option<u64>) -> bool {
        self.scopes.own(tenant).is_some_and(|it| it.has_just_failed && it.circuit.wants_new_item())
    }

    /// Whether the next call is a trial, and so takes one item.
    pub(super) fn is_probing(&self, tenant: Option<u64>) -> bool {
        self.holds_back() && (self.is_braked() || self.scopes.is_down(tenant))
    }

    pub(super) fn on_start(&mut self, now: Nanos, tenant: Option<u64>, is_untried: bool) {
        self.scopes.on_start(now, tenant, is_untried);
    }

    /// How long a call may run that begins with this item. Each retry after a timeout gets twice as
    /// long, so that a long job still ends.
    #[inline]
    pub(super) fn timeout(&self, store: &Store, first: Token) -> Nanos {
        if let Some(timeout) = store.settings.handler_timeout {
            return nanos(timeout);
        }
        // With nothing to compare it with and no second try, a long call may just be a long job.
        let unknown = if store.settings.retry.is_some() { 0 } else { NEVER };
        let usual =
            self.longest_success.map_or(unknown, |it| it.saturating_mul(HANG.1)).max(HANG.0);
        let item = &store.queue[first];
        let timeouts = match item.has_failed {
            true => self.judge.troubles.get(&first).map_or(0, |trouble| trouble.timeouts),
            false => item.attempt - 1,
        };
        usual.saturating_mul(Nanos::saturating_pow(2, timeouts))
    }

    /// Takes charge of a new item that must not simply run.
    pub(super) fn on_delivery(&mut self, store: &mut Store, token: Token, tags: &Tags) {
        let ticket = store.queue.ticket(token);
        match tags.caution {
            Some(Caution::Doomed) if store.settings.place == Place::None => {
                store.events.push(Event::Kept(token));
            }
            Some(Caution::Doomed) => self.judge.brake.doomed.push_back(ticket),
            Some(Caution::Risky) => _ = self.quarantine.waiting.insert(ticket),
            None => {}
        }
        // If the source does not count attempts, the next items are taken for those that failed.
        let may_be_back = tags.attempt > 1 || self.expected_back > 0;
        self.expected_back = self.expected_back.saturating_sub(1);
        store.queue[token].runs_alone = may_be_back || tags.caution.is_some();
    }

    pub(super) fn release_risky(&mut self, store: &mut Store, newest_first: bool) {
        self.quarantine.release(store, newest_first);
    }

    /// Gives each item of a call its fate, or its place in the queue.
    #[inline]
    pub(super) fn on_end(
        &mut self,
        store: &mut Store,
        gate: &mut Gate,
        mut call: Call,
        ending: Ending<'_>,
        company: Company,
    ) {
        let Ending::Ok = ending else { return self.on_trouble(store, gate, call, ending, company) };
        self.on_success(store, gate, &call, call.items.len());
        let mut next = call.items.front();
        while let Some(token) = next {
            next = store.queue.after_in_call(token);
            self.handle(store, &call, token);
        }
        if let Some(rest) = call.search.take() {
            let by_chance = self.searches.on_success(&mut store.queue, *rest);
            self.blame_chance(call.tenant, Unit::Call, by_chance);
        }
    }

    #[inline]
    fn on_success(&mut self, store: &mut Store, gate: &mut Gate, call: &Call, items: usize) {
        gate.on_accepted(call.tenant, call.stamp.started);
        self.longest_success = self.longest_success.max(Some(store.now - call.stamp.started));
        self.judge.on_success(store.now);
        // Quick failures beside slow successes may mean too many calls at once, which automatic
        // workers cure and a pause would hide from them.
        if store.settings.min_workers.is_some() {
            let took = (store.now - call.stamp.started).min(SECOND);
            self.scopes.buffer.trusted_until = store.now.saturating_add(2 * took);
        }
        self.scopes.on_success(store, call, items, |store, run| self.judge.on_recovery(store, run));
    }

    #[inline]
    fn handle(&mut self, store: &mut Store, call: &Call, token: Token) {
        let item = &store.queue[token];
        let has_failed = item.has_failed;
        if has_failed || item.attempt > 1 {
            let at_source = (Unit::Call, item.attempt - 1);
            let trouble = self.judge.forget(store.now, &mut self.scopes, token);
            if trouble.is_some_and(|it| it.was_refused && it.own_since == NEVER) {
                self.scopes.both(call.tenant).for_each(|scope| scope.refusals.on_let_through());
            }
            let (unit, failures) =
                trouble.map_or(at_source, |it| (it.unit, it.failures_by_chance()));
            self.blame_chance(call.tenant, unit, failures);
            self.judge.on_late_success(trouble.map_or(1, |it| it.rests.max(1)));
        }
        if let Some(key) = store.queue.key_of_mut(token)
            && std::mem::replace(&mut key.troubled_since, NEVER) != NEVER
            && !has_failed
        {
            self.judge.on_late_success(0);
        }
        store.counts.on_finish(Outcome::Ok);
        store.note_served(token, call.stamp.started, call.concurrency, Outcome::Ok);
        store.retire(token, Fate::Handled);
    }

    fn blame_chance(&mut self, tenant: Option<u64>, unit: Unit, failures: u32) {
        if failures > 0 {
            self.scopes.both(tenant).for_each(|scope| scope.evidence.on_chance(unit, failures));
        }
    }

    #[cold]
    fn on_trouble(
        &mut self,
        store: &mut Store,
        gate: &mut Gate,
        mut call: Call,
        ending: Ending<'_>,
        company: Company,
    ) {
        let tokens: Vec<Token> = store.queue.in_call(call.items).collect();
        // The driver has put copies of them beside their tokens.
        tokens.iter().for_each(|&token| store.queue[token].wants_exit = true);
        let (is_part, seed) = (call.search.is_some(), store.seed);
        let rest = call.search.take();
        let failed_batches = rest.map_or(0, |rest| self.searches.release(&mut store.queue, *rest));
        let case = |token, symptom: Symptom, unit, has_copy| Case {
            token,
            call: &call,
            symptom: capped(symptom, call.stamp.number ^ call.stamp.started ^ (seed << 32)),
            unit,
            has_copy,
            is_part,
            failed_batches,
            running: company.running,
        };
        match ending {
            Ending::Ok => unreachable!("a success is no trouble"),
            Ending::Abandoned { has_copies } => self.abandon(store, &call, &tokens, has_copies),
            Ending::ByItem { symptoms, has_copies } => {
                let cases = tokens.iter().zip(symptoms).map(|(&token, symptom)| {
                    (token, symptom.map(|symptom| case(token, symptom, Unit::Item, has_copies)))
                });
                self.on_bulk_reply(store, gate, &call, &cases.collect::<Vec<_>>());
            }
            Ending::Failed { symptom, has_copies } => {
                let named = symptom.row.and_then(|row| tokens.get(row)).filter(|_| has_copies);
                let culprit = if tokens.len() == 1 { tokens.first() } else { named };
                let case = case(*culprit.unwrap_or(&tokens[0]), symptom, Unit::Call, has_copies);
                self.hear(store, gate, &case, false);
                if culprit.is_none() {
                    self.on_failed_batch(store, &tokens, &case, company.idle);
                } else {
                    let innocent = tokens.iter().rev().filter(|&&token| token != case.token);
                    innocent.for_each(|&token| store.queue.put_back(token, 0));
                    self.judge.judge(store, &mut self.scopes, &case);
                }
            }
        }
        for token in tokens {
            match store.queue[token].if_it_fails.filter(|_| store.queue[token].is_waiting()) {
                Some(Recall::GiveUp) => store.give_up_waiting(token, Why::Told),
                Some(Recall::WithdrawInOrder) => store.withdraw_key(token),
                Some(_) => store.withdraw(token),
                None => {}
            }
        }
    }

    /// Takes what a call's error says about the dependency's quota, and how long to leave it alone.
    fn hear(&mut self, store: &Store, gate: &mut Gate, case: &Case<'_>, is_widespread: bool) {
        let (now, Case { call, symptom, .. }) = (store.now, case);
        let scope = self.scopes.own_mut(now, call.tenant);
        (scope.has_just_failed, scope.last_failure) = (true, now);
        if symptom.class == Class::Permanent {
            return self.scopes.both(call.tenant).for_each(|scope| scope.circuit.on_no_news());
        }
        let is_refusal = symptom.class == Class::Throttled;
        let is_singled_out = self.judge.is_singled_out(&self.scopes, case.token);
        let is_news = self.judge.troubles.get(&case.token).is_some_and(|it| it.own_since == NEVER);
        let owner = call.tenant.filter(|_| !(is_refusal && gate.is_quota_shared()));
        let scope = self.scopes.own_mut(now, owner);
        if is_refusal && is_singled_out && is_news && scope.refusals.on_singled_out() {
            gate.forget_quota(owner);
        }
        let is_counted = is_refusal && !is_singled_out;
        let in_a_row = if is_counted { scope.refusals.on_refusal(now, call.stamp) } else { 0 };
        let is_of_quota = in_a_row > 1 || is_widespread || !scope.refusals.are_of_single_items();
        if is_counted && is_of_quota {
            let (started, usual_rate) = (call.stamp.started, scope.usual_rate(now));
            let refused =
                Refused { started, cost: call.cost, retry_after: symptom.retry_after, usual_rate };
            gate.on_refusal(now, call.tenant, &refused);
        } else {
            gate.on_accepted(call.tenant, call.stamp.started);
        }
        // One refusal may be of one item or of one call too many, and replicas that share a quota
        // often meet two. So a quota's wait begins with the third in a row.
        let is_for_all = in_a_row > 2 || (symptom.class == Class::Unavailable && !is_singled_out);
        if let Some(wait) = symptom.retry_after.filter(|_| is_for_all)
            && !scope.evidence.has_success_since(call.stamp, now)
        {
            scope.heed(call.stamp, now.saturating_add(wait));
            self.scopes.hold_back = true;
        }
    }

    /// Each item has a result of its own. Those that follow a failed one of their key spend no
    /// attempt, and run again after it even if they succeeded, so that the last write is the last.
    fn on_bulk_reply(
        &mut self,
        store: &mut Store,
        gate: &mut Gate,
        call: &Call,
        results: &[(Token, Option<Case<'_>>)],
    ) {
        let failures = || results.iter().filter_map(|(_, case)| case.as_ref());
        let successes = results.len() - failures().count();
        if successes > 0 {
            self.on_success(store, gate, call, successes);
        }
        let most_telling = failures().max_by_key(|case| match case.symptom.class {
            Class::Throttled if !self.judge.is_singled_out(&self.scopes, case.token) => 3,
            Class::Unavailable => 2,
            Class::Unknown => 1,
            Class::Throttled | Class::Permanent => 0,
        });
        let is_fresh = |case: &&Case<'_>| !store.queue[case.token].has_failed;
        let is_widespread = failures().filter(is_fresh).count() > successes;
        most_telling.into_iter().for_each(|case| self.hear(store, gate, case, is_widespread));
        let can_repeat = failures().all(|case| case.has_copy) && !store.life.has_stopped;
        let mut failed_keys = HashSet::default();
        for (token, case) in results {
            let key = store.queue.key_of(*token).map(|key| (key.hash, key.first()));
            let follows = key.filter(|(hash, _)| can_repeat && failed_keys.contains(hash));
            match (case, follows) {
                (None, None) => self.handle(store, call, *token),
                (None, Some((_, first))) if first == Some(*token) => {
                    self.handle(store, call, *token)
                }
                (_, Some(_)) => store.queue.put_back(*token, 0),
                (Some(case), None) => {
                    failed_keys.extend(key.map(|(hash, _)| hash));
                    self.judge.judge(store, &mut self.scopes, case);
                }
            }
        }
    }

    /// Nobody knows which item is at fault, if any, so none is blamed.
    fn on_failed_batch(
        &mut self,
        store: &mut Store,
        tokens: &[Token],
        case: &Case<'_>,
        idle: usize,
    ) {
        let Case { call, symptom, .. } = *case;
        let evidence = &self.scopes.own_mut(store.now, call.tenant).evidence;
        if symptom.class != Class::Permanent && !evidence.has_success_since(call.stamp, store.now) {
            let is_telling = symptom.class == Class::Unavailable && !case.is_part;
            let weight = if is_telling { 1.0 } else { BATCH_WEIGHT };
            let sign = Sign {
                call: call.stamp,
                symptom,
                weight,
                is_news: true,
                is_labelled: symptom.class != Class::Unknown,
                running: case.running,
            };
            self.scopes.on_failure(store, call.tenant, case.token, sign);
        }
        if case.has_copy && !store.life.has_stopped {
            if symptom.class == Class::Throttled && !store.queue[case.token].has_run {
                tokens.iter().rev().for_each(|&token| store.queue.put_back(token, 0));
            } else {
                self.searches.begin(&mut store.queue, tokens, case.failed_batches, idle);
            }
            return;
        }
        let delay = store.settings.retry.unwrap_or_default().delay(1, call.stamp.number);
        for &token in tokens {
            store.counts.on_finish(symptom.outcome);
            store.note_served(token, call.stamp.started, call.concurrency, symptom.outcome);
            if store.settings.source_waits {
                self.expected_back += 1;
                store.retire(
                    token,
                    Fate::Retry { delay: delay.max(symptom.retry_after.unwrap_or(0)) },
                );
            } else {
                store.counts.on_give_up();
                store.retire(token, Fate::GivenUp { attempts: 1, why: Why::Failed });
                self.judge.brake.on_give_up(store);
            }
        }
    }

    fn abandon(&mut self, store: &mut Store, call: &Call, tokens: &[Token], has_copies: bool) {
        self.scopes.both(call.tenant).for_each(|scope| scope.circuit.on_no_news());
        for &token in tokens.iter().rev() {
            store.counts.on_finish(Outcome::Abandoned);
            store.note_unserved(store.queue[token].age(store.now));
            if has_copies && store.settings.retry.is_some() && !store.life.has_stopped {
                store.counts.on_retry();
                store.queue.put_back(token, 0);
            } else {
                store.retire(token, Fate::Abandoned);
            }
        }
    }

    /// When `review` next has something to decide.
    #[inline]
    pub(super) fn next_review(&self) -> Nanos {
        self.judge.next_review()
    }

    pub(super) fn review(&mut self, store: &mut Store, running: usize) {
        self.judge.review(store, &self.scopes, running);
    }

    /// Drops what it knows of the items that have left in this step.
    pub(super) fn forget_departed(&mut self, store: &mut Store) {
        while let Some(token) = store.departed.pop() {
            self.judge.forget(store.now, &mut self.scopes, token);
            self.searches.on_departure(&mut store.queue, token);
        }
    }

    /// Ends the waits that a dependency has asked for, and probes at once.
    pub(super) fn stop_waiting(&mut self, store: &mut Store) {
        self.scopes.stop_waiting();
        let has_asked =
            |token| self.judge.troubles.get(&token).is_some_and(|it| it.not_before > store.now);
        for token in store.queue.select(|token, item| item.due() != NEVER && has_asked(token)) {
            store.queue.wake(token, store.now);
        }
    }

    /// `is_crowded` tells whether parked items keep others out, and `is_nearly_crowded` that they
    /// soon will.
    pub(super) fn on_tick(
        &mut self,
        store: &mut Store,
        is_new_second: bool,
        is_crowded: bool,
        is_nearly_crowded: bool,
        is_empty: bool,
    ) {
        let has_returned =
            (is_crowded || is_nearly_crowded) && overflow::defer(store, &self.scopes);
        if is_crowded && !has_returned {
            self.overflow.relieve(store, &self.scopes, &self.judge.troubles);
        }
        // The suspects of what seemed an outage have all been given up, so nothing says it was one.
        let buffer = &mut self.scopes.buffer;
        if is_empty && buffer.run.take_if(|run| run.forced > 0).is_some() {
            buffer.circuit.close(store.now);
        }
        self.scopes.on_tick(store, is_new_second);
        if is_new_second {
            self.judge.troubles.shrink_to(2 * self.judge.troubles.len());
        }
    }
}

/// Bounds the wait that an error asks for, and adds up to 3% so that replicas do not return together.
fn capped(symptom: Symptom, seed: u64) -> Symptom {
    let spread = |wait: Nanos| wait + wait / 8192 * crate::retry::jitter(seed);
    Symptom {
        retry_after: symptom.retry_after.map(|wait| spread(wait.min(LONGEST_ASKED))),
        ..symptom
    }
}
