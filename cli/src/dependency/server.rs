//! Answers each call as the dependency would, and counts them.

use std::collections::BTreeMap;
use std::time::Duration;

use pushpace::sim::Call;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::Dependency;

/// A refusal, or a connection that is refused, takes one round trip in a data centre.
const QUICK_FAILURE: Duration = Duration::from_millis(1);
/// Successes are counted in steps of this length.
pub(super) const STEP: Duration = Duration::from_millis(100);
/// Keeps these draws apart from the workload's, which has the same seed.
const SALT: u64 = 0xD6E8_FEB8_6659_FD93;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    Done,
    BadItem,
    Down,
    Refused { retry_after: Option<Duration> },
}

#[derive(Debug)]
pub struct Server<'a> {
    dependency: &'a Dependency,
    seed: u64,
    partial_failures: Pcg64Mcg,
    tokens: f64,
    refilled: Duration,
    pub(super) counts: Counts,
}

#[derive(Debug, Default)]
pub(super) struct Counts {
    pub(super) calls: u64,
    pub(super) before_outages: u64,
    pub(super) in_outages: u64,
    pub(super) refused: u64,
    pub(super) within_quota: u64,
    /// The items that succeeded, by the step in which they started.
    pub(super) successes: BTreeMap<u64, u64>,
}

impl<'a> Server<'a> {
    pub(super) fn new(dependency: &'a Dependency, seed: u64) -> Self {
        Self {
            dependency,
            seed: seed.wrapping_mul(SALT),
            partial_failures: Pcg64Mcg::seed_from_u64(seed ^ SALT),
            tokens: f64::INFINITY,
            refilled: Duration::ZERO,
            counts: Counts::default(),
        }
    }

    /// The same for every handling, however often it tries the item.
    pub(super) fn is_bad(&self, index: u64) -> bool {
        Pcg64Mcg::seed_from_u64(self.seed.wrapping_add(index)).random_bool(self.dependency.poison)
    }

    /// The answer, and how long it takes.
    pub(super) fn answer(&mut self, call: &Call) -> (Answer, Duration) {
        let (now, outages) = (call.now(), &self.dependency.outages);
        self.counts.calls += 1;
        self.counts.before_outages += u64::from(outages.iter().all(|outage| now < outage.at));
        let outage = outages.iter().find(|outage| {
            let is_hit = |tenant| call.jobs().any(|(_, job)| job.tenant() == tenant);
            outage.covers(now) && outage.tenant.is_none_or(is_hit)
        });
        if let Some(outage) = outage {
            self.counts.in_outages += 1;
            if self.partial_failures.random_bool(outage.share) {
                let time = if outage.hangs { self.dependency.timeout } else { QUICK_FAILURE };
                return (Answer::Down, time);
            }
        }
        if let Some(refusal) = self.take_token(now) {
            return (refusal, QUICK_FAILURE);
        }
        if call.jobs().any(|(index, _)| self.is_bad(index)) {
            return (Answer::BadItem, call.service());
        }
        *self.counts.successes.entry(step_of(now)).or_default() += call.jobs().len() as u64;
        (Answer::Done, call.service())
    }

    /// The refusal, if there is no token.
    fn take_token(&mut self, now: Duration) -> Option<Answer> {
        let quota = self.dependency.quotas.iter().rfind(|quota| quota.at <= now)?;
        let refill = quota.rate * (now - self.refilled).as_secs_f64();
        (self.tokens, self.refilled) = ((self.tokens + refill).min(quota.burst), now);
        if self.tokens < 1.0 {
            self.counts.refused += 1;
            return Some(Answer::Refused { retry_after: quota.retry_after });
        }
        self.tokens -= 1.0;
        self.counts.within_quota += 1;
        None
    }
}

pub(super) fn step_of(time: Duration) -> u64 {
    (time.as_nanos() / STEP.as_nanos()) as u64
}
