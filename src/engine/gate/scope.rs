//! The rates of one tenant, or of the whole buffer.

use super::learnt::Learnt;
use super::stated::Stated;
use crate::RateLimit;
use crate::time::Nanos;

/// The lowest first guess at a quota, in calls a second. It doubles quickly from there.
const LOWEST_GUESS: f64 = 2.0;
/// Under a learnt rate a batch holds this many seconds' worth, since the quota's burst is unknown.
const BATCH_SECONDS: f64 = 0.1;

/// A call that a quota has refused.
pub(in crate::engine) struct Refused {
    pub(crate) started: Nanos,
    pub(crate) cost: f64,
    pub(crate) retry_after: Option<Nanos>,
    /// The calls that have succeeded each second until now.
    pub(crate) usual_rate: f64,
}

#[derive(Debug, Default)]
pub(super) struct Scope {
    pub(super) has_own_limit: bool,
    stated: Vec<Stated>,
    learnt: Option<Learnt>,
}

impl Scope {
    /// What has started so far counts against a new limit of the same kind too.
    pub(super) fn set_limit(&mut self, now: Nanos, limit: Option<RateLimit>) {
        let quotas = || limit.iter().flat_map(RateLimit::quotas);
        if quotas().eq(self.stated.iter().map(Stated::quota)) {
            return;
        }
        let mut former = std::mem::take(&mut self.stated);
        for quota in quotas() {
            let is_alike = |it: &Stated| it.quota().counts_calls == quota.counts_calls;
            let same_period =
                former.iter().position(|it| is_alike(it) && it.quota().period == quota.period);
            self.stated.push(match same_period.or_else(|| former.iter().position(is_alike)) {
                Some(at) => former.remove(at).with_quota(now, quota),
                None => Stated::new(now, quota),
            });
        }
    }

    pub(super) fn is_limited(&self) -> bool {
        !self.stated.is_empty() || self.learnt.is_some()
    }

    /// When the rates let a call of this cost start.
    pub(super) fn opens_at(&mut self, now: Nanos, cost: f64) -> Nanos {
        let learnt = self.learnt.as_mut().map_or(0, |learnt| learnt.opens_at(now));
        self.stated.iter_mut().map(|stated| stated.opens_at(now, cost)).fold(learnt, Nanos::max)
    }

    pub(super) fn allowance(&self) -> f64 {
        let of_cost = self.stated.iter().filter(|stated| !stated.quota().counts_calls);
        let learnt = self.learnt_rate().map_or(f64::INFINITY, |rate| rate * BATCH_SECONDS);
        of_cost.map(Stated::room).fold(learnt, f64::min)
    }

    pub(super) fn on_start(&mut self, now: Nanos, cost: f64) {
        self.stated.iter_mut().for_each(|stated| stated.on_start(now, cost));
        if let Some(learnt) = &mut self.learnt {
            learnt.on_start(now, cost);
        }
    }

    pub(super) fn on_accepted(&mut self, started: Nanos) {
        if let Some(learnt) = &mut self.learnt {
            learnt.on_accepted(started);
        }
    }

    pub(super) fn on_refusal(&mut self, now: Nanos, call: &Refused) {
        match &mut self.learnt {
            Some(learnt) => learnt.on_refusal(now, call.started, call.cost, call.retry_after),
            None => {
                let cost = if call.cost > 0.0 { call.cost } else { 1.0 };
                let guess = call.usual_rate.max(LOWEST_GUESS) * cost;
                let guess = self.rate().map_or(guess, |stated| stated.min(guess));
                self.learnt = Some(Learnt::new(now, guess, cost));
            }
        }
    }

    pub(super) fn stop_waiting(&mut self) {
        self.on_accepted(Nanos::MAX);
    }

    pub(super) fn forget_quota(&mut self) {
        self.learnt = None;
    }

    pub(super) fn forget_unused(&mut self, now: Nanos) {
        self.learnt.take_if(|learnt| learnt.is_unused(now));
    }

    pub(super) fn stated_rate(&self, of_calls: bool) -> Option<f64> {
        let alike = self.stated.iter().filter(|stated| stated.quota().counts_calls == of_calls);
        alike.filter_map(Stated::rate).reduce(f64::min)
    }

    pub(super) fn rate(&self) -> Option<f64> {
        self.stated_rate(false).into_iter().chain(self.learnt_rate()).reduce(f64::min)
    }

    pub(super) fn learnt_rate(&self) -> Option<f64> {
        self.learnt.as_ref().map(Learnt::rate)
    }

    pub(super) fn is_throttled(&self, now: Nanos) -> bool {
        self.learnt.as_ref().is_some_and(|learnt| learnt.is_binding(now))
    }

    /// Whether its rates could be forgotten without letting a call start sooner.
    pub(super) fn is_rested(&self, now: Nanos) -> bool {
        self.learnt.is_none() && self.stated.iter().all(|stated| stated.is_rested(now))
    }
}
