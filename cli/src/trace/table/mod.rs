//! A file as named columns and numbered rows of text, be it delimited, JSON or lines of a pattern.

mod bad_rows;
mod delimited;
mod filter;
mod header;
mod json;
mod lines;
mod otlp;
mod text;

use std::collections::BTreeSet;
use std::io::Read;
use std::ops::Range;

use anyhow::{Result, anyhow, bail, ensure};

use super::TraceArgs;
use super::cell::Habit;
use super::formats::{Format, Syntax};
use super::names::words;
use super::read_as::ReadAs;
use crate::output::{printable, show};
use bad_rows::{BadRow, BadRows};
use delimited::Delimited;
use filter::Filter;
use json::Json;
use lines::Lines;
use text::Text;

pub use filter::Condition;
pub use lines::parse_pattern;

/// The most rows that a file may hold.
pub const MAX_ROWS: u64 = 50_000_000;
/// How many lines or records are searched for the names of the columns.
const SEARCHED: usize = 200;
/// How many services a warning names.
const MOST_OWNERS: usize = 5;
const SUMMARIES: [&str; 9] =
    ["total", "totals", "grand total", "subtotal", "sum", "average", "avg", "mean", "count"];

#[derive(Debug, Default)]
pub struct Row {
    pub line: u64,
    /// The file ends in this row, with no line end.
    pub is_unfinished: bool,
    text: String,
    cells: Vec<Range<usize>>,
}

impl Row {
    /// The trimmed text of a cell, which is empty if the row has no such cell.
    pub fn cell(&self, column: usize) -> &str {
        self.cells.get(column).map_or("", |range| trim(&self.text[range.clone()]))
    }

    pub fn cells(&self) -> impl Iterator<Item = &str> {
        (0..self.width()).map(|column| self.cell(column))
    }

    pub fn width(&self) -> usize {
        self.cells.len()
    }

    /// Whether this is a spreadsheet's row of totals.
    pub fn is_summary(&self) -> bool {
        let label = self.cells().find(|cell| !cell.is_empty()).unwrap_or_default();
        SUMMARIES.contains(&words(label).as_str())
    }
}

fn trim(text: &str) -> &str {
    text.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\0' | '\u{feff}' | '\u{200b}'))
}

/// Text from the file, short enough for a message.
pub fn quoted(text: &str) -> String {
    let shown: String = text.chars().take(48).collect();
    let more = if shown.len() < text.len() { "..." } else { "" };
    format!("`{}{more}`", printable(&shown))
}

/// The names of the columns. They are empty if the file has no header.
#[derive(Clone, Debug)]
pub struct Header {
    pub line: u64,
    pub names: Vec<String>,
}

impl Header {
    pub fn is_missing(&self) -> bool {
        self.names.iter().all(String::is_empty)
    }

    /// The column of exactly this name.
    pub fn position(&self, name: &str) -> Option<usize> {
        self.names.iter().position(|it| it == name)
    }

    /// A column as messages name it.
    pub fn label(&self, column: usize) -> String {
        match self.names[column].as_str() {
            "" => format!("column {}", column + 1),
            name => format!("column {} ({})", column + 1, quoted(name)),
        }
    }

    /// What the file has, for a message about what it lacks.
    pub fn listing(&self) -> String {
        if self.is_missing() {
            return format!("line {} has {} columns and no header", self.line, self.names.len());
        }
        let named = self.names.iter().filter(|name| !name.is_empty());
        let names: Vec<_> = named.take(40).map(|name| quoted(name)).collect();
        format!("line {} names {}", self.line, names.join(", "))
    }

    /// The column that a flag gives by name or position.
    pub fn find(&self, flag: &str, wanted: &str) -> Result<usize> {
        let matching = |same: &dyn Fn(&str) -> bool| -> Vec<usize> {
            (0..self.names.len()).filter(|&column| same(&self.names[column])).collect()
        };
        let mut found = matching(&|name| name == wanted);
        if found.is_empty() {
            found = matching(&|name| is_same_name(name, wanted));
        }
        let position = wanted.parse().ok().filter(|at| (1..=self.names.len()).contains(at));
        self.only(&found, flag)?
            .or(position.map(|position: usize| position - 1))
            .ok_or_else(|| anyhow!("{flag}: no column {}; {}", quoted(wanted), self.listing()))
    }

