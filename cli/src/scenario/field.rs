//! The kinds of value in a scenario file, and errors that give the line and the field.

use std::fmt::{self, Display};
use std::ops::Range;
use std::time::Duration;

use serde::de::{Deserialize, DeserializeOwned, Deserializer, Error};
use toml::de::{DeTable, DeValue};
use toml::{Spanned, Value};

use super::{Batching, MAX_WORKERS};
use crate::{duration, rate};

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
        let field =
            if self.field.is_empty() { "".into() } else { format!(", field `{}`", self.field) };
        f.write_str(&crate::output::printable(&format!(
            "line {}{field}: {}",
            self.line, self.message
        )))
    }
}

impl std::error::Error for ScenarioError {}

pub(super) type Result<T> = std::result::Result<T, ScenarioError>;
type Parsed<T> = std::result::Result<T, String>;

/// A fault whose line [`read`] will find.
pub(super) fn fault(field: &str, message: impl Display) -> ScenarioError {
    ScenarioError { line: 1, field: field.to_owned(), message: message.to_string() }
}

pub(super) fn check(is_sound: bool, field: &str, message: impl Display) -> Result<()> {
    if is_sound { Ok(()) } else { Err(fault(field, message)) }
}

/// Makes a fault's path start at the table that it was found in.
pub(super) fn inside<T>(table: &str, result: Result<T>) -> Result<T> {
    result.map_err(|it| fault(format!("{table}.{}", it.field).trim_end_matches('.'), it.message))
}

/// Builds each table of a list.
pub(super) fn each<T, U>(key: &str, list: &[T], build: impl Fn(&T) -> Result<U>) -> Result<Vec<U>> {
    (1..).zip(list).map(|(number, it)| inside(&format!("{key}[{number}]"), build(it))).collect()
}

/// Deserialises the text, builds on it, and places the faults of both steps.
pub(super) fn read<T: DeserializeOwned, U>(
    text: &str,
    build: impl FnOnce(T) -> Result<U>,
) -> Result<U> {
    let line_at =
        |span: Range<usize>| 1 + text.bytes().take(span.start).filter(|&it| it == b'\n').count();
    let table = DeTable::parse(text).map_err(|error| {
        let line = error.span().map_or(1, line_at);
        // There is no tree to take a path from, so name the key that opens the line.
        let key =
            text.lines().nth(line - 1).and_then(|it| it.split_once('=')).unwrap_or_default().0;
        ScenarioError {
            line,
            ..fault(key.trim(), format_args!("not valid TOML: {}", error.message()))
        }
    })?;
    let mut places = Vec::new();
    find_places(
        &Spanned::new(0..0, DeValue::Table(table.get_ref().clone())),
        String::new(),
        &mut places,
    );
    let read = T::deserialize(toml::de::Deserializer::from(table)).map_err(|error| {
        let place = places.iter().rfind(|place| Some(&place.1) == error.span().as_ref());
        let field = place.map_or("", |place| &place.0);
        match error.message().strip_prefix("missing field `") {
            Some(key) => fault(format!("{field}.{key}").trim_matches(['.', '`']), "missing"),
            None => fault(field, error.message()),
        }
    });
    read.and_then(build).map_err(|error| {
        // A field that is missing has the line of its table.
        let around = places.iter().filter(|place| error.field.starts_with(&place.0));
        let nearest = around.max_by_key(|place| place.0.len());
        ScenarioError { line: nearest.map_or(1, |place| line_at(place.1.clone())), ..error }
    })
}

/// Lists the path of each key and each value, with where it stands.
fn find_places(value: &Spanned<DeValue>, path: String, places: &mut Vec<(String, Range<usize>)>) {
    places.push((path.clone(), value.span()));
    for (key, value) in value.get_ref().as_table().into_iter().flatten() {
        let path = format!("{path}.{key}").trim_start_matches('.').to_owned();
        places.push((path.clone(), key.span()));
        find_places(value, path, places);
    }
    for (number, value) in (1..).zip(value.get_ref().as_array().into_iter().flatten()) {
        find_places(value, format!("{path}[{number}]"), places);
    }
}

/// Reads a value in the syntax of a flag. A number may be in quotes or not.
pub(super) fn parsed<'a, D: Deserializer<'a>, T>(
    value: D,
    parse: impl Fn(&str) -> Parsed<T>,
) -> std::result::Result<T, D::Error> {
    let text = match Value::deserialize(value)? {
        Value::String(text) => text,
        Value::Integer(number) => number.to_string(),
        Value::Float(number) => number.to_string(),
        other => format!("a value of the type {}", other.type_str()),
    };
    parse(text.trim()).map_err(|cause| Error::custom(format_args!("{cause}, found {text:.40}")))
}

/// Declares types that deserialise as [`parsed`] does.
macro_rules! values {
    ($($name:ident($inner:ty) = $parse:expr;)*) => {$(
        #[derive(Clone, Copy)]
        pub(super) struct $name(pub $inner);

        impl<'a> serde::Deserialize<'a> for $name {
            fn deserialize<D: serde::Deserializer<'a>>(it: D) -> std::result::Result<Self, D::Error> {
                $crate::scenario::field::parsed(it, $parse).map(Self)
            }
        }
    )*};
}
pub(super) use values;

values! {
    Time(Duration) = duration::parse;
    PositiveTime(Duration) = duration::parse_positive;
    Number(f64) = |text| text.parse().map_err(|_| "expected a number".to_owned());
    Share(f64) = within(0.0, 1.0);
    Rate(f64) = |text| within(0.01, 1e9)(&rate::parse(text)?.to_string());
    Batch(Batching) = str::parse;
    Workers(usize) = within(1, MAX_WORKERS);
    Whole(usize) = within(0, usize::MAX);
    Positive(usize) = within(1, usize::MAX);
    Small(u32) = within(0, u32::MAX);
    SmallPositive(u32) = within(1, u32::MAX);
}

/// Parses a time of at most so many seconds, which `limit` puts in words.
pub(super) fn up_to(
    seconds: u64,
    limit: &str,
    parse: fn(&str) -> Parsed<Duration>,
) -> impl Fn(&str) -> Parsed<Duration> {
    move |text| {
        let time = Some(parse(text)?).filter(|time| *time <= Duration::from_secs(seconds));
        time.ok_or_else(|| format!("expected at most {limit}"))
    }
}

/// Parses a number of this range.
pub(super) fn within<T>(low: T, high: T) -> impl Fn(&str) -> Parsed<T>
where
    T: std::str::FromStr + PartialOrd + Display + Copy,
{
    move |text| {
        let kind = if "0.5".parse::<T>().is_ok() { "" } else { "a whole number " };
        let number = text.parse().ok().filter(|number| (low..=high).contains(number));
        number.ok_or_else(|| format!("expected {kind}from {low} to {high}"))
    }
}
