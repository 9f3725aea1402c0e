//! What becomes of an item that has failed alone, or on its own line of a bulk reply.

use foldhash::HashMap;

use super::brake::Brake;
use super::call::{Call, Symptom};
use super::evidence::Unit;
use super::scope::{OUTAGE_PATIENCE, Run, Sign};
use super::scopes::Scopes;
use super::trouble::{Circumstances, Trouble, is_beyond_chance};
use crate::engine::effects::{Event, Fate, Why};
use crate::engine::queue::State;
use crate::engine::settings::Place;
use crate::engine::store::Store;
use crate::engine::tags::{Ticket, Token};
use crate::handler_error::Class;
use crate::retry::Attempts;
use crate::time::{NEVER, Nanos, SECOND, nanos};

/// How long an item on its only attempt waits for another call to show whose fault it was.
const WITNESS_WAIT: Nanos = SECOND;
/// It waits this many times as long for calls that are still running.
const WAITS_FOR_RUNNING: u64 = 60;
/// An item that fails with nothing else to try is kept for this many of its longest back-offs.
const LONE_BACKOFFS: u64 = 15;
/// After this many, a back-off is too short to matter.
const MOST_IN_VAIN: u32 = 4;
/// A shorter outage may have been no more than a few bad items in a row.
const REAL_OUTAGE: Nanos = 10 * SECOND;
/// The last of a search's suspects is bad as often as not, and so is a second delivery.
const DOUBTFUL: f64 = 0.5;

/// One item's failure.
pub(super) struct Case<'a> {
    pub(super) token: Token,
    pub(super) call: &'a Call,
    pub(super) symptom: Symptom,
    pub(super) unit: Unit,
    pub(super) has_copy: bool,
    /// Whether it is the end of a search, and the failed batches that led to it.
    pub(super) is_part: bool,
    pub(super) failed_batches: u32,
    /// The other calls that are running.
    pub(super) running: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Verdict {
    GiveUp,
    Retry,
    /// It has no attempt left, and no other call has yet shown whose fault the failure was.
    Undecided,
}

#[derive(Debug, Default)]
pub(super) struct Judge {
    pub(super) troubles: HashMap<Token, Trouble>,
    pub(super) brake: Brake,
    /// Each with whether it has a copy, and when it failed.
    undecided: Vec<(Ticket, bool, Nanos)>,
    review_at: Option<Nanos>,
    /// How many items in a row held up their key through all their back-offs in vain, as the
    /// success of the key's next item showed. Each quarters the default back-off of the next such
    /// item, or a busy key that often meets a bad one would never catch up.
    rests_in_vain: u32,
}

impl Judge {
    #[inline]
    pub(super) fn next_review(&self) -> Nanos {
        self.review_at.unwrap_or(NEVER).min(self.brake.next_doom())
    }

    /// Whether a quota's refusal of this item says more about the item than about the quota.
    pub(super) fn is_singled_out(&self, scopes: &Scopes, token: Token) -> bool {
        self.troubles.get(&token).is_some_and(|trouble| {
            scopes.own(trouble.tenant).is_some_and(|scope| trouble.is_singled_out(&scope.evidence))
        })
    }

