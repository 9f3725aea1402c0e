//! Rates as flags give them, in items a second.

/// A rate such as `40`, `40/s` or `1200/h`, which may be zero.
pub fn parse(text: &str) -> Result<f64, String> {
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
        (Ok(items), Some(seconds)) if (items / seconds).is_finite() => Ok(items / seconds),
        _ => Err("expected a rate such as 40 (a second) or 1200/h (units: ms, s, m, h, d)".into()),
    }
}

/// Like [`parse`], but refuses zero.
pub fn parse_positive(text: &str) -> Result<f64, String> {
    match parse(text)? {
        0.0 => Err("the rate must be above zero".to_owned()),
        rate => Ok(rate),
    }
}
