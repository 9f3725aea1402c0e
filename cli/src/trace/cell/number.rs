//! Decimal numbers, with either decimal mark and with thousands separators. They are exact, so that
//! `250` ms and `0.25` s are the same and epoch times keep every digit.

pub use rust_decimal::Decimal;
use rust_decimal::prelude::ToPrimitive;

use super::Reading;

pub fn parse(text: &str) -> Option<Reading<Decimal>> {
    Some([with_marks(text, '.', ','), with_marks(text, ',', '.')]).filter(|it| *it != [None; 2])
}

/// The number with a decimal point if it can have one, for when only its size matters.
pub fn size(reading: Reading<Decimal>) -> f64 {
    reading[0].or(reading[1]).and_then(|it| it.to_f64()).unwrap_or(f64::NAN)
}

fn with_marks(text: &str, mark: char, thousands: char) -> Option<Decimal> {
    let (body, exponent) =
        text.split_once(['e', 'E']).map_or((text, None), |it| (it.0, Some(it.1)));
    let (whole, fraction) = body.split_once(mark).unwrap_or((body, ""));
    let digits = whole.strip_prefix(['-', '+']).unwrap_or(whole);
    let are_digits = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
    let separator = digits.chars().find(|c| !c.is_ascii_digit());
    // Nobody groups the digits of a number that has an exponent.
    let is_grouped = |separator: char| {
        let mut groups = digits.split(separator);
        [thousands, ' ', '\'', '_'].contains(&separator)
            && exponent.is_none()
            && groups.next().is_some_and(|it| (1..4).contains(&it.len()) && !it.starts_with('0'))
            && groups.all(|group| group.len() == 3 && are_digits(group))
    };
    if digits.len() + fraction.len() == 0
        || !are_digits(fraction)
        || !separator.is_none_or(is_grouped)
    {
        return None;
    } else if separator.is_none() && exponent.is_none() && !body.contains(',') {
        return body.parse().ok();
    }
    let plain = format!(
        "{}.{fraction}0e{}",
        whole.replace(separator.as_slice(), ""),
        exponent.unwrap_or("0")
    );
    // Only a float can hold noise such as 2.220446049250313e-16.
    Decimal::from_scientific(&plain).ok().or_else(|| Decimal::from_f64_retain(plain.parse().ok()?))
}
