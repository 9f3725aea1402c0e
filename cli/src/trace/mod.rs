//! Traces: when each item arrived, and how long its service took.
//!
//! A file is read in one pass: `table` gives rows of text, `layout` picks the columns with the help
//! of `formats`, `column` and `cell` read their times, and `items` puts them in order. Whatever
//! could be read in two ways is settled by the rest of the file or by a flag, or else refused.
//! [`ReadAs`] says what was done.

mod args;
mod cell;
mod column;
mod formats;
mod items;
mod layout;
mod load_test;
mod names;
mod rates;
mod read_as;
mod rows;
mod series;
mod stamps;
mod table;

use std::collections::HashSet;
use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use pushpace::sim::Job;

pub use args::TraceArgs;
pub use load_test::{LoadTest, LoadTestArgs};
pub use rates::{Rates, rank};
pub use read_as::ReadAs;
pub use stamps::Ties;
pub use table::MAX_ROWS;

use crate::output::{printable, show};
use crate::{exit, output, progress};
use formats::Content;
use layout::Layout;
use names::Role;
use rows::Rows;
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
    ties: Ties,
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

    pub fn ties(&self) -> Ties {
        self.ties
    }

    /// The items as they would be if the stamps marked their ends, where that is not known.
    pub fn if_stamped_at_the_end(&self) -> Option<Vec<Item>> {
        self.read_as.stamp_assumed.then(|| stamps::as_ends(&self.items))
    }

    fn new((mut rows, mut read_as): (Rows, ReadAs), reading: &TraceArgs) -> Result<Self> {
        if let Some(step) = reading.spread {
            stamps::spread(&mut rows.stamps, step)?;
            read_as.spread_s = Some(step.as_secs_f64());
        }
        let ties = Ties::of(&rows.stamps, rows.mean_service());
        let label = rows.stamp_label.clone();
        let (items, unmeasured) = items::assemble(rows, &mut read_as.warnings)?;
        read_as.warnings.extend(ties.warning());
        if read_as.stamp_assumed
            && let Some((start, end)) = stamps::start_against_end(&items)
        {
            read_as.warnings.push(format!(
                "{label} is taken as the arrival, which puts {start} items under way at busy times, \
                 but as the end it gives {end}; {}",
                read_as.stamp_advice()
            ));
        }
        Ok(Self { name: read_as.name(), ties, items, unmeasured, read_as })
    }
}

/// Reads the trace at `path`, or from stdin if that is `-`, and prints its warnings.
pub fn load(path: &Path, reading: &TraceArgs) -> Result<Trace> {
    load_all(&[path.to_owned()], reading)
}

/// Like [`load`], for one or more files of one trace.
pub fn load_all(paths: &[PathBuf], reading: &TraceArgs) -> Result<Trace> {
    let mut seen = HashSet::new();
    let mut whole: Option<(Rows, ReadAs)> = None;
    let mut empty = Vec::new();
    for path in paths {
        if !seen.insert(path.canonicalize().unwrap_or(path.clone())) {
            return Err(exit::usage(format_args!("{} is given twice", show::path(path))));
        }
        // A log that has just been rotated is empty.
        if paths.len() > 1 && path.metadata().is_ok_and(|it| it.is_file() && it.len() == 0) {
            empty.push(format!("{} is empty", show::path(path)));
            continue;
        }
        let (name, input) = open(path)?;
        let add = || {
            let (rows, mut read_as) = read_rows(&name, open_table(input, reading)?, reading)?;
            if paths.len() > 1 {
                let of_a_line = read_as.warnings.iter_mut().filter(|it| it.starts_with("line "));
                of_a_line.for_each(|it| *it = format!("{}, {it}", printable(&name)));
                if items::is_offset(rows.form, rows.stamps[0]) {
                    read_as.warnings.push(
                        "the files have no dates, so all are taken to count from one moment".into(),
                    );
                }
            }
            match &mut whole {
                Some(whole) => whole.1.append(read_as).and_then(|()| whole.0.append(rows))?,
                None => whole = Some((rows, read_as)),
            }
            anyhow::Ok(())
        };
        add().with_context(|| printable(&name))?;
    }
    let mut whole = whole.context("the files are empty")?;
    whole.1.warnings.extend(empty);
    let name = printable(&whole.1.name());
    let trace = Trace::new(whole, reading).context(name)?;
    trace.read_as.warn_on_stderr();
    Ok(trace)
}

