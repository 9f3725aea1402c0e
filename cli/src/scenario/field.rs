//! Typed access to a TOML document, with errors that give the line and the field.

use std::fmt::{self, Display};
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::duration;

/// A fault in a scenario file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ScenarioError {
    pub line: usize,
    /// A path such as `phase[2].service.cv`, counting from 1. Empty for the whole file.
    pub field: String,
    pub message: String,
}

impl Display for ScenarioError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "line {}", self.line)?;
        if !self.field.is_empty() {
            write!(f, ", field `{}`", self.field)?;
        }
        write!(f, ": {}", self.message)
    }
}

impl std::error::Error for ScenarioError {}

pub(super) type Result<T> = std::result::Result<T, ScenarioError>;

pub(super) fn line_at(text: &[u8], offset: usize) -> usize {
    1 + memchr::memchr_iter(b'\n', &text[..offset.min(text.len())]).count()
}

pub(super) fn document(text: &str) -> Result<Spanned<DeValue<'_>>> {
    let table = DeTable::parse(text).map_err(|error| {
        let offset = error.span().map_or(0, |span| span.start);
        let line = line_at(text.as_bytes(), offset);
        // There is no tree to take a path from, so name the key that opens the line.
        let key = text.lines().nth(line - 1).and_then(|it| it.split_once('='));
        ScenarioError {
            line,
            field: key.map_or("", |(key, _)| key.trim()).to_owned(),
            message: format!("not valid TOML: {}", error.message()),
        }
    })?;
    Ok(Spanned::new(0..0, DeValue::Table(table.into_inner())))
}

/// A value, and where it stands.
#[derive(Clone)]
pub(super) struct Field<'a> {
    text: &'a str,
    path: String,
    value: &'a Spanned<DeValue<'a>>,
}

impl<'a> Field<'a> {
    pub(super) fn root(text: &'a str, value: &'a Spanned<DeValue<'a>>) -> Self {
        let path = String::new();
        Self { text, path, value }
    }

    pub(super) fn error(&self, message: impl Display) -> ScenarioError {
        self.error_at(self.value.span().start, self.path.clone(), message)
    }

    fn error_at(&self, offset: usize, field: String, message: impl Display) -> ScenarioError {
        ScenarioError {
            line: line_at(self.text.as_bytes(), offset),
            field,
            message: message.to_string(),
        }
    }

    fn expected(&self, what: impl Display) -> ScenarioError {
        let found = match self.value.get_ref() {
            DeValue::Table(_) => "a table".to_owned(),
            DeValue::Array(_) => "a list".to_owned(),
            _ => self.text[self.value.span()].chars().take(40).collect(),
        };
        self.error(format_args!("expected {what}, found {found}"))
    }

    fn path_to(&self, key: &str) -> String {
        let dot = if self.path.is_empty() { "" } else { "." };
        format!("{}{dot}{key}", self.path)
    }

    /// Fails unless this is a table with no other keys than `known`.
    pub(super) fn check_keys(&self, known: &[&str]) -> Result<()> {
        let table = self.value.get_ref().as_table();
        let keys = table.ok_or_else(|| self.expected("a table"))?.keys();
        let unknown = keys.filter(|key| !known.contains(&key.get_ref().as_ref()));
        match unknown.min_by_key(|key| key.span().start) {
            None => Ok(()),
            Some(key) => Err(self.error_at(
                key.span().start,
                self.path_to(key.get_ref()),
                format_args!("unknown field; expected one of {}", known.join(", ")),
            )),
        }
    }

    pub(super) fn get(&self, key: &str) -> Option<Self> {
        let value = self.value.get_ref().get(key)?;
        let path = self.path_to(key);
        Some(Self { path, value, ..*self })
    }

    pub(super) fn required(&self, key: &str) -> Result<Self> {
        let start = self.value.span().start;
        self.get(key).ok_or_else(|| self.error_at(start, self.path_to(key), "missing"))
    }

    pub(super) fn optional<T>(
        &self,
        key: &str,
        read: impl FnOnce(&Self) -> Result<T>,
    ) -> Result<Option<T>> {
        self.get(key).as_ref().map(read).transpose()
    }

    pub(super) fn list<T>(&self, read: impl Fn(&Self) -> Result<T>) -> Result<Vec<T>> {
        let Some(list) = self.value.get_ref().as_array() else {
            return Err(self.expected("a list"));
        };
        if list.is_empty() {
            return Err(self.error("the list is empty"));
        }
        let read = |(index, value): (usize, _)| {
            let path = format!("{}[{}]", self.path, index + 1);
            read(&Self { path, value, ..*self })
        };
        list.iter().enumerate().map(read).collect()
    }

    pub(super) fn string(&self) -> Result<&'a str> {
        let text = self.value.get_ref().as_str();
        text.ok_or_else(|| self.expected("text in quotes"))
    }

    pub(super) fn boolean(&self) -> Result<bool> {
        self.value.get_ref().as_bool().ok_or_else(|| self.expected("true or false"))
    }

    /// Text in the syntax of a flag.
    pub(super) fn parsed<T>(&self, parse: fn(&str) -> std::result::Result<T, String>) -> Result<T> {
        parse(self.string()?).map_err(|message| self.error(message))
    }

    pub(super) fn duration(&self) -> Result<Duration> {
        match self.value.get_ref() {
            DeValue::String(_) => self.parsed(duration::parse),
            _ => Err(self.expected("a duration in quotes, such as \"250ms\"")),
        }
    }

    pub(super) fn positive_duration(&self) -> Result<Duration> {
        self.duration()?;
        self.parsed(duration::parse_positive)
    }

    /// A number in quotes.
    fn quoted<T: FromStr>(&self) -> Option<T> {
        self.value.get_ref().as_str()?.trim().parse().ok()
    }

    fn integer(&self) -> Option<i128> {
        let integer = self.value.get_ref().as_integer()?;
        i128::from_str_radix(integer.as_str(), integer.radix()).ok()
    }

    pub(super) fn whole<T>(&self, range: RangeInclusive<T>) -> Result<T>
    where
        T: TryFrom<i128> + PartialOrd + Display,
    {
        let (low, high) = (range.start(), range.end());
        self.integer()
            .or_else(|| self.quoted())
            .and_then(|value| T::try_from(value).ok())
            .filter(|value| range.contains(value))
            .ok_or_else(|| self.expected(format_args!("a whole number from {low} to {high}")))
    }

    pub(super) fn number(&self) -> Result<f64> {
        let float = self.value.get_ref().as_float();
        float
            .and_then(|float| float.as_str().parse().ok())
            .or_else(|| self.integer().map(|integer| integer as f64))
            .or_else(|| self.quoted())
            .ok_or_else(|| self.expected("a number"))
    }
}
