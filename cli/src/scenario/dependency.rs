//! The `[dependency]` table of a scenario file.

use std::time::Duration;

use super::field::{Field, Result};
use crate::dependency::{Dependency, Method, Outage, Quota};

/// Each probe is simulated, so an outage cannot be as long as a gap between items can.
const LONGEST: Duration = Duration::from_secs(7 * 86_400);
/// In calls a second.
const RATES: (f64, f64) = (0.01, 1e9);

pub(super) fn read(field: &Field, has_tenants: bool) -> Result<Dependency> {
    field.check_keys(&["poison", "attempts", "timeout", "rate_limit", "outage", "quota"])?;
    let outages = field.optional("outage", |list| list.list(|it| outage(it, has_tenants)))?;
    let quotas = field.optional("quota", |list| {
        let quotas = list.list(quota)?;
        let in_order = quotas.is_sorted_by(|earlier, later| earlier.at < later.at);
        in_order
            .then_some(quotas)
            .ok_or_else(|| list.error("each `at` must be later than the last"))
    })?;
    Ok(Dependency {
        poison: field.optional("poison", |it| within(it, (0.0, 1.0)))?.unwrap_or(0.0),
        attempts: field.optional("attempts", |it| it.whole(1..=100))?.unwrap_or(3),
        timeout: field.optional("timeout", span)?.unwrap_or(Duration::from_secs(5)),
        rate_limit: field.optional("rate_limit", rate)?,
        outages: outages.unwrap_or_default(),
        quotas: quotas.unwrap_or_default(),
        handling: Method::Labelled.into(),
    })
}

fn outage(field: &Field, has_tenants: bool) -> Result<Outage> {
    field.check_keys(&["at", "lasts", "every", "times", "calls", "share", "tenant"])?;
    let (at, lasts) = (instant(&field.required("at")?)?, span(&field.required("lasts")?)?);
    let (mut every, mut times) = (lasts, 1);
    if field.get("every").is_some() || field.get("times").is_some() {
        let (gap, count) = (field.required("every")?, field.required("times")?);
        (every, times) = (span(&gap)?, count.whole(1..=1_000_000)?);
        if every < lasts {
            return Err(gap.error("must be at least as long as `lasts`"));
        } else if every * times > LONGEST {
            return Err(count.error("the outages would go on for more than a week"));
        }
    }
    let hangs = field.optional("calls", |it| match it.string()? {
        "fail" => Ok(false),
        "hang" => Ok(true),
        other => Err(it.error(format_args!("expected \"fail\" or \"hang\", found {other:?}"))),
    })?;
    if let Some(tenant) = field.get("tenant").filter(|_| !has_tenants) {
        return Err(tenant.error("needs a phase with `tenants`"));
    }
    Ok(Outage {
        at,
        lasts,
        every,
        times,
        hangs: hangs.unwrap_or(false),
        share: field.optional("share", |it| within(it, (0.0, 1.0)))?.unwrap_or(1.0),
        tenant: field.optional("tenant", |it| it.whole(0..=u32::MAX))?,
    })
}

fn quota(field: &Field) -> Result<Quota> {
    field.check_keys(&["at", "rate", "burst", "retry_after"])?;
    let rate = rate(&field.required("rate")?)?;
    Ok(Quota {
        at: field.optional("at", instant)?.unwrap_or_default(),
        rate,
        burst: field.optional("burst", |it| within(it, (1.0, RATES.1)))?.unwrap_or(rate.max(1.0)),
        retry_after: field.optional("retry_after", span)?,
    })
}

/// A number of calls a second, or text such as "600/min".
pub(super) fn rate(field: &Field) -> Result<f64> {
    let rate = match field.string() {
        Ok(_) => field.parsed(crate::rate::parse)?,
        Err(_) => field.number()?,
    };
    check(field, rate, RATES)
}

pub(super) fn within(field: &Field, range: (f64, f64)) -> Result<f64> {
    check(field, field.number()?, range)
}

fn check(field: &Field, value: f64, (low, high): (f64, f64)) -> Result<f64> {
    let valid = Some(value).filter(|value| (low..=high).contains(value));
    valid.ok_or_else(|| field.error(format_args!("expected from {low} to {high}, found {value}")))
}

fn instant(field: &Field) -> Result<Duration> {
    let time = Some(field.duration()?).filter(|time| *time <= LONGEST);
    time.ok_or_else(|| field.error("expected at most a week"))
}

fn span(field: &Field) -> Result<Duration> {
    field.positive_duration()?;
    instant(field)
}
