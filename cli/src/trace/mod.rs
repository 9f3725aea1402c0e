//! Traces: when each item arrived, and how long its service took.
//!
//! A file is read in one pass: `table` gives rows of text, `layout` picks the columns with the help
//! of `formats`, `column` and `cell` read their times, and `items` puts them in order. Whatever
//! could be read in two ways is settled by the rest of the file or by a flag, or else refused.
//! [`ReadAs`] says what was done.

mod args;
mod cell;
mod column;
mod filter;
mod formats;
mod header;
mod items;
mod layout;
mod load_test;
mod names;
mod read_as;
mod rows;
mod series;
mod stamps;
mod subresults;
mod table;

use std::collections::HashSet;
use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

pub use args::TraceArgs;
pub use load_test::{LoadTest, LoadTestArgs};
pub use read_as::ReadAs;
pub use stamps::Ties;
pub use table::MAX_ROWS;

use crate::item::{self, Item};
use crate::output::{printable, show};
use crate::{exit, output};
use Measurements::LoadTests;
use items::Rows;
use load_test::is_load_test;
use table::Table;

/// At least one item, in order of arrival.
#[derive(Debug)]
pub struct Trace {
    pub name: String,
    pub ties: Ties,
    items: Vec<Item>,
    /// The positions of items that failed or were never handled, and borrow another's service time.
    unmeasured: Vec<u32>,
    pub read_as: ReadAs,
}

impl Trace {
    pub fn items(&self) -> &[Item] {
        &self.items
    }

    /// The items whose service time is their own.
    pub fn measured(&self) -> impl Iterator<Item = &Item> {
        let mut unmeasured = self.unmeasured.iter().peekable();
        let positions = (0..).zip(&self.items);
        positions.filter(move |(at, _)| unmeasured.next_if_eq(&at).is_none()).map(|it| it.1)
    }

    /// The items as they would be if the stamps marked their ends, where that is not known.
    pub fn if_stamped_at_the_end(&self) -> Option<Vec<Item>> {
        self.read_as.stamp_assumed.then(|| item::as_ends(&self.items))
    }

    fn new((mut rows, mut read_as): (Rows, ReadAs), reading: &TraceArgs) -> Result<Self> {
        if let Some(step) = reading.spread {
            stamps::spread(&mut rows.entries, step)?;
            read_as.spread_s = Some(step.as_secs_f64());
        }
        let ties = Ties::of(rows.stamps(), rows.mean_service());
        let label = rows.stamp_label.clone();
        let (items, unmeasured) = rows.assemble(&mut read_as)?;
        read_as.warnings.extend(ties.warning());
        if read_as.stamp_assumed
            && let Some((start, end)) = item::start_against_end(&items)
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

/// Reads the files of one trace, where `-` is stdin, and prints its warnings.
pub fn load(paths: &[PathBuf], reading: &TraceArgs) -> Result<Trace> {
    let (mut seen, mut empty, mut whole) = (HashSet::new(), Vec::new(), None::<(Rows, ReadAs)>);
    for path in paths {
        let is_new = seen.insert(path.canonicalize().unwrap_or(path.clone()));
        ensure!(is_new, exit::usage(format_args!("{} is given twice", show::path(path))));
        // A log that has just been rotated is empty.
        if paths.len() > 1 && path.metadata().is_ok_and(|it| it.is_file() && it.len() == 0) {
            empty.push(format!("{} is empty", show::path(path)));
            continue;
        }
        let (name, input) = open(path)?;
        let (rows, mut read_as) = read_rows(&name, input, reading).context(printable(&name))?;
        if paths.len() > 1 {
            let of_a_line = read_as.warnings.iter_mut().filter(|it| it.starts_with("line "));
            of_a_line.for_each(|it| *it = format!("{}, {it}", printable(&name)));
            let undated = "the files have no dates, so all are taken to count from one moment";
            read_as.warnings.extend(rows.is_offset(rows.entries[0].stamp).then(|| undated.into()));
        }
        let Some((all, how)) = &mut whole else {
            whole = Some((rows, read_as));
            continue;
        };
        how.append(read_as).and_then(|()| all.append(rows)).context(printable(&name))?;
    }
    let mut whole = whole.context("the files are empty")?;
    whole.1.warnings.extend(empty);
    let name = printable(&whole.1.name());
    Trace::new(whole, reading).context(name).inspect(|trace| trace.read_as.warn_on_stderr())
}

/// Reads a trace from any source. Messages call it `name`.
pub fn read(name: &str, input: impl Read, reading: &TraceArgs) -> Result<Trace> {
    read_rows(name, input, reading).and_then(|it| Trace::new(it, reading)).context(printable(name))
}

fn read_rows(name: &str, input: impl Read, reading: &TraceArgs) -> Result<(Rows, ReadAs)> {
    rows::read(name, Table::open(input, reading, &|it| is_trace_column(it, reading))?, reading)
}

/// What `fit` takes.
#[derive(Debug)]
pub enum Measurements {
    Trace(Trace),
    LoadTests { read_as: ReadAs, tests: Vec<LoadTest> },
}

/// Like [`load`], where a single file may be a load test's table instead.
pub fn load_any(
    paths: &[PathBuf],
    reading: &TraceArgs,
    testing: &LoadTestArgs,
) -> Result<Measurements> {
    if let (Some(flag), true) = (reading.first_about_times(), testing.is_given()) {
        return Err(exit::usage(format_args!("{flag} applies to a trace, not to a load test")));
    }
    let [path] = paths else {
        ensure!(!testing.is_given(), exit::usage("a load test is one file"));
        return load(paths, reading).map(Measurements::Trace);
    };
    let (name, input) = open(path)?;
    let read = read_any(&name, input, reading, testing).context(printable(&name))?;
    let (Measurements::Trace(Trace { read_as, .. }) | LoadTests { read_as, .. }) = &read;
    read_as.warn_on_stderr();
    Ok(read)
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
    if testing.is_given() || is_load_test(&table, reading) {
        let (tests, read_as) = load_test::read(name, table, testing, reading)?;
        return Ok(LoadTests { read_as, tests });
    }
    Trace::new(rows::read(name, table, reading)?, reading).map(Measurements::Trace)
}

fn is_trace_column(name: &str, reading: &TraceArgs) -> bool {
    // A position must not make a header of a row that holds that number.
    let mut given = reading.columns().filter(|given| given.1.parse::<usize>().is_err());
    names::role(name).is_some() || given.any(|given| header::is_same_name(given.1, name))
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
