//! The rows of comparisons, for JSON and CSV.

use anyhow::Result;
use serde::Serialize;
use serde_json::{Map, Value};

use crate::comparison::{Comparison, Estimates, Row};
use crate::trace::ReadAs;

#[derive(Debug, Serialize)]
pub(super) struct Record<'a> {
    scenario: &'a str,
    policy: String,
    tuning: Option<&'a str>,
    source: &'static str,
    live: bool,
    runs: u32,
    seed: u64,
    workers: usize,
    target_s: Option<f64>,
    holds_target: Option<bool>,
    #[serde(flatten)]
    estimates: Estimates,
    ratios: Map<String, Value>,
    #[serde(skip_serializing_if = "Option::is_none")]
    read_as: Option<&'a ReadAs>,
}

pub(super) fn records(comparisons: &[Comparison]) -> Result<Vec<Record<'_>>> {
    comparisons.iter().flat_map(|it| it.rows.iter().map(move |row| record(it, row))).collect()
}

fn record<'a>(comparison: &'a Comparison, row: &'a Row) -> Result<Record<'a>> {
    let (scenario, trial) = (&comparison.scenario, row.best());
    let findings = comparison.findings(row);
    Ok(Record {
        scenario: &scenario.name,
        policy: row.contender.name(),
        tuning: Some(trial.variant.label.as_str()).filter(|label| !label.is_empty()),
        source: row.source.name(),
        live: row.is_live,
        runs: comparison.runs,
        seed: comparison.seed,
        workers: scenario.setup.workers,
        target_s: scenario.setup.target.map(|target| target.latency().as_secs_f64()),
        holds_target: comparison.holds(row),
        estimates: trial.estimates()?,
        ratios: findings.iter().map(|it| (it.ratio.key().to_owned(), it.value.into())).collect(),
        read_as: scenario.read_as(),
    })
}
