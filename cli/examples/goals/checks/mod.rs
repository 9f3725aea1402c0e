//! Each goal, as a table of figures and a list of misses. The regression tests use these too.

mod forecast;
mod pinball;
mod policies;
pub mod random;
mod sharing;

use std::fmt::{self, Display};
use std::ops::RangeBounds;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use pushpace::Target;
use pushpace_cli::comparison::{Choice, Comparison, Contender, Row};
use pushpace_cli::output::{Table, show};
use pushpace_cli::scenario::{Scenario, Source};
use pushpace_cli::trace::{self, TraceArgs};

pub use forecast::forecast;
pub use policies::{study, targets};
pub use random::random;
pub use sharing::{classes, workers};

#[derive(Debug, Default)]
pub struct Figures {
    tables: Vec<(&'static str, Table)>,
    pub misses: Vec<String>,
}

impl Figures {
    /// The cell for a figure that has a goal. One that does not exist misses it.
    fn check(
        &mut self,
        what: impl Display,
        value: Option<f64>,
        goal: impl RangeBounds<f64> + fmt::Debug,
        show: fn(f64) -> String,
    ) -> String {
        let is_met = value.is_some_and(|value| goal.contains(&value));
        let cell = show::optional(value, show);
        if !is_met {
            self.misses.push(format!("{what} is {cell}, and the goal is {goal:?}"));
        }
        if is_met { cell } else { cell + "!" }
    }

    fn with(mut self, caption: &'static str, table: Table) -> Self {
        self.tables.push((caption, table));
        self
    }
}

impl Display for Figures {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (caption, table) in &self.tables {
            writeln!(f, "{caption}\n\n{table}")?;
        }
        self.misses.iter().try_for_each(|miss| writeln!(f, "Missed: {miss}"))
    }
}

/// The two Azure LLM inference traces, with the workers and targets that suit them.
pub fn real_traces() -> Result<Vec<Scenario>> {
    let folder = std::env::var_os("PUSHPACE_EXTERNAL_DATA");
    let folder = PathBuf::from(folder.context("PUSHPACE_EXTERNAL_DATA is not set")?).join("traces");
    let open = |(name, workers, target)| {
        let path = folder.join(name).with_extension("csv");
        let mut scenario = Scenario::from(trace::load(&[path], &TraceArgs::default())?);
        scenario.name = String::from(name);
        scenario.setup.workers = workers;
        scenario.setup.target = Some(Target::new(Duration::from_secs(target)));
        Ok(scenario)
    };
    [("azure-conversation", 28, 20), ("azure-code", 4, 12)].into_iter().map(open).collect()
}

fn compare(
    scenario: &Scenario,
    contenders: impl IntoIterator<Item = Contender>,
    source: Source,
    choice: &Choice,
) -> Result<Comparison> {
    let (contenders, source) = (contenders.into_iter().collect(), Some(source));
    let runs = choice.runs.filter(|_| !scenario.is_trace());
    Comparison::of(scenario.clone(), &Choice { contenders, source, runs, seed: choice.seed })
}

fn row(comparison: &Comparison, contender: Contender) -> &Row {
    comparison.rows.iter().find(|row| row.contender == contender).expect("it was compared")
}
