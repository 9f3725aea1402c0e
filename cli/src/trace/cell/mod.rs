//! The text of one cell as a number, a duration or a date.

pub mod date;
pub mod number;
mod reading;
mod unit;

use std::borrow::Cow;

use unicode_normalization::UnicodeNormalization;

pub use reading::{Convention, Habit, Reading, Side, Values};
pub use unit::Unit;

pub const SECOND: i64 = 1_000_000_000;
pub const HOUR: i64 = 3600 * SECOND;
pub const DAY: i64 = 24 * HOUR;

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
