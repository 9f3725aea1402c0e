//! The fields that people add to nginx's `combined` format, with labels or without.

use anyhow::{Result, bail};
use regex::Regex;

use crate::trace::TraceArgs;
use crate::trace::cell::{quoted, trim};
use crate::trace::header::{Header, is_same_name};

/// A label or none, and a value. Several upstreams or addresses make one value, as in `0.1, 0.2`.
const FIELD: &str = r#"(?:([A-Za-z_][A-Za-z0-9_.-]*)(?:=|: ?))?("(?:[^"\\]|\\.)*"|\[[^\]]*\]|[^ ,]+(?:(?:,| :) [0-9-][^ ,]*)*)"#;
/// `$request_time` spans all other times of a request, but nginx rounds each in its own way.
const NEARLY_ALL: f64 = 0.9;

pub struct Additions {
    field: Regex,
    labels: Vec<String>,
}

impl Additions {
    /// Adds their columns to the header. `ends` are what follows `combined` in the first lines.
    /// Unless a flag chooses the service time, it must be plain which is `$request_time`.
    pub fn find(ends: &[&str], header: &mut Header, args: &TraceArgs) -> Result<Self> {
        let mut additions = Self { field: Regex::new(FIELD)?, labels: Vec::new() };
        let fields = additions.fields(ends.first().unwrap_or(&""));
        additions.labels = fields.iter().map(|field| field.0.to_owned()).collect();
        let rows: Vec<_> = ends.iter().map(|end| additions.cells(end)).collect();
        let (first, mut times) = (header.names.len(), Vec::new());
        for (at, label) in additions.labels.iter().enumerate() {
            let values = rows.iter().filter_map(|row| Some((seconds(row[at])?, trim(row[at]))));
            let sum = values.clone().map(|value| value.0).sum::<f64>();
            header.names.push(match (label.as_str(), values.clone().next()) {
                ("", Some((1e9.., _))) => "msec".to_owned(),
                ("", Some(_)) => format!("field_{}_s", first + at + 1),
                _ if label == "rt" || is_same_name(label, "request_time") => "request_time".into(),
                _ => label.clone(),
            });
            let example = values.clone().next().filter(|value| value.0 < 1e9);
            times
                .extend(example.map(|(_, text)| (first + at, label.is_empty(), sum, quoted(text))));
        }
        if args.service_column.is_some() || header.position("request_time").is_some() {
            return Ok(additions);
        }
        let Some((column, _, sum, text)) = times.iter().find(|time| time.1) else {
            bail!(
                "found no $request_time after the fields of nginx's combined format: {}. Add it to \
                 the log_format, or choose another time with --service-column and --service-unit",
                header.listing()
            );
        };
        if let Some((other, .., longer)) = times.iter().find(|other| other.2 * NEARLY_ALL > *sum) {
            bail!(
                "both column {} ({text}) and column {} ({longer}) could be $request_time, as no \
                 label says which; choose with --service-column, by position",
                column + 1,
                other + 1
            );
        }
        header.names[*column] = "request_time".to_owned();
        Ok(additions)
    }

    fn fields<'a>(&self, end: &'a str) -> Vec<(&'a str, &'a str)> {
        let text = |group: Option<regex::Match<'a>>| group.map_or("", |it| it.as_str());
        self.field.captures_iter(end).map(|it| (text(it.get(1)), text(it.get(2)))).collect()
    }

    /// A field is found by its label if it has one, and else by its place.
    pub fn cells<'a>(&self, end: &'a str) -> Vec<&'a str> {
        let fields = self.fields(end);
        let cell = |(at, label): (usize, &String)| match label.as_str() {
            "" => fields.get(at),
            label => fields.iter().find(|field| field.0 == label),
        };
        self.labels.iter().enumerate().map(|it| cell(it).map_or("", |field| field.1)).collect()
    }
}

/// nginx writes its times with three decimals.
fn seconds(cell: &str) -> Option<f64> {
    trim(cell).split_once('.').filter(|(_, decimals)| decimals.len() == 3)?;
    trim(cell).parse().ok()
}
