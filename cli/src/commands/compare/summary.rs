//! The short form of comparisons: one table for all the loads that ask the same question.

use crate::comparison::{Comparison, Contender, Ratio, Rival, Row};
use crate::outcome::Outcome;
use crate::output::Table;
use crate::output::show::{self, number, optional, percent, seconds};
use crate::scenario::SourceKind;

/// With more policies than this, the only rivals shown are those that the verdict names.
const MOST_POLICIES: usize = 8;
/// With more columns than this, a terminal has no room to say what each load is.
const MOST_COLUMNS_BESIDE_ABOUT: usize = 3;

/// What a comparison is judged by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Question {
    /// Who holds the target, and at what price?
    Target,
    /// Which way to choose the workers serves the most?
    Workers,
    /// With no target, how long are the items inside?
    Waiting,
    /// Which way to size batches serves the most, in the fewest calls?
    Batches,
}

impl Question {
    pub fn heading(self) -> &'static str {
        match self {
            Self::Target => "Holding a target",
            Self::Workers => "Choosing the workers",
            Self::Waiting => "With no target",
            Self::Batches => "Sizing batches",
        }
    }

    fn of(comparison: &Comparison) -> Self {
        if comparison.scenario.setup.batch.is_some() {
            Self::Batches
        } else if comparison.rows.iter().any(|row| row.contender.sets_workers()) {
            Self::Workers
        } else if comparison.scenario.setup.target.is_some() {
            Self::Target
        } else {
            Self::Waiting
        }
    }
}

/// A contender, simulated or live.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Entry {
    pub contender: Contender,
    pub is_live: bool,
    /// `None` for the first that was run.
    pub source: Option<SourceKind>,
}

impl Entry {
    pub fn simulated(contender: Contender) -> Self {
        Self { contender, is_live: false, source: None }
    }

    pub fn name(self) -> String {
        self.contender.name() + if self.is_live { " (live)" } else { "" }
    }

    /// The first row, which has the stall source if there is a choice. That one shows what
    /// delaying costs.
    pub fn row(self, comparison: &Comparison) -> Option<&Row> {
        let mut rows = comparison
            .rows
            .iter()
            .filter(|it| self.source.is_none_or(|kind| it.source.kind == kind));
        rows.find(|it| (it.contender, it.is_live) == (self.contender, self.is_live))
    }
}

pub(super) struct Summary<'a> {
    pub question: Question,
    pub loads: Vec<&'a Comparison>,
    pub entries: Vec<Entry>,
}

impl<'a> Summary<'a> {
    /// One for each question that is asked, in the order of the loads.
    pub fn all(comparisons: &'a [Comparison]) -> Vec<Self> {
        let mut all = Vec::<Self>::new();
        for (load, question) in comparisons.iter().map(|it| (it, Question::of(it))) {
            match all.iter_mut().find(|summary| summary.question == question) {
                Some(summary) => summary.loads.push(load),
                None => all.push(Self { question, loads: vec![load], entries: Vec::new() }),
            }
        }
        all.into_iter().map(|it| Self { entries: entries(&it.loads), ..it }).collect()
    }

    /// An entry's row in each load that has one.
    pub fn rows(&self, entry: Entry) -> impl Iterator<Item = (&'a Comparison, &'a Row)> {
        self.loads.iter().filter_map(move |&load| Some((load, entry.row(load)?)))
    }

    /// What the table shows.
    pub fn caption(&self) -> String {
        match (&self.loads[..], self.question) {
            ([load], _) => {
                format!("{}\n{}", load.scenario.title(), super::detail::conditions(load))
            }
            (_, Question::Target) => {
                "p99 of system time, and in brackets the share of items lost:".into()
            }
            (_, Question::Batches) => "Items served a second, and in brackets the calls:".into(),
            (_, Question::Workers) => "Items served a second:".into(),
            (_, Question::Waiting) => {
                "Mean time inside (system time), and in brackets the items served a second:".into()
            }
        }
    }

    pub fn table(&self) -> Table {
        match self.loads[..] {
            [load] => self.by_policy(load),
            _ => self.by_load(),
        }
    }

    fn by_policy(&self, load: &Comparison) -> Table {
        let has_target = load.scenario.setup.target.is_some();
        let figures = ["system mean", "system p99", "end-to-end p99", "served/s", "lost"];
        let figures = figures
            .into_iter()
            .chain(has_target.then_some("on time"))
            .chain(load.scenario.setup.batch.map(|_| "calls"));
        let mut table = Table::new(
            ["policy"].into_iter().chain(has_target.then_some("holds target")).chain(figures),
        );
        for entry in &self.entries {
            let Some(row) = entry.row(load) else { continue };
            let time = |of: fn(&Outcome) -> Option<f64>| optional(row.best().mean(of), seconds);
            let figures = [
                time(|it| it.all.system_s.mean),
                time(|it| it.all.system_s.p99),
                time(|it| it.all.end_to_end_s.p99),
                optional(row.best().throughput(), number),
                optional(row.best().lost_share(), percent),
            ];
            let verdict = load.holds(row).map(|holds| if holds { "yes" } else { "no" }.to_owned());
            let on_time = has_target.then(|| optional(row.best().on_time_share(), percent));
            let figures = figures.into_iter().chain(on_time).chain(row.best().calls().map(number));
            table.row([entry.name()].into_iter().chain(verdict).chain(figures));
        }
        table
    }

