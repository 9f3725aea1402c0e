//! Pauses and rates: what holds a call back although nothing has gone wrong.
//!
//! The whole buffer has a [`Scope`], and so has each tenant that is limited. A start needs the
//! consent of both.

mod history;
mod learnt;
mod scope;
mod spacing;
mod stated;

use foldhash::{HashMap, HashSet};

pub(super) use scope::Refused;
use scope::Scope;

use crate::RateLimit;
use crate::time::{NEVER, Nanos};

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct GateSettings {
    pub(crate) rate: Option<RateLimit>,
    pub(crate) tenant_rate: Option<RateLimit>,
    pub(crate) paused: bool,
}

/// Whether a call may start, or else who holds it back and until when. `NEVER` means until a call
/// ends or the settings change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Opening {
    Now,
    Buffer(Nanos),
    Tenant(Nanos),
}

impl Opening {
    pub(super) fn or_else(self, other: impl FnOnce() -> Self) -> Self {
        if self == Self::Now { other() } else { self }
    }

    /// Held by `who` if the time is still to come.
    pub(super) fn at(now: Nanos, opens: Nanos, who: fn(Nanos) -> Self) -> Self {
        if opens > now { who(opens) } else { Self::Now }
    }
}

#[derive(Debug, Default)]
pub(super) struct Gate {
    is_busy: bool,
    throttles_a_tenant: bool,
    settings: GateSettings,
    buffer: Scope,
    tenants: HashMap<u64, Scope>,
    paused_tenants: HashSet<u64>,
}

impl Gate {
    pub(super) fn configure(&mut self, now: Nanos, settings: GateSettings) {
        if settings.tenant_rate != self.settings.tenant_rate {
            let usual = self.tenants.values_mut().filter(|tenant| !tenant.has_own_limit);
            usual.for_each(|tenant| tenant.set_limit(now, settings.tenant_rate));
        }
        self.buffer.set_limit(now, settings.rate);
        self.settings = settings;
        self.update();
    }

    /// Gives a tenant a limit of its own, for as long as it has items.
    pub(super) fn limit_tenant(&mut self, now: Nanos, tenant: u64, limit: RateLimit) {
        let scope = self.tenants.entry(tenant).or_default();
        scope.has_own_limit = true;
        scope.set_limit(now, Some(limit));
        self.is_busy = true;
    }

    pub(super) fn pause_tenant(&mut self, tenant: u64, is_paused: bool) {
        match is_paused {
            true => self.paused_tenants.insert(tenant),
            false => self.paused_tenants.remove(&tenant),
        };
        self.update();
    }

    pub(super) fn resume_tenants(&mut self) {
        self.paused_tenants.clear();
    }

    pub(super) fn has_paused_tenant(&self) -> bool {
        !self.paused_tenants.is_empty()
    }

    pub(super) fn paused_tenants(&self) -> impl Iterator<Item = u64> {
        self.paused_tenants.iter().copied()
    }

    pub(super) fn is_tenant_paused(&self, tenant: u64) -> bool {
        self.paused_tenants.contains(&tenant)
    }

    /// Nothing is paused or limited.
    #[inline]
    pub(super) fn is_idle(&self) -> bool {
        !self.is_busy
    }

    fn update(&mut self) {
        self.is_busy = self.settings.paused
            || self.buffer.is_limited()
            || self.settings.tenant_rate.is_some_and(|limit| limit.is_stated())
            || self.tenants.len() + self.paused_tenants.len() > 0;
    }

    /// May a call of this cost start?
    pub(super) fn opening(&mut self, now: Nanos, tenant: Option<u64>, cost: f64) -> Opening {
        if self.is_idle() {
            return Opening::Now;
        } else if self.settings.paused {
            return Opening::Buffer(NEVER);
        }
        Opening::at(now, self.buffer.opens_at(now, cost), Opening::Buffer).or_else(|| {
            let opens = match tenant {
                Some(tenant) if self.is_tenant_paused(tenant) => NEVER,
                Some(tenant) if self.settings.tenant_rate.is_some() => {
                    self.tenant_scope(now, tenant).opens_at(now, cost)
                }
                Some(tenant) => {
                    self.tenants.get_mut(&tenant).map_or(0, |it| it.opens_at(now, cost))
                }
                None => 0,
            };
            Opening::at(now, opens, Opening::Tenant)
        })
    }

