//! Durations as flags and scenario files give them: `250ms`, `1.5s`, `2m 30s`.

use std::time::Duration;

use jiff::SignedDuration;

/// Parses a duration with its unit. It fits clap's `value_parser`.
pub fn parse(text: &str) -> Result<Duration, String> {
    let text = text.trim().to_lowercase();
    if let Ok(number) = text.parse::<f64>() {
        return if number == 0.0 {
            Ok(Duration::ZERO)
        } else {
            Err("a duration needs a unit, as in 250ms or 1.5s".to_owned())
        };
    }
    // jiff knows no fraction of a day.
    let days = text.split_once('d').and_then(|(days, rest)| {
        let days = Duration::try_from_secs_f64(days.trim().parse::<f64>().ok()? * 86_400.0);
        let days = days.ok().filter(|days| days.as_secs() < 1 << 50)?;
        Some((days, rest.strip_prefix("ays").or(rest.strip_prefix("ay")).unwrap_or(rest)))
    });
    let (days, text) = match days {
        Some((days, "")) => return Ok(days),
        Some((days, rest)) => (days, rest.trim_start_matches([',', ' '])),
        None => (Duration::ZERO, text.as_str()),
    };
    // It takes a comma for a decimal mark, and would read 1,500ms as 1.5ms.
    if text.as_bytes().windows(2).any(|pair| pair[0].is_ascii_digit() && pair[1] == b',') {
        return Err("write a duration without a comma, as in 1500ms or 1.5s".to_owned());
    }
    // It wants a digit before the point.
    let zero = if text.starts_with('.') { "0" } else { "" };
    let signed: SignedDuration = format!("{zero}{text}").parse().map_err(|_| {
        "expected a duration such as 250ms or 1.5s (units: ns, us, ms, s, m, h, d)".to_owned()
    })?;
    let time = Duration::try_from(signed).map_err(|_| "a duration cannot be negative")?;
    Ok(time.saturating_add(days))
}

/// Like [`parse`], but refuses zero.
pub fn parse_positive(text: &str) -> Result<Duration, String> {
    match parse(text)? {
        Duration::ZERO => Err("the duration must be above zero".to_owned()),
        duration => Ok(duration),
    }
}

/// Text that [`parse`] reads back exactly.
pub fn exact(duration: Duration) -> String {
    format!("{duration:?}").replace('µ', "u")
}
