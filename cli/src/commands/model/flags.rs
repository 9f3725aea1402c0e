//! Values and flags that several models share. Rates are per second, and times in seconds.

use anyhow::Result;

use crate::duration;
use crate::exit::usage;

/// A rate such as `40`, `40/s` or `1200/h`, which may be zero.
pub fn rate(text: &str) -> Result<f64, String> {
    let (number, unit) = text.split_once('/').unwrap_or((text, "s"));
    let seconds = match unit.trim().to_lowercase().as_str() {
        "ms" => Some(1e-3),
        "s" | "sec" | "second" => Some(1.0),
        "m" | "min" | "minute" => Some(60.0),
        "h" | "hour" => Some(3600.0),
        "d" | "day" => Some(86_400.0),
        _ => None,
    };
    match (number.trim().parse::<f64>(), seconds) {
        (Ok(items), _) if items < 0.0 => Err("a rate cannot be negative".to_owned()),
        (Ok(items), Some(seconds)) if items.is_finite() => Ok(items / seconds),
        _ => Err("expected a rate such as 40 (a second) or 1200/h (units: ms, s, m, h, d)".into()),
    }
}

pub fn positive_rate(text: &str) -> Result<f64, String> {
    match rate(text)? {
        0.0 => Err("the rate must be above zero".to_owned()),
        rate => Ok(rate),
    }
}

pub fn time(text: &str) -> Result<f64, String> {
    Ok(duration::parse(text)?.as_secs_f64())
}

pub fn positive_time(text: &str) -> Result<f64, String> {
    Ok(duration::parse_positive(text)?.as_secs_f64())
}

/// A whole number, or `None` for `inf`.
pub fn count_or_infinite(text: &str) -> Result<Option<usize>, String> {
    match text.trim().to_lowercase().as_str() {
        "inf" | "infinity" | "∞" => Ok(None),
        digits => digits.parse().map(Some).map_err(|_| {
            format!("`{text}` is neither inf nor a whole number up to {}", usize::MAX)
        }),
    }
}

#[derive(Clone, Debug, Default, PartialEq, clap::Args)]
#[group(multiple = false)]
pub struct Service {
    /// Items that one busy worker finishes, a second or with a unit, as in 5 or 300/m
    #[arg(long, value_name = "RATE", value_parser = positive_rate, allow_negative_numbers = true)]
    service_rate: Option<f64>,

    /// The mean time that a worker spends on an item, as in 200ms
    #[arg(long, value_name = "TIME", value_parser = positive_time)]
    service_time: Option<f64>,
}

impl Service {
    pub fn mean(&self) -> Result<f64> {
        let mean = self.service_time.or(self.service_rate.map(f64::recip));
        mean.ok_or_else(|| usage("give --service-time or --service-rate"))
    }
}
