//! Time as the engine counts it: whole nanoseconds since the buffer was built.

use std::time::Duration;

/// An instant or a span. Arithmetic on it saturates, and `NEVER` stands for "no deadline".
pub(crate) type Nanos = u64;

pub(crate) const MILLISECOND: Nanos = 1_000_000;
pub(crate) const SECOND: Nanos = 1_000_000_000;
pub(crate) const NEVER: Nanos = Nanos::MAX;

#[inline]
pub(crate) fn nanos(duration: Duration) -> Nanos {
    duration.as_secs().saturating_mul(SECOND).saturating_add(duration.subsec_nanos().into())
}

pub(crate) fn duration(nanos: Nanos) -> Duration {
    Duration::from_nanos(nanos)
}

pub(crate) fn seconds(nanos: Nanos) -> f64 {
    nanos as f64 / SECOND as f64
}

/// Saturates: NaN and negative spans give zero, and spans too long to count give `NEVER`.
pub(crate) fn from_seconds(seconds: f64) -> Nanos {
    nearest(seconds * SECOND as f64)
}

/// Rounds without the call into the maths library that `f64::round` makes on most targets.
#[inline]
pub(crate) fn nearest(nanos: f64) -> Nanos {
    (nanos + 0.5) as Nanos
}
