//! Why an item has no value.

use std::error::Error as StdError;
use std::fmt::{self, Display};
use std::sync::Arc;

use crate::{DiscardReason, Error, Failure, SendError};

/// Why [`Results`](crate::Results) or an [`Asker`](crate::Asker) has no value for an item.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Unanswered {
    /// Its handler failed, on its last attempt. The items of a batch that failed whole share this.
    Failed(Arc<Failure>),
    /// The buffer did not take it from an `Asker`.
    Refused(SendError<()>),
    /// The buffer discarded it.
    Discarded(DiscardReason),
    /// Its handler was dropped unfinished, as when the runtime shuts down.
    Abandoned,
    /// The buffer ended early. This is the last element of `Results`, and stands for all the
    /// items that were never taken from the source.
    Stopped(Error),
}

impl Display for Unanswered {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Failed(failure) => Display::fmt(failure, f),
            Self::Refused(error) => Display::fmt(error, f),
            Self::Discarded(reason) => write!(f, "the item was discarded: {reason}"),
            Self::Abandoned => f.write_str("the item's handler was dropped unfinished"),
            Self::Stopped(error) => Display::fmt(error, f),
        }
    }
}

impl StdError for Unanswered {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        match self {
            Self::Failed(failure) => failure.source(),
            Self::Stopped(error) => error.source(),
            Self::Refused(_) | Self::Discarded(_) | Self::Abandoned => None,
        }
    }
}
