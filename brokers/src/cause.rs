//! Why a message became a dead letter, as its copy says it in headers.

use pushpace::pull::Settlement;

/// A choice: room for a chain of errors, and far below any broker's limit on headers.
const LONGEST_ERROR: usize = 1024;

/// The names of the headers for the error and for the number of attempts.
pub(crate) const NAMES: [&str; 2] = ["pushpace-error", "pushpace-attempts"];

/// The headers that have a value, under the given names.
pub(crate) fn headers<R>(
    settlement: &Settlement<R>,
    [error, attempts]: [&'static str; 2],
) -> Vec<(&'static str, String)> {
    let text = settlement.error().map(one_line).filter(|text| !text.is_empty());
    let mut headers = Vec::from_iter(text.map(|text| (error, text)));
    headers.push((attempts, settlement.attempts().to_string()));
    headers
}

/// A line break would end a NATS header and begin another, and SQS refuses the other control
/// characters and the last two code points of the basic plane.
fn one_line(text: &str) -> String {
    let text = &text[..text.floor_char_boundary(LONGEST_ERROR)];
    let is_unsafe = |c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}');
    text.replace(is_unsafe, " ").trim().to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_text_becomes_one_short_line() {
        assert_eq!(one_line("bad\r\nNats-Msg-Id: 1\0\u{ffff}é\n"), "bad  Nats-Msg-Id: 1  é");
        assert_eq!(one_line(&"€".repeat(1000)), "€".repeat(341));
    }
}