    fn tenant_scope(&mut self, now: Nanos, tenant: u64) -> &mut Scope {
        self.tenants.entry(tenant).or_insert_with(|| {
            let mut scope = Scope::default();
            scope.set_limit(now, self.settings.tenant_rate);
            scope
        })
    }

    /// The buffer's scope, and the tenant's if it has one.
    fn scopes(&mut self, tenant: Option<u64>) -> impl Iterator<Item = &mut Scope> {
        let tenant = tenant.and_then(|tenant| self.tenants.get_mut(&tenant));
        [&mut self.buffer].into_iter().chain(tenant)
    }

    /// After `Opening::Now`: the most that a batch may cost. It always holds one item.
    pub(super) fn allowance(&mut self, tenant: Option<u64>) -> f64 {
        self.scopes(tenant).map(|scope| scope.allowance()).fold(f64::INFINITY, f64::min)
    }

    pub(super) fn on_start(&mut self, now: Nanos, tenant: Option<u64>, cost: f64) {
        self.scopes(tenant).for_each(|scope| scope.on_start(now, cost));
    }

    /// The call was not refused by a quota, whatever else became of it.
    #[inline]
    pub(super) fn on_accepted(&mut self, tenant: Option<u64>, started: Nanos) {
        if self.is_busy {
            self.scopes(tenant).for_each(|scope| scope.on_accepted(started));
        }
    }

    /// Whether all tenants are taken to share one quota.
    pub(super) fn is_quota_shared(&self) -> bool {
        self.settings.rate.is_some() && self.settings.tenant_rate.is_none()
    }

    pub(super) fn on_refusal(&mut self, now: Nanos, tenant: Option<u64>, call: &Refused) {
        match tenant.filter(|_| !self.is_quota_shared()) {
            Some(tenant) => {
                self.tenant_scope(now, tenant).on_refusal(now, call);
                self.throttles_a_tenant = true;
            }
            None => self.buffer.on_refusal(now, call),
        }
        self.is_busy = true;
    }

    /// The refusals were not a quota's after all.
    pub(super) fn forget_quota(&mut self, tenant: Option<u64>) {
        match tenant {
            Some(tenant) => self.tenants.get_mut(&tenant).into_iter().for_each(Scope::forget_quota),
            None => self.buffer.forget_quota(),
        }
    }

    /// Forgets unused rates, and the tenants whose next call could start at once anyway.
    pub(super) fn forget_unused(&mut self, now: Nanos, has_items: impl Fn(u64) -> bool) {
        self.buffer.forget_unused(now);
        self.tenants.retain(|&tenant, scope| {
            scope.forget_unused(now);
            !scope.is_rested(now) || (scope.has_own_limit && has_items(tenant))
        });
        self.throttles_a_tenant = self.tenants.values().any(|scope| scope.is_throttled(now));
        self.tenants.shrink_to(2 * self.tenants.len());
        self.update();
    }

    /// Ends the waits that a dependency has asked for.
    pub(super) fn stop_waiting(&mut self) {
        self.tenants.values_mut().chain([&mut self.buffer]).for_each(Scope::stop_waiting);
    }

    pub(super) fn is_throttled(&self, now: Nanos) -> bool {
        self.buffer.is_throttled(now)
    }

    /// The tenants that are paused, or slowed to a learnt rate.
    pub(super) fn tenants_held_back(&self, now: Nanos) -> impl Iterator<Item = u64> {
        let throttled = self.tenants.iter().filter(move |(_, scope)| scope.is_throttled(now));
        throttled.map(|(&tenant, _)| tenant).chain(self.paused_tenants.iter().copied())
    }

    /// As of the last refusal or second.
    pub(super) fn holds_back_a_tenant(&self) -> bool {
        self.throttles_a_tenant || !self.paused_tenants.is_empty()
    }

    pub(super) fn learnt_rate(&self) -> Option<f64> {
        self.buffer.learnt_rate()
    }

    /// The cost a second in force for the buffer, stated or learnt.
    pub(super) fn rate(&self) -> Option<f64> {
        self.buffer.rate()
    }

    /// The calls a second in force for the buffer.
    pub(super) fn call_rate(&self) -> Option<f64> {
        self.buffer.stated_rate(true)
    }
}