    pub(super) fn judge(&mut self, store: &mut Store, scopes: &mut Scopes, case: &Case<'_>) {
        let Case { token, call, symptom, .. } = *case;
        let was_down = scopes.is_down(call.tenant);
        let mut trouble = self.weigh(store, scopes, case);
        let item = &mut store.queue[token];
        // A probe that fails is no more likely to be bad for that, and may join a batch again.
        item.runs_alone |=
            case.unit == Unit::Call && symptom.class != Class::Throttled && !was_down;
        item.has_failed = true;
        let spends = matches!(symptom.class, Class::Unknown | Class::Permanent) && !was_down;
        item.attempt = item.attempt.saturating_add(spends.into());
        if let Some(key) = store.queue.key_of_mut(token) {
            key.troubled_since = key.troubled_since.min(trouble.own_since);
        }
        let verdict = self.decide(store, scopes, case, &mut trouble);
        let is_waiting_for_probe = scopes.is_down(call.tenant)
            && !trouble.is_known_bad(&scopes.own_mut(store.now, call.tenant).evidence);
        self.troubles.insert(token, trouble);
        store.note_served(token, call.stamp.started, call.concurrency, symptom.outcome);
        store.queue.put_back(token, NEVER);
        match verdict {
            Verdict::GiveUp => self.give_up(store, token, case.has_copy),
            Verdict::Retry => {
                // The first refusal by a quota is spaced by the learnt rate, as a probe is by its gap.
                let is_paced = is_waiting_for_probe
                    || (symptom.class == Class::Throttled
                        && trouble.own_since == NEVER
                        && trouble.calls == 1);
                self.retry(store, token, case.has_copy, if is_paced { 0 } else { trouble.rests });
            }
            Verdict::Undecided => {
                self.undecided.push((store.queue.ticket(token), case.has_copy, store.now));
                self.review_at.get_or_insert(store.now);
            }
        }
        if !self.undecided.is_empty() {
            self.review_at = Some(store.now);
        }
    }

    /// Adds the failure to what is known against the item, and against the dependency.
    fn weigh(&mut self, store: &mut Store, scopes: &mut Scopes, case: &Case<'_>) -> Trouble {
        let (now, Case { token, call, symptom, .. }) = (store.now, case);
        let is_outage = scopes.is_down(call.tenant);
        let is_first = !store.queue[*token].has_failed && store.queue[*token].attempt == 1;
        let scope = scopes.own_mut(now, call.tenant);
        let mut trouble = self.troubles.remove(token).unwrap_or_else(|| {
            scope.troubles += 1;
            Trouble::new(now, call.tenant, case.unit, &scope.evidence)
        });
        trouble.unit = case.unit;
        let was_overtaken = trouble.is_overtaken(&scope.evidence);
        let others = |run: &Run| run.inside - usize::from(run.number == trouble.run);
        let is_alone = scope.run.as_ref().is_none_or(|run| others(run) == 0 || run.forced > 0);
        let evidence = &scope.evidence;
        trouble.on_failure(
            symptom,
            &Circumstances { now, call: call.stamp, evidence, is_outage, is_alone },
        );
        trouble.failed_batches += case.failed_batches;
        trouble.not_before = symptom.retry_after.map_or(0, |wait| now.saturating_add(wait));
        if is_first && symptom.class != Class::Permanent {
            scope.evidence.on_first_failure();
        }
        let is_sign = symptom.class != Class::Permanent
            && (symptom.class != Class::Unknown || store.settings.weighs_failures())
            && !trouble.is_overtaken(&scope.evidence)
            && !trouble.is_known_bad(&scope.evidence);
        if !is_sign {
            return trouble;
        }
        let lane = &store.queue.lanes[store.queue[*token].lane()];
        let weight = match trouble.calls {
            1 if is_first && !case.is_part => 1.0,
            1 => DOUBTFUL,
            // With nothing new to try, the same failures over again are all the evidence there is.
            _ => f64::from(
                !was_overtaken
                    && !lane.has_untried()
                    && !is_among_few(store, scope.run.as_ref(), *token),
            ),
        };
        let sign = Sign {
            call: call.stamp,
            symptom: *symptom,
            weight,
            is_news: is_first,
            is_labelled: symptom.class != Class::Unknown,
            running: case.running,
        };
        scopes.on_failure(store, call.tenant, *token, sign);
        if store.queue.key_of(*token).is_some_and(|key| key.troubled_since != NEVER) {
            scopes.both(call.tenant).for_each(|scope| scope.resume_forcing(now));
        }
        let ticket = store.queue.ticket(*token);
        if let Some(run) = &mut scopes.own_mut(now, call.tenant).run
            && std::mem::replace(&mut trouble.run, run.number) != run.number
        {
            (run.inside, run.joined) = (run.inside + 1, run.joined + 1);
            run.add_suspect(ticket, &store.queue);
            if let Some(shared) = scopes.buffer.run.as_mut().filter(|_| call.tenant.is_some()) {
                shared.add_suspect(ticket, &store.queue);
            }
        }
        trouble
    }

