//! The ways in which an item can carry a time.

use std::time::{Duration, SystemTime};

use tokio::time::Instant;

use crate::sealed::Private;

/// An item's origin or deadline: an `Instant` of std or tokio, a `SystemTime`, a `Duration` (how
/// long ago for an origin, and from now for a deadline), or an `Option` of one.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a time that pushpace can read",
    note = "return an `Instant`, a `SystemTime`, a `Duration`, or an `Option` of one"
)]
pub trait Moment: Sealed {}

impl Moment for Instant {}
impl Moment for std::time::Instant {}
impl Moment for SystemTime {}
impl Moment for Duration {}
impl<M: Moment> Moment for Option<M> {}

pub trait Sealed {
    fn age(self, _: Private) -> Duration;
    fn time_left(self, _: Private) -> Duration;
}

impl Sealed for Instant {
    fn age(self, _: Private) -> Duration {
        self.elapsed()
    }

    fn time_left(self, _: Private) -> Duration {
        self.saturating_duration_since(Self::now())
    }
}

impl Sealed for std::time::Instant {
    fn age(self, _: Private) -> Duration {
        Instant::from_std(self).age(Private)
    }

    fn time_left(self, _: Private) -> Duration {
        Instant::from_std(self).time_left(Private)
    }
}

impl Sealed for SystemTime {
    fn age(self, _: Private) -> Duration {
        self.elapsed().unwrap_or_default()
    }

    fn time_left(self, _: Private) -> Duration {
        self.duration_since(Self::now()).unwrap_or_default()
    }
}

impl Sealed for Duration {
    fn age(self, _: Private) -> Duration {
        self
    }

    fn time_left(self, _: Private) -> Duration {
        self
    }
}

impl<M: Sealed> Sealed for Option<M> {
    fn age(self, _: Private) -> Duration {
        self.map_or(Duration::ZERO, |moment| moment.age(Private))
    }

    fn time_left(self, _: Private) -> Duration {
        self.map_or(Duration::MAX, |moment| moment.time_left(Private))
    }
}
