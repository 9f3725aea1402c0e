//! Dates and clock times, as logs, databases and spreadsheets write them.

use jiff::civil::{Date, Time, date};
use jiff::fmt::strtime::BrokenDownTime;

use super::{Form, Reading, SECOND};

const MARKS: [char; 8] = [' ', ',', '-', '/', '.', '_', '@', ':'];
const TIMES: [&str; 4] = ["%I:%M:%S%.f %p", "%I:%M %p", "%H:%M:%S%.f", "%H:%M"];

/// Nanoseconds since 1970.
pub fn parse(text: &str) -> Option<(Reading<i64>, Form)> {
    let text = text.strip_prefix('[').and_then(|text| text.strip_suffix(']')).unwrap_or(text);
    // The first colon follows the hour, or in a web server's log the year.
    let split = text.find(':').map_or(text.len(), |colon| {
        let hour = text[..colon].trim_end_matches(|c: char| c.is_ascii_digit()).len();
        if colon - hour > 2 { colon + 1 } else { hour }
    });
    let (days, mut clock) = (days(&text[..split])?, text[split..].replace(',', "."));
    // jiff wants two digits for the hours of an offset such as `GMT+1` or `+5:30`.
    let is_short = |sign: &usize| matches!(clock.as_bytes()[sign + 1..], [_] | [_, b':', ..]);
    if let Some(sign) = clock.find(['+', '-']).filter(is_short) {
        clock.insert(sign + 1, '0');
    }
    let (time, rest) = if clock.is_empty() { (0, "") } else { time_of_day(&clock)? };
    let (zone, offset) = zone(rest.trim())?;
    let at = |day: Date| {
        let midnight = i64::try_from(day.duration_since(date(1970, 1, 1)).as_nanos()).ok()?;
        midnight.checked_add(time - offset)
    };
    Some((days.map(|day| at(day?)), zone)).filter(|(reading, _)| *reading != [None; 2])
}

/// Nanoseconds in `1:02:03.5 PM`, or in pandas' `2 days 01:02:03.5`.
pub fn parse_clock(text: &str) -> Option<i64> {
    // Two fields could be hours and minutes, or minutes and seconds.
    (text.matches(':').count() == 2).then_some(())?;
    match time_of_day(&text.replace(',', ".")) {
        Some((time, "")) => Some(time),
        _ if text.split(':').skip(1).any(|sixtieths| sixtieths >= "6") => None,
        _ => crate::duration::parse(text).ok()?.as_nanos().try_into().ok(),
    }
}

fn days(text: &str) -> Option<Reading<Date>> {
    let text = text.trim_end_matches(['T', 't']).replace("Sept ", "Sep ");
    let words = Vec::from_iter(text.split(MARKS).filter(|word| !word.is_empty()));
    let (weekday, [first, second, third]) = words.split_last_chunk().filter(|it| it.0.len() < 2)?;
    weekday.iter().try_for_each(|day| BrokenDownTime::parse("%a", day.get(..3)?).ok().map(drop))?;
    let is_name = |word: &str| word.starts_with(|c: char| c.is_ascii_alphabetic());
    let year = if first.len() == 4 && !is_name(first) || third.len() == 4 { "%Y" } else { "%y" };
    let parse =
        |form: &str| Date::strptime(form.replace('Y', year), [*first, second, third].join(" "));
    let read = |form: &str| parse(form).or_else(|_| parse(&form.replace('b', "B"))).ok();
    Some(match (is_name(first), is_name(second)) {
        (false, false) if first.len() == 4 => [read("Y %m %d"); 2],
        (false, true) if first.len() == 4 => [read("Y %b %d"); 2],
        _ if third.len() % 2 == 1 => return None,
        (true, _) => [read("%b %d Y"); 2],
        (_, true) => [read("%d %b Y"); 2],
        _ if text.contains('.') => [read("%d %m Y"), read("%m %d Y").filter(|_| first == second)],
        _ if text.contains('/') || year == "%Y" => [read("%d %m Y"), read("%m %d Y")],
        // 23-11-16 could start or end with its year.
        _ => return None,
    })
}

/// Nanoseconds since midnight, and the text that follows.
fn time_of_day(text: &str) -> Option<(i64, &str)> {
    let is_half = |word: &str| word.eq_ignore_ascii_case("am") || word.eq_ignore_ascii_case("pm");
    let forms = &TIMES[if text.split(|c: char| !c.is_alphabetic()).any(is_half) { 0 } else { 2 }..];
    let (time, length) = forms.iter().find_map(|it| BrokenDownTime::parse_prefix(it, text).ok())?;
    // Digits beyond the ninth decimal are dropped.
    let rest =
        text[length..].trim_start_matches(|c: char| c.is_ascii_digit() && text.contains('.'));
    Some((time.to_time().ok()?.duration_since(Time::midnight()).as_nanos() as i64, rest))
}

/// The zone, and how far it is ahead of UTC.
fn zone(text: &str) -> Option<(Form, i64)> {
    let (name, rest) = text.split_at(text.find(|c: char| !c.is_alphabetic()).unwrap_or(text.len()));
    let is_utc = ["z", "utc", "gmt"].iter().any(|utc| name.eq_ignore_ascii_case(utc));
    let (offset, rest) = match (name, rest) {
        ("", "") => return Some((Form::Local, 0)),
        (_, "") if !is_utc && name.len() <= 5 => return Some((Form::Named(name.to_owned()), 0)),
        _ if is_utc && !rest.starts_with(['+', '-']) => (0, rest),
        _ if is_utc || name.is_empty() => {
            let parse = |form| BrokenDownTime::parse_prefix(form, rest).ok();
            let (offset, length) = parse("%:::z").or_else(|| parse("%z"))?;
            (offset.offset()?.seconds(), &rest[length..])
        }
        _ => return None,
    };
    // After an offset, Go, Java and JavaScript add the zone's name.
    let is_name = rest.trim().chars().take(1).all(|c| c.is_alphabetic() || "[(".contains(c));
    is_name.then_some((Form::Offset, i64::from(offset) * SECOND))
}