    fn decide(
        &mut self,
        store: &mut Store,
        scopes: &mut Scopes,
        case: &Case<'_>,
        trouble: &mut Trouble,
    ) -> Verdict {
        let (now, token, settings) = (store.now, case.token, &store.settings);
        let can_come_again = settings.source_waits || (case.has_copy && !store.life.has_stopped);
        if settings.retry.is_none() || !can_come_again || case.symptom.class == Class::Permanent {
            return Verdict::GiveUp;
        }
        let Some(limit) = settings.attempts() else { return Verdict::Retry };
        let (breaker, is_down) = (settings.breaker_in_force(), scopes.is_down(case.call.tenant));
        let is_shared_outage = scopes.buffer.circuit.is_down();
        let down_since =
            scopes.both(case.call.tenant).filter_map(|it| it.circuit.down_since()).min();
        // One tenant's few calls can hide that calls of all tenants fail by chance.
        let shared_chance = scopes.buffer.evidence.chance(trouble.unit).unwrap_or(0.0);
        let scope = scopes.own_mut(now, case.call.tenant);
        let is_out_of_attempts = store.queue[token].attempt > limit;
        let is_guilty = if settings.retries_blindly {
            is_out_of_attempts
        } else if case.symptom.class != Class::Unknown {
            let key_since = store.queue.key_of(token).map_or(NEVER, |key| key.troubled_since);
            trouble.is_hopeless(now, key_since, &scope.evidence)
        } else if let Some((since, longest)) = down_since.zip(breaker.give_up_after) {
            trouble.attempts += u32::from(now - since >= nanos(longest));
            now - since >= nanos(longest) && trouble.attempts >= limit
        } else {
            let is_tired = |run: &Run| now - run.last_news >= patience(store, run, token);
            trouble.is_guilty(limit, &scope.evidence, shared_chance)
                || (is_out_of_attempts && !is_down && scope.run.as_ref().is_some_and(is_tired))
        };
        if is_guilty {
            return Verdict::GiveUp;
        }
        let has_no_history = limit == 1 || !store.settings.keeps(case.has_copy);
        if has_no_history && is_out_of_attempts && !is_down && case.symptom.class == Class::Unknown
        {
            return Verdict::Undecided;
        }
        let scope = scopes.own_mut(now, case.call.tenant.filter(|_| !is_shared_outage));
        let started = case.call.stamp.started;
        let is_due = |run: &&Run| {
            (is_down || trouble.calls >= limit) && run.may_be_overdue(started, &breaker)
        };
        let Some(run) = scope.run.as_ref().filter(is_due) else { return Verdict::Retry };
        let suspect = match store.settings.place {
            Place::None => token,
            _ => likeliest_to_free_a_good_item(store, run, token),
        };
        let frees_another = store.queue.followers(suspect).next().is_some();
        // One that goes back to its source after each failure may have had any number before.
        let is_kept = store.settings.keeps(case.has_copy);
        let since = if is_kept { self.troubles.get(&suspect).unwrap_or(trouble).since } else { 0 };
        if !run.is_overdue(started, &breaker, frees_another, since) {
            return Verdict::Retry;
        }
        scope.on_forced(started);
        if suspect == token {
            return Verdict::GiveUp;
        }
        store.give_up_waiting(suspect, Why::Failed);
        Verdict::Retry
    }

