//! A table's header and rows, and how messages speak of them.

use anyhow::{Result, anyhow, bail};

use super::cell::{quoted, trim};
use super::names::words;
use crate::output::show;

/// The warning for a last row that a crash has cut short.
pub const CUT_SHORT: &str = "the last row is cut short, and is left out";
const SUMMARIES: [&str; 9] =
    ["total", "totals", "grand total", "subtotal", "sum", "average", "avg", "mean", "count"];

#[derive(Debug, Default)]
pub struct Row {
    pub line: u32,
    /// The file ends in this row, with no line end.
    pub is_unfinished: bool,
    pub cells: csv::StringRecord,
}

impl Row {
    /// The trimmed text of a cell, which is empty if the row has no such cell.
    pub fn cell(&self, column: usize) -> &str {
        self.cells.get(column).map_or("", trim)
    }

    pub fn texts(&self) -> impl Iterator<Item = &str> {
        self.cells.iter().map(trim)
    }

    /// Whether this is a spreadsheet's row of totals.
    pub fn is_summary(&self) -> bool {
        SUMMARIES.contains(&words(self.texts().find(|it| !it.is_empty()).unwrap_or("")).as_str())
    }

    /// Whether it is empty, a comment, or the rule under a header in Markdown or from a shell.
    pub fn is_decoration(&self) -> bool {
        self.texts().all(|cell| cell.bytes().all(|byte| b"-=:+\x1a".contains(&byte)))
            || self.cells.len() == 1 && self.cell(0).starts_with('#')
    }
}

/// The names of the columns. They are empty if the file has no header.
#[derive(Clone, Debug, Default)]
pub struct Header {
    pub line: u32,
    pub names: Vec<String>,
}

impl Header {
    /// The column of exactly this name.
    pub fn position(&self, name: &str) -> Option<usize> {
        self.names.iter().position(|it| it == name)
    }

    /// The columns whose names pass the test.
    pub fn matching(&self, test: impl Fn(&str) -> bool) -> Vec<usize> {
        (0..self.names.len()).filter(|&column| test(&self.names[column])).collect()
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
        let named = self.names.iter().filter(|name| !name.is_empty());
        let names = Vec::from_iter(named.take(40).map(|name| quoted(name))).join(", ");
        let none = format!("line {} has {} columns and no header", self.line, self.names.len());
        if names.is_empty() { none } else { format!("line {} names {names}", self.line) }
    }

    /// The column that a flag gives by name or position.
    pub fn find(&self, flag: &str, wanted: &str) -> Result<usize> {
        let mut found = self.matching(|name| name == wanted);
        if found.is_empty() {
            found = self.matching(|name| is_same_name(name, wanted));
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

/// What is odd about some rows, with the first such line and their number, for one warning each.
#[derive(Debug, Default)]
pub struct Oddities(Vec<(String, u32, u64)>);

impl Oddities {
    pub fn note(&mut self, line: u32, what: &str) {
        match self.0.iter_mut().find(|oddity| oddity.0 == what) {
            Some(oddity) => oddity.2 += 1,
            None => self.0.push((what.to_owned(), line, 1)),
        }
    }

    /// The one warning for these lines, if there are any.
    pub fn of(lines: impl Iterator<Item = u32>, what: &str) -> Option<String> {
        let mut oddities = Self::default();
        lines.for_each(|line| oddities.note(line, what));
        oddities.warnings().next()
    }

    pub fn count(&self, what: &str) -> u64 {
        self.0.iter().find(|oddity| oddity.0 == what).map_or(0, |oddity| oddity.2)
    }

    pub fn warnings(&self) -> impl Iterator<Item = String> {
        self.0.iter().map(|(what, line, count)| match count {
            1 => format!("line {line}: {what}"),
            _ => format!("line {line} and {} more: {what}", show::count(count - 1)),
        })
    }
}
