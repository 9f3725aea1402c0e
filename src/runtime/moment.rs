//! The ways in which an item can carry a time.

use std::time::{Duration, SystemTime};

use tokio::time::Instant;

/// An item's origin or deadline: an `Instant` of std or tokio, a `SystemTime`, a `Duration` (how
/// long ago for an origin, and from now for a deadline), or an `Option` of one.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a time that pushpace can read",
    note = "return an `Instant`, a `SystemTime`, a `Duration`, or an `Option` of one"
)]
pub trait Moment: Sealed {}

impl<M: Sealed> Moment for M {}

pub trait Sealed {
    fn age(self) -> Duration;
    fn time_left(self) -> Duration;
}

impl Sealed for Instant {
    fn age(self) -> Duration {
        self.elapsed()
    }

    fn time_left(self) -> Duration {
        self.saturating_duration_since(Self::now())
    }
}

impl Sealed for std::time::Instant {
    fn age(self) -> Duration {
        Instant::from_std(self).age()
    }

    fn time_left(self) -> Duration {
        Instant::from_std(self).time_left()
    }
}

impl Sealed for SystemTime {
    fn age(self) -> Duration {
        self.elapsed().unwrap_or_default()
    }

    fn time_left(self) -> Duration {
        self.duration_since(Self::now()).unwrap_or_default()
    }
}

impl Sealed for Duration {
    fn age(self) -> Duration {
        self
    }

    fn time_left(self) -> Duration {
        self
    }
}

impl<M: Sealed> Sealed for Option<M> {
    fn age(self) -> Duration {
        self.map_or(Duration::ZERO, M::age)
    }

    fn time_left(self) -> Duration {
        self.map_or(Duration::MAX, M::time_left)
    }
}
