//! Why a message became a dead letter, as its copy says it in headers.

use std::time::{Duration, SystemTime};

use pushpace::pull::{DeadLetter, Settlement, SourceError};

/// A choice: room for a chain of errors, and far below any broker's limit on headers.
const LONGEST_ERROR: usize = 1024;

/// The names of the headers for the error and for the number of attempts.
pub(crate) const NAMES: [&str; 2] = ["pushpace-error", "pushpace-attempts"];
/// The header for when it was given up, where the broker does not stamp a copy. See [`millis`].
pub(crate) const GIVEN_UP: &str = "pushpace-given-up-at";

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

/// The other way: a letter with the error and the attempts that its copy's headers give.
pub(crate) fn letter<M>(
    message: M,
    header: impl Fn(&str) -> Option<String>,
    position: Option<String>,
) -> DeadLetter<M> {
    let [error, attempts] = NAMES.map(header);
    let attempts = attempts.and_then(|text| text.parse().ok()).unwrap_or(0);
    let letter = DeadLetter::new(message).with_attempts(attempts);
    let letter = error.into_iter().fold(letter, DeadLetter::with_error);
    position.into_iter().fold(letter, DeadLetter::with_position)
}

/// A time as a header has it: in milliseconds since 1970.
pub(crate) fn millis(time: SystemTime) -> String {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_millis().to_string()
}

pub(crate) fn time(millis: &str) -> Option<SystemTime> {
    SystemTime::UNIX_EPOCH.checked_add(Duration::from_millis(millis.parse().ok()?))
}

pub(crate) fn no_place_to_read() -> SourceError {
    SourceError::fatal("the source keeps no dead letters: call `keep_dead_letters` first")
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
