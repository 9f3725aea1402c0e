//! Decides when a call of the handler may start, and whose fault a failure was.
//!
//! The whole buffer has a [`Scope`], and so has each tenant that is limited or has failed lately.
//! A start needs the consent of both. A tenant's circuit counts different items as evidence, and
//! the buffer's then counts different tenants, so one dead endpoint pauses only its tenant and a
//! dependency that all share pauses all.
//!
//! While [`Gate::is_idle`], the dispatcher reports only how calls end: `on_idle_success`, or
//! `on_finish` for a failure. So `on_finish` may come for a call that had no `on_start`.

mod call;
mod circuit;
mod evidence;
mod history;
mod learnt;
mod scope;
mod spacing;
mod stated;
#[cfg(test)]
mod tests;

use std::collections::HashMap;

pub(crate) use call::{Blame, Call, CallResult, Opening};
use circuit::Report;
use evidence::Failure;
use scope::Scope;
use stated::Limit;

use crate::forecast::GateState;
use crate::handler_error::Class;
use crate::time::{self, NEVER, Nanos, SECOND};
use crate::{CircuitBreaker, RateLimit};

/// Bounds memory. Beyond it, a new tenant waits if it has a rate to keep to, and is otherwise
/// judged with the buffer.
const MOST_TENANTS: usize = 1 << 16;
const SUCCESS_SLOTS: usize = 256;
/// A tenant's failures are remembered for this long once explained, which outlasts a back-off.
const EXPLAINED_MEMORY: Nanos = 60 * SECOND;
/// A tenant with unexplained failures is forgotten when it has made no call for this long.
const UNEXPLAINED_MEMORY: Nanos = 600 * SECOND;
/// One tenant's probes may hang on this share of the workers, so that the others keep over 95%.
const TENANT_PROBE_SHARE: f64 = 0.03;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct GateSettings {
    pub(crate) breaker: Option<CircuitBreaker>,
    pub(crate) rate: Option<RateLimit>,
    pub(crate) tenant_rate: Option<RateLimit>,
    pub(crate) paused: bool,
}

#[derive(Debug)]
pub(crate) struct Gate {
    settings: GateSettings,
    buffer: Scope,
    tenants: HashMap<u64, Scope>,
    /// The start of the latest success of tenants with no scope, for when one of their calls fails.
    /// Tenants that share a slot only take a little longer to be found down.
    successes: Vec<Option<Nanos>>,
    /// The attempt of the first failure. Until a call succeeds, such an attempt counts as a first
    /// one, since a broker counts the deliveries to the process before a restart too.
    first_attempt_seen: Option<u32>,
    is_idle: bool,
    /// As of the last failure or tick.
    holds_back_a_scope: bool,
    /// As of the last tick.
    tenants_held_back: usize,
}

impl Gate {
    pub(crate) fn new(settings: GateSettings) -> Self {
        let mut gate = Self {
            settings,
            buffer: Scope::default(),
            tenants: HashMap::new(),
            successes: Vec::new(),
            first_attempt_seen: None,
            is_idle: true,
            holds_back_a_scope: false,
            tenants_held_back: 0,
        };
        gate.configure(0, settings);
        gate
    }

    pub(crate) fn configure(&mut self, now: Nanos, settings: GateSettings) {
        if settings.tenant_rate != self.settings.tenant_rate {
            let limit = Limit::of(settings.tenant_rate);
            self.tenants.values_mut().for_each(|tenant| tenant.set_limit(now, limit));
        }
        self.buffer.set_limit(now, Limit::of(settings.rate));
        self.settings = settings;
        self.update_idle();
    }

    /// Nothing is paused, limited or in doubt.
    #[inline]
    pub(crate) fn is_idle(&self) -> bool {
        self.is_idle
    }

    fn update_idle(&mut self) {
        self.is_idle = self.buffer.circuit.is_settled()
            && self.tenants.is_empty()
            && !self.settings.paused
            && self.buffer.rate().is_none()
            && Limit::of(self.settings.tenant_rate).is_none();
    }