/// Reads a trace from any source. Messages call it `name`.
pub fn read(name: &str, input: impl Read, reading: &TraceArgs) -> Result<Trace> {
    let rows = open_table(input, reading).and_then(|table| read_rows(name, table, reading));
    rows.and_then(|rows| Trace::new(rows, reading)).with_context(|| printable(name))
}

fn open_table<'a>(input: impl Read + 'a, reading: &TraceArgs) -> Result<Table<'a>> {
    Table::open(input, reading, &|column| is_trace_column(column, reading))
}

fn read_rows(name: &str, table: Table, reading: &TraceArgs) -> Result<(Rows, ReadAs)> {
    let mut read_as = ReadAs::of(name);
    let rows = rows::read(table, reading, &progress::counter("Reading rows"), &mut read_as)?;
    items::check(&rows, &mut read_as.warnings)?;
    Ok((rows, read_as))
}

/// What `fit` takes.
#[derive(Debug)]
pub enum Measurements {
    Trace(Trace),
    LoadTests { read_as: ReadAs, tests: Vec<LoadTest> },
}

/// Like [`load_all`], where a single file may be a load test's table instead.
pub fn load_any(
    paths: &[PathBuf],
    reading: &TraceArgs,
    testing: &LoadTestArgs,
) -> Result<Measurements> {
    if let (Some(flag), true) = (reading.first_about_times(), testing.is_given()) {
        return Err(exit::usage(format_args!("{flag} applies to a trace, not to a load test")));
    }
    let [path] = paths else {
        if testing.is_given() {
            return Err(exit::usage("a load test is one file"));
        }
        return load_all(paths, reading).map(Measurements::Trace);
    };
    let (name, input) = open(path)?;
    let measurements =
        read_any(&name, input, reading, testing).with_context(|| printable(&name))?;
    match &measurements {
        Measurements::Trace(Trace { read_as, .. }) | Measurements::LoadTests { read_as, .. } => {
            read_as.warn_on_stderr();
        }
    }
    Ok(measurements)
}

/// Reads a trace or a load test from any source.
pub fn read_any(
    name: &str,
    input: impl Read,
    reading: &TraceArgs,
    testing: &LoadTestArgs,
) -> Result<Measurements> {
    let is_known = |column: &str| is_trace_column(column, reading) || testing.knows(column);
    let table = Table::open(input, reading, &is_known)?;
    if testing.is_given() || reading.first_about_times().is_none() && is_load_test(&table, reading)
    {
        let mut read_as = ReadAs::of(name);
        let tests = load_test::read(table, testing, reading, &mut read_as)?;
        return Ok(Measurements::LoadTests { read_as, tests });
    }
    Trace::new(read_rows(name, table, reading)?, reading).map(Measurements::Trace)
}

fn is_load_test(Table { header, format, .. }: &Table, reading: &TraceArgs) -> bool {
    if !matches!(format.content, Content::Unknown) {
        return matches!(format.content, Content::LoadTest { .. });
    }
    let has_arrivals = header.names.iter().any(|it| names::role(it) == Some(Role::Arrival));
    let could_be_trace = Layout::choose(header, format, reading, &mut Vec::new()).is_ok();
    !(has_arrivals && could_be_trace) && load_test::is_load_test(header, could_be_trace)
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
    let file = File::open(path).with_context(|| format!("cannot open {}", show::path(path)))?;
    Ok((path.display().to_string(), Box::new(file)))
}
