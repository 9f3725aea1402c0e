//! The text of one cell as a number, a duration or a date.

pub mod date;
pub mod number;
mod reading;
mod unit;

use std::borrow::Cow;

use unicode_normalization::UnicodeNormalization;

pub use reading::{Habit, Reading, Values};
pub use unit::Unit;

pub const SECOND: i64 = 1_000_000_000;
pub const HOUR: i64 = 3600 * SECOND;
pub const DAY: i64 = 24 * HOUR;

/// How the cells of a column are written. Times compare only if they have the same form.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Form {
    Number,
    Clock,
    /// A date that says nothing of its zone.
    Local,
    /// A date that gave its offset, and has been moved to UTC.
    Offset,
    /// A date with an abbreviation. These name no one offset: CST has three.
    Named(String),
}

impl std::fmt::Display for Form {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::Number => "a number",
            Self::Clock => "a clock time",
            Self::Local => "a date with no time zone",
            Self::Offset => "a date with an offset from UTC",
            Self::Named(name) => return write!(f, "a date in {name}"),
        })
    }
}

/// Without blanks, and without the quotes that a parser leaves if a blank comes before them.
pub fn trim(text: &str) -> &str {
    let is_blank = |c: char| c.is_whitespace() || matches!(c, '\0' | '\u{feff}' | '\u{200b}');
    let text = text.trim_matches(is_blank);
    text.strip_prefix('"').and_then(|it| it.strip_suffix('"')).map_or(text, str::trim)
}

/// Text from the file, short enough for a message.
pub fn quoted(text: &str) -> String {
    let shown: String = text.chars().take(48).collect();
    let more = if shown.len() < text.len() { "..." } else { "" };
    let cause = if text.contains('\u{fffd}') { " (not UTF-8; save the file as that)" } else { "" };
    format!("`{}{more}`{cause}", crate::output::printable(&shown))
}

/// Whether this is one of the usual ways to write that there is no value.
pub fn is_missing(text: &str) -> bool {
    const SPELLINGS: [&str; 10] =
        ["", "-", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "\\n"];
    SPELLINGS.iter().any(|spelling| text.eq_ignore_ascii_case(spelling))
}

/// With full-width digits, no-break spaces and typographic minus signs as their plain forms.
pub fn plain(text: &str) -> Cow<'_, str> {
    if text.is_ascii() {
        return text.into();
    }
    let fold = |c| match c {
        '\u{2212}' => '-',
        '\u{2019}' => '\'',
        other => other,
    };
    // A raised digit is a footnote or a power, and would pass for one more digit.
    let is_raised = |c| matches!(c, '¹' | '²' | '³' | '\u{2070}'..='\u{2089}');
    if text.contains(is_raised) { text.into() } else { text.nfkc().map(fold).collect() }
}