    /// May a call of this cost start? `running` counts the buffer's running calls.
    pub(crate) fn opening(
        &mut self,
        now: Nanos,
        tenant: Option<u64>,
        cost: f64,
        running: usize,
        workers: usize,
    ) -> Opening {
        if self.settings.paused {
            return Opening::Buffer(NEVER);
        }
        self.buffer.circuit.evidence.set_running(running);
        let opens = self.buffer.circuit.opens_at(now, workers, workers as f64);
        let opens = if opens > now { opens } else { self.buffer.paced_until(now, cost) };
        if opens > now {
            return Opening::Buffer(opens);
        }
        let Some(tenant) = tenant else { return Opening::Now };
        let is_limited = Limit::of(self.settings.tenant_rate).is_some();
        let opens = match self.tenant_scope(now, tenant, is_limited) {
            Some(scope) => {
                let probe_slots = workers as f64 * TENANT_PROBE_SHARE;
                let opens = scope.circuit.opens_at(now, workers, probe_slots);
                if opens > now { opens } else { scope.paced_until(now, cost) }
            }
            None if is_limited => now.saturating_add(SECOND),
            None => 0,
        };
        if opens > now { Opening::Tenant(opens) } else { Opening::Now }
    }

    fn tenant_scope(&mut self, now: Nanos, tenant: u64, create: bool) -> Option<&mut Scope> {
        if !create || self.tenants.len() >= MOST_TENANTS {
            return self.tenants.get_mut(&tenant);
        }
        let limit = Limit::of(self.settings.tenant_rate);
        Some(self.tenants.entry(tenant).or_insert_with(|| Scope::new(now, limit)))
    }

    /// The buffer's scope, and the tenant's if it has one.
    fn scopes(&self, tenant: Option<u64>) -> impl Iterator<Item = &Scope> {
        [&self.buffer].into_iter().chain(tenant.and_then(|tenant| self.tenants.get(&tenant)))
    }

    fn scopes_mut(&mut self, tenant: Option<u64>) -> impl Iterator<Item = &mut Scope> {
        let tenant = tenant.and_then(|tenant| self.tenants.get_mut(&tenant));
        [&mut self.buffer].into_iter().chain(tenant)
    }

    /// After `Opening::Now`: the most that a batch may cost. It always holds one item.
    pub(crate) fn allowance(&self, _now: Nanos, tenant: Option<u64>) -> f64 {
        self.scopes(tenant).map(Scope::allowance).fold(f64::INFINITY, f64::min)
    }

    /// Whether this tenant has an outage that the buffer as a whole does not.
    pub(crate) fn is_down_alone(&self, tenant: u64) -> bool {
        !self.buffer.circuit.is_down() && self.scopes(Some(tenant)).any(|it| it.circuit.is_down())
    }

    /// When the next probe is due, if an outage holds back a call until then.
    pub(crate) fn down_until(&self, now: Nanos, tenant: Option<u64>) -> Option<Nanos> {
        let next_probes = self.scopes(tenant).filter_map(|scope| scope.circuit.next_probe());
        next_probes.max().filter(|&next_probe| next_probe > now)
    }

    pub(crate) fn on_start(&mut self, now: Nanos, tenant: Option<u64>, cost: f64) {
        self.scopes_mut(tenant).for_each(|scope| scope.on_start(now, cost));
    }

    #[inline]
    pub(crate) fn on_idle_success(&mut self, started: Nanos) {
        self.buffer.circuit.note_success(started);
    }

    /// Comes for every success in a buffer with tenants, idle or not.
    pub(crate) fn note_tenant_success(&mut self, tenant: u64, started: Nanos) {
        if self.settings.breaker.is_some() {
            self.successes.resize(SUCCESS_SLOTS, None);
            let latest = &mut self.successes[tenant as usize % SUCCESS_SLOTS];
            *latest = Some(started).max(*latest);
        }
    }

