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
    // jiff takes a comma for a decimal mark, and would read 1,500ms as 1.5ms.
    if text.as_bytes().windows(2).any(|pair| pair[0].is_ascii_digit() && pair[1] == b',') {
        return Err("write a duration without a comma, as in 1500ms or 1.5s".to_owned());
    }
    // jiff wants a digit before the point.
    let zero = if text.starts_with('.') { "0" } else { "" };
    let signed: SignedDuration = format!("{zero}{text}").parse().map_err(|_| {
        "expected a duration such as 250ms or 1.5s (units: ns, us, ms, s, m, h)".to_owned()
    })?;
    Duration::try_from(signed).map_err(|_| "a duration cannot be negative".to_owned())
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_the_usual_spellings() {
        for text in ["250ms", "250 ms", "0.25s", ".25s", "250000us", "250000µs", " 250MS "] {
            assert_eq!(parse(text), Ok(Duration::from_millis(250)), "{text}");
        }
        assert_eq!(parse("2m 30s"), Ok(Duration::from_secs(150)));
        assert_eq!(parse("0"), Ok(Duration::ZERO));
    }

    #[test]
    fn refuses_what_it_would_have_to_guess() {
        for text in ["250", "1,500ms", "", "-1s", "fast", "NaN", "1e400s", "99999999999999999999h"]
        {
            assert!(parse(text).is_err(), "{text}");
        }
        assert!(parse_positive("0s").is_err());
    }

    #[test]
    fn exact_text_reads_back() {
        for nanos in [0, 1, 1_250, 2_778_000, 1_000_000_001, 86_400_000_000_000] {
            let duration = Duration::from_nanos(nanos);
            assert_eq!(parse(&exact(duration)), Ok(duration));
        }
    }
}