    /// Settles the undecided items, as far as the calls since their failures allow.
    pub(super) fn review(&mut self, store: &mut Store, scopes: &Scopes, running: usize) {
        let (now, breaker) = (store.now, store.settings.breaker);
        self.review_at = None;
        for (ticket, has_copy, failed) in std::mem::take(&mut self.undecided) {
            let found = store.queue.find(ticket).filter(|&token| store.queue[token].due() == NEVER);
            let Some((token, trouble)) = found.and_then(|it| Some((it, *self.troubles.get(&it)?)))
            else {
                continue;
            };
            let has_one_attempt = store.settings.attempts() == Some(1);
            let wait = breaker.and_then(|it| it.patience).map_or(WITNESS_WAIT, nanos);
            let wait = if running > 0 { wait.saturating_mul(WAITS_FOR_RUNNING) } else { wait };
            let has_no_company =
                running == 0 && breaker.is_none() && store.queue.len() <= store.queue.parked();
            let witness = scopes
                .own(trouble.tenant)
                .map(|it| &it.evidence)
                .filter(|it| trouble.is_overtaken(it));
            let is_guilty = if let Some(evidence) = witness {
                let failures = store.queue[token].attempt - 1;
                has_one_attempt
                    || evidence.chance(trouble.unit).is_none_or(|it| is_beyond_chance(it, failures))
            } else if scopes.is_down(trouble.tenant) {
                false
            } else if now - failed >= wait || has_no_company {
                has_one_attempt
            } else {
                self.undecided.push((ticket, has_copy, failed));
                let again = failed.saturating_add(wait).min(now + WITNESS_WAIT);
                self.review_at = Some(self.review_at.map_or(again, |other| other.min(again)));
                continue;
            };
            match is_guilty {
                true => self.give_up(store, token, has_copy),
                false => {
                    self.retry(store, token, has_copy, u32::from(!scopes.is_down(trouble.tenant)))
                }
            }
        }
        self.brake.give_up_doomed(store);
    }

    /// A call has succeeded, which may decide what was undecided.
    #[inline]
    pub(super) fn on_success(&mut self, now: Nanos) {
        self.brake.on_success();
        if self.review_at.is_some() {
            self.review_at = Some(now);
        }
    }

    /// An item has succeeded that had failed so often, or whose key's item before it was given up.
    pub(super) fn on_late_success(&mut self, failures: u32) {
        self.rests_in_vain = match failures {
            0 => (self.rests_in_vain + 1).min(MOST_IN_VAIN),
            1 => self.rests_in_vain,
            _ => 0,
        };
    }

    /// Gives up an item whose failure has yet to be counted, unless that must wait.
    fn give_up(&mut self, store: &mut Store, token: Token, has_copy: bool) {
        let can_come_again = store.settings.source_waits
            || (has_copy && store.settings.retry.is_some() && !store.life.has_stopped);
        if store.settings.place == Place::None {
            store.events.push(Event::Kept(token));
            return self.retry(store, token, has_copy, u32::MAX);
        } else if can_come_again && self.brake.opens_at() > store.now {
            return self.retry(store, token, has_copy, 0);
        }
        store.counts.on_finish(self.troubles[&token].outcome);
        if store.settings.callers_get_errors {
            return store.retire(token, Fate::Handled);
        }
        store.counts.on_give_up();
        let attempts = (store.queue[token].attempt - 1).max(1);
        store.retire(token, Fate::GivenUp { attempts, why: Why::Failed });
        self.brake.on_give_up(store);
    }

    /// Lets an item whose failure has yet to be counted run again, after its nth back-off.
    fn retry(&mut self, store: &mut Store, token: Token, has_copy: bool, backoff: u32) {
        let (trouble, item) = (&self.troubles[&token], &store.queue[token]);
        let is_kept = store.settings.keeps(has_copy);
        let backoff = if is_kept || backoff == 0 { backoff } else { backoff.max(item.attempt - 1) };
        let retry = store.settings.retry.unwrap_or_default();
        // If the item before it was given up too, the whole key may be down for a while.
        let is_first_trouble =
            store.queue.key_of(token).is_some_and(|key| key.troubled_since >= trouble.since);
        let is_hurried = is_first_trouble
            && retry.has_default_backoff()
            && !store.settings.retries_blindly
            && trouble.attempts >= backoff
            && store.queue.followers(token).next().is_some();
        let haste = if is_hurried { 2 * self.rests_in_vain } else { 0 };
        // With one jitter for all its retries, they could stay in step with a dependency that flaps.
        let delay = retry.delay(backoff, item.serial + u64::from(trouble.calls)) >> haste;
        let due = store.now.saturating_add(delay).max(trouble.not_before).min(NEVER - 1);
        store.counts.on_finish(trouble.outcome);
        if !is_kept {
            return store.retire(token, Fate::Retry { delay: due - store.now });
        }
        store.counts.on_retry();
        match due > store.now {
            true => store.queue.reschedule(token, due, false),
            false => store.queue.wake(token, store.now),
        }
    }

