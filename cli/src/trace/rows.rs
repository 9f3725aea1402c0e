//! Reads a table's rows into a time stamp and a service time for each.

use anyhow::{Result, bail};

use super::cell::{self, Form, Unit};
use super::column::{Column, MISSING};
use super::header::{CUT_SHORT, Oddities, Row};
use super::items::{Entry, Rows};
use super::layout::{self, Layout};
use super::names::Role;
use super::read_as::ReadAs;
use super::subresults::{self, Sample};
use super::table::{SEARCHED, Table};
use super::{TraceArgs, series};

/// A writer that always gives this many decimals does not drop trailing zeros.
const FIXED_DECIMALS: usize = 6;
const ROWS_A_TICK: usize = 1 << 14;

#[derive(Default)]
struct Reader {
    layout: Layout,
    /// The first places an item in time, and the last tells how long it took.
    columns: Vec<Column>,
    /// They get their times at the end, when the columns are settled.
    entries: Vec<Entry>,
    /// One for each row of JMeter's.
    samples: Vec<Sample>,
    /// A column that holds rates, as those of a time series do.
    rate: Option<usize>,
    /// The decimals of every row's last cell so far, if they agree.
    decimals: Option<usize>,
}

pub fn read(name: &str, mut table: Table, args: &TraceArgs) -> Result<(Rows, ReadAs)> {
    let layout = Layout::choose(&table.header, table.format, args);
    let columns = layout.columns.iter().map(|(&role, &at)| Column::new(role, at, &table, args));
    let (rate, is_stamp_bare) = (series::rate_by_name(&table.header), layout.is_stamp_bare);
    let mut reader = Reader { columns: columns.collect(), layout, rate, ..Reader::default() };
    let outcome = reader.read(&mut table);
    Column::settle(&mut reader.columns, table.decimal_habit());
    // A doubt that later rows might have settled is no cause while a bad row is.
    let mut questions = std::mem::take(&mut reader.layout.questions);
    if outcome.is_ok() || !questions.is_empty() || reader.lacks_a_unit() {
        questions.extend(reader.columns.iter().flat_map(Column::questions));
    }
    layout::refuse_for(&questions).and(outcome)?;
    let mut read_as = table.account(name, reader.entries.len())?;
    read_as.warnings.append(&mut reader.layout.warnings);
    for column in &reader.columns {
        read_as.add(column.part, &table.header, column.index, Some(column.unit_name()));
        read_as.warnings.extend(column.idle_flag());
    }
    (read_as.stamp, read_as.stamp_assumed) = (Some(reader.columns[0].part), is_stamp_bare);
    let is_other = |at: &usize| !reader.layout.uses(*at) && *at < table.header.names.len();
    let rate = reader.rate.filter(is_other).map(|column| table.header.label(column));
    let rows = reader.finish(&mut read_as)?;
    read_as.warnings.extend(series::check(&rows, rate, is_stamp_bare)?);
    rows.check(&mut read_as.warnings)?;
    Ok((rows, read_as))
}

fn decimals(row: &Row) -> Option<usize> {
    let last = row.cell(row.cells.len().saturating_sub(1));
    (!last.is_empty()).then(|| last.rfind('.').map_or(0, |point| last.len() - point - 1))
}

impl Reader {
    fn read(&mut self, table: &mut Table) -> Result<()> {
        let (header, is_jmeter) = (&table.header, table.format.name == "jmeter");
        let [thread, label] =
            ["threadName", "label"].map(|it| header.find("", it).ok().filter(|_| is_jmeter));
        let used: Vec<_> = (0..header.names.len()).filter(|&at| self.layout.uses(at)).collect();
        table.select(&used, thread.into_iter().chain(label));
        let (mut row, progress) = (Row::default(), crate::progress::counter("Reading rows"));
        while !self.columns.is_empty() && table.read(&mut row)? {
            let count = self.entries.len();
            if count == 0 {
                self.rate = self.rate.or(series::rate_by_unit(&row));
            }
            let has_time = row.cell(self.columns[0].index).contains(|c: char| c.is_ascii_digit());
            if count == 0 && self.take_units(&row)? {
                continue;
            } else if !has_time && row.is_summary() {
                table.oddities.note(row.line, "a row of totals is left out");
            } else if self.is_cut(&row) {
                table.oddities.note(row.line, CUT_SHORT);
            } else if let Err((column, fault)) = self.push(&row) {
                self.columns.iter_mut().for_each(|column| column.values.truncate(count));
                // The file may end in this cell, with what is only the start of a time.
                let is_start = row.cell(column).bytes().take(1).all(|it| it.is_ascii_digit());
                if count > 0 && row.is_unfinished && column + 1 >= row.cells.len() && is_start {
                    self.layout.warnings.push(format!("{fault}; {CUT_SHORT}"));
                } else {
                    table.refuse(fault)?;
                }
            } else {
                let (line, has_failed) = (row.line, table.filter.has_failed(&row));
                self.entries.push(Entry { line, has_failed, ..Entry::default() });
                let thread = thread.map_or("", |column| row.cell(column));
                self.samples.extend(label.map(|column| Sample::new(thread, row.cell(column))));
            }
            // A file that will be refused is read only to learn what else it lacks.
            if count >= SEARCHED && (!self.layout.questions.is_empty() || self.lacks_a_unit()) {
                break;
            } else if count.is_multiple_of(ROWS_A_TICK) {
                progress.set_position(count as u64);
            }
        }
        Ok(())
    }

