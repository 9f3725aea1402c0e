//! The buffer's scope, and one for each tenant that has failed lately.
//!
//! A tenant's scope counts different items as signs of an outage, and the buffer's then counts
//! different tenants. So one dead endpoint pauses only its tenant, and a dependency that all share
//! pauses all.

use foldhash::HashMap;

use super::call::{Call, Symptom};
use super::circuit::{Rivals, Workers};
use super::scope::{Run, Scope, Sign};
use crate::engine::effects::Event;
use crate::engine::gate::Opening;
use crate::engine::store::Store;
use crate::engine::tags::Token;
use crate::handler_error::Class;
use crate::time::{NEVER, Nanos, SECOND};

/// One tenant's probes may hang on this share of the workers, so that the others keep over 95%.
const TENANT_PROBE_SHARE: f64 = 0.03;
/// A tenant with nothing in trouble is forgotten this long after its last failure, or ten times as
/// long if no success has followed that.
const MEMORY: Nanos = 60 * SECOND;

#[derive(Debug, Default)]
pub(super) struct Scopes {
    /// Whether any may hold a call back. It is set at once, and cleared by a tick.
    pub(super) hold_back: bool,
    pub(super) buffer: Scope,
    tenants: HashMap<u64, Scope>,
    /// Those that share their probes, as of the last second.
    tenants_down: usize,
}

impl Scopes {
    /// The scope whose successes speak for or against an item of this tenant.
    #[inline]
    pub(super) fn own(&self, tenant: Option<u64>) -> Option<&Scope> {
        tenant.map_or(Some(&self.buffer), |tenant| self.tenants.get(&tenant))
    }

    pub(super) fn own_mut(&mut self, now: Nanos, tenant: Option<u64>) -> &mut Scope {
        match tenant {
            Some(tenant) => self.tenants.entry(tenant).or_insert_with(|| Scope::new(now)),
            None => &mut self.buffer,
        }
    }

    /// The buffer's scope, and the tenant's if it has one.
    pub(super) fn both(&mut self, tenant: Option<u64>) -> impl Iterator<Item = &mut Scope> {
        let tenant = tenant.and_then(|tenant| self.tenants.get_mut(&tenant));
        [&mut self.buffer].into_iter().chain(tenant)
    }

    pub(super) fn is_down(&self, tenant: Option<u64>) -> bool {
        self.buffer.circuit.is_down() || self.own(tenant).is_some_and(|it| it.circuit.is_down())
    }

    /// While all are down, the buffer's own gaps are the ones that count.
    fn rivals(&self) -> Rivals {
        match self.buffer.circuit.is_down() {
            true => Rivals::NONE,
            false => Rivals { share: TENANT_PROBE_SHARE, down: self.tenants_down },
        }
    }

    /// When the next probe is due, if the buffer or this tenant is down.
    pub(super) fn next_probe(&self, tenant: Option<u64>) -> Option<Nanos> {
        let own = tenant.and_then(|tenant| self.tenants.get(&tenant)?.next_probe(self.rivals()));
        own.max(self.buffer.next_probe(Rivals::NONE))
    }

    /// Whether a call would tell the buffer's scope something new.
    fn is_new_to_buffer(&self, tenant: Option<u64>, is_untried: bool) -> bool {
        is_untried && (tenant.is_none() || self.own(tenant).is_none_or(|it| it.run.is_none()))
    }

    pub(super) fn opening(
        &self,
        now: Nanos,
        tenant: Option<u64>,
        is_untried: bool,
        [all, of_tenant]: [Workers; 2],
    ) -> Opening {
        let opens = |is_new| self.buffer.opens_at(is_new, all, Rivals::NONE);
        let own = tenant.and_then(|tenant| self.tenants.get(&tenant));
        let own = own.map_or(0, |own| own.opens_at(is_untried, of_tenant, self.rivals()));
        let ours = opens(self.is_new_to_buffer(tenant, is_untried));
        match tenant {
            None => Opening::at(now, ours, Opening::Buffer),
            // A tenant that has been tried makes way for one that has not.
            Some(_) => Opening::at(now, opens(true).min(ours), Opening::Buffer)
                .or_else(|| Opening::at(now, ours.max(own), Opening::Tenant)),
        }
    }

    pub(super) fn on_start(&mut self, now: Nanos, tenant: Option<u64>, is_untried: bool) {
        self.buffer.circuit.on_start(now, self.is_new_to_buffer(tenant, is_untried));
        if let Some(scope) = tenant.and_then(|tenant| self.tenants.get_mut(&tenant)) {
            scope.circuit.on_start(now, is_untried);
        }
    }

