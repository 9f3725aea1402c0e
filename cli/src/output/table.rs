//! A table of text, for the terminal and for the HTML report.

use std::fmt::{self, Display};

use comfy_table::{CellAlignment, presets};

use super::{printable, show};

/// Columns of figures align right, and the others left.
#[derive(Clone, Debug, Default)]
pub struct Table {
    header: Vec<String>,
    rows: Vec<Vec<String>>,
}

impl Table {
    pub fn new(header: impl IntoIterator<Item = impl Display>) -> Self {
        Self { header: cells(header), rows: Vec::new() }
    }

    /// A table with no header, such as one of names and values.
    pub fn plain() -> Self {
        Self::default()
    }

    pub fn row(&mut self, row: impl IntoIterator<Item = impl Display>) -> &mut Self {
        self.rows.push(cells(row));
        self
    }

    pub fn with_rows(mut self, rows: impl IntoIterator<Item: IntoIterator<Item: Display>>) -> Self {
        self.rows.extend(rows.into_iter().map(cells));
        self
    }

    /// Terms beside their meanings, or names beside their values.
    pub fn of_pairs(pairs: impl IntoIterator<Item = (impl Into<String>, String)>) -> Self {
        Self::plain().with_rows(pairs.into_iter().map(|(name, value)| [name.into(), value]))
    }

    pub(crate) fn header(&self) -> &[String] {
        &self.header
    }

    pub(crate) fn rows(&self) -> &[Vec<String>] {
        &self.rows
    }

    /// For each column, whether it holds figures.
    pub(crate) fn figures(&self) -> Vec<bool> {
        let is_figure = |cell: &String| {
            let digits = cell.trim_start_matches(['-', '+', '<', '>', '±', ' ']);
            cell.is_empty()
                || cell == show::NONE
                || digits.starts_with(|c: char| c.is_ascii_digit())
        };
        let width = self.rows.iter().map(Vec::len).fold(self.header.len(), usize::max);
        (0..width)
            .map(|column| self.rows.iter().filter_map(|row| row.get(column)).all(is_figure))
            .collect()
    }
}

fn cells(row: impl IntoIterator<Item = impl Display>) -> Vec<String> {
    row.into_iter().map(|cell| printable(&cell.to_string())).collect()
}

impl Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut table = comfy_table::Table::new();
        table.load_style(presets::NOTHING);
        if !self.header.is_empty() {
            table.set_header(&self.header);
        }
        table.add_rows(&self.rows);
        for (column, figures) in table.column_iter_mut().zip(self.figures()) {
            column.set_padding((0, 2));
            if figures {
                column.set_cell_alignment(CellAlignment::Right);
            }
        }
        table.lines().try_for_each(|line| writeln!(f, "{}", line.trim_end()))
    }
}
