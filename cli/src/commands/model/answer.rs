//! A model's result, ready for any format and for the report.

use std::path::Path;

use anyhow::Result;
use pushpace::model::TimeDistribution;
use serde::Serialize;
use serde_json::{Map, Value, json};

use crate::output::{Format, Table, show};
use crate::report::{Chart, Page};

/// The points of a curve in a chart.
const POINTS: usize = 60;

/// How far a figure can be trusted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Label {
    Exact,
    Approximation,
    Simulation,
}

impl Label {
    pub fn word(self) -> &'static str {
        match self {
            Self::Exact => "exact",
            Self::Approximation => "approximation",
            Self::Simulation => "simulation",
        }
    }
}

enum Block {
    Table(Table),
    Note(String),
}

pub struct Answer {
    title: String,
    data: Map<String, Value>,
    /// The list whose elements are the rows of the CSV.
    rows: Option<&'static str>,
    blocks: Vec<Block>,
    /// Only a report needs them, and they may cost many more solutions.
    charts: Box<dyn FnOnce() -> Vec<Chart>>,
}

impl Answer {
    /// `model` is the name in the JSON, and `title` the one for people.
    pub fn new(model: &str, title: &str, label: Label) -> Self {
        let answer = Self {
            title: format!("{title}: {}", label.word()),
            data: Map::new(),
            rows: None,
            blocks: Vec::new(),
            charts: Box::new(Vec::new),
        };
        answer.fields(json!({"model": model, "method": label}))
    }

    /// Adds the fields of an object.
    pub fn fields(mut self, object: Value) -> Self {
        if let Value::Object(fields) = object {
            self.data.extend(fields);
        }
        self
    }

    /// Adds a list. The CSV has a row for each element, beside all other fields.
    pub fn rows(mut self, key: &'static str, rows: impl IntoIterator<Item = Value>) -> Self {
        self.data.insert(key.to_owned(), rows.into_iter().collect());
        Self { rows: Some(key), ..self }
    }

    /// Adds a table, unless it is empty.
    pub fn table(mut self, table: Table) -> Self {
        self.blocks.extend((!table.rows().is_empty()).then_some(Block::Table(table)));
        self
    }

    /// Adds a table of names and values.
    pub fn figures(self, figures: impl IntoIterator<Item = (&'static str, String)>) -> Self {
        self.table(Table::of_pairs(figures))
    }

    pub fn notes(mut self, notes: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.blocks.extend(notes.into_iter().map(|note| Block::Note(note.into())));
        self
    }

    pub fn charts(self, charts: impl FnOnce() -> Vec<Chart> + 'static) -> Self {
        Self { charts: Box::new(charts), ..self }
    }

    /// `given` is the inputs in words.
    pub fn deliver(mut self, given: &str, format: Format, report: Option<&Path>) -> Result<()> {
        self.data.insert("given".to_owned(), given.into());
        let given = format!("Given: {given}");
        let rows = if format == Format::Csv { self.csv_rows() } else { Vec::new() };
        if let Some(path) = report {
            let mut page = Page::new(&self.title);
            page.paragraph(&given);
            for block in &self.blocks {
                match block {
                    Block::Table(table) => page.table(table),
                    Block::Note(note) => page.paragraph(note),
                };
            }
            page.charts((self.charts)()).write(path)?;
        }
        format.print_with_rows(&self.data, &rows, || {
            let blocks = self.blocks.iter().map(|block| match block {
                Block::Table(table) => format!("\n{table}"),
                Block::Note(note) => format!("\n{note}\n"),
            });
            format!("{}\n{given}\n{}", self.title, blocks.collect::<String>())
        })
    }

    fn csv_rows(&self) -> Vec<Map<String, Value>> {
        let mut shared = self.data.clone();
        match self.rows.and_then(|key| shared.shift_remove_entry(key)) {
            Some((key, Value::Array(rows))) if !rows.is_empty() => {
                let row = |own| shared.clone().into_iter().chain([(key.clone(), own)]).collect();
                rows.into_iter().map(row).collect()
            }
            _ => vec![shared],
        }
    }
}

/// A distribution of times in seconds, as every result gives it.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Times {
    pub mean: f64,
    pub p50: f64,
    pub p90: f64,
    pub p99: f64,
}

impl Times {
    pub fn of(time: &TimeDistribution) -> Self {
        let at = |share| time.quantile(share).expect("the share is between 0 and 1");
        Self { mean: time.mean(), p50: at(0.5), p90: at(0.9), p99: at(0.99) }
    }

    pub fn table(rows: impl IntoIterator<Item = (impl Into<String>, Self)>) -> Table {
        Table::new(["", "mean", "p50", "p90", "p99"]).with_rows(rows.into_iter().map(
            |(name, it)| {
                [name.into()]
                    .into_iter()
                    .chain([it.mean, it.p50, it.p90, it.p99].map(show::seconds))
            },
        ))
    }
}

pub fn per_second(rate: f64) -> String {
    format!("{}/s", show::number(rate))
}

/// Evenly spaced values, both ends included.
pub fn grid(from: f64, to: f64) -> impl Iterator<Item = f64> + Clone {
    (0..=POINTS).map(move |step| from + (to - from) * step as f64 / POINTS as f64)
}

/// The whole numbers in a range, or an even choice of them if there are many.
pub fn whole_grid(from: usize, to: usize) -> Vec<usize> {
    let stride = (to - from) / (2 * POINTS) + 1;
    (from..to).step_by(stride).chain([to]).collect()
}
