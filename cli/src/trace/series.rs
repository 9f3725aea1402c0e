//! Tells a dashboard's export, which has a row for each interval, from a row for each item.

use anyhow::{Result, bail};

use super::cell::SECOND;
use super::header::{Header, Row};
use super::items::Rows;
use super::names::words;
use crate::output::show;

pub const FROM_RATES: &str = "To plan from rates, give the busiest in place of the file: \
                              pushpace plan --arrival-rate RATE --service-time TIME --target TIME";
/// Fewer rows are evenly spaced by chance, or by hand.
const FEWEST_ROWS: usize = 5;

pub fn rate_by_name(header: &Header) -> Option<usize> {
    header.names.iter().position(|name| {
        let words = words(name);
        let is_plural =
            |word| matches!(word, "requests" | "reqs" | "rps" | "qps" | "tps" | "throughput");
        words.split(' ').any(is_plural)
            || matches!(words.as_str(), "rate" | "count" | "request rate" | "request count")
            || name.contains("rate(")
            || has_unit_of_rate(name)
    })
}

pub fn rate_by_unit(row: &Row) -> Option<usize> {
    row.texts().position(|it| it.starts_with(|c: char| c.is_ascii_digit()) && has_unit_of_rate(it))
}

fn has_unit_of_rate(text: &str) -> bool {
    ["/s", "/sec", "/min", " rps"].iter().any(|unit| text.trim_end_matches(')').ends_with(unit))
}

/// The whole seconds between nearly all neighbours. A series may miss a few of its rows.
fn interval(stamps: &[i64]) -> Option<u64> {
    let gaps = || stamps.windows(2).map(|pair| pair[0].abs_diff(pair[1]));
    let step = gaps().min().filter(|&step| step > 0 && step.is_multiple_of(SECOND as u64))?;
    let is_even = gaps().filter(|&gap| gap == step).count() * 5 >= (stamps.len() - 1) * 4;
    (is_even && stamps.len() >= FEWEST_ROWS).then_some(step)
}

/// Refuses evenly spaced rows that have a rate, unless a name or a flag says that the stamps are
/// arrivals. `rate` is the label of that column. Without one, the rows could be a steady probe's.
pub fn check(rows: &Rows, rate: Option<String>, is_stamp_bare: bool) -> Result<Option<String>> {
    let is_dated = is_stamp_bare && !rows.is_offset(rows.entries[0].stamp);
    let Some(step) = interval(&rows.stamps()) else { return Ok(None) };
    let step = show::seconds(step as f64 / 1e9);
    match rate {
        Some(rate) if is_stamp_bare => bail!(
            "this is a time series, not a row for each item: it has a row every {step}, and a rate \
             in {rate}. {FROM_RATES}. If each row is one item, name its --arrival-column"
        ),
        None if !is_dated => Ok(None),
        _ => Ok(Some(format!(
            "the rows are exactly {step} apart, and each is taken as one item, which is wrong if \
             they are a time series. {FROM_RATES}"
        ))),
    }
}
