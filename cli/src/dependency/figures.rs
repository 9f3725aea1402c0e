//! What a run did to its items and to the dependency.

use std::collections::BTreeMap;
use std::time::Duration;

use pushpace::sim::Run;
use serde::Serialize;

use super::server::{Counts, STEP, step_of};
use super::{Dependency, Outage, Server};
use crate::output::Table;
use crate::output::show::{count, optional, percent, seconds};

/// The rate is back when a second holds this share of the successes of one before the outage.
const RECOVERED: f64 = 0.9;

/// The value of the key `dependency`.
#[derive(Clone, Debug, Serialize)]
pub struct Figures {
    /// Items that were not bad, and were never completed.
    pub good_lost: u64,
    pub bad: u64,
    pub calls: u64,
    /// The rate of calls that met an outage, over that of calls before the first.
    pub outage_calls_ratio: Option<f64>,
    /// From the end of the last outage to the start of the first second at the former rate.
    pub recovery_s: Option<f64>,
    /// Up to the last completion.
    pub quota_used_ratio: Option<f64>,
    pub refused_ratio: Option<f64>,
    #[serde(skip)]
    successes: BTreeMap<u64, u64>,
}

impl Figures {
    pub(super) fn new(dependency: &Dependency, server: &Server<'_>, run: &Run) -> Self {
        let bad = (0..run.offered()).filter(|&index| server.is_bad(index)).count() as u64;
        let (counts, end) = (&server.counts, run.duration());
        let ratio = |part: f64, whole: f64| Some(part / whole).filter(|ratio| ratio.is_finite());
        let has_quota = !dependency.quotas.is_empty();
        Self {
            good_lost: run.unserved() - bad,
            bad,
            calls: counts.calls,
            outage_calls_ratio: outage_calls_ratio(&dependency.outages, counts),
            recovery_s: recovery(&dependency.outages, counts).map(|time| time.as_secs_f64()),
            quota_used_ratio: ratio(counts.within_quota as f64, allowed(dependency, end)),
            refused_ratio: ratio(counts.refused as f64, counts.calls as f64).filter(|_| has_quota),
            successes: counts.successes.clone(),
        }
    }

    /// Successes a second through the run, as about this many points.
    pub fn success_rate(&self, points: u64) -> impl Iterator<Item = (f64, f64)> {
        let steps = self.successes.last_key_value().map_or(0, |(last, _)| last + 1);
        let width = steps.div_ceil(points).max(step_of(Duration::from_secs(1)));
        let seconds = |steps: u64| steps as f64 * STEP.as_secs_f64();
        (0..steps).step_by(width as usize).map(move |first| {
            let successes = sum(&self.successes, first, width);
            (seconds(first + width / 2), successes / seconds(width))
        })
    }

    /// The successes since the start of the run, as about this many points.
    pub fn successes_so_far(&self, points: u64) -> impl Iterator<Item = (f64, f64)> {
        let steps = self.successes.last_key_value().map_or(0, |(last, _)| last + 1);
        let width = steps.div_ceil(points).max(1);
        let totals = (0..steps).step_by(width as usize).scan(0.0, move |total, first| {
            *total += sum(&self.successes, first, width);
            Some(((first + width) as f64 * STEP.as_secs_f64(), *total))
        });
        [(0.0, 0.0)].into_iter().chain(totals)
    }

    pub fn table(&self) -> Table {
        let mut table = Table::plain();
        table.row(["good items lost", &count(self.good_lost)]);
        table.row(["bad items", &count(self.bad)]);
        table.row(["calls", &count(self.calls)]);
        if let Some(ratio) = self.outage_calls_ratio {
            table.row(["calls in outages", &percent(ratio), "of the rate before"]);
            table.row(["rate back after", &optional(self.recovery_s, seconds)]);
        }
        if let Some(ratio) = self.refused_ratio {
            table.row(["quota used", &optional(self.quota_used_ratio, percent)]);
            table.row(["calls refused", &percent(ratio)]);
        }
        table
    }
}

fn sum(successes: &BTreeMap<u64, u64>, first: u64, steps: u64) -> f64 {
    successes.range(first..first + steps).map(|(_, count)| count).sum::<u64>() as f64
}

fn outage_calls_ratio(outages: &[Outage], counts: &Counts) -> Option<f64> {
    let before = outages.iter().map(|outage| outage.at).min()?;
    let down: Duration = outages.iter().map(|outage| outage.lasts * outage.times).sum();
    let normal = counts.before_outages as f64 / before.as_secs_f64();
    Some(counts.in_outages as f64 / down.as_secs_f64() / normal).filter(|ratio| ratio.is_finite())
}

fn recovery(outages: &[Outage], counts: &Counts) -> Option<Duration> {
    let before = step_of(outages.iter().map(|outage| outage.at).min()?);
    let ended = step_of(outages.iter().map(Outage::end).max()?);
    let second = step_of(Duration::from_secs(1));
    let normal = sum(&counts.successes, 0, before) / before as f64 * second as f64;
    let mut steps = counts.successes.range(ended..).map(|(step, _)| *step);
    let back = steps.find(|&step| sum(&counts.successes, step, second) >= RECOVERED * normal)?;
    Some(STEP.mul_f64((back - ended) as f64))
}

/// How many calls the quotas allow up to `end`, with the first one's burst.
fn allowed(dependency: &Dependency, end: Duration) -> f64 {
    let quotas = &dependency.quotas;
    let ends = quotas.iter().skip(1).map(|next| next.at.min(end)).chain([end]);
    let each =
        quotas.iter().zip(ends).map(|(it, end)| it.rate * end.saturating_sub(it.at).as_secs_f64());
    each.sum::<f64>() + quotas.first().map_or(0.0, |first| first.burst)
}
