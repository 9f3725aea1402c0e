//! A scenario file with a `[day]` table, which stands in place of the phases.

use std::ops::Range;
use std::time::Duration;

use pushpace::Target;

use super::dependency::{rate, within};
use super::field::{Field, Result};
use super::setup::{MAX_WORKERS, Setup};
use super::{Labels, Load, Scenario};
use crate::day::{Day, Trouble};

/// A day keeps every message and every call in memory.
const MAX_MESSAGES: f64 = 5e6;
const LONGEST: Duration = Duration::from_secs(3600);

pub(super) fn read(name: &str, root: &Field) -> Result<Scenario> {
    root.check_keys(&["format", "about", "workers", "target", "batch", "day"])?;
    let day = day(&root.required("day")?)?;
    let setup = Setup {
        workers: root.required("workers")?.whole(1..=MAX_WORKERS)?,
        target: Some(Target::new(root.required("target")?.positive_duration()?)),
        batch: root.optional("batch", |it| it.parsed(str::parse))?,
        keyed: day.keys.is_some(),
        ..Setup::default()
    };
    Ok(Scenario {
        name: name.to_owned(),
        about: root.optional("about", Field::string)?.map(str::to_owned),
        setup,
        dependency: None,
        load: Load::Day(day),
        classes: Labels::None,
        tenants: Labels::None,
        speed: 1.0,
    })
}

fn day(field: &Field) -> Result<Day> {
    field.check_keys(&[
        "lasts",
        "rate",
        "call",
        "keys",
        "hot",
        "bad",
        "labelled",
        "round_trip",
        "trouble",
    ])?;
    if let Some(hot) = field.get("hot").filter(|_| field.get("keys").is_none()) {
        return Err(hot.error("needs `keys`"));
    }
    let call = field.required("call")?;
    call.check_keys(&["fixed", "each", "doubles_at"])?;
    let share = |key| Ok(field.optional(key, |it| within(it, (0.0, 1.0)))?.unwrap_or(0.0));
    let doubles_at = call.optional("doubles_at", |it| it.whole(1..=u32::MAX))?;
    let day = Day {
        length: span(&field.required("lasts")?)?,
        rate: rate(&field.required("rate")?)?,
        keys: field.optional("keys", |it| it.whole(1..=u64::MAX))?,
        hot_share: share("hot")?,
        bad_share: share("bad")?,
        round_trip: field.optional("round_trip", instant)?.unwrap_or_default(),
        fixed: span(&call.required("fixed")?)?,
        each: instant(&call.required("each")?)?,
        doubles_at: doubles_at.map_or(f64::INFINITY, f64::from),
        has_labels: field.optional("labelled", Field::boolean)?.unwrap_or(true),
        troubles: field.optional("trouble", troubles)?.unwrap_or_default(),
    };
    if day.expected_messages() > MAX_MESSAGES {
        return Err(field.error(format_args!("more than {MAX_MESSAGES} messages")));
    }
    Ok(day)
}

fn troubles(list: &Field) -> Result<Vec<(Range<Duration>, Trouble)>> {
    let troubles = list.list(|field| {
        field.check_keys(&["at", "lasts", "rate", "slower", "down"])?;
        let (at, lasts) = (instant(&field.required("at")?)?, span(&field.required("lasts")?)?);
        let burst = field.optional("rate", rate)?.map(Trouble::Burst);
        let slowdown =
            field.optional("slower", |it| within(it, (1.0, 1e3)))?.map(Trouble::Slowdown);
        let outage =
            (field.optional("down", Field::boolean)? == Some(true)).then_some(Trouble::Outage);
        match Vec::from_iter([burst, slowdown, outage].into_iter().flatten())[..] {
            [trouble] => Ok((at..at + lasts, trouble)),
            _ => Err(field.error("expected one of `rate`, `slower` and `down = true`")),
        }
    })?;
    let in_order = troubles.is_sorted_by(|earlier, later| earlier.0.end <= later.0.start);
    in_order.then_some(troubles).ok_or_else(|| list.error("each must begin after the last ends"))
}

fn instant(field: &Field) -> Result<Duration> {
    let time = Some(field.duration()?).filter(|time| *time <= LONGEST);
    time.ok_or_else(|| field.error("expected at most an hour"))
}

fn span(field: &Field) -> Result<Duration> {
    field.positive_duration()?;
    instant(field)
}