    pub(crate) fn on_finish(&mut self, now: Nanos, call: &Call) {
        let patience = time::nanos(self.settings.breaker.unwrap_or_default().patience);
        for scope in self.scopes_mut(call.tenant) {
            scope.circuit.evidence.on_end();
            match call.result {
                CallResult::Succeeded => scope.on_success(now, call.started, patience),
                CallResult::Failed { class: Class::Throttled, .. } => {}
                CallResult::Failed { class: Class::Permanent, .. } | CallResult::Abandoned => {
                    scope.circuit.on_no_news(now, call.started);
                }
                CallResult::Failed { .. } => scope.on_accepted(call.started),
            }
        }
        if let CallResult::Failed { class, retry_after } = call.result {
            match class {
                Class::Throttled => self.on_refusal(now, call, retry_after),
                Class::Unavailable => {
                    self.on_failure(now, call, Report::Unavailable { retry_after })
                }
                Class::Unknown if self.settings.breaker.is_some() => {
                    self.on_failure(now, call, Report::Unknown);
                }
                Class::Unknown | Class::Permanent => {}
            }
        }
        self.buffer.circuit.advance(now);
        self.update_idle();
    }

    /// Counts as evidence one item of a finished batch, all of whose items failed on their own.
    pub(crate) fn on_item_failure(&mut self, now: Nanos, item: &Call) {
        let is_unknown = matches!(item.result, CallResult::Failed { class: Class::Unknown, .. });
        if is_unknown && self.settings.breaker.is_some() {
            self.on_failure(now, item, Report::Unknown);
            self.update_idle();
        }
    }

    fn on_refusal(&mut self, now: Nanos, call: &Call, retry_after: Option<Nanos>) {
        let is_shared = self.settings.rate.is_some() && self.settings.tenant_rate.is_none();
        let tenant = call.tenant.filter(|_| !is_shared);
        match tenant.and_then(|tenant| self.tenant_scope(now, tenant, true)) {
            Some(scope) => scope.on_refusal(now, call, retry_after),
            None => self.buffer.on_refusal(now, call, retry_after),
        }
        self.holds_back_a_scope = true;
    }

    fn on_failure(&mut self, now: Nanos, call: &Call, mut report: Report) {
        self.first_attempt_seen.get_or_insert(call.attempt);
        let breaker = self.settings.breaker.unwrap_or_default();
        let mut failure = self.failure(call, now);
        if let Some(tenant) = call.tenant {
            let latest_success =
                self.successes.get(tenant as usize % SUCCESS_SLOTS).copied().flatten();
            if let Some(scope) = self.tenant_scope(now, tenant, true) {
                if let (None, Some(started)) = (scope.last_failure, latest_success) {
                    scope.circuit.evidence.note_success(started);
                }
                let was_down = scope.circuit.is_down();
                scope.last_failure = Some(now);
                scope.circuit.on_failure(failure, report, breaker);
                self.holds_back_a_scope |= scope.circuit.is_down();
                if was_down {
                    return;
                }
            }
            failure.who = tenant;
            report = Report::Unknown;
        }
        self.buffer.circuit.on_failure(failure, report, breaker);
        self.holds_back_a_scope |= self.buffer.circuit.is_down();
    }

    fn failure(&self, call: &Call, ended: Nanos) -> Failure {
        let has_succeeded = self.buffer.circuit.evidence.latest_success().is_some();
        let is_retry =
            call.attempt > 1 && (has_succeeded || Some(call.attempt) != self.first_attempt_seen);
        let is_unavailable =
            matches!(call.result, CallResult::Failed { class: Class::Unavailable, .. });
        let weight = match call {
            _ if is_unavailable => 1.0,
            // One bad item fails a whole batch, and an item that failed before may well again.
            _ if call.items > 1 || is_retry => 0.0,
            // Halving leads to the bad items, so about half of the single ones are.
            Call { is_part: true, .. } => 0.5,
            _ => 1.0,
        };
        let was_kept = call.has_failed && !call.is_part;
        Failure { who: call.first_item, started: call.started, ended, weight, is_retry, was_kept }
    }

