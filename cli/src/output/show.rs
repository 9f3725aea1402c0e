//! Numbers for people to read. A value that does not exist shows as a dash.

/// What stands for a missing value.
pub const NONE: &str = "-";

/// Explains the two clocks, for any output that shows both.
pub const CLOCKS: &str = "System time runs from admission to the end of service; end-to-end time adds the wait at the sender.";

/// At least three significant digits: `0.0123`, `4.50`, `12,345`.
pub fn number(value: f64) -> String {
    let size = value.abs();
    if !value.is_finite() {
        NONE.to_owned()
    } else if size == 0.0 {
        "0".to_owned()
    } else if !(1e-4..1e15).contains(&size) {
        format!("{value:.2e}")
    } else if size >= 999.5 {
        let sign = if value < 0.0 { "-" } else { "" };
        format!("{sign}{}", count(size.round() as u64))
    } else {
        // The margin keeps 9.996 from showing as 10.00.
        let decimals = (2.0 - (size * 1.0005).log10().floor()).max(0.0) as usize;
        format!("{value:.decimals$}")
    }
}

/// A whole number with thousands separators.
pub fn count(value: u64) -> String {
    indicatif::HumanCount(value).to_string()
}

/// A time in the unit that suits it: `850 us`, `20.0 ms`, `1.57 s`, `2.50 h`.
pub fn seconds(value: f64) -> String {
    if !value.is_finite() {
        return NONE.to_owned();
    }
    let (scale, unit) = time_unit(value);
    format!("{} {unit}", number(value / scale))
}

pub(crate) fn time_unit(seconds: f64) -> (f64, &'static str) {
    match seconds.abs() {
        0.0 => (1.0, "s"),
        size if size < 0.9995e-6 => (1e-9, "ns"),
        size if size < 0.9995e-3 => (1e-6, "us"),
        size if size < 0.9995 => (1e-3, "ms"),
        size if size < 7200.0 => (1.0, "s"),
        size if size < 172_800.0 => (3600.0, "h"),
        _ => (86_400.0, "d"),
    }
}

/// A ratio as a percentage. Only exactly none shows as 0%, and exactly all as 100%.
pub fn percent(ratio: f64) -> String {
    match ratio * 100.0 {
        value if !value.is_finite() => NONE.to_owned(),
        value if (99.995..100.0).contains(&value) => ">99.99%".to_owned(),
        value if (99.9..100.0).contains(&value) => format!("{value:.2}%"),
        value => format!("{}%", number(value)),
    }
}

/// `p99`.
pub fn quantile(share: f64) -> String {
    format!("p{}", (share * 1e8).round() / 1e6)
}

/// `a`, `a and b`, `a, b and c`.
pub fn list(words: &[String]) -> String {
    match words {
        [before @ .., last] if !before.is_empty() => format!("{} and {last}", before.join(", ")),
        _ => words.concat(),
    }
}

/// A file's name on one line, whatever it holds.
pub fn path(path: &std::path::Path) -> String {
    super::printable(&path.display().to_string())
}

/// Shows a value with one of the functions here, or a dash.
pub fn optional<T>(value: Option<T>, show: impl FnOnce(T) -> String) -> String {
    value.map_or_else(|| NONE.to_owned(), show)
}
