//! Turns rows into items in order of arrival, and checks that their times make sense.

use anyhow::{Result, ensure};

use super::Item;
use super::cell::date::Zone;
use super::cell::{DAY, HOUR, SECOND};
use super::column::{Form, MISSING};
use super::rows::Rows;
use super::table::Oddity;
use crate::output::show;

const YEAR: i64 = 365 * DAY;
const MAX_SPAN: i64 = 10 * YEAR;
const MAX_SERVICE: i64 = YEAR;
/// A first arrival later than this counts from some epoch, not from the start of the trace.
const LATEST_START: i64 = YEAR;
/// From this share on, zero service times may come from rounding.
const SUSPECT_SHARE: f64 = 0.1;

/// Checks the rows of one file, so that a message can name its lines.
pub fn check(rows: &Rows, warnings: &mut Vec<String>) -> Result<()> {
    check_span(rows)?;
    check_clock_changes(rows, warnings)?;
    check_services(rows, warnings)
}

/// In order of arrival, and with the positions of those whose service time is borrowed.
pub fn assemble(mut rows: Rows, warnings: &mut Vec<String>) -> Result<(Vec<Item>, Vec<u32>)> {
    check_span(&rows)?;
    if rows.stamps_are_ends {
        let counted_back = rows.stamps.iter_mut().zip(&rows.services);
        counted_back.for_each(|(stamp, service)| *stamp = stamp.saturating_sub(*service));
    }
    let origin = origin(&rows, warnings);
    let item = |(arrival, service): (i64, i64)| Item {
        arrival: (arrival - origin) as u64,
        service: service as u64,
    };
    let mut items: Vec<_> = rows.stamps.into_iter().zip(rows.services).map(item).collect();
    // A stable sort, so that equal arrivals keep the file's order.
    items.sort_by_key(|item| item.arrival);
    let unmeasured = borrow_services(&mut items);
    Ok((items, unmeasured))
}

fn seconds(nanos: impl Into<i128>) -> String {
    show::seconds(nanos.into() as f64 / SECOND as f64)
}

fn check_span(rows: &Rows) -> Result<()> {
    let arrivals = || rows.stamps.iter().copied().zip(0..);
    let (first, first_row) = arrivals().min().unwrap_or_default();
    let (last, last_row) = arrivals().max().unwrap_or_default();
    let (label, first_line) = (&rows.stamp_label, rows.lines.of(first_row));
    ensure!(
        last.saturating_sub(first) <= MAX_SPAN,
        "line {first_line} and line {}, {label}: these arrivals lie more than 10 years apart, the \
         limit; is one of them wrong, or the unit?",
        rows.lines.of(last_row)
    );
    Ok(())
}

/// The instant that becomes time 0.
fn origin(rows: &Rows, warnings: &mut Vec<String>) -> i64 {
    let (first, first_row) = rows.stamps.iter().copied().zip(0..).min().unwrap_or_default();
    let (label, first_line) = (&rows.stamp_label, rows.lines.of(first_row));
    if first < 0 && rows.form == Form::Number {
        warnings.push(format!(
            "line {first_line}, {label}: the first arrival is negative, so all are moved {} later",
            seconds(-i128::from(first))
        ));
    }
    if is_offset(rows.form, first) { 0 } else { first }
}

/// Whether a file with this first arrival counts from its own start.
pub fn is_offset(form: Form, first: i64) -> bool {
    match form {
        Form::Number => (0..LATEST_START).contains(&first),
        Form::Clock => (0..HOUR).contains(&first),
        Form::Date(_) => false,
    }
}

/// Looks for the one step back that midnight, or the end of summer time, leaves in a sorted log.
fn check_clock_changes(rows: &Rows, warnings: &mut Vec<String>) -> Result<()> {
    let steps = (1..).zip(rows.stamps.windows(2).map(|pair| pair[0] - pair[1]));
    let leaps: Vec<_> = steps.filter(|(_, back)| *back > HOUR / 2).take(64).collect();
    let label = &rows.stamp_label;
    if let Some((row, _)) = leaps.iter().find(|(_, back)| *back > DAY / 2) {
        ensure!(
            rows.form != Form::Clock,
            "line {}, {label}: the time of day steps back, as it does at midnight; add the dates",
            rows.lines.of(*row)
        );
    }
    if let ([(row, ..=HOUR)], Form::Date(Zone::Unstated) | Form::Clock) = (&leaps[..], rows.form) {
        warnings.push(format!(
            "line {}, {label}: the time steps back by up to an hour; if the clocks changed, two \
             hours now overlap, so export the times in UTC",
            rows.lines.of(*row)
        ));
    }
    Ok(())
}

fn check_services(rows: &Rows, warnings: &mut Vec<String>) -> Result<()> {
    let (label, mut missing, mut zeros) = (&rows.service_label, Oddity::default(), 0);
    for (row, &service) in rows.services.iter().enumerate() {
        ensure!(
            service <= MAX_SERVICE,
            "line {}, {label}: a service time of {} is over a year, the limit; is the unit right?",
            rows.lines.of(row),
            seconds(service)
        );
        if service == MISSING {
            missing.note(rows.lines.of(row));
        }
        zeros += usize::from(service == 0);
    }
    ensure!(rows.services.iter().any(|&it| it != MISSING), "{label} has no values");
    warnings.extend(missing.warning(&format!(
        "no value in {label}; such an item counts as an arrival, with a service time drawn from \
         the others. If such rows are no items, leave them out with --where"
    )));
    let share = zeros as f64 / rows.services.len() as f64;
    if share >= SUSPECT_SHARE {
        let share = show::percent(share);
        warnings.push(format!(
            "{share} of the service times from {label} are zero; if they were rounded down, the \
             load is understated"
        ));
    }
    Ok(())
}

/// Gives each item that has no service time that of another, spread evenly over the trace.
fn borrow_services(items: &mut [Item]) -> Vec<u32> {
    let is_missing = |item: &Item| item.service == MISSING as u64;
    let missing: Vec<u32> =
        (0..).zip(&*items).filter(|it| is_missing(it.1)).map(|it| it.0).collect();
    if !missing.is_empty() {
        let known: Vec<_> =
            items.iter().filter(|it| !is_missing(it)).map(|it| it.service).collect();
        for (draw, &position) in (1_u32..).zip(&missing) {
            let share = (f64::from(draw) * std::f64::consts::GOLDEN_RATIO).fract();
            items[position as usize].service = known[(share * known.len() as f64) as usize];
        }
    }
    missing
}
