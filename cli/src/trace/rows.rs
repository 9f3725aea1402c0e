//! Reads a table's rows into a time stamp and a service time for each.

use anyhow::{Result, anyhow, bail, ensure};
use indicatif::ProgressBar;

use super::TraceArgs;
use super::cell::{self, Unit};
use super::column::{Column, Form, Kind, MISSING};
use super::layout::Layout;
use super::read_as::{Part, ReadAs};
use super::table::{CUT_SHORT, MAX_ROWS, Oddity, Row, Table};
use super::{items, series};
use crate::output::show;

/// A writer that always gives this many decimals does not drop trailing zeros.
const FIXED_DECIMALS: usize = 6;
const ROWS_A_TICK: usize = 1 << 14;

/// The rows in the file's order, in nanoseconds. A service time may be [`MISSING`].
pub struct Rows {
    /// Arrivals, unless they are ends.
    pub stamps: Vec<i64>,
    pub stamps_are_ends: bool,
    pub services: Vec<i64>,
    pub form: Form,
    pub lines: Lines,
    pub stamp_label: String,
    pub service_label: String,
}

impl Rows {
    /// Adds the rows of another file.
    pub fn append(&mut self, other: Self) -> Result<()> {
        let (form, other_form) = (self.form.describe(), other.form.describe());
        ensure!(
            self.form == other.form,
            "its time is {other_form}, but the first file's is {form}"
        );
        ensure!(
            (self.stamps.len() + other.stamps.len()) as u64 <= MAX_ROWS,
            "the files have more than {} rows, the limit",
            show::count(MAX_ROWS)
        );
        (0..other.stamps.len()).for_each(|row| self.lines.push(other.lines.of(row)));
        self.stamps.extend(other.stamps);
        self.services.extend(other.services);
        Ok(())
    }

    /// In nanoseconds.
    pub fn mean_service(&self) -> f64 {
        let known = || self.services.iter().filter(|&&service| service != MISSING);
        known().map(|&service| service as f64).sum::<f64>() / known().count() as f64
    }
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
    read_as: &mut ReadAs,
) -> Result<Rows> {
    let warnings = &mut read_as.warnings;
    let layout = Layout::choose(&table.header, table.format, args, warnings)?;
    table.select(&layout.columns());
    let column = |at: Option<usize>, kind| at.map(|at| Column::new(at, kind, &table.header, args));
    let mut reader = Reader {
        layout,
        arrival: column(layout.arrival, Kind::Instant).or(column(layout.gap, Kind::Gap)),
        service: column(layout.service, Kind::Service).map(|it| it.or_unit(layout.service_unit)),
        start: column(layout.start, Kind::Instant),
        end: column(layout.end, Kind::Instant),
        lines: Lines::default(),
        decimals: None,
    };
    let (mut row, mut summaries) = (Row::default(), Oddity::default());
    let mut rate = series::rate_by_name(&table.header);
    while table.read(&mut row)? {
        if reader.lines.count == 0 {
            rate = rate.or(series::rate_by_unit(&row));
        }
        if reader.lines.count == 0 && reader.take_units(&row)? {
            continue;
        }
        if reader.is_summary(&row) {
            summaries.note(row.line);
        } else if reader.is_cut(&row) {
            warnings.push(format!("line {}: {CUT_SHORT}", row.line));
        } else if let Err((column, error)) = reader.push(&row) {
            let good_rows = reader.lines.count;
            reader.columns().for_each(|column| column.truncate(good_rows));
            if good_rows > 0 && could_be_cut(&row, column) {
                warnings.push(format!("{error}; {CUT_SHORT}"));
            } else {
                table.refuse(error)?;
            }
        }
        if reader.lines.count.is_multiple_of(ROWS_A_TICK) {
            progress.set_position(reader.lines.count as u64);
        }
    }
    if reader.lines.count == 0 {
        return Err(table.emptiness());
    }
    warnings.extend(summaries.warning("a row of totals is left out"));
    table.account(read_as, reader.lines.count as u64);
    Column::settle(&mut reader.columns().collect::<Vec<_>>(), table.decimal_habit());
    reader.account(&table, read_as);
    let rows = reader.finish(&mut read_as.warnings)?;
    let is_dated = layout.is_stamp_bare && !items::is_offset(rows.form, rows.stamps[0]);
    let rate = rate
        .filter(|column| !layout.columns().contains(column) && *column < table.header.names.len());
    let rate = rate.map(|column| table.header.label(column));
    read_as.warnings.extend(series::check(&rows.stamps, rate, layout.is_stamp_bare, is_dated)?);
    Ok(rows)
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
        if let (None, Some(end)) = (&self.service, &self.end)
            && let Some(start) =
                self.start.as_ref().or(self.arrival.as_ref().filter(|_| self.layout.gap.is_none()))
            && start.form.map(|it| it.0) == end.form.map(|it| it.0)
            && start.last().zip(end.last()).is_some_and(|(start, end)| end < start)
        {
            return Err((end.index, backwards(line, &end.label)));
        }
        if let Some(now) = decimals(row) {
            self.decimals = Some(if self.decimals.is_none_or(|it| it == now) { now } else { 0 });
        }
        self.lines.push(line);
        Ok(())
    }

    fn account(&self, table: &Table, read_as: &mut ReadAs) {
        let first = if self.layout.gap.is_some() { Part::Gap } else { Part::Arrival };
        let parts = [
            (first, &self.arrival),
            (Part::Start, &self.start),
            (Part::End, &self.end),
            (Part::Service, &self.service),
        ];
        for (part, column) in parts.into_iter().filter_map(|(part, it)| Some((part, it.as_ref()?)))
        {
            read_as.add_column(part, &table.header, column.index, Some(column.unit_name()));
        }
        read_as.stamp = read_as.columns.first().map(|column| column.part);
        read_as.stamp_assumed = self.layout.is_stamp_bare;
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
        let stamp_label = self.columns().next().map(|it| it.label.clone()).unwrap_or_default();
        let service_label = self.columns().last().map(|it| it.label.clone()).unwrap_or_default();
        let lines = self.lines;
        let mut values = |column: Option<Column>| column.map(|it| it.finish(warnings)).transpose();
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
            let what = format!("service starts before the arrival in {stamp_label}");
            warnings.extend(early.warning(&what));
        }
        let services = match (services, starts.as_ref().or(arrivals.as_ref()), &ends) {
            (Some(services), ..) => services,
            (None, Some(starts), Some(ends)) => spans(starts, ends, &lines, &service_label)?,
            _ => unreachable!("a layout has a service time, or an end and something before it"),
        };
        let stamps_are_ends = arrivals.is_none() && starts.is_none();
        let stamps = arrivals.or(starts).or(ends).expect("a layout places its items in time");
        Ok(Rows { stamps, stamps_are_ends, services, form, lines, stamp_label, service_label })
    }
}

fn spans(starts: &[i64], ends: &[i64], lines: &Lines, label: &str) -> Result<Vec<i64>> {
    let span = |(row, (&start, &end)): (usize, (&i64, &i64))| {
        if start == MISSING || end == MISSING {
            return Ok(MISSING);
        }
        ensure!(end >= start, backwards(lines.of(row), label));
        Ok(end.saturating_sub(start))
    };
    starts.iter().zip(ends).enumerate().map(span).collect()
}

fn backwards(line: u64, label: &str) -> anyhow::Error {
    anyhow!("line {line}, {label}: the service ends before it starts")
}
