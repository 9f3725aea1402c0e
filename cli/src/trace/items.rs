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
/// From this share on, equal arrivals or zero service times may come from rounding.
const SUSPECT_SHARE: f64 = 0.1;

/// The items, and the positions of those whose service time is borrowed from another.
pub fn assemble(rows: Rows, warnings: &mut Vec<String>) -> Result<(Vec<Item>, Vec<u32>)> {
    let origin = origin(&rows, warnings)?;
    check_clock_changes(&rows, warnings)?;
    check_services(&rows, warnings)?;
    let item = |(arrival, service): (i64, i64)| Item {
        arrival: (arrival - origin) as u64,
        service: service as u64,
    };
    let mut items: Vec<_> = rows.arrivals.into_iter().zip(rows.services).map(item).collect();
    // A stable sort, so that equal arrivals keep the file's order.
    items.sort_by_key(|item| item.arrival);
    let unmeasured = borrow_services(&mut items);
    warnings.extend(coarse_arrivals(&items));
    Ok((items, unmeasured))
}

fn seconds(nanos: impl Into<i128>) -> String {
    show::seconds(nanos.into() as f64 / SECOND as f64)
}

/// The instant that becomes time 0.
fn origin(rows: &Rows, warnings: &mut Vec<String>) -> Result<i64> {
    let arrivals = || rows.arrivals.iter().copied().zip(0..);
    let (first, first_row) = arrivals().min().unwrap_or_default();
    let (last, last_row) = arrivals().max().unwrap_or_default();
    let (label, first_line) = (&rows.arrival_label, rows.lines.of(first_row));
    ensure!(
        last.saturating_sub(first) <= MAX_SPAN,
        "line {first_line} and line {}, {label}: these arrivals lie more than 10 years apart, the \
         limit; is one of them wrong, or the unit?",
        rows.lines.of(last_row)
    );
    if first < 0 && rows.form == Form::Number {
        warnings.push(format!(
            "line {first_line}, {label}: the first arrival is negative, so all are moved {} later",
            seconds(-i128::from(first))
        ));
    }
    let is_offset = match rows.form {
        Form::Number => (0..LATEST_START).contains(&first),
        Form::Clock => first < HOUR,
        Form::Date(_) => false,
    };
    Ok(if is_offset { 0 } else { first })
}

/// Looks for the one step back that midnight, or the end of summer time, leaves in a sorted log.
fn check_clock_changes(rows: &Rows, warnings: &mut Vec<String>) -> Result<()> {
    let steps = (1..).zip(rows.arrivals.windows(2).map(|pair| pair[0] - pair[1]));
    let leaps: Vec<_> = steps.filter(|(_, back)| *back > HOUR / 2).take(64).collect();
    let label = &rows.arrival_label;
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
         the others"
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

/// Rounded time stamps make separate arrivals look simultaneous.
fn coarse_arrivals(items: &[Item]) -> Option<String> {
    let gaps = || items.windows(2).map(|pair| pair[1].arrival - pair[0].arrival);
    let ties = gaps().filter(|&gap| gap == 0).count();
    let count = items.len() as f64;
    if ties < 2 || (ties as f64) < SUSPECT_SHARE * count {
        return None;
    }
    let Some(step) = gaps().filter(|&gap| gap > 0).min() else {
        return Some("all items arrive at the same time; are the timestamps too coarse?".into());
    };
    // True batches also tie, but the gaps between them are then timed finely.
    let mean_gap = gaps().sum::<u64>() as f64 / count;
    let mean_service = items.iter().map(|item| item.service as f64).sum::<f64>() / count;
    (step as f64 >= SUSPECT_SHARE * mean_gap.min(mean_service)).then(|| {
        format!(
            "the timestamps are coarse: they move in steps of {}, and {} of the items arrive with \
             the one before. That fakes bursts and overstates waiting; use finer ones if you can",
            seconds(step),
            show::percent(ties as f64 / count)
        )
    })
}
