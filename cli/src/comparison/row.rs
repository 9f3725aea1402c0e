//! A contender's result over several runs.

use serde::Serialize;
use serde_json::Value;
use statrs::distribution::{ContinuousCDF, StudentsT};

use super::{Contender, Variant};
use crate::outcome::{Outcome, is_allowed};
use crate::scenario::{Setup, Source};

/// The outcomes of one variant, a run for each seed.
#[derive(Clone, Debug)]
pub struct Trial {
    pub variant: Variant,
    pub outcomes: Vec<Outcome>,
}

/// A mean over runs, with half the width of its 95% confidence interval.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Estimate {
    pub mean: f64,
    /// `None` from a single run.
    pub margin: Option<f64>,
}

impl Estimate {
    pub fn of(values: &[f64]) -> Option<Self> {
        // Summing distances from the first keeps the mean of equal values exact.
        let (first, n) = (values.first()?, values.len() as f64);
        let mean = first + values.iter().map(|value| value - first).sum::<f64>() / n;
        let margin = StudentsT::new(0.0, 1.0, n - 1.0).ok().map(|law| {
            let variance =
                values.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / (n - 1.0);
            law.inverse_cdf(0.975) * (variance / n).sqrt()
        });
        Some(Self { mean, margin })
    }
}

impl Trial {
    pub fn estimate(&self, figure: impl Fn(&Outcome) -> Option<f64>) -> Option<Estimate> {
        Estimate::of(&self.outcomes.iter().filter_map(figure).collect::<Vec<_>>())
    }

    pub fn mean(&self, figure: impl Fn(&Outcome) -> Option<f64>) -> Option<f64> {
        let values: Vec<_> = self.outcomes.iter().filter_map(figure).collect();
        (!values.is_empty()).then(|| values.iter().sum::<f64>() / values.len() as f64)
    }

    pub fn throughput(&self) -> Option<f64> {
        self.mean(|it| it.throughput_per_s)
    }

    /// In a run in batches.
    pub fn calls(&self) -> Option<f64> {
        self.mean(|it| Some(it.batches?.calls as f64))
    }

    pub fn service(&self) -> Option<f64> {
        self.mean(|it| it.service_s.mean)
    }

    /// Of the items offered.
    pub fn on_time_share(&self) -> Option<f64> {
        self.mean(|it| it.all.on_time_share())
    }

    /// Of the items offered.
    pub fn lost_share(&self) -> Option<f64> {
        self.mean(|it| it.all.lost_share())
    }

    /// Of the items completed.
    pub fn late_share(&self) -> Option<f64> {
        self.mean(|it| it.all.late_share())
    }

    /// Whether no more items were late than a target at this quantile allows.
    pub fn holds(&self, quantile: f64) -> bool {
        self.late_share().is_some_and(|late| is_allowed(late, quantile))
    }

    /// An outcome's JSON, with each number replaced by the parts of its estimate.
    pub fn estimates(&self) -> serde_json::Result<Estimates> {
        let runs = self.outcomes.iter().map(serde_json::to_value).collect::<Result<Vec<_>, _>>()?;
        let runs: Vec<_> = runs.iter().collect();
        let ci95 = (runs.len() > 1).then(|| merge(&runs, |estimate| estimate.margin));
        Ok(Estimates { means: merge(&runs, |estimate| Some(estimate.mean)), ci95 })
    }
}

#[derive(Debug, Serialize)]
pub struct Estimates {
    /// The keys of `simulate`, each as its mean over the runs.
    #[serde(flatten)]
    means: Value,
    /// The same keys again, each as half the width of its 95% confidence interval.
    ci95: Option<Value>,
}

fn merge(runs: &[&Value], part: fn(Estimate) -> Option<f64>) -> Value {
    let mut fields = serde_json::Map::new();
    for key in runs.iter().filter_map(|run| run.as_object()).flat_map(|run| run.keys()) {
        if !fields.contains_key(key) {
            let below: Vec<_> = runs.iter().filter_map(|run| run.get(key)).collect();
            fields.insert(key.clone(), merge(&below, part));
        }
    }
    if !fields.is_empty() {
        return fields.into();
    }
    let numbers: Vec<_> = runs.iter().filter_map(|run| run.as_f64()).collect();
    match Estimate::of(&numbers).and_then(part) {
        Some(count) if count.fract() == 0.0 && runs.iter().all(|it| it.is_u64()) => {
            (count as u64).into()
        }
        number => number.into(),
    }
}

#[derive(Clone, Debug)]
pub struct Row {
    pub contender: Contender,
    pub source: Source,
    /// Whether it ran on the real runtime and clock.
    pub is_live: bool,
    /// Every variant that was tried.
    pub trials: Vec<Trial>,
    best: usize,
}

impl Row {
    pub(super) fn new(
        contender: Contender,
        source: Source,
        trials: Vec<Trial>,
        setup: &Setup,
    ) -> Self {
        let quantile = setup.target.map(|target| target.quantile());
        let merit = |trial: &Trial| match quantile {
            _ if contender.sets_workers() => trial.throughput(),
            Some(quantile) if !trial.holds(quantile) => trial.late_share().map(|late| -late),
            _ if setup.batch.is_some_and(|it| it.fills) => trial.calls().map(f64::recip),
            _ if contender.delays() => trial.throughput(),
            _ => trial.on_time_share(),
        };
        let merits: Vec<_> = trials.iter().map(|it| merit(it).unwrap_or(f64::MIN)).collect();
        // The first of equals wins, which is the defaults or the smallest.
        let best = (0..trials.len()).rev().max_by(|a, b| merits[*a].total_cmp(&merits[*b]));
        Self { contender, source, is_live: false, trials, best: best.unwrap_or(0) }
    }

    pub(crate) fn live(&self, trial: Trial) -> Self {
        let Self { contender, source, .. } = *self;
        Self { contender, source, is_live: true, trials: vec![trial], best: 0 }
    }

    /// The variant that did best, in hindsight.
    pub fn best(&self) -> &Trial {
        &self.trials[self.best]
    }
}
