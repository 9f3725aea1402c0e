//! Reads a table's rows into an arrival and a service time for each.

use anyhow::{Result, anyhow, bail, ensure};
use indicatif::ProgressBar;

use super::TraceArgs;
use super::cell::{self, Unit};
use super::column::{Column, Form, Kind, MISSING};
use super::layout::Layout;
use super::table::{CUT_SHORT, Oddity, Row, Table};

/// A writer that always gives this many decimals does not drop trailing zeros.
const FIXED_DECIMALS: usize = 6;
const ROWS_A_TICK: usize = 1 << 14;

/// The rows in the file's order, in nanoseconds. A service time may be [`MISSING`].
pub struct Rows {
    pub arrivals: Vec<i64>,
    pub services: Vec<i64>,
    pub form: Form,
    pub lines: Lines,
    pub arrival_label: String,
    pub service_label: String,
}

/// The line of each row, kept only where it does not follow from the row before.
#[derive(Default)]
pub struct Lines {
    jumps: Vec<(usize, u64)>,
    count: usize,
}

impl Lines {
    fn push(&mut self, line: u64) {
        let follows = |&(row, at): &(usize, u64)| at + (self.count - row) as u64 == line;
        if !self.jumps.last().is_some_and(follows) {
            self.jumps.push((self.count, line));
        }
        self.count += 1;
    }

    pub fn of(&self, row: usize) -> u64 {
        let (first, line) = self.jumps[self.jumps.partition_point(|jump| jump.0 <= row) - 1];
        line + (row - first) as u64
    }
}

struct Reader {
    layout: Layout,
    /// Arrivals, or the gaps between them.
    arrival: Option<Column>,
    service: Option<Column>,
    start: Option<Column>,
    end: Option<Column>,
    lines: Lines,
    /// The decimals of every row's last cell so far, if they agree.
    decimals: Option<usize>,
}

pub fn read(
    mut table: Table,
    args: &TraceArgs,
    progress: &ProgressBar,
    warnings: &mut Vec<String>,
) -> Result<Rows> {
    let layout = Layout::choose(&table.header, args, warnings)?;
    table.select(&layout.columns());
    let column = |at: Option<usize>, kind| at.map(|at| Column::new(at, kind, &table.header, args));
    let mut reader = Reader {
        layout,
        arrival: column(layout.arrival, Kind::Instant).or(column(layout.gap, Kind::Gap)),
        service: column(layout.service, Kind::Service),
        start: column(layout.start, Kind::Instant),
        end: column(layout.end, Kind::Instant),
        lines: Lines::default(),
        decimals: None,
    };
    let (mut row, mut summaries) = (Row::default(), Oddity::default());
    while table.read(&mut row)? {
        if reader.lines.count == 0 && reader.take_units(&row)? {
            continue;
        }
        if reader.is_summary(&row) {
            summaries.note(row.line);
        } else if reader.is_cut(&row) {
            warnings.push(format!("line {}: {CUT_SHORT}", row.line));
        } else if let Err((column, error)) = reader.push(&row) {
            if reader.lines.count == 0 || !could_be_cut(&row, column) {
                return Err(error);
            }
            warnings.push(format!("{error}; {CUT_SHORT}"));
        }
        if reader.lines.count.is_multiple_of(ROWS_A_TICK) {
            progress.set_position(reader.lines.count as u64);
        }
    }
    ensure!(
        reader.lines.count > 0,
        "there are no rows below the header on line {}",
        table.header.line
    );
    warnings.extend(table.warnings());
    warnings.extend(summaries.warning("a row of totals is left out"));
    Column::settle(&mut reader.columns().collect::<Vec<_>>(), table.decimal_habit());
    reader.finish(warnings)
}

fn decimals(row: &Row) -> Option<usize> {
    let last = row.cell(row.width().saturating_sub(1));
    (!last.is_empty()).then(|| last.rfind('.').map_or(0, |point| last.len() - point - 1))
}

/// Whether the file ends in this cell, with what may be the start of a time.
fn could_be_cut(row: &Row, column: usize) -> bool {
    row.is_unfinished
        && column + 1 == row.width()
        && row.cell(column).chars().next().is_none_or(|first| first.is_ascii_digit())
}

impl Reader {
    /// The first places an item in time, and the last tells how long it took.
    fn columns(&mut self) -> impl Iterator<Item = &mut Column> {
        [&mut self.arrival, &mut self.start, &mut self.end, &mut self.service].into_iter().flatten()
    }

    /// Whether this is a row of units, which are then taken.
    fn take_units(&mut self, row: &Row) -> Result<bool> {
        let unit = |text: &str| Unit::named(text.trim_matches(['(', ')', '[', ']']));
        let cells: Vec<_> = self.columns().map(|column| row.cell(column.index)).collect();
        let has_digits = cells.iter().any(|cell| cell.contains(|c: char| c.is_ascii_digit()));
        if has_digits || !cells.iter().any(|cell| unit(cell).is_some()) {
            return Ok(false);
        }
        for column in self.columns() {
            if let Some(unit) = unit(row.cell(column.index)) {
                column.take_unit(unit, row.line)?;
            }
        }
        Ok(true)
    }

