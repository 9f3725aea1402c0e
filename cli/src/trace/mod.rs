//! Traces: when each item arrived, and how long its service took.
//!
//! A file is read in one pass: `table` gives rows of text, `layout` picks the columns, `column`
//! and `cell` read their times, and `items` puts them in order. Whatever could be read in two
//! ways is settled by the rest of the file or by a flag, or else refused.

mod args;
mod cell;
mod column;
mod items;
mod layout;
mod load_test;
mod names;
mod rates;
mod read_as;
mod rows;
mod table;

use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use pushpace::sim::Job;

pub use args::TraceArgs;
pub use load_test::{LoadTest, LoadTestArgs};
pub use rates::{Rates, rank};
pub use read_as::ReadAs;
pub use table::MAX_ROWS;

use crate::{exit, output, progress};
use layout::Layout;
use names::Role;
use table::Table;

/// Both times are in nanoseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Item {
    pub arrival: u64,
    pub service: u64,
}

impl From<Job> for Item {
    fn from(job: Job) -> Self {
        Self { arrival: job.arrival().as_nanos() as u64, service: job.service().as_nanos() as u64 }
    }
}

impl Item {
    pub fn job(self) -> Job {
        Job::new(Duration::from_nanos(self.arrival), Duration::from_nanos(self.service))
    }
}

/// At least one item, in order of arrival.
#[derive(Debug)]
pub struct Trace {
    name: String,
    items: Vec<Item>,
    /// The positions of items that were never handled, and borrow another's service time.
    unmeasured: Vec<u32>,
    read_as: ReadAs,
}

#[expect(clippy::len_without_is_empty, reason = "a trace is never empty")]
impl Trace {
    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn len(&self) -> usize {
        self.items.len()
    }

    pub fn items(&self) -> &[Item] {
        &self.items
    }

    pub fn jobs(&self) -> impl Iterator<Item = Job> + '_ {
        self.items.iter().map(|item| item.job())
    }

    /// The items whose service time is their own.
    pub fn measured(&self) -> impl Iterator<Item = &Item> {
        let mut unmeasured = self.unmeasured.iter().peekable();
        let positions = (0..).zip(&self.items);
        positions.filter(move |(at, _)| unmeasured.next_if_eq(&at).is_none()).map(|it| it.1)
    }

    /// What was assumed or left out in reading.
    pub fn warnings(&self) -> &[String] {
        &self.read_as.warnings
    }

    pub fn read_as(&self) -> &ReadAs {
        &self.read_as
    }

    fn from_table(name: &str, table: Table, reading: &TraceArgs) -> Result<Self> {
        let (progress, mut warnings) = (progress::counter("Reading rows"), Vec::new());
        let rows = rows::read(table, reading, &progress, &mut warnings)?;
        let summary = format!(
            "a table, with arrivals from {} and service times from {}",
            rows.arrival_label, rows.service_label
        );
        let (items, unmeasured) = items::assemble(rows, &mut warnings)?;
        Ok(Self {
            name: name.to_owned(),
            items,
            unmeasured,
            read_as: ReadAs { name: name.to_owned(), summary, warnings },
        })
    }
}

/// Reads the trace at `path`, or from stdin if that is `-`, and prints its warnings.
pub fn load(path: &Path, reading: &TraceArgs) -> Result<Trace> {
    let (name, input) = open(path)?;
    let trace = read(&name, input, reading)?;
    trace.read_as.warn_on_stderr();
    Ok(trace)
}

/// Like [`load`], for the files of one trace.
pub fn load_all(paths: &[std::path::PathBuf], reading: &TraceArgs) -> Result<Trace> {
    match paths {
        [path] => load(path, reading),
        _ => Err(exit::usage("a trace must be one file")),
    }
}

/// Reads a trace from any source. Messages call it `name`.
pub fn read(name: &str, input: impl Read, reading: &TraceArgs) -> Result<Trace> {
    Table::open(input, &|column| is_trace_column(column, reading))
        .and_then(|table| Trace::from_table(name, table, reading))
        .with_context(|| name.to_owned())
}

/// What `fit` takes.
#[derive(Debug)]
pub enum Measurements {
    Trace(Trace),
    LoadTests { name: String, tests: Vec<LoadTest> },
}

/// Like [`load`], for a file that may be a load test's table instead.
pub fn load_any(path: &Path, reading: &TraceArgs, testing: &LoadTestArgs) -> Result<Measurements> {
    let trace_flag = reading.first_about_times();
    if let (Some(flag), true) = (trace_flag, testing.is_given()) {
        return Err(exit::usage(format_args!("{flag} applies to a trace, not to a load test")));
    }
    let (name, input) = open(path)?;
    let is_known = |column: &str| is_trace_column(column, reading) || testing.knows(column);
    let table = Table::open(input, &is_known).context(name.clone())?;
    let has_arrivals = table.header.names.iter().any(|it| names::role(it) == Some(Role::Arrival));
    let could_be_trace = Layout::choose(&table.header, reading, &mut Vec::new()).is_ok();
    let is_trace = trace_flag.is_some() || has_arrivals && could_be_trace;
    if testing.is_given() || !is_trace && load_test::is_load_test(&table.header, could_be_trace) {
        let mut warnings = Vec::new();
        let tests =
            load_test::read(table, testing, reading, &mut warnings).context(name.clone())?;
        warn(&name, &warnings);
        return Ok(Measurements::LoadTests { name, tests });
    }
    let trace = Trace::from_table(&name, table, reading).context(name.clone())?;
    warn(&name, trace.warnings());
    Ok(Measurements::Trace(trace))
}

fn is_trace_column(name: &str, reading: &TraceArgs) -> bool {
    // A position must not make a header of a row that holds that number.
    let mut given = reading.named_columns().filter(|given| given.parse::<usize>().is_err());
    names::role(name).is_some() || given.any(|given| table::is_same_name(given, name))
}

fn open(path: &Path) -> Result<(String, Box<dyn Read>)> {
    if path == Path::new("-") {
        if io::stdin().is_terminal() {
            output::note("Reading from the terminal; end with Ctrl-D");
        }
        return Ok(("stdin".to_owned(), Box::new(io::stdin().lock())));
    }
    let name = path.display().to_string();
    let file = File::open(path).with_context(|| format!("cannot open {name}"))?;
    Ok((name, Box::new(file)))
}

fn warn(name: &str, warnings: &[String]) {
    warnings.iter().for_each(|warning| output::warn(format_args!("{name}: {warning}")));
}
