//! What 1 stands for in a column of times.

use std::fmt::{self, Display};
use std::str::FromStr;

use rust_decimal::prelude::ToPrimitive;

use super::number::{self, Decimal};
use super::{DAY, HOUR, Reading, SECOND};

const NAMES: [(&[&str], i64); 7] = [
    (&["s", "sec", "secs", "second", "seconds"], SECOND),
    (&["ms", "msec", "msecs", "milli", "millis", "millisecond", "milliseconds"], 1_000_000),
    (&["us", "µs", "μs", "usec", "usecs", "micro", "micros", "microsecond", "microseconds"], 1_000),
    (&["ns", "nsec", "nsecs", "nano", "nanos", "nanosecond", "nanoseconds"], 1),
    (&["min", "mins", "minute", "minutes"], 60 * SECOND),
    (&["h", "hr", "hrs", "hour", "hours"], HOUR),
    (&["d", "day", "days"], DAY),
];

/// Epoch seconds from 1989 to 2100. The same times in other units lie far outside.
const EPOCH_SECONDS: std::ops::Range<f64> = 6e8..4.1e9;

/// So many nanoseconds, which may be a fraction of one.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Unit(Decimal);

impl Unit {
    pub const NANOSECOND: Self = Self(Decimal::ONE);

    pub fn named(name: &str) -> Option<Self> {
        let is_listed = |names: &[&str]| names.iter().any(|it| it.eq_ignore_ascii_case(name));
        NAMES.iter().find(|(names, _)| is_listed(names)).map(|row| Self(row.1.into()))
    }

    /// The unit in which this number is a time of our era since 1970.
    pub fn of_epoch(number: f64) -> Option<Self> {
        let fits = |nanos: &i64| EPOCH_SECONDS.contains(&(number * *nanos as f64 / SECOND as f64));
        [SECOND, 1_000_000, 1_000, 1].into_iter().find(fits).map(Decimal::from).map(Self)
    }

    /// A number that is followed by its unit, as in `250 ms`.
    pub fn split(text: &str) -> Option<(Reading<Decimal>, Self)> {
        let amount = text.trim_end_matches(char::is_alphabetic);
        let unit = Self::named(&text[amount.len()..])?;
        Some((number::parse(amount.trim_end())?, unit))
    }

    pub fn nanos(self, amount: Decimal) -> Option<i64> {
        amount.checked_mul(self.0)?.round().to_i64()
    }
}

impl Display for Unit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let nanos = self.0.to_f64().unwrap_or_default();
        match NAMES.iter().find(|row| row.1 as f64 == nanos) {
            Some((names, _)) => f.write_str(names[0]),
            None => write!(f, "{} each", crate::output::show::seconds(nanos / 1e9)),
        }
    }
}

impl FromStr for Unit {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let scaled = || {
            let ([amount, _], unit) = Self::split(text.trim())?;
            let nanos = amount?.checked_mul(unit.0)?;
            (!text.contains(',') && (1e-9..1e18).contains(&nanos.to_f64()?)).then_some(Self(nanos))
        };
        let expected = "expected ns, us, ms, s, min, h or d, or a time above zero such as 25ms";
        Self::named(text.trim()).or_else(scaled).ok_or(expected)
    }
}