    /// Whose fault was it that this call failed at `failed`, with no class? Asked after its
    /// `on_finish`, again after every later one, and at `ask_again`.
    pub(crate) fn blame(&self, now: Nanos, call: &Call, failed: Nanos) -> Blame {
        let Some(breaker) = self.settings.breaker else { return Blame::Item };
        let failure = self.failure(call, failed);
        let of_tenant = call.tenant.and_then(|tenant| self.tenants.get(&tenant));
        let of_tenant = of_tenant.map(|scope| scope.circuit.blame(now, &failure, breaker));
        let failure = Failure { who: call.tenant.unwrap_or(failure.who), ..failure };
        match (self.buffer.circuit.blame(now, &failure, breaker), of_tenant) {
            (Blame::Dependency, _) | (_, Some(Blame::Dependency)) => Blame::Dependency,
            // Halving spends no attempt, and is what brings the evidence.
            _ if call.items > 1 => Blame::Item,
            (Blame::Item, Some(blame)) | (blame, None | Some(Blame::Item)) => blame,
            (Blame::Undecided { ask_again }, Some(Blame::Undecided { ask_again: other })) => {
                Blame::Undecided { ask_again: ask_again.min(other) }
            }
        }
    }

    /// Forgets quiet tenants and unused rates. Called every 100 ms to 1 s unless idle.
    pub(crate) fn on_tick(&mut self, now: Nanos) {
        self.buffer.advance(now);
        let mut held_back = 0;
        self.tenants.retain(|_, scope| {
            scope.advance(now);
            let circuit = &scope.circuit;
            let memory = if circuit.is_settled() { EXPLAINED_MEMORY } else { UNEXPLAINED_MEMORY };
            let remembered = |failed: Nanos| {
                now < failed.max(circuit.next_probe().unwrap_or(0)).saturating_add(memory)
            };
            let is_needed = !scope.is_rested(now) || scope.last_failure.is_some_and(remembered);
            held_back += usize::from(is_needed && scope.holds_back(now));
            is_needed
        });
        self.tenants.shrink_to(2 * self.tenants.len());
        self.tenants_held_back = held_back;
        self.holds_back_a_scope = held_back > 0 || self.buffer.holds_back(now);
        self.update_idle();
    }

    /// The state of the whole buffer.
    pub(crate) fn state(&self, now: Nanos) -> GateState {
        if self.settings.paused {
            GateState::Paused
        } else if self.buffer.circuit.is_down() {
            GateState::Outage
        } else if self.buffer.is_throttled(now) {
            GateState::Throttled
        } else {
            GateState::Open
        }
    }

    /// Whether a pause, an outage, a gradual return or a learnt rate holds back the buffer or a tenant.
    pub(crate) fn holds_back_any(&self) -> bool {
        self.settings.paused || (self.holds_back_a_scope && !self.is_idle)
    }

    /// Whether an outage of its own or a learnt rate holds this tenant back.
    pub(crate) fn holds_back_tenant(&self, now: Nanos, tenant: u64) -> bool {
        self.tenants.get(&tenant).is_some_and(|it| it.holds_back(now))
    }

    /// Whether an outage of its own or a rate of its own slows this tenant.
    pub(crate) fn slows_tenant(&self, now: Nanos, tenant: u64) -> bool {
        self.tenants.get(&tenant).is_some_and(|it| it.holds_back(now) || !it.is_rested(now))
    }

    /// The tenants that an outage or a learnt rate holds back.
    pub(crate) fn tenants_held_back(&self) -> usize {
        self.tenants_held_back
    }

    /// How many different items the probes of the buffer's outage should have had to choose from,
    /// in case those so far are all bad. A breaker may have taken bad items for an outage, and wants
    /// a new one each time. If the handler said so itself, it is one for each round of probes.
    pub(crate) fn items_to_probe_with(&self) -> usize {
        let probes = self.buffer.circuit.probes();
        if self.settings.breaker.is_some() { probes } else { (2 * probes).isqrt() }
    }

    pub(crate) fn learnt_rate(&self) -> Option<f64> {
        self.buffer.learnt_rate()
    }

    /// The cost a second in force for the buffer, stated or learnt.
    pub(crate) fn rate(&self) -> Option<f64> {
        self.buffer.rate()
    }
}
