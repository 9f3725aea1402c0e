//! How a file was read, which every output repeats so that a misreading can be seen.

use std::io::{self, IsTerminal};

use serde::Serialize;

use super::cell::quoted;
use super::header::Header;
use super::names::Role;
use crate::output::{self, printable, show};

#[derive(Clone, Debug, Default, Serialize)]
pub struct ReadAs {
    pub files: Vec<String>,
    pub format: &'static str,
    #[serde(skip)]
    pub(super) title: &'static str,
    pub columns: Vec<UsedColumn>,
    /// What the column that places an item in time marks. `None` for a load test.
    pub stamp: Option<Role>,
    /// Whether nothing said that it is the arrival, and not the end.
    pub stamp_assumed: bool,
    pub spread_s: Option<f64>,
    pub filters: Vec<String>,
    pub rows: u64,
    pub filtered_rows: u64,
    pub skipped_rows: u64,
    /// Of `rows`, those whose request failed.
    pub failed_rows: u64,
    /// What was assumed or left out.
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug, Serialize)]
pub struct UsedColumn {
    pub part: Role,
    pub name: Option<String>,
    /// From 1.
    pub position: usize,
    pub unit: Option<String>,
}

impl UsedColumn {
    fn describe(&self) -> String {
        let part = match self.part {
            Role::Service => "service times".to_owned(),
            Role::Concurrency | Role::Throughput => format!("{:?}", self.part).to_lowercase(),
            other => format!("{other:?}s").to_lowercase(),
        };
        let name = self.name.as_deref().map_or(format!("column {}", self.position), quoted);
        let unit = self.unit.as_ref().map(|unit| format!(" ({unit})")).unwrap_or_default();
        format!("{part} from {name}{unit}")
    }
}

impl ReadAs {
    pub(super) fn add(&mut self, part: Role, header: &Header, column: usize, unit: Option<String>) {
        let name = Some(header.names[column].clone()).filter(|name| !name.is_empty());
        self.columns.push(UsedColumn { part, name, position: column + 1, unit });
    }

    /// Adds another file of the same trace. It must have been read in the same way.
    pub(super) fn append(&mut self, mut other: Self) -> anyhow::Result<()> {
        let (first, this) = (self.method(), other.method());
        anyhow::ensure!(first == this, "this is {this}, but the first file is {first}");
        self.files.extend(other.files);
        self.rows += other.rows;
        self.filtered_rows += other.filtered_rows;
        self.skipped_rows += other.skipped_rows;
        other.warnings.retain(|warning| !self.warnings.contains(warning));
        self.warnings.extend(other.warnings);
        Ok(())
    }

    /// The file's name, or that of the first and how many more there are.
    pub fn name(&self) -> String {
        let (first, more) = (&self.files[0], self.files.len() - 1);
        if more == 0 { first.clone() } else { format!("{first} and {more} more") }
    }

    /// How to say that a stamp which was assumed to be the arrival is, or is not, the end.
    pub fn stamp_advice(&self) -> String {
        let UsedColumn { name, position, .. } = &self.columns[0];
        let is_plain = |c: char| c.is_alphanumeric() || "_.@".contains(c);
        let it = name.clone().filter(|it| it.chars().all(is_plain)).unwrap_or(position.to_string());
        format!("most logs stamp the end, so say which: --end-column {it} or --arrival-column {it}")
    }

    fn method(&self) -> String {
        let columns: Vec<_> = self.columns.iter().map(UsedColumn::describe).collect();
        format!("{}, with {}", self.title, show::list(&columns))
    }

    pub fn sentences(&self) -> Vec<String> {
        let mut sentences = vec![format!("Read {} as {}.", printable(&self.name()), self.method())];
        if self.stamp_assumed {
            sentences.push("The time stamp is assumed to mark the arrival, not the end.".into());
        }
        if let Some(step) = self.spread_s {
            sentences.push(format!("Stamps are spread within steps of {}.", show::seconds(step)));
        }
        if self.filtered_rows > 0 {
            let (kept, others) = (show::count(self.rows), show::count(self.filtered_rows));
            let filters = printable(&show::list(&self.filters));
            sentences.push(format!("Kept {kept} rows with {filters}, and left out {others}."));
        }
        sentences
    }

    pub fn named_warnings(&self) -> impl Iterator<Item = String> {
        self.warnings.iter().map(|warning| format!("{}: {warning}", printable(&self.name())))
    }

    pub(super) fn warn_on_stderr(&self) {
        self.named_warnings().for_each(output::warn);
    }

    /// Adds a warning that a command has found after the reading, and prints it.
    pub fn warn(&mut self, warning: String) {
        output::warn(format_args!("{}: {warning}", printable(&self.name())));
        self.warnings.push(warning);
    }

    /// For stdout. A terminal has shown the warnings already, but a file would lose them.
    pub fn text(&self) -> String {
        let warnings = self.named_warnings().filter(|_| !io::stdout().is_terminal());
        let warnings = warnings.map(|warning| format!("\nWarning: {warning}"));
        self.sentences().join("\n") + &warnings.collect::<String>()
    }
}
