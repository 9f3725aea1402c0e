//! Runs several contenders on the same items, and tunes the rivals in hindsight.

mod batches;
mod contender;
mod findings;
mod row;
mod variant;
mod variants;
mod workers;

use anyhow::Result;
use indicatif::ProgressBar;
use pushpace::sim::Passage;
use rayon::prelude::*;

pub use contender::{Contender, Rival};
pub use findings::{Finding, Ratio};
pub use row::{Estimate, Estimates, Row, Trial};
pub use variant::Variant;
pub use variants::CAPACITIES;
pub use workers::{best_count, best_per_phase};

use crate::outcome::Outcome;
use crate::scenario::{Scenario, Source};

/// Up to this size a scenario is noisy and cheap, and gets many runs.
const SHORT_SCENARIO_ITEMS: u64 = 1000;

/// What to run. Whatever is left open is chosen to suit each scenario.
#[derive(Clone, Debug, Default)]
pub struct Choice {
    pub contenders: Vec<Contender>,
    pub source: Option<Source>,
    pub runs: Option<u32>,
    /// The first run's. Each further run takes the next.
    pub seed: u64,
}

/// A comparison that has been checked, and not yet run.
#[derive(Debug)]
pub struct Plan {
    scenario: Scenario,
    entries: Vec<(Contender, Source, Vec<Variant>)>,
    runs: u32,
    seed: u64,
}

#[derive(Clone, Debug)]
pub struct Comparison {
    pub scenario: Scenario,
    pub rows: Vec<Row>,
    pub runs: u32,
    pub seed: u64,
}

impl Plan {
    pub fn new(scenario: Scenario, choice: &Choice) -> Result<Self> {
        let usual = Contender::usual_for(&scenario);
        let contenders = if choice.contenders.is_empty() { &usual } else { &choice.contenders };
        let is_ever_delayed = |it: Contender| it.delays() || scenario.setup.pushback.is_some();
        let sources = match choice.source {
            Some(source) => vec![source],
            None if scenario.setup.batch.is_some() => vec![Source::BACKLOG],
            None if contenders.iter().any(|it| it.sets_workers()) => vec![Source::BACKLOG],
            None => vec![Source::STALL, Source::BACKLOG],
        };
        let mut entries: Vec<(Contender, Source, _)> = Vec::new();
        for &source in &sources {
            for &contender in contenders {
                // Where nothing is delayed, the two kinds of source are one.
                let is_distinct = Some(&source) == sources.last() || is_ever_delayed(contender);
                if is_distinct && !entries.iter().any(|it| (it.0, it.1) == (contender, source)) {
                    entries.push((contender, source, variants::variants(contender, &scenario)?));
                }
            }
        }
        let runs = choice.runs.unwrap_or(match scenario.items() {
            _ if scenario.is_trace() => 1,
            ..=SHORT_SCENARIO_ITEMS => 50,
            _ => 5,
        });
        Ok(Self { scenario, entries, runs, seed: choice.seed })
    }

    /// How many items will be simulated.
    pub fn items(&self) -> u64 {
        let runs = self.entries.iter().map(|(_, _, variants)| match variants.len() as u64 {
            0 => workers::SEARCH_RUNS + u64::from(self.runs),
            variants => variants * u64::from(self.runs),
        });
        runs.sum::<u64>().saturating_mul(self.scenario.items())
    }

    /// Moves the bar on by [`items`](Self::items).
    pub fn run(self, bar: &ProgressBar) -> Result<Comparison> {
        let rows = self.entries.par_iter().map(|(contender, source, variants)| {
            let mut variants = variants.clone();
            if variants.is_empty() {
                let measure = &workers::simulated_throughput;
                variants.push(best_per_phase(&self.scenario, self.seed, measure)?);
                bar.inc(workers::SEARCH_RUNS * self.scenario.items());
            }
            let trials = variants.into_par_iter().map(|it| self.trial(it, *source, bar));
            Ok(Row::new(*contender, *source, trials.collect::<Result<_>>()?, &self.scenario.setup))
        });
        let rows = rows.collect::<Result<_>>()?;
        Ok(Comparison { scenario: self.scenario, rows, runs: self.runs, seed: self.seed })
    }

    fn trial(&self, variant: Variant, source: Source, bar: &ProgressBar) -> Result<Trial> {
        let outcomes = (0..self.runs).into_par_iter().map(|run| {
            let seed = self.seed.wrapping_add(run.into());
            let outcome =
                Outcome::simulate(&self.scenario, variant.builder(), source, seed, |_| {});
            bar.inc(self.scenario.items());
            outcome
        });
        Ok(Trial { outcomes: outcomes.collect::<Result<_>>()?, variant })
    }
}

impl Comparison {
    /// Plans and runs, with no progress bar.
    pub fn of(scenario: Scenario, choice: &Choice) -> Result<Self> {
        Plan::new(scenario, choice)?.run(&ProgressBar::hidden())
    }

    /// One run of the same contenders on the same items.
    pub fn simulated_again(&self) -> Result<Self> {
        let contenders = self.rows.iter().map(|row| row.contender).collect();
        let source = self.rows.first().map(|row| row.source);
        let source = source.filter(|&only| self.rows.iter().all(|row| row.source == only));
        let choice = Choice { contenders, source, runs: Some(1), seed: self.seed };
        Self::of(self.scenario.clone(), &choice)
    }

    /// The simulated row of a contender.
    pub fn row(&self, contender: Contender, source: Source) -> Option<&Row> {
        self.rows
            .iter()
            .find(|it| (it.contender, it.source, it.is_live) == (contender, source, false))
    }

    /// Whether a row holds the target, if there is one.
    pub fn holds(&self, row: &Row) -> Option<bool> {
        self.scenario.setup.target.map(|target| row.best().holds(target.quantile()))
    }

    /// The items of a row's first run, in order of completion.
    pub fn passages(
        &self,
        row: &Row,
        mut keep: impl FnMut(&Passage) -> bool,
    ) -> Result<Vec<Passage>> {
        let (builder, mut passages) = (row.best().variant.builder(), Vec::new());
        Outcome::simulate(&self.scenario, builder, row.source, self.seed, |passage| {
            passages.extend(keep(passage).then_some(*passage));
        })?;
        Ok(passages)
    }
}