    fn is_summary(&mut self, row: &Row) -> bool {
        let time = self.columns().next().map_or("", |column| row.cell(column.index));
        !time.contains(|c: char| c.is_ascii_digit()) && row.is_summary()
    }

    /// Whether the file ends inside a number, which would still read as a smaller one.
    fn is_cut(&self, row: &Row) -> bool {
        row.is_unfinished
            && self.layout.columns().contains(&(row.width() - 1))
            && self.decimals.is_some_and(|usual| usual >= FIXED_DECIMALS)
            && decimals(row) < self.decimals
    }

    /// An error comes with the column that caused it.
    fn push(&mut self, row: &Row) -> Result<(), (usize, anyhow::Error)> {
        let (line, clock) = (row.line, self.layout.arrival_clock);
        let counts_back = self.arrival.is_none() && self.start.is_none();
        for (position, column) in self.columns().enumerate() {
            let text = row.cell(column.index);
            let outcome = match clock.filter(|_| position == 0) {
                Some(clock) if cell::is_missing(row.cell(clock)) => {
                    Err(anyhow!("line {line}, column {}: the time of day is missing", clock + 1))
                }
                Some(clock) => column.push(&format!("{text} {}", row.cell(clock)), line, true),
                None => column.push(text, line, position == 0 || counts_back),
            };
            outcome.map_err(|error| (column.index, error))?;
        }
        if let Some(now) = decimals(row) {
            self.decimals = Some(if self.decimals.is_none_or(|it| it == now) { now } else { 0 });
        }
        self.lines.push(line);
        Ok(())
    }

    /// Fails unless all columns of instants count from the same origin.
    fn common_form(&self) -> Result<Form> {
        let arrival = self.arrival.as_ref().filter(|_| self.layout.gap.is_none());
        let instants = [arrival, self.start.as_ref(), self.end.as_ref()].into_iter().flatten();
        let mut forms = instants.filter_map(|column| Some((column.form?, &column.label)));
        let Some(((form, _), label)) = forms.next() else {
            return Ok(Form::Number);
        };
        if let Some(((other, line), other_label)) = forms.find(|it| it.0.0 != form) {
            let (other, form) = (other.describe(), form.describe());
            bail!("line {line}, {other_label}: this is {other}, but {label} has {form}");
        }
        Ok(if self.layout.gap.is_some() { Form::Number } else { form })
    }

    fn finish(mut self, warnings: &mut Vec<String>) -> Result<Rows> {
        let form = self.common_form()?;
        let arrival_label = self.columns().next().map(|it| it.label.clone()).unwrap_or_default();
        let service_label = self.columns().last().map(|it| it.label.clone()).unwrap_or_default();
        let lines = self.lines;
        let mut values = |column: Option<Column>| {
            let mut values = column.map(|column| column.finish(warnings)).transpose()?;
            // A last row that was left out may have got as far as some columns.
            values.iter_mut().for_each(|values| values.truncate(lines.count));
            anyhow::Ok(values)
        };
        let (mut arrivals, starts) = (values(self.arrival)?, values(self.start)?);
        let (ends, services) = (values(self.end)?, values(self.service)?);
        if let (Some(_), Some(gaps)) = (self.layout.gap, &mut arrivals) {
            (1..gaps.len()).for_each(|row| gaps[row] = gaps[row].saturating_add(gaps[row - 1]));
        }
        if let (None, Some(arrivals), Some(starts)) = (self.layout.gap, &arrivals, &starts) {
            let mut early = Oddity::default();
            (0..lines.count)
                .filter(|&row| starts[row] != MISSING && starts[row] < arrivals[row])
                .for_each(|row| early.note(lines.of(row)));
            let what = format!("service starts before the arrival in {arrival_label}");
            warnings.extend(early.warning(&what));
        }
        let services = match (services, starts.as_ref().or(arrivals.as_ref()), &ends) {
            (Some(services), ..) => services,
            (None, Some(starts), Some(ends)) => spans(starts, ends, &lines, &service_label)?,
            _ => unreachable!("a layout has a service time, or an end and something before it"),
        };
        let count_back = |(end, service): (&i64, &i64)| end.saturating_sub(*service);
        let arrivals = (arrivals.or(starts))
            .unwrap_or_else(|| ends.iter().flatten().zip(&services).map(count_back).collect());
        Ok(Rows { arrivals, services, form, lines, arrival_label, service_label })
    }
}

fn spans(starts: &[i64], ends: &[i64], lines: &Lines, label: &str) -> Result<Vec<i64>> {
    let span = |(row, (&start, &end)): (usize, (&i64, &i64))| {
        if start == MISSING || end == MISSING {
            return Ok(MISSING);
        }
        ensure!(end >= start, "line {}, {label}: the service ends before it starts", lines.of(row));
        Ok(end.saturating_sub(start))
    };
    starts.iter().zip(ends).enumerate().map(span).collect()
}
