//! Short forms of numbers, for people.

use std::fmt::{self, Display};
use std::time::Duration;

/// A number to about three significant digits, or a dash if it is unknown.
pub(crate) struct Figure(pub(crate) Option<f64>);

impl Display for Figure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some(value) = self.0 else {
            return f.write_str("-");
        };
        let decimals = match value.abs() {
            size if size == 0.0 || size >= 99.95 => 0,
            size if size >= 9.995 => 1,
            size if size >= 0.1 => 2,
            _ => 3,
        };
        write!(f, "{value:.decimals$}")
    }
}

/// A duration in the unit that suits it, or a dash if it is unknown.
pub(crate) struct Span(pub(crate) Option<Duration>);

impl Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some(span) = self.0 else {
            return f.write_str("-");
        };
        let (per_second, unit) = match span.as_nanos() {
            0 | 999_500_000.. => (1.0, "s"),
            999_500.. => (1e3, "ms"),
            1_000.. => (1e6, "µs"),
            nanos => return write!(f, "{nanos}ns"),
        };
        write!(f, "{}{unit}", Figure(Some(span.as_secs_f64() * per_second)))
    }
}
