//! Decimal numbers, with either decimal mark and with thousands separators.

use super::{Reading, Side};

/// Digits beyond this many are far below a nanosecond, and are dropped.
const MOST_DIGITS: i128 = 10_i128.pow(22);

/// An exact number, so that `250` ms and `0.25` s are the same and epoch times keep every digit.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Decimal {
    digits: i128,
    exponent: i32,
}

impl Decimal {
    pub fn to_f64(self) -> f64 {
        let power = 10_f64.powi(self.exponent.saturating_abs());
        if self.exponent < 0 { self.digits as f64 / power } else { self.digits as f64 * power }
    }

    pub fn product(self, other: Self) -> Option<Self> {
        let digits = self.digits.checked_mul(other.digits)?;
        Some(Self { digits, exponent: self.exponent + other.exponent })
    }

    /// The nearest whole number, if it fits.
    pub fn round(self) -> Option<i64> {
        let whole = match 10_i128.checked_pow(self.exponent.unsigned_abs()) {
            None if self.exponent < 0 || self.digits == 0 => 0,
            None => return None,
            Some(power) if self.exponent >= 0 => self.digits.checked_mul(power)?,
            Some(power) => self.digits.checked_add(self.digits.signum() * (power / 2))? / power,
        };
        whole.try_into().ok()
    }

    /// A whole number, with its trailing zeros moved to the exponent.
    pub fn whole(number: i64) -> Self {
        let mut whole = Self { digits: number.into(), exponent: 0 };
        while whole.digits != 0 && whole.digits % 10 == 0 {
            whole = Self { digits: whole.digits / 10, exponent: whole.exponent + 1 };
        }
        whole
    }
}

pub fn parse(text: &str) -> Option<Reading<Decimal>> {
    let unsigned = text.strip_prefix(['-', '+']).unwrap_or(text).as_bytes();
    let (body, exponent) = match unsigned.iter().position(|byte| matches!(byte, b'e' | b'E')) {
        Some(at) => {
            let exponent = std::str::from_utf8(&unsigned[at + 1..]).ok()?.parse::<i16>().ok()?;
            (&unsigned[..at], Some(i32::from(exponent)))
        }
        None => (unsigned, None),
    };
    let read = |mark, thousands| {
        let Decimal { digits, exponent: scale } = with_marks(body, mark, thousands)?;
        let digits = if text.starts_with('-') { -digits } else { digits };
        Some(Decimal { digits, exponent: scale + exponent.unwrap_or(0) })
    };
    // Nobody groups the digits of a number that has an exponent.
    let grouping = |separator| exponent.is_none().then_some(separator);
    match (read(b'.', grouping(b',')), read(b',', grouping(b'.'))) {
        (Some(point), Some(comma)) if point == comma => Some(Reading::Plain(point)),
        (Some(point), Some(comma)) => Some(Reading::Either([point, comma])),
        (Some(point), None) => Some(Reading::Only(Side::POINT, point)),
        (None, comma) => comma.map(|comma| Reading::Only(Side::COMMA, comma)),
    }
}

fn with_marks(body: &[u8], mark: u8, thousands: Option<u8>) -> Option<Decimal> {
    let (whole, fraction) = match body.iter().position(|&byte| byte == mark) {
        Some(at) => (&body[..at], &body[at + 1..]),
        None => (body, &[][..]),
    };
    let all_digits = |bytes: &[u8]| bytes.iter().all(u8::is_ascii_digit);
    if let Some(&separator) = whole.iter().find(|byte| !byte.is_ascii_digit()) {
        let mut groups = whole.split(|&byte| byte == separator);
        let first = groups.next()?;
        let is_grouped = (Some(separator) == thousands || b" '_".contains(&separator))
            && matches!(first, [b'1'..=b'9', rest @ ..] if rest.len() < 3 && all_digits(rest))
            && groups.all(|group| group.len() == 3 && all_digits(group));
        if !is_grouped {
            return None;
        }
    }
    if !all_digits(fraction) || whole.len() + fraction.len() == 0 {
        return None;
    }
    let mut number = Decimal { digits: 0, exponent: -(fraction.len() as i32) };
    for digit in whole.iter().chain(fraction).filter(|byte| byte.is_ascii_digit()) {
        if number.digits < MOST_DIGITS {
            number.digits = number.digits * 10 + i128::from(digit - b'0');
        } else {
            number.exponent += 1;
        }
    }
    Some(number)
}
