//! What a buffer tells the operator through `tracing`: failures, losses, and its source's troubles.
//!
//! Each kind of event has an allowance of lines a minute, and each text a part of that, so that a
//! new error still shows in a flood of another. What is over the allowance is counted, and the
//! counts are written when the minute is over or the buffer ends.
//!
//! Invariant: every event is a line, or is in the `repeats` of one. A subscriber and a source's
//! `position` are user code, so they run outside the lock.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::time::{NEVER, Nanos, SECOND};

const PERIOD: Nanos = 60 * SECOND;
/// A choice: room for a long chain of errors, but not for a payload that one of them quotes.
const LONGEST_TEXT: usize = 4096;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Kind {
    Failed,
    GivenUp,
    DeadLettered,
    Destroyed,
    Kept,
    Discarded,
    SourceFailed,
    LostAtBroker(&'static str),
    Warning(&'static str),
    Ended,
}

impl Kind {
    /// The lines of a minute: for one text, and for all.
    fn allowance(self) -> (u32, u32) {
        match self {
            // The log is all that is left of these messages.
            Self::Destroyed => (200, 200),
            Self::GivenUp | Self::DeadLettered | Self::Kept => (10, 50),
            Self::Failed => (3, 20),
            _ => (1, 10),
        }
    }
}

/// One line of the log.
#[derive(Default)]
#[cfg_attr(not(feature = "tracing"), expect(dead_code))]
struct Line {
    text: String,
    position: Option<String>,
    attempt: Option<u32>,
    /// How many messages a broker has lost.
    count: Option<u64>,
    /// How many events with no line of their own this one stands for.
    repeats: Option<u64>,
}

impl Line {
    fn new(text: &str) -> Self {
        Self { text: escaped(text), ..Self::default() }
    }

    fn with_attempt(self, attempt: impl Into<Option<u32>>) -> Self {
        Self { attempt: attempt.into().filter(|&attempt| attempt > 0), ..self }
    }

    fn add_to(self, sum: &mut Option<Self>) {
        let before = sum.take().unwrap_or_default();
        let count = self.count.map(|count| count.saturating_add(before.count.unwrap_or(0)));
        let repeats = Some(before.repeats.unwrap_or(0) + 1);
        *sum = Some(Self { text: self.text, count, repeats, ..Self::default() });
    }
}

/// One kind's events of one minute.
#[derive(Default)]
struct Minute {
    ends: Nanos,
    lines: u32,
    /// Each text that has had a line: how many it has had, and the sum of its other events.
    texts: BTreeMap<String, (u32, Option<Line>)>,
    /// The sum of the events whose texts had no line. It has the text of the latest.
    others: Option<Line>,
}

impl Minute {
    /// Gives the line back if it is to be written.
    fn admit(&mut self, kind: Kind, line: Line) -> Option<Line> {
        let (for_one_text, for_all) = kind.allowance();
        let has_room = self.lines < for_all;
        match self.texts.get_mut(&line.text) {
            Some((lines, _)) if has_room && *lines < for_one_text => *lines += 1,
            None if has_room => _ = self.texts.insert(line.text.clone(), (1, None)),
            known => {
                line.add_to(known.map_or(&mut self.others, |(_, sum)| sum));
                return None;
            }
        }
        self.lines += 1;
        Some(line)
    }

    fn has_sums(&self) -> bool {
        self.others.is_some() || self.texts.values().any(|(_, sum)| sum.is_some())
    }

    fn into_sums(self) -> impl Iterator<Item = Line> {
        self.texts.into_values().filter_map(|(_, sum)| sum).chain(self.others)
    }
}

/// Where a message is at its broker. It is asked only for a line that is written.
pub(crate) trait Position: FnOnce() -> Option<String> {}
impl<F: FnOnce() -> Option<String>> Position for F {}

/// One buffer's log. Call it outside the buffer's lock, and give it each error with its causes.
pub(crate) struct Log {
    #[cfg_attr(not(feature = "tracing"), expect(dead_code))]
    buffer: Arc<str>,
    minutes: Mutex<BTreeMap<Kind, Minute>>,
}

impl Log {
    pub(crate) fn new(buffer: &Arc<str>) -> Self {
        Self { buffer: Arc::clone(buffer), minutes: Mutex::default() }
    }

    /// A call of the handler failed.
    pub(crate) fn failed(&self, now: Nanos, error: &str, attempt: Option<u32>, at: impl Position) {
        self.record(now, Kind::Failed, Line::new(error).with_attempt(attempt), at);
    }

    /// An item that has no broker failed, and will not run again.
    pub(crate) fn given_up(&self, now: Nanos, error: &str, attempts: u32) {
        self.record(now, Kind::GivenUp, Line::new(error).with_attempt(attempts), || None);
    }

    /// A message was given up, and its source keeps it as a dead letter.
    pub(crate) fn dead_lettered(&self, now: Nanos, error: &str, attempts: u32, at: impl Position) {
        self.record(now, Kind::DeadLettered, Line::new(error).with_attempt(attempts), at);
    }

    /// A message was given up, and its source discards dead letters.
    pub(crate) fn destroyed(&self, now: Nanos, error: &str, attempts: u32, at: impl Position) {
        self.record(now, Kind::Destroyed, Line::new(error).with_attempt(attempts), at);
    }

    /// A message would have been given up, but its source has no place for dead letters.
    pub(crate) fn kept(&self, now: Nanos, error: &str, at: impl Position) {
        self.record(now, Kind::Kept, Line::new(error), at);
    }

    /// An item was discarded unhandled, other than by a shedding policy.
    pub(crate) fn discarded(&self, now: Nanos, reason: &str, at: impl Position) {
        self.record(now, Kind::Discarded, Line::new(reason), at);
    }

    /// A call to the broker failed.
    pub(crate) fn source_failed(&self, now: Nanos, error: &str) {
        self.record(now, Kind::SourceFailed, Line::new(error), || None);
    }

    /// The broker dropped messages that were never handled.
    pub(crate) fn lost(&self, now: Nanos, reason: &'static str, count: u64, text: &str) {
        let line = Line { count: Some(count), ..Line::new(text) };
        self.record(now, Kind::LostAtBroker(reason), line, || None);
    }

    /// Anything else. `kind` is the line's message, and each kind has an allowance of its own.
    pub(crate) fn warn(&self, now: Nanos, kind: &'static str, text: &str, at: impl Position) {
        self.record(now, Kind::Warning(kind), Line::new(text), at);
    }

    /// The buffer has ended with this error.
    pub(crate) fn ended(&self, error: &str) {
        self.flush(NEVER);
        self.write(Kind::Ended, &Line::new(error));
    }

    /// Writes the sums of the minutes that are over; with `NEVER`, all of them.
    pub(crate) fn flush(&self, now: Nanos) {
        let mut minutes = self.minutes.lock();
        let mut over = Vec::new();
        minutes.retain(|&kind, minute| {
            let is_over = minute.ends <= now;
            over.extend(is_over.then(|| (kind, std::mem::take(minute))));
            !is_over
        });
        drop(minutes);
        for (kind, minute) in over {
            minute.into_sums().for_each(|sum| self.write(kind, &sum));
        }
    }

    /// When `flush` next has something to write.
    pub(crate) fn next_flush(&self) -> Nanos {
        let minutes = self.minutes.lock();
        minutes.values().filter(|it| it.has_sums()).map(|it| it.ends).min().unwrap_or(NEVER)
    }

    fn record(&self, now: Nanos, kind: Kind, line: Line, position: impl Position) {
        if !cfg!(feature = "tracing") {
            return;
        }
        self.flush(now);
        let fresh = || Minute { ends: now.saturating_add(PERIOD), ..Minute::default() };
        let admitted = self.minutes.lock().entry(kind).or_insert_with(fresh).admit(kind, line);
        if let Some(line) = admitted {
            self.write(kind, &Line { position: position().as_deref().map(escaped), ..line });
        }
    }

    #[cfg(not(feature = "tracing"))]
    fn write(&self, _: Kind, _: &Line) {}

    #[cfg(feature = "tracing")]
    fn write(&self, kind: Kind, line: &Line) {
        macro_rules! event {
            ($level:ident, $message:expr, $($field:ident = $value:expr),+) => {
                tracing::$level!(
                    target: "pushpace",
                    buffer = escaped(&self.buffer),
                    $($field = $value,)+
                    position = line.position,
                    attempt = line.attempt,
                    count = line.count,
                    repeats = line.repeats,
                    "{}",
                    $message,
                )
            };
        }
        const KEPT: &str = "a message stays at its broker, which has no place for dead letters";
        let text = line.text.as_str();
        match kind {
            Kind::Failed => event!(warn, "a handler failed", error = text),
            Kind::GivenUp => event!(error, "an item failed and will not run again", error = text),
            Kind::DeadLettered => event!(error, "a message was dead-lettered", error = text),
            Kind::Destroyed => event!(error, "a message was given up and discarded", error = text),
            Kind::Kept => event!(error, KEPT, error = text),
            Kind::Discarded => event!(warn, "an item was discarded", reason = text),
            Kind::SourceFailed => event!(warn, "a call to the broker failed", error = text),
            Kind::LostAtBroker(reason) => {
                event!(error, "the broker lost messages", reason = reason, detail = text);
            }
            Kind::Warning(kind) => event!(warn, kind, detail = text),
            Kind::Ended => event!(error, "the buffer ended with an error", error = text),
        }
    }
}

impl Drop for Log {
    fn drop(&mut self) {
        self.flush(NEVER);
    }
}

/// Users' text on one line, with nothing that a terminal would act on or a reader could not see.
fn escaped(text: &str) -> String {
    let mut line = String::with_capacity(text.len().min(LONGEST_TEXT));
    for character in text.chars() {
        if line.len() >= LONGEST_TEXT {
            return line + "…";
        }
        match character {
            // Line and paragraph separators, and the marks that reorder text.
            '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => {
                line.extend(character.escape_unicode());
            }
            _ if character.is_control() => line.extend(character.escape_default()),
            _ => line.push(character),
        }
    }
    line
}