    fn by_load(&self) -> Table {
        let has_targets = self.question == Question::Target;
        let has_about = self.entries.len() <= MOST_COLUMNS_BESIDE_ABOUT
            && self.loads.iter().any(|load| load.scenario.about.is_some());
        let mut header = vec!["load".to_owned()];
        header.extend(has_targets.then(|| "target".to_owned()));
        header.extend(self.entries.iter().map(|entry| entry.name()));
        header.extend(has_about.then(|| "what the load is".to_owned()));
        let mut table = Table::new(header);
        for load in &self.loads {
            let scenario = &load.scenario;
            let target = scenario.setup.target.filter(|_| has_targets);
            let mut cells = vec![scenario.name.clone()];
            cells.extend(target.map(|target| seconds(target.latency().as_secs_f64())));
            let cell = |entry: &Entry| optional(entry.row(load), |row| self.cell(load, row));
            cells.extend(self.entries.iter().map(cell));
            cells.extend(scenario.about.clone().filter(|_| has_about));
            table.row(cells);
        }
        table
    }

    fn cell(&self, load: &Comparison, row: &Row) -> String {
        let trial = row.best();
        let served = optional(trial.throughput(), number);
        let mark = if load.holds(row) == Some(false) { "!" } else { "" };
        match self.question {
            Question::Workers => served,
            Question::Batches => format!("{served}{mark} ({})", optional(trial.calls(), number)),
            Question::Waiting => {
                format!("{} ({served})", optional(trial.mean(|it| it.all.system_s.mean), seconds))
            }
            Question::Target => {
                let time = optional(trial.mean(|it| it.all.system_s.p99), seconds);
                match trial.lost_share().filter(|&lost| lost > 0.0) {
                    Some(lost) => format!("{time}{mark} ({})", percent(lost)),
                    None => format!("{time}{mark}"),
                }
            }
        }
    }
}

fn entries(loads: &[&Comparison]) -> Vec<Entry> {
    let mut entries = Vec::new();
    for row in loads.iter().flat_map(|load| &load.rows) {
        let entry = Entry { contender: row.contender, is_live: row.is_live, source: None };
        if !entries.contains(&entry) {
            entries.push(entry);
        }
    }
    // The yardstick and what most readers came for, before a phone's screen ends.
    entries.sort_by_key(|entry| match entry.contender {
        Contender::BLOCK => 0,
        Contender::PACE | Contender::SHED | Contender::AutoWorkers => 1,
        _ => 2,
    });
    let is_rival = |entry: &Entry| entry.contender.is_rival();
    let policies = entries.iter().filter(|entry| !entry.is_live).count();
    if policies > MOST_POLICIES && !entries.iter().all(is_rival) {
        // The verdict on a single load names this one, so its table must show it.
        let shed = Entry::simulated(Contender::SHED).row(loads[0]).filter(|_| loads.len() == 1);
        let best_rival = shed.and_then(|row| loads[0].finding(row, Ratio::OnTimeToBestRival));
        entries.retain(|entry| match entry.contender {
            Contender::Rival(Rival::BestBlock | Rival::BestReject) => {
                loads.iter().all(|load| entry.row(load).is_some())
            }
            _ => {
                !is_rival(entry)
                    || best_rival.as_ref().is_some_and(|it| it.rival == Some(entry.contender))
            }
        });
    }
    entries
}

/// What each policy in the tables does.
pub(super) fn policies(summaries: &[Summary]) -> Vec<(String, String)> {
    let mut shown = Vec::new();
    for entry in summaries.iter().flat_map(|summary| &summary.entries) {
        if !shown.contains(&entry.contender) {
            shown.push(entry.contender);
        }
    }
    shown.into_iter().map(|contender| (contender.name(), contender.about())).collect()
}

/// The words and marks that the tables use.
pub(super) fn notes(summaries: &[Summary]) -> Vec<&'static str> {
    let mut notes = vec![show::CLOCKS];
    if summaries
        .iter()
        .any(|it| matches!(it.question, Question::Target | Question::Batches) && it.loads.len() > 1)
    {
        notes.push("A figure with ! misses the target.");
    }
    let stalls = |summary: &Summary| {
        let mut rows = summary.entries.iter().flat_map(|&entry| summary.rows(entry));
        rows.any(|(_, row)| row.source.kind == SourceKind::Stall)
    };
    if summaries.iter().any(stalls) {
        notes.push(
            "A sender that is held back loses the time; with --source backlog it catches up.",
        );
    }
    notes
}
