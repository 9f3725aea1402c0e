//! Dates and clock times, as logs, databases and spreadsheets write them.

use jiff::civil::{Date, date};

use super::{DAY, HOUR, Reading, SECOND, Side};

const MINUTE: i64 = 60 * SECOND;
const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
const WEEKDAYS: [&str; 7] =
    ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];

/// What a date says of its time zone. Dates compare only if they say the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Zone {
    Unstated,
    /// It gave its offset, and has been moved to UTC.
    Offset,
    /// An abbreviation, padded with zeros. These name no one offset: CST has three.
    Named([u8; 5]),
}

/// Nanoseconds since 1970.
pub fn parse(text: &str) -> Option<(Reading<i64>, Zone)> {
    let text = text.strip_prefix('[').and_then(|text| text.strip_suffix(']')).unwrap_or(text);
    let mut rest = Rest(text.as_bytes());
    let days = rest.date()?;
    rest.skip(b" ,@Tt:_");
    let time = if rest.0.is_empty() { 0 } else { rest.time_of_day()? };
    let (zone, offset) = rest.zone()?;
    let at = |day: Date| {
        let midnight = i64::try_from(day.duration_since(date(1970, 1, 1)).as_nanos()).ok()?;
        midnight.checked_add(time - offset)
    };
    let reading = match days {
        Reading::Plain(day) => Reading::Plain(at(day)?),
        Reading::Only(side, day) => Reading::Only(side, at(day)?),
        Reading::Either([first, second]) => Reading::Either([at(first)?, at(second)?]),
    };
    Some((reading, zone))
}

/// Nanoseconds in `1:02:03.5`, or in pandas' `2 days 01:02:03.5`.
pub fn parse_clock(text: &str) -> Option<i64> {
    let mut rest = Rest(text.as_bytes());
    let (mut hours, mut days) = (rest.number(5)?.0, 0);
    if rest.eat(b" ") {
        rest.word().starts_with(b"day").then_some(())?;
        rest.skip(b", ");
        (days, hours) = (hours, rest.number(2)?.0);
    }
    let (past_hour, has_seconds) = rest.past_hour()?;
    let hours = rest.half_day(hours)?;
    // Two fields could be hours and minutes, or minutes and seconds.
    (has_seconds && rest.0.is_empty()).then_some(days * DAY + hours * HOUR + past_hour)
}

fn abbreviates(word: &[u8], name: &str) -> bool {
    let start = name.as_bytes().get(..word.len());
    word.len() >= 3 && start.is_some_and(|start| start.eq_ignore_ascii_case(word))
}

/// The text that is still to be read.
#[derive(Clone, Copy)]
struct Rest<'a>(&'a [u8]);

