//! What the name of a column says: its part in a trace, and its unit.

use super::cell::{self, Unit};

/// What a column holds. Of a trace's columns, those that place an item in time come first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    #[default]
    Arrival,
    Gap,
    Start,
    End,
    Service,
    Concurrency,
    Throughput,
    Group,
    /// A time stamp that does not say of what.
    Stamp,
    /// A duration that may include waiting.
    Latency,
}

impl Role {
    pub fn flag(self) -> String {
        format!("--{self:?}-column").to_lowercase()
    }
}

/// Names without their spaces, their unit, and a closing word such as "time" or "at".
const NAMES: [(Role, &str); 7] = [
    (
        Role::Arrival,
        "arrival arrivals arrive arrived arrivaloffset received receive enqueue enqueued queued \
         submit submitted origin published publish",
    ),
    (Role::Stamp, "timestamp time ts t datetime date offset epoch unix created sent event log"),
    (Role::Gap, "gap interarrival interarrivals iat"),
    (
        Role::Service,
        "service svc serviceduration duration dur processing processingduration process handler \
         handling exec execution run work busy",
    ),
    (Role::Latency, "latency response request elapsed took timetaken rt"),
    (Role::Start, "start started begin began servicestart startservice dequeued"),
    (Role::End, "end ended finish finished stop completed completion done serviceend departure"),
];
const CLOSING_WORDS: [&str; 7] = ["timestamp", "datetime", "times", "time", "date", "at", "ts"];
/// These alone more often hold an address, a size or a flag than a time.
const VAGUE: [&str; 11] = [
    "origin", "event", "log", "process", "handler", "run", "work", "busy", "response", "request",
    "done",
];
const FILLERS: [&str; 7] = ["in", "utc", "unix", "epoch", "iso", "iso8601", "local"];

/// The words of a name in lower case, split at punctuation and at camel humps.
pub fn words(name: &str) -> String {
    let (mut words, mut previous) = (String::new(), ' ');
    for c in cell::plain(name).chars().take(200) {
        if c.is_alphanumeric() {
            let is_hump = c.is_uppercase() && previous.is_lowercase();
            if !words.is_empty() && (is_hump || !previous.is_alphanumeric()) {
                words.push(' ');
            }
            words.extend(c.to_lowercase());
        }
        previous = c;
    }
    words
}

/// The unit that a name ends with, as in `service_ms`, `durationMs` and `Service time (ms)`.
pub fn unit(name: &str) -> Option<Unit> {
    // The byte that is not UTF-8 may be the µ of µs.
    stem(name).1.filter(|_| !name.contains('\u{fffd}'))
}

fn stem(name: &str) -> (String, Option<Unit>) {
    let words = words(name);
    let mut words: Vec<_> = words.split(' ').collect();
    let mut unit = None;
    while let [.., before, last] = words[..] {
        // `items_per_s` and `items/s` are rates.
        let is_rate = before == "per" || name.contains('/');
        match Unit::named(last) {
            Some(named) if unit.is_none() && !is_rate => unit = Some(named),
            _ if FILLERS.contains(&last) => {}
            _ => break,
        }
        words.pop();
    }
    (words.concat(), unit)
}

pub fn role(name: &str) -> Option<Role> {
    let (stem, unit) = stem(name);
    let listed = |stem: &str| NAMES.iter().find(|row| row.1.split(' ').any(|it| it == stem));
    let whole = listed(&stem).filter(|_| unit.is_some() || !VAGUE.contains(&stem.as_str()));
    let shortened = || {
        CLOSING_WORDS.iter().find_map(|closing| {
            let row = listed(stem.strip_suffix(closing)?)?;
            // `service_date` is no duration.
            let is_duration = matches!(row.0, Role::Gap | Role::Service | Role::Latency);
            (!is_duration || matches!(*closing, "time" | "times")).then_some(row)
        })
    };
    whole.or_else(shortened).map(|row| row.0)
}

/// Whether the name is one word that could as well head a column of text, as `service` does.
pub fn is_bare(name: &str) -> bool {
    let (stem, unit) = stem(name);
    unit.is_none() && matches!(stem.as_str(), "service" | "svc" | "offset")
}
