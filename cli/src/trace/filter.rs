//! Which rows are read, and which of them failed: conditions from the flags and from the format.

use std::str::FromStr;

use anyhow::{Result, ensure};
use regex::Regex;

use super::cell::{number, quoted};
use super::formats::Format;
use super::header::{Header, Row};
use super::names::words;

/// The names of columns that tell how a request went, and the values that mean a failure. Other
/// statuses of 400 and up are answers, which the service took its time to give.
const FAILURES: [(&str, &str); 2] = [
    ("success,expected response,data tags expected response", "(?i-u)^false$"),
    (
        "status,status code,response code,http status,http status code,http response status code,\
         data tags status,tags http status code,sc status,downstream status",
        r"(?i-u)^((5\d\d|429|499)([.,]0+)?|error|failed|ko)$",
    ),
];

/// `COLUMN=TEXT` or `COLUMN~REGEX`, or either with `!` before its sign.
#[derive(Clone, Debug)]
pub struct Condition {
    text: String,
    column: String,
    is_negated: bool,
    value: String,
    /// The value as a regular expression, after `~`.
    pattern: Option<Regex>,
}

impl FromStr for Condition {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let expected = "expected COLUMN=TEXT, COLUMN!=TEXT, COLUMN~REGEX or COLUMN!~REGEX";
        let (column, rest) = text.split_at(text.find(['=', '~']).ok_or(expected)?);
        let pattern = rest.strip_prefix('~').map(Regex::new).transpose();
        let (pattern, value) = (pattern.map_err(|it| it.to_string())?, rest[1..].trim().to_owned());
        let (is_negated, column) = (column.ends_with('!'), column.trim_end_matches('!').trim());
        Ok(Self { text: text.to_owned(), column: column.to_owned(), is_negated, value, pattern })
    }
}

impl Condition {
    fn holds(&self, cell: &str) -> bool {
        // Tools write zero as `0`, `0.000000` or `0,0E+00`.
        let is_zero = || number::parse(cell).is_some_and(|it| number::size(it) == 0.0);
        let equals = || cell == self.value || self.value == "0" && is_zero();
        self.is_negated != self.pattern.as_ref().map_or_else(equals, |it| it.is_match(cell))
    }
}

pub struct Filter {
    keeps: Vec<(usize, Condition)>,
    failures: Vec<(usize, Condition)>,
    /// A column that only failed rows have.
    error: Option<usize>,
}

impl Filter {
    /// Of the `given` conditions, each of `--where` replaces the format's own on the same column,
    /// and those of `--failed` replace all the usual ones.
    pub fn new(header: &Header, format: &Format, given: [&[Condition]; 2]) -> Result<Self> {
        let find = |flag, it: &Condition| Ok((header.find(flag, &it.column)?, it.clone()));
        let all =
            |at: usize, flag| given[at].iter().map(|it| find(flag, it)).collect::<Result<_>>();
        let (mut keeps, mut failures): (Vec<_>, Vec<_>) = (all(0, "--where")?, all(1, "--failed")?);
        let own = |text: &str| text.parse::<Condition>().expect("our conditions are valid");
        for condition in format.filters.iter().rev().map(|text| own(text)) {
            match find(format.title, &condition) {
                Ok(own) if keeps.iter().all(|it| it.0 != own.0) => keeps.insert(0, own),
                Err(error) if format.names.contains(&&*condition.column) => return Err(error),
                _ => {}
            }
        }
        let is_usual = failures.is_empty();
        for (names, values) in FAILURES.into_iter().filter(|_| is_usual) {
            let columns = header.matching(|name| names.split(',').any(|it| it == words(name)));
            failures.extend(columns.into_iter().map(|at| (at, own(&format!("~{values}")))));
        }
        let error = format.error_key.filter(|_| is_usual).and_then(|key| header.position(key));
        Ok(Self { keeps, failures, error })
    }

    pub fn columns(&self) -> impl Iterator<Item = usize> {
        self.keeps.iter().chain(&self.failures).map(|it| it.0).chain(self.error)
    }

    pub fn conditions(&self) -> Vec<String> {
        self.keeps.iter().map(|it| it.1.text.clone()).collect()
    }

    pub fn keeps(&self, row: &Row) -> Result<bool> {
        for (column, condition) in self.keeps.iter().chain(&self.failures) {
            let is_garbled = !condition.text.is_ascii() && row.cell(*column).contains('\u{fffd}');
            ensure!(!is_garbled, "line {}: {}", row.line, quoted(row.cell(*column)));
        }
        Ok(self.keeps.iter().all(|(column, condition)| condition.holds(row.cell(*column))))
    }

    pub fn has_failed(&self, row: &Row) -> bool {
        self.failures.iter().any(|(column, condition)| condition.holds(row.cell(*column)))
            || self.error.and_then(|column| row.cells.get(column)).is_some_and(|it| !it.is_empty())
    }
}
