//! The `[dependency]` table of a scenario file.

use std::time::Duration;

use serde::Deserialize;

use super::field::{Rate, Result, Share, Small, check, each, up_to, values, within};
use crate::dependency::{Dependency, Method, Outage, Quota};
use crate::duration;

/// Each probe is simulated, so an outage cannot be as long as a gap between items can.
const LONGEST: Duration = Duration::from_secs(7 * 86_400);

values! {
    Attempts(u32) = within(1, 100);
    Times(u32) = within(1, 1_000_000);
    Burst(f64) = within(1.0, 1e9);
    Moment(Duration) = up_to(LONGEST.as_secs(), "a week", duration::parse);
    Span(Duration) = up_to(LONGEST.as_secs(), "a week", duration::parse_positive);
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
pub(super) struct DependencyTable {
    poison: Option<Share>,
    attempts: Option<Attempts>,
    timeout: Option<Span>,
    rate_limit: Option<Rate>,
    outage: Option<Vec<OutageTable>>,
    quota: Option<Vec<QuotaTable>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
struct OutageTable {
    at: Moment,
    lasts: Span,
    every: Option<Span>,
    times: Option<Times>,
    calls: Option<String>,
    share: Option<Share>,
    tenant: Option<Small>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
struct QuotaTable {
    at: Option<Moment>,
    rate: Rate,
    burst: Option<Burst>,
    retry_after: Option<Span>,
}

impl DependencyTable {
    pub(super) fn build(&self, has_tenants: bool) -> Result<Dependency> {
        let quotas = self.quota.iter().flatten().map(|it| Quota {
            at: it.at.map_or(Duration::ZERO, |it| it.0),
            rate: it.rate.0,
            burst: it.burst.map_or(it.rate.0.max(1.0), |it| it.0),
            retry_after: it.retry_after.map(|it| it.0),
        });
        let (quotas, outages): (Vec<_>, _) = (quotas.collect(), self.outage.as_deref());
        let in_order = quotas.is_sorted_by(|earlier, later| earlier.at < later.at);
        check(in_order, "quota", "each `at` must be later than the last")?;
        Ok(Dependency {
            poison: self.poison.map_or(0.0, |it| it.0),
            attempts: self.attempts.map_or(3, |it| it.0),
            timeout: self.timeout.map_or(Duration::from_secs(5), |it| it.0),
            rate_limit: self.rate_limit.map(|it| it.0),
            outages: each("outage", outages.unwrap_or_default(), |it| it.build(has_tenants))?,
            quotas,
            handling: Method::Labelled.into(),
        })
    }
}

impl OutageTable {
    fn build(&self, has_tenants: bool) -> Result<Outage> {
        let (at, lasts, calls) = (self.at.0, self.lasts.0, self.calls.as_deref().unwrap_or("fail"));
        let (every, times) = (self.every.unwrap_or(self.lasts).0, self.times.map_or(1, |it| it.0));
        let (share, tenant) = (self.share.map_or(1.0, |it| it.0), self.tenant.map(|it| it.0));
        let absent = if self.every.is_none() { "every" } else { "times" };
        check(self.every.is_some() == self.times.is_some(), absent, "missing")?;
        check(every >= lasts, "every", "must be at least as long as `lasts`")?;
        check(every * times <= LONGEST, "times", "the outages would go on for more than a week")?;
        check(matches!(calls, "fail" | "hang"), "calls", "expected \"fail\" or \"hang\"")?;
        check(tenant.is_none() || has_tenants, "tenant", "needs a phase with `tenants`")?;
        Ok(Outage { at, lasts, every, times, hangs: calls == "hang", share, tenant })
    }
}
