//! A scenario file with a `[day]` table, which stands in place of the phases.

use std::ops::Range;
use std::time::Duration;

use pushpace::Target;
use serde::Deserialize;

use super::field::{Batch, Positive, PositiveTime, Rate, Result, Share, SmallPositive, Workers};
use super::field::{check, each, fault, inside, up_to, values, within};
use super::{Load, Scenario, Setup};
use crate::day::{Day, Trouble};
use crate::duration;

/// A day keeps every message and every call in memory.
const MAX_MESSAGES: f64 = 5e6;

values! {
    Slower(f64) = within(1.0, 1e3);
    Moment(Duration) = up_to(3600, "an hour", duration::parse);
    Span(Duration) = up_to(3600, "an hour", duration::parse_positive);
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct DayFile {
    #[serde(rename = "format")]
    _format: Option<Positive>,
    about: Option<String>,
    workers: Workers,
    target: PositiveTime,
    batch: Option<Batch>,
    day: DayTable,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
struct DayTable {
    lasts: Span,
    rate: Rate,
    call: CallTable,
    keys: Option<Positive>,
    hot: Option<Share>,
    bad: Option<Share>,
    labelled: Option<bool>,
    round_trip: Option<Moment>,
    trouble: Option<Vec<TroubleTable>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
struct CallTable {
    fixed: Span,
    each: Moment,
    doubles_at: Option<SmallPositive>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
struct TroubleTable {
    at: Moment,
    lasts: Span,
    rate: Option<Rate>,
    slower: Option<Slower>,
    down: Option<bool>,
}

impl DayFile {
    pub(super) fn build(self, name: &str) -> Result<Scenario> {
        let day = inside("day", self.day.build())?;
        let (target, batch) = (Some(Target::new(self.target.0)), self.batch.map(|it| it.0));
        let (workers, keyed) = (self.workers.0, day.keys.is_some());
        let setup = Setup { workers, target, batch, keyed, ..Setup::default() };
        Ok(Scenario { about: self.about, setup, ..Scenario::new(name, Load::Day(day)) })
    }
}

impl DayTable {
    fn build(self) -> Result<Day> {
        check(self.hot.is_none() || self.keys.is_some(), "hot", "needs `keys`")?;
        let troubles = each("trouble", &self.trouble.unwrap_or_default(), TroubleTable::build)?;
        let in_order = troubles.is_sorted_by(|earlier, later| earlier.0.end <= later.0.start);
        check(in_order, "trouble", "each must begin after the last ends")?;
        let day = Day {
            length: self.lasts.0,
            rate: self.rate.0,
            keys: self.keys.map(|it| it.0 as u64),
            hot_share: self.hot.map_or(0.0, |it| it.0),
            bad_share: self.bad.map_or(0.0, |it| it.0),
            round_trip: self.round_trip.map_or(Duration::ZERO, |it| it.0),
            fixed: self.call.fixed.0,
            each: self.call.each.0,
            doubles_at: self.call.doubles_at.map_or(f64::INFINITY, |it| it.0.into()),
            has_labels: self.labelled.unwrap_or(true),
            troubles,
        };
        let is_small = day.expected_messages() <= MAX_MESSAGES;
        check(is_small, "", format_args!("more than {MAX_MESSAGES} messages")).map(|()| day)
    }
}

impl TroubleTable {
    fn build(&self) -> Result<(Range<Duration>, Trouble)> {
        let trouble = match (self.rate, self.slower, self.down == Some(true)) {
            (Some(rate), None, false) => Trouble::Burst(rate.0),
            (None, Some(factor), false) => Trouble::Slowdown(factor.0),
            (None, None, true) => Trouble::Outage,
            _ => return Err(fault("", "expected one of `rate`, `slower` and `down = true`")),
        };
        Ok((self.at.0..self.at.0 + self.lasts.0, trouble))
    }
}