    fn lacks_a_unit(&self) -> bool {
        self.columns.iter().any(|column| !column.unitless.is_empty())
    }

    /// Whether this is a row of units, which are then taken.
    fn take_units(&mut self, row: &Row) -> Result<bool> {
        let unit = |text: &str| Unit::named(text.trim_matches(['(', ')', '[', ']']));
        let cells: Vec<_> = self.columns.iter().map(|column| row.cell(column.index)).collect();
        let is_units = !cells.iter().any(|cell| cell.contains(|c: char| c.is_ascii_digit()))
            && cells.iter().any(|cell| unit(cell).is_some());
        for (column, cell) in self.columns.iter_mut().zip(cells).filter(|_| is_units) {
            unit(cell).map(|unit| column.take_unit(unit, row.line)).transpose()?;
        }
        Ok(is_units)
    }

    /// Whether the file ends inside a number, which would still read as a smaller one.
    fn is_cut(&self, row: &Row) -> bool {
        row.is_unfinished
            && self.layout.uses(row.cells.len() - 1)
            && self.decimals.is_some_and(|usual| usual >= FIXED_DECIMALS)
            && decimals(row) < self.decimals
    }

    /// A fault comes with the column that caused it.
    fn push(&mut self, row: &Row) -> Result<(), (usize, String)> {
        let (line, clock) = (row.line, self.layout.clock);
        let counts_back = self.columns[0].part == Role::End;
        for (position, column) in self.columns.iter_mut().enumerate() {
            let text = row.cell(column.index);
            let outcome = match clock.filter(|_| position == 0) {
                Some(clock) if cell::is_missing(row.cell(clock)) => {
                    Err(format!("line {line}, column {}: the time of day is missing", clock + 1))
                }
                Some(clock) => column.push(&format!("{text} {}", row.cell(clock)), line, true),
                None => column.push(text, line, position == 0 || counts_back),
            };
            outcome.map_err(|fault| (column.index, fault))?;
        }
        if let [.., start, end] = &self.columns[..]
            && start.is_instant()
            && start.form.as_ref().map(|it| &it.0) == end.form.as_ref().map(|it| &it.0)
            && let (Some(first), Some(last)) = (start.values.last(), end.values.last())
            && (end.part == Role::End && last != MISSING && last < first)
        {
            return Err((end.index, backwards(line, &end.label)));
        }
        if let Some(now) = decimals(row) {
            self.decimals = Some(if self.decimals.is_none_or(|it| it == now) { now } else { 0 });
        }
        Ok(())
    }

    /// Fails unless all columns of instants count from the same origin.
    fn common_form(&self) -> Result<Form> {
        let instants = self.columns.iter().filter(|column| column.is_instant());
        let mut forms = instants.filter_map(|column| Some((column.form.as_ref()?, &column.label)));
        let Some(((form, _), label)) = forms.next() else { return Ok(Form::Number) };
        if let Some(((other, line), other_label)) = forms.find(|it| it.0.0 != *form) {
            bail!("line {line}, {other_label}: this is {other}, but {label} has {form}");
        }
        Ok(if self.columns[0].part == Role::Gap { Form::Number } else { form.clone() })
    }

    fn finish(self, read_as: &mut ReadAs) -> Result<Rows> {
        let (form, Self { columns, mut entries, samples, .. }) = (self.common_form()?, self);
        let (roles, last) = (Vec::from_iter(columns.iter().map(|it| it.part)), columns.len() - 1);
        let [stamp_label, service_label] = [0, last].map(|at| columns[at].label.clone());
        let times: Vec<_> = columns.into_iter().map(|column| column.values.finish()).collect();
        let (mut before, mut early) = (0_i64, Vec::new());
        for (row, entry) in entries.iter_mut().enumerate() {
            entry.stamp = before.saturating_add(times[0][row]);
            before = if roles[0] == Role::Gap { entry.stamp } else { 0 };
            let start =
                if roles[last - 1] == Role::Gap { entry.stamp } else { times[last - 1][row] };
            entry.service = match times[last][row] {
                service if roles[last] == Role::Service => service,
                end if start == MISSING || end == MISSING => MISSING,
                end if end < start => bail!(backwards(entry.line, &service_label)),
                end => end.saturating_sub(start),
            };
            let is_early = (MISSING + 1..entry.stamp).contains(&times[1][row]);
            early.extend(
                (is_early && roles[..2] == [Role::Arrival, Role::Start]).then_some(entry.line),
            );
        }
        let what = format!("service starts before the arrival in {stamp_label}");
        read_as.warnings.extend(Oddities::of(early.into_iter(), &what));
        let are_ends = roles[0] == Role::End;
        let mut rows = Rows { entries, are_ends, form, stamp_label, service_label };
        subresults::remove(&mut rows, &samples, read_as);
        Ok(rows)
    }
}

fn backwards(line: u32, label: &str) -> String {
    format!("line {line}, {label}: the service ends before it starts")
}
