//! Turns rows into items in order of arrival, and checks that their times make sense.

use anyhow::{Result, bail, ensure};

use super::cell::{DAY, Form, HOUR, SECOND};
use super::column::MISSING;
use super::header::Oddities;
use super::read_as::ReadAs;
use super::table::MAX_ROWS;
use crate::item::Item;
use crate::output::show;

const YEAR: i64 = 365 * DAY;
/// From this share on, zero service times may come from rounding.
const SUSPECT_SHARE: f64 = 0.1;

/// One row, in nanoseconds. Its service time may be [`MISSING`].
#[derive(Clone, Copy, Default)]
pub struct Entry {
    pub stamp: i64,
    pub service: i64,
    pub line: u32,
    pub has_failed: bool,
}

impl Entry {
    /// When it arrived, and when it ended if it did not wait.
    pub fn span(self, is_end: bool) -> (i64, i64) {
        let start = self.stamp.saturating_sub(if is_end { self.service } else { 0 });
        (start, start.saturating_add(self.service.max(0)))
    }
}

/// At least one row, in the file's order.
pub struct Rows {
    pub entries: Vec<Entry>,
    /// Whether the stamps are ends, and not arrivals.
    pub are_ends: bool,
    pub form: Form,
    pub stamp_label: String,
    pub service_label: String,
}

impl Rows {
    /// Adds the rows of another file.
    pub fn append(&mut self, other: Self) -> Result<()> {
        let (first, this) = (&self.form, &other.form);
        ensure!(first == this, "its time is {this}, but the first file's is {first}");
        self.entries.extend(other.entries);
        ensure!(self.entries.len() as u64 <= MAX_ROWS, "more than 50 million rows, the limit");
        Ok(())
    }

    pub fn stamps(&self) -> Vec<i64> {
        self.entries.iter().map(|entry| entry.stamp).collect()
    }

    /// The service times that show how long the work takes.
    fn measured(&self) -> impl Iterator<Item = i64> {
        self.entries
            .iter()
            .filter(|it| it.service != MISSING && !it.has_failed)
            .map(|it| it.service)
    }

    pub fn mean_service(&self) -> f64 {
        self.measured().map(|service| service as f64).sum::<f64>() / self.measured().count() as f64
    }

    /// Whether a file with this first arrival counts from its own start, and not from an epoch.
    pub fn is_offset(&self, first: i64) -> bool {
        self.form == Form::Number && (0..YEAR).contains(&first)
            || self.form == Form::Clock && (0..HOUR).contains(&first)
    }

    /// Checks the rows of one file, so that a message can name its lines.
    pub fn check(&self, warnings: &mut Vec<String>) -> Result<()> {
        self.first()?;
        warnings.extend(self.clock_change()?);
        let (label, entries) = (&self.service_label, || self.entries.iter());
        if let Some(Entry { line, service, .. }) = entries().find(|it| it.service > YEAR) {
            let time = show::seconds(*service as f64 / SECOND as f64);
            bail!("line {line}, {label}: {time} is over a year, the limit; is the unit right?");
        }
        ensure!(entries().any(|it| it.service != MISSING), "{label} has no values");
        let what = format!(
            "no value in {label}; such an item counts as an arrival, with a service time drawn from \
             the others. If such rows are no items, leave them out with --where"
        );
        let missing = entries().filter(|it| it.service == MISSING).map(|it| it.line);
        warnings.extend(Oddities::of(missing, &what));
        let share =
            self.measured().filter(|&it| it == 0).count() as f64 / self.entries.len() as f64;
        warnings.extend((share >= SUSPECT_SHARE).then(|| format!(
            "{} of the service times from {label} are zero; if they were rounded down, the load is \
             understated",
            show::percent(share)
        )));
        Ok(())
    }

    /// The earliest stamp and its line. Fails if the latest is too far from it.
    fn first(&self) -> Result<(i64, u32)> {
        let (label, stamps) =
            (&self.stamp_label, self.entries.iter().map(|it| (it.stamp, it.line)));
        let ((first, line), (last, other)) =
            stamps.clone().min().zip(stamps.max()).unwrap_or_default();
        ensure!(
            last.saturating_sub(first) <= 10 * YEAR,
            "line {line} and line {other}, {label}: these arrivals lie more than 10 years apart, the \
             limit; is one of them wrong, or the unit?"
        );
        Ok((first, line))
    }

    /// Looks for the one step back that midnight, or the end of summer time, leaves in a sorted log.
    fn clock_change(&self) -> Result<Option<String>> {
        let steps = self.entries.windows(2).map(|it| (it[1].line, it[0].stamp - it[1].stamp));
        let leaps: Vec<_> = steps.filter(|(_, back)| *back > HOUR / 2).take(64).collect();
        let label = &self.stamp_label;
        match (&self.form, &leaps[..], leaps.iter().find(|(_, back)| *back > DAY / 2)) {
            (Form::Clock, _, Some((line, _))) => bail!(
                "line {line}, {label}: the time of day steps back, as it does at midnight; add the dates"
            ),
            (Form::Local | Form::Clock, [(line, ..=HOUR)], _) => Ok(Some(format!(
                "line {line}, {label}: the time steps back by up to an hour; if the clocks changed, \
                 two hours now overlap, so export the times in UTC"
            ))),
            _ => Ok(None),
        }
    }

    /// In order of arrival, and with the positions of those whose service time is borrowed.
    pub fn assemble(mut self, read_as: &mut ReadAs) -> Result<(Vec<Item>, Vec<u32>)> {
        self.entries.iter_mut().for_each(|it| it.stamp = it.span(self.are_ends).0);
        let ((first, line), label) = (self.first()?, &self.stamp_label);
        if first < 0 && self.form == Form::Number {
            let time = show::seconds(-(first as f64) / SECOND as f64);
            let warning = format!("the first arrival is negative, so all are moved {time} later");
            read_as.warnings.push(format!("line {line}, {label}: {warning}"));
        }
        // A stable sort, so that equal arrivals keep the file's order.
        self.entries.sort_by_key(|entry| entry.stamp);
        let (known, mut borrowers): (Vec<_>, _) = (self.measured().collect(), Vec::new());
        self.report_failures(known.is_empty(), read_as)?;
        let origin = if self.is_offset(first) { 0 } else { first };
        let items = self.entries.iter().zip(0..).map(|(&(mut entry), position)| {
            // A request that failed did arrive, but its time is not that of doing its work.
            if entry.service == MISSING || entry.has_failed {
                borrowers.push(position);
                // This spreads the draws evenly over the trace.
                let share = (borrowers.len() as f64 * std::f64::consts::GOLDEN_RATIO).fract();
                entry.service = known[(share * known.len() as f64) as usize];
            }
            Item { arrival: (entry.stamp - origin) as u64, service: entry.service as u64 }
        });
        Ok((items.collect(), borrowers))
    }

    fn report_failures(&self, is_fatal: bool, read_as: &mut ReadAs) -> Result<()> {
        read_as.failed_rows = self.entries.iter().filter(|it| it.has_failed).count() as u64;
        let Some(Entry { line, .. }) = self.entries.iter().find(|it| it.has_failed) else {
            return Ok(());
        };
        let share = show::percent(read_as.failed_rows as f64 / read_as.rows as f64);
        let fact = format!("{share} of the items failed, the first on line {line}");
        let advice = "To tell failures in another way, give --failed";
        ensure!(!is_fatal, "{fact}, so none shows how long the work takes. {advice}");
        let effect = "each counts as an arrival, with a service time drawn from the successes";
        read_as.warnings.push(format!("{fact}; {effect}. {advice}"));
        Ok(())
    }
}
