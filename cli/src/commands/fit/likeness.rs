//! Finds the simplest scenario that needs as many workers as the trace does.

use std::time::Duration;

use anyhow::{Context, Result};
use rayon::prelude::*;

use super::bursts::Verdict;
use super::profile::Profile;
use super::scenario::{self, Detail};
use crate::commands::plan;
use crate::item::Item;
use crate::output::show;
use crate::trace::Trace;

/// The simplest first.
const DETAILS: [Detail; 5] = [
    Detail::Steady,
    Detail::Bursts { phases: 200 },
    Detail::Bursts { phases: 1_000 },
    Detail::Bursts { phases: 5_000 },
    Detail::RepeatedExcerpt { items: 20_000, phases: 5_000 },
];
/// The targets that are tried, as multiples of the p99 of service: a tight, a usual and a loose one.
const TARGETS: [f64; 3] = [1.5, 3.0, 10.0];
/// Two samples of one load differ by about this share of the workers that they need.
const TOLERANCE: f64 = 0.1;
/// A scenario of more items than this varies little from seed to seed.
const NOISY_ITEMS: usize = 100_000;

/// The scenario's text, and a warning if even that needs another number of workers.
pub fn closest_scenario(trace: &Trace, profile: &Profile) -> Result<(String, Option<String>)> {
    let service = profile.service_s.p99.max(profile.service_s.mean);
    let targets =
        TARGETS.map(|it| Duration::from_secs_f64(it * service).max(Duration::from_nanos(1)));
    let Ok(needed) = plan::fewest_workers(trace.items().to_vec(), &targets) else {
        let text =
            scenario::text(trace, profile, Detail::Steady).context("there are too few items")?;
        return Ok((text, Some("the load is too large to check the scenario against it".into())));
    };
    // Without bursts, being off by one worker is chance, and no reason for hundreds of phases.
    let has_bursts = profile.burstiness.verdict == Some(Verdict::Bursty)
        || profile.burstiness.batch_size.is_some();
    let slack = if has_bursts { 0.0 } else { 1.0 };
    let mut closest: Option<(f64, String, String)> = None;
    for text in DETAILS.into_iter().filter_map(|detail| scenario::text(trace, profile, detail)) {
        let found = needs(&text, &targets)?;
        let error = |at: usize| match (found[at], needed[at]) {
            (Some(found), Some(needed)) if found.abs_diff(needed) as f64 <= slack => 0.0,
            (Some(found), Some(needed)) => found.abs_diff(needed) as f64 / needed as f64,
            (None, None) => 0.0,
            _ => f64::INFINITY,
        };
        let worst = (0..targets.len()).max_by(|&a, &b| error(a).total_cmp(&error(b))).unwrap_or(0);
        if error(worst) <= TOLERANCE {
            return Ok((text, None));
        }
        if closest.as_ref().is_none_or(|closest| error(worst) < closest.0) {
            let [found, needed] = [found[worst], needed[worst]]
                .map(|it| it.map_or("no number of".into(), |it| it.to_string()));
            let doubt = format!(
                "the scenario is a poor fit: {found} workers hold p99 within {} on it, and {needed} \
                 workers on the trace; plan from the trace itself",
                show::seconds(targets[worst].as_secs_f64())
            );
            closest = Some((error(worst), text, doubt));
        }
    }
    closest.map(|(_, text, doubt)| (text, Some(doubt))).context("there are too few items")
}

/// The workers that a scenario needs for each target, as the median over some seeds.
fn needs(text: &str, targets: &[Duration]) -> Result<Vec<Option<usize>>> {
    let scenario = crate::scenario::parse("the fitted scenario", text)?;
    let seeds = if scenario.items() as usize > NOISY_ITEMS { 1 } else { 5 };
    let on_seed = |seed: u64| {
        let items = scenario.jobs(seed).map(Item::from).collect();
        plan::fewest_workers(items, targets).unwrap_or(vec![None; targets.len()])
    };
    let runs: Vec<_> = (1..=seeds).into_par_iter().map(on_seed).collect();
    let median = |at: usize| {
        let mut counts: Vec<_> = runs.iter().map(|run| run[at]).collect();
        counts.sort_by_key(|count| count.unwrap_or(usize::MAX));
        counts[counts.len() / 2]
    };
    Ok((0..targets.len()).map(median).collect())
}