    /// An outage is over, so its suspects need not rest any longer. The oldest wake first, or under a
    /// dependency that flaps, newer ones would take all its good spells, and the old would seem bad.
    pub(super) fn on_recovery(&mut self, store: &mut Store, run: Run) {
        let is_real = store.now - run.since >= REAL_OUTAGE;
        let mut suspects: Vec<_> =
            run.suspects.into_iter().filter_map(|it| store.queue.find(it)).collect();
        suspects.sort_unstable_by_key(|&token| store.queue[token].serial);
        for token in suspects {
            let Some(trouble) = self.troubles.get_mut(&token) else { continue };
            trouble.has_met_an_outage |= is_real;
            let item = &store.queue[token];
            let is_resting = item.state() == State::Resting && item.due() != NEVER;
            if is_resting && trouble.not_before <= store.now {
                store.queue.wake(token, store.now);
            }
        }
    }

    /// An item has succeeded, or has left. Returns what was known against it.
    pub(super) fn forget(
        &mut self,
        now: Nanos,
        scopes: &mut Scopes,
        token: Token,
    ) -> Option<Trouble> {
        let trouble = self.troubles.remove(&token)?;
        let scope = scopes.own_mut(now, trouble.tenant);
        scope.troubles -= 1;
        if let Some(run) = scope.run.as_mut().filter(|run| run.number == trouble.run) {
            run.inside -= 1;
        }
        Some(trouble)
    }
}

/// Whether the failing items are too few to be an outage, and nothing waits for them.
fn is_among_few(store: &Store, run: Option<&Run>, token: Token) -> bool {
    let few = store.settings.breaker_in_force().failures as usize;
    run.is_none_or(|run| run.inside < few) && !holds_up_another(store, run, token)
}

/// Whether an item waits behind this one, or behind another suspect.
fn holds_up_another(store: &Store, run: Option<&Run>, token: Token) -> bool {
    let suspects = run.iter().flat_map(|run| &run.suspects).filter_map(|&it| store.queue.find(it));
    suspects.chain([token]).any(|token| store.queue.followers(token).next().is_some())
}

/// How long a run that is no outage lasts, before its failures count although nothing has succeeded.
fn patience(store: &Store, run: &Run, token: Token) -> Nanos {
    let retry = store.settings.retry.unwrap_or_default();
    match (store.settings.breaker, retry.attempts) {
        (Some(breaker), _) => breaker.patience.map_or(NEVER, nanos),
        // A program that has named its attempts and shortened its back-off has asked for haste.
        (None, Attempts::Limit(_)) if is_among_few(store, Some(run), token) => {
            Some(nanos(retry.longest).saturating_mul(LONE_BACKOFFS))
                .filter(|&it| it < OUTAGE_PATIENCE)
                .unwrap_or(NEVER)
        }
        (None, _) => NEVER,
    }
}

/// Bad items come in runs. So the item behind a suspect is the likelier to be good the later it came.
/// If none has an item behind it, the one goes that has failed for longest, in the same tenant.
fn likeliest_to_free_a_good_item(store: &Store, run: &Run, failed: Token) -> Token {
    let queue = &store.queue;
    let next_serial = |&token: &Token| queue.followers(token).next().map(|next| queue[next].serial);
    let may_go = |it: &Token| {
        let is_waiting = queue[*it].is_waiting() && queue[*it].due() != NEVER;
        let is_alike = queue.tenant_of(*it) == queue.tenant_of(failed);
        *it == failed || (is_waiting && (is_alike || next_serial(it).is_some()))
    };
    let suspects = run.suspects.iter().filter_map(|&it| queue.find(it)).filter(may_go);
    suspects.chain([failed]).rev().max_by_key(next_serial).unwrap_or(failed)
}
