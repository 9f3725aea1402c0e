//! Which rows are read: the conditions of `--where` and of a known format.

use std::fmt::{self, Display};
use std::str::FromStr;

use anyhow::Result;
use regex::Regex;

use super::{Header, Row};
use crate::trace::cell::{Reading, number};
use crate::trace::formats::Format;

/// `COLUMN=TEXT` or `COLUMN~REGEX`, or either with `!` before its sign.
#[derive(Clone, Debug)]
pub struct Condition {
    column: String,
    is_negated: bool,
    test: Test,
}

#[derive(Clone, Debug)]
enum Test {
    Equals(String),
    Matches(Regex),
}

impl FromStr for Condition {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let expected = "expected COLUMN=TEXT, COLUMN!=TEXT, COLUMN~REGEX or COLUMN!~REGEX";
        let (column, rest) = text.split_at(text.find(['=', '~']).ok_or(expected)?);
        let test = match rest.split_at(1) {
            ("=", value) => Test::Equals(value.trim().to_owned()),
            (_, pattern) => Test::Matches(Regex::new(pattern).map_err(|it| it.to_string())?),
        };
        let is_negated = column.ends_with('!');
        Ok(Self { column: column.trim_end_matches('!').trim().to_owned(), is_negated, test })
    }
}

impl Display for Condition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.column, if self.is_negated { "!" } else { "" })?;
        match &self.test {
            Test::Equals(value) => write!(f, "={value}"),
            Test::Matches(pattern) => write!(f, "~{pattern}"),
        }
    }
}

pub struct Filter(Vec<(usize, Condition)>);

impl Filter {
    /// A condition that is given replaces the format's own on the same column.
    pub fn new(header: &Header, format: &Format, given: &[Condition]) -> Result<Self> {
        let find = |it: &Condition| Ok((header.find("--where", &it.column)?, it.clone()));
        let given = given.iter().map(find).collect::<Result<Vec<_>>>()?;
        let mut own = Vec::new();
        for text in format.filters {
            let condition: Condition = text.parse().expect("a format's conditions are valid");
            match header.find(format.title, &condition.column) {
                Ok(column) if given.iter().all(|it| it.0 != column) => {
                    own.push((column, condition))
                }
                Err(error) if format.names.contains(&condition.column.as_str()) => {
                    return Err(error);
                }
                _ => {}
            }
        }
        Ok(Self([own, given].concat()))
    }

    pub fn columns(&self) -> impl Iterator<Item = usize> {
        self.0.iter().map(|it| it.0)
    }

    pub fn conditions(&self) -> Vec<String> {
        self.0.iter().map(|it| it.1.to_string()).collect()
    }

    pub fn keeps(&self, row: &Row) -> bool {
        self.0.iter().all(|(column, condition)| {
            let passes = match &condition.test {
                Test::Equals(value) if value == "0" => is_zero(row.cell(*column)),
                Test::Equals(value) => row.cell(*column) == value,
                Test::Matches(pattern) => pattern.is_match(row.cell(*column)),
            };
            passes != condition.is_negated
        })
    }
}

/// Tools write it as `0`, `0.000000` or `0,0E+00`.
fn is_zero(text: &str) -> bool {
    matches!(number::parse(text), Some(Reading::Plain(it) | Reading::Only(_, it)) if it.to_f64() == 0.0)
}
