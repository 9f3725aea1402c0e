//! A file as named columns and numbered rows of text, be it delimited or JSON.

mod delimited;
mod header;
mod json;
mod text;

use std::io::Read;
use std::ops::Range;

use anyhow::{Result, anyhow, bail, ensure};

use super::cell::Habit;
use super::names::words;
use crate::output::show;
use delimited::Delimited;
use json::Json;
use text::Text;

/// The most rows that a file may hold.
pub const MAX_ROWS: u64 = 50_000_000;
/// How many lines or records are searched for the names of the columns.
const SEARCHED: usize = 200;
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
    format!("`{}{more}`", crate::output::printable(&shown))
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
}

pub struct Table<'a> {
    pub header: Header,
    source: Source<'a>,
    rows: u64,
}

impl<'a> Table<'a> {
    /// Finds the header, which is the line with the most names that `is_known` accepts.
    pub fn open(input: impl Read + 'a, is_known: &dyn Fn(&str) -> bool) -> Result<Self> {
        let (text, head) = Text::open(Box::new(input))?;
        let (header, source) = if json::is_json(&head) {
            Json::open(text).map(|(header, json)| (header, Source::Json(json)))?
        } else {
            let (header, rows) = Delimited::open(text, is_known)?;
            (header, Source::Delimited(rows))
        };
        Ok(Self { header, source, rows: 0 })
    }

    /// Says which columns will be read. The others may then come out empty.
    pub fn select(&mut self, columns: &[usize]) {
        match &mut self.source {
            Source::Delimited(rows) => rows.select(columns),
            Source::Json(records) => records.select(&self.header, columns),
        }
    }

    /// Reads the next row that holds data. Returns false at the end.
    pub fn read(&mut self, row: &mut Row) -> Result<bool> {
        let has_row = match &mut self.source {
            Source::Delimited(rows) => rows.read(&self.header, row)?,
            Source::Json(records) => records.read(row)?,
        };
        self.rows += u64::from(has_row);
        ensure!(
            self.rows <= MAX_ROWS,
            "line {}: more than {} rows, the limit; use a part of the file",
            row.line,
            show::count(MAX_ROWS)
        );
        Ok(has_row)
    }

    pub fn decimal_habit(&self) -> Habit {
        match &self.source {
            Source::Delimited(rows) if rows.delimiter() == b';' => Habit::Either,
            Source::Delimited(rows) if rows.delimiter() != b',' => Habit::MostlyPoint,
            _ => Habit::Point,
        }
    }

    pub fn warnings(&self) -> Vec<String> {
        match &self.source {
            Source::Delimited(rows) => rows.warnings(),
            Source::Json(records) => records.warnings(),
        }
    }
}

/// The warning for a last row that a crash has cut short.
pub const CUT_SHORT: &str = "the last row is cut short, and is left out";
