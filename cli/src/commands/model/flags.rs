//! Values and flags that several models share. Rates are per second, and times in seconds.

use anyhow::Result;

use crate::duration;
use crate::exit::usage;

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
    #[arg(long, value_name = "RATE", value_parser = crate::rate::parse_positive, allow_negative_numbers = true)]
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