impl<'a> Rest<'a> {
    fn take_while(&mut self, wanted: impl Fn(&u8) -> bool) -> &'a [u8] {
        let (taken, rest) = self.0.split_at(self.0.iter().take_while(|it| wanted(it)).count());
        self.0 = rest;
        taken
    }

    fn skip(&mut self, bytes: &[u8]) {
        self.take_while(|byte| bytes.contains(byte));
    }

    fn eat(&mut self, any_of: &[u8]) -> bool {
        let is_next = self.0.first().is_some_and(|byte| any_of.contains(byte));
        self.0 = &self.0[usize::from(is_next)..];
        is_next
    }

    fn word(&mut self) -> &'a [u8] {
        self.take_while(u8::is_ascii_alphabetic)
    }

    /// A number of at most so many digits, and how many it has.
    fn number(&mut self, most: usize) -> Option<(i64, usize)> {
        let digits = self.take_while(u8::is_ascii_digit);
        let value = || digits.iter().fold(0, |value, digit| value * 10 + i64::from(digit - b'0'));
        (1..=most).contains(&digits.len()).then(|| (value(), digits.len()))
    }

    fn month(&mut self) -> Option<i64> {
        let word = self.word();
        (1..).zip(MONTHS).find(|(_, name)| abbreviates(word, name)).map(|(month, _)| month)
    }

    fn year(&mut self) -> Option<i64> {
        self.skip(b" ,-/.");
        match self.number(4)? {
            (year, 4) => Some(year),
            (year, 2) => Some(2000 + year),
            _ => None,
        }
    }

    fn date(&mut self) -> Option<Reading<Date>> {
        let valid = |year, month, day| Date::new(year as i16, month as i8, day as i8).ok();
        let mut after_weekday = *self;
        let word = after_weekday.word();
        if WEEKDAYS.iter().any(|name| abbreviates(word, name)) {
            *self = after_weekday;
            self.skip(b", ");
        }
        if self.0.first()?.is_ascii_alphabetic() {
            let month = self.month()?;
            self.skip(b" .-/");
            let day = self.number(2)?.0;
            return valid(self.year()?, month, day).map(Reading::Plain);
        }
        let (first, digits) = self.number(4)?;
        let separator = *self.0.first()?;
        self.skip(b" -/.");
        let is_named = self.0.first()?.is_ascii_alphabetic();
        let second = if is_named { self.month()? } else { self.number(2)?.0 };
        if digits == 4 {
            self.eat(&[separator]).then_some(())?;
            return valid(first, second, self.number(2)?.0).map(Reading::Plain);
        }
        let is_short_year = self.0.get(3).is_none_or(|byte| !byte.is_ascii_digit());
        // 23-11-16 could start or end with its year.
        if digits > 2 || !is_named && (separator == b' ' || separator == b'-' && is_short_year) {
            return None;
        }
        let year = self.year()?;
        match (valid(year, second, first), valid(year, first, second)) {
            (day_first, _) if is_named || first == second => day_first.map(Reading::Plain),
            (Some(day), _) if separator == b'.' => Some(Reading::Only(Side::DAY_FIRST, day)),
            (Some(day_first), Some(month_first)) => Some(Reading::Either([day_first, month_first])),
            (Some(day), None) => Some(Reading::Only(Side::DAY_FIRST, day)),
            (None, day) => day.map(|day| Reading::Only(Side::MONTH_FIRST, day)),
        }
    }

    fn time_of_day(&mut self) -> Option<i64> {
        let hours = self.number(2)?.0;
        let (past_hour, _) = self.past_hour()?;
        let time = self.half_day(hours)? * HOUR + past_hour;
        (time <= DAY + SECOND).then_some(time)
    }

    /// `:MM`, `:MM:SS` or `:MM:SS.fraction`, and whether it had seconds.
    fn past_hour(&mut self) -> Option<(i64, bool)> {
        self.eat(b":").then_some(())?;
        let minutes = self.number(2).filter(|it| it.0 < 60)?.0;
        if !self.eat(b":") {
            return Some((minutes * MINUTE, false));
        }
        // 60 is a leap second.
        let mut nanos = self.number(2).filter(|it| it.0 <= 60)?.0 * SECOND;
        if self.eat(b".,") {
            let (fraction, digits) = self.number(18)?;
            nanos +=
                (i128::from(fraction) * i128::from(SECOND) / 10_i128.pow(digits as u32)) as i64;
        }
        Some((minutes * MINUTE + nanos, true))
    }

    /// The hours after any AM or PM.
    fn half_day(&mut self, hours: i64) -> Option<i64> {
        let mut after = *self;
        after.skip(b" ");
        let added = match after.word() {
            [b'a' | b'A', b'm' | b'M'] => 0,
            [b'p' | b'P', b'm' | b'M'] => 12,
            _ => return Some(hours),
        };
        *self = after;
        (1..=12).contains(&hours).then_some(hours % 12 + added)
    }

    /// Everything after the time: the zone, and how far it is ahead of UTC.
    fn zone(&mut self) -> Option<(Zone, i64)> {
        self.skip(b" ");
        let word = self.word();
        let is_utc = [&b"z"[..], b"utc", b"gmt"].iter().any(|name| word.eq_ignore_ascii_case(name));
        if !word.is_empty() && !is_utc {
            let mut name = [0; 5];
            name.get_mut(..word.len())?.copy_from_slice(word);
            return self.0.is_empty().then_some((Zone::Named(name), 0));
        }
        let sign = if self.0.starts_with(b"-") { -1 } else { 1 };
        let mut offset = is_utc.then_some(0);
        if self.eat(b"+-") {
            let (hours, minutes) = match self.number(4)? {
                (both, 3..) => (both / 100, both % 100),
                (hours, _) if self.eat(b":") => (hours, self.number(2)?.0),
                (hours, _) => (hours, 0),
            };
            (hours < 24 && minutes < 60).then_some(())?;
            offset = Some(sign * (hours * HOUR + minutes * MINUTE));
        }
        // After an offset, Go, Java and JavaScript add the zone's name.
        let name = self.0.trim_ascii_start();
        let is_name = |byte: &u8| byte.is_ascii_alphabetic() || b"[(".contains(byte);
        match offset {
            Some(offset) => name.first().is_none_or(is_name).then_some((Zone::Offset, offset)),
            None => name.is_empty().then_some((Zone::Unstated, 0)),
        }
    }
}
