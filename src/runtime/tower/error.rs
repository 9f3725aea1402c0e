//! Why a call through the layer failed.

use std::error::Error;
use std::fmt::{self, Display};
use std::sync::Arc;
use std::time::Duration;

use crate::measure::Span;

/// The request never reached the service.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Overloaded {
    pub(super) buffer: Arc<str>,
    pub(super) retry_after: Option<Duration>,
    pub(super) closed: bool,
}

impl Overloaded {
    /// When to try again: the predicted time until what is inside has started. `None` if the buffer
    /// is closed, the request is too heavy ever to fit, or there is no service time to go by yet.
    pub fn retry_after(&self) -> Option<Duration> {
        self.retry_after
    }

    /// Whether the buffer has closed, so that no retry can help.
    pub fn is_closed(&self) -> bool {
        self.closed
    }
}

impl Display for Overloaded {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let state = if self.closed { "closed" } else { "overloaded" };
        write!(f, "buffer {:?} is {state}", self.buffer)?;
        match self.retry_after {
            None => Ok(()),
            hint => write!(f, "; retry after {}", Span(hint)),
        }
    }
}

impl Error for Overloaded {}

/// The error of a [`Buffered`](super::Buffered) service. It displays as its content does.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CallError<E> {
    /// The request was refused or discarded.
    Overloaded(Overloaded),
    /// The inner service failed.
    Inner(E),
    /// The inner service ran for longer than the handler timeout, which is this, and was dropped.
    TimedOut(Duration),
}

impl<E: Display> Display for CallError<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Overloaded(error) => Display::fmt(error, f),
            Self::TimedOut(limit) => write!(f, "the service ran for more than {limit:?}"),
            Self::Inner(error) => Display::fmt(error, f),
        }
    }
}

/// `E` need not be an `Error`, since tower's boxed errors are not.
impl<E: Display + fmt::Debug> Error for CallError<E> {}