    /// `ended` is given each run of failures that was an outage until this success.
    #[inline]
    pub(super) fn on_success(
        &mut self,
        store: &mut Store,
        call: &Call,
        items: usize,
        mut ended: impl FnMut(&mut Store, Run),
    ) {
        let was_shared_outage = self.buffer.circuit.is_down();
        for (place, scope) in self.both(call.tenant).enumerate() {
            if let Some(run) = scope.on_success(store.now, call.stamp, items)
                && let Some(lasted) = scope.circuit.close(store.now)
            {
                store.events.push(Event::OutageEnded { lasted, is_of_tenant: place > 0 });
                if place == 0 {
                    store.queue.lanes.reopen_due(NEVER);
                }
                ended(store, run);
            }
        }
        // An outage of all says nothing against one tenant's items, so their patience begins now.
        if was_shared_outage && !self.buffer.circuit.is_down() {
            for scope in self.tenants.values_mut() {
                scope.run.iter_mut().for_each(|run| run.last_news = store.now);
                scope.circuit.on_no_news();
            }
        }
    }

    /// Takes a failure that no success has overtaken. `token` is one of the call's items.
    pub(super) fn on_failure(
        &mut self,
        store: &mut Store,
        tenant: Option<u64>,
        token: Token,
        sign: Sign,
    ) {
        let (now, breaker) = (store.now, store.settings.breaker_in_force());
        let mut of_buffer = Some(sign);
        if tenant.is_some() {
            let is_shared_outage = self.buffer.circuit.is_down();
            let running = store.queue.lanes[store.queue[token].lane()].running;
            let scope = self.own_mut(now, tenant);
            // One tenant's word that its own dependency is down says no more than that it failed.
            let symptom = Symptom { class: Class::Unknown, retry_after: None, ..sign.symptom };
            let is_new_tenant = scope.run.is_none() && sign.is_news;
            let (weight, is_news) = (f64::from(is_new_tenant), sign.is_news);
            of_buffer = (sign.symptom.class != Class::Throttled).then_some(Sign {
                symptom,
                weight,
                is_news,
                ..sign
            });
            let weight = if is_shared_outage { 0.0 } else { sign.weight };
            if scope.on_failure(now, Sign { weight, running, ..sign }, &breaker) {
                store.events.push(Event::OutageBegan { token, is_of_tenant: true });
                self.hold_back = true;
                // A buffer with few tenants would never see enough of them fail.
                let lanes = || store.queue.lanes.iter().map(|(_, lane)| Some(lane.tag.id));
                if lanes().all(|it| self.is_down(it)) && lanes().count() > 1 {
                    of_buffer = of_buffer.map(|sign| Sign { weight: f64::INFINITY, ..sign });
                }
            }
        }
        if of_buffer.is_some_and(|sign| self.buffer.on_failure(now, sign, &breaker)) {
            store.events.push(Event::OutageBegan { token, is_of_tenant: false });
            self.hold_back = true;
        }
    }

    pub(super) fn stop_waiting(&mut self) {
        self.tenants.values_mut().chain([&mut self.buffer]).for_each(Scope::stop_waiting);
    }

    pub(super) fn tenants_held_back(&self, now: Nanos) -> impl Iterator<Item = u64> {
        let held =
            self.tenants.iter().filter(move |(_, it)| it.circuit.is_down() || it.is_quiet(now));
        held.map(|(&tenant, _)| tenant)
    }

    pub(super) fn on_tick(&mut self, store: &Store, is_new_second: bool) {
        let now = store.now;
        if is_new_second {
            self.tenants.retain(|_, scope| {
                let memory = if scope.run.is_some() { 10 * MEMORY } else { MEMORY };
                scope.troubles > 0 || scope.is_quiet(now) || now - scope.last_failure < memory
            });
            self.tenants.shrink_to(2 * self.tenants.len());
            let down = self.tenants.values().filter(|it| it.circuit.is_down() && it.troubles > 0);
            let has_stated_gap = store.settings.breaker_in_force().probe_every.is_some();
            self.tenants_down = if has_stated_gap { 0 } else { down.count() };
        }
        if self.hold_back {
            self.hold_back =
                self.tenants.values().chain([&self.buffer]).any(|it| it.holds_back(now));
        }
    }
}