    /// The one column among the candidates, if there is any.
    pub fn only(&self, candidates: &[usize], flag: &str) -> Result<Option<usize>> {
        if let [first, second, ..] = *candidates {
            let (line, first, second) = (self.line, self.label(first), self.label(second));
            bail!("line {line}: both {first} and {second} could be meant; choose with {flag}");
        }
        Ok(candidates.first().copied())
    }
}

/// Whether two names differ only in letter case and punctuation.
pub fn is_same_name(one: &str, other: &str) -> bool {
    let letters = |name| words(name).replace(' ', "");
    !letters(one).is_empty() && letters(one) == letters(other)
}

/// Counts the rows that share an oddity, so that one warning covers them.
#[derive(Clone, Copy, Debug, Default)]
pub struct Oddity {
    count: u64,
    first_line: u64,
}

impl Oddity {
    pub fn note(&mut self, line: u64) {
        if self.count == 0 {
            self.first_line = line;
        }
        self.count += 1;
    }

    pub fn warning(&self, what: &str) -> Option<String> {
        let line = self.first_line;
        match self.count {
            0 => None,
            1 => Some(format!("line {line}: {what}")),
            count => Some(format!("line {line} and {} more: {what}", show::count(count - 1))),
        }
    }
}

enum Source<'a> {
    Delimited(Delimited<'a>),
    Json(Json<'a>),
    Lines(Lines<'a>),
}

pub struct Table<'a> {
    pub header: Header,
    pub format: &'static Format,
    source: Source<'a>,
    filter: Filter,
    bad: BadRows,
    /// The rows that were handed out and not refused.
    kept: u64,
    filtered: u64,
    /// The column that names each row's service, and the first few names in it.
    owners: Option<(usize, BTreeSet<String>)>,
}

impl<'a> Table<'a> {
    /// Finds the header, which is the line with the most names that `is_known` accepts.
    pub fn open(
        input: impl Read + 'a,
        args: &TraceArgs,
        is_known: &dyn Fn(&str) -> bool,
    ) -> Result<Self> {
        let (text, head) = Text::open(Box::new(input))?;
        let stated = match args.pattern {
            Some(_) => Some(&super::formats::TABLE),
            // Positions count the file's own fields, which a format's pattern would renumber.
            None if args.has_positions() => args.log_format,
            None => args.log_format.or_else(|| Format::by_opening(&head)),
        };
        let syntax = stated.map_or(Syntax::Table, |format| format.syntax);
        let pattern = match syntax {
            Syntax::Lines(pattern) => Some(regex::Regex::new(pattern)?),
            _ => args.pattern.clone(),
        };
        let (header, source) = if let Some(pattern) = pattern {
            let (header, lines) = Lines::open(text, pattern);
            (header, Source::Lines(lines))
        } else if syntax != Syntax::Table || json::is_json(&head) {
            let (header, records) = Json::open(text, syntax == Syntax::Otlp, args.skip_bad_rows)?;
            (header, Source::Json(records))
        } else {
            let (header, rows) = Delimited::open(text, is_known, !args.conditions.is_empty())?;
            (header, Source::Delimited(rows))
        };
        let format = stated.unwrap_or_else(|| Format::by_names(&header, &head));
        let filter = Filter::new(&header, format, &args.conditions)?;
        let owners = format.owner.and_then(|name| Some((header.position(name)?, BTreeSet::new())));
        let bad = BadRows { are_skipped: args.skip_bad_rows, ..BadRows::default() };
        Ok(Self { header, format, source, filter, bad, kept: 0, filtered: 0, owners })
    }

    /// Says which columns will be read. The others may then come out empty.
    pub fn select(&mut self, columns: &[usize]) {
        match &mut self.source {
            Source::Delimited(rows) => rows.select(columns),
            Source::Json(records) => {
                let tested = self.filter.columns().chain(self.owners.as_ref().map(|it| it.0));
                records.select(&self.header, tested.chain(columns.iter().copied()));
            }
            Source::Lines(_) => {}
        }
    }

    /// Reads the next row that holds data and passes the filter. Returns false at the end.
    pub fn read(&mut self, row: &mut Row) -> Result<bool> {
        loop {
            match self.read_any(row) {
                Ok(true) => break,
                Ok(false) => return Ok(false),
                Err(error) if error.is::<BadRow>() => self.bad.note(error, self.kept > 0)?,
                Err(error) => return Err(error),
            }
        }
        if let Some((column, names)) = &mut self.owners
            && names.len() < MOST_OWNERS
        {
            names.insert(quoted(row.cell(*column)));
        }
        self.kept += 1;
        ensure!(
            self.kept <= MAX_ROWS,
            "line {}: more than {} rows, the limit; use a part of the file",
            row.line,
            show::count(MAX_ROWS)
        );
        Ok(true)
    }

    fn read_any(&mut self, row: &mut Row) -> Result<bool> {
        while match &mut self.source {
            Source::Delimited(rows) => rows.read(&self.header, row)?,
            Source::Json(records) => records.read(row)?,
            Source::Lines(lines) => lines.read(row)?,
        } {
            // A row that is filtered out may be of another kind, and so of another width.
            if !self.filter.keeps(row) {
                self.filtered += 1;
            } else if match &mut self.source {
                Source::Delimited(rows) => rows.is_whole(&self.header, row)?,
                _ => true,
            } {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Takes back the row that was read last, as a bad one.
    pub fn refuse(&mut self, error: anyhow::Error) -> Result<()> {
        self.kept -= 1;
        self.bad.note(error, self.kept > 0)
    }

    /// Why no row was read.
    pub fn emptiness(&mut self) -> anyhow::Error {
        match (self.bad.first.take(), &self.source) {
            (Some(first), _) => first.context("every row is bad"),
            _ if self.filtered > 0 => anyhow!(
                "none of the {} rows has {}; choose others with --where",
                show::count(self.filtered),
                printable(&show::list(&self.filter.conditions()))
            ),
            (_, Source::Lines(_)) if self.format.syntax == Syntax::Table => {
                anyhow!("no line matches --pattern")
            }
            (_, Source::Lines(_)) => {
                anyhow!("no line is of {}; for another layout, give --pattern", self.format.title)
            }
            _ => anyhow!("there are no rows below the header on line {}", self.header.line),
        }
    }

    /// Adds the format, what was left out, and the warnings. `rows` is how many were used.
    pub fn account(&self, read_as: &mut ReadAs, rows: u64) {
        (read_as.format, read_as.title) = (self.format.name, self.format.title);
        (read_as.rows, read_as.filtered_rows) = (rows, self.filtered);
        (read_as.skipped_rows, read_as.filters) = (self.bad.count, self.filter.conditions());
        let warnings = &mut read_as.warnings;
        match &self.source {
            Source::Delimited(rows) => warnings.extend(rows.warnings()),
            Source::Json(records) => warnings.extend(records.warnings()),
            Source::Lines(lines) => {
                read_as.skipped_rows += lines.unmatched.count;
                warnings
                    .extend(lines.unmatched.warning("does not match the pattern, and is left out"));
                if self.format.syntax == Syntax::Table {
                    (read_as.format, read_as.title) = ("pattern", "lines of the pattern");
                }
            }
        }
        warnings.extend(self.bad.warning(rows));
        if let Some((column, names)) = self.owners.as_ref().filter(|it| it.1.len() > 1) {
            let names = show::list(&Vec::from_iter(names.iter().cloned()));
            warnings.push(format!(
                "the spans of several services, such as {names}, are taken as one load; choose one \
                 with --where {}=NAME",
                self.header.names[*column]
            ));
        }
    }

    pub fn decimal_habit(&self) -> Habit {
        match &self.source {
            Source::Delimited(rows) if rows.delimiter() == b';' => Habit::Either,
            Source::Delimited(rows) if rows.delimiter() != b',' => Habit::MostlyPoint,
            _ => Habit::Point,
        }
    }
}

/// The warning for a last row that a crash has cut short.
pub const CUT_SHORT: &str = "the last row is cut short, and is left out";
