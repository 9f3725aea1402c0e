//! How a handler's call ended, whole, as the workers report it.

use std::any::Any;
use std::error::Error as StdError;
use std::fmt::{self, Display};
use std::sync::Arc;
use std::time::Duration;

use super::Outcome;

pub(crate) type BoxError = Box<dyn StdError + Send + Sync>;

pub(crate) enum Ending<T> {
    /// There is nothing to tell but the outcome.
    Plain(Outcome),
    Failed(Box<Failed<T>>),
}

/// Dropping this runs user code, so the engine passes it on.
pub(crate) struct Failed<T> {
    pub(crate) failure: Arc<Failure>,
    /// The item again, if it could be copied before the handler took it.
    pub(crate) copy: Option<T>,
}

impl<T> Ending<T> {
    pub(crate) const OK: Self = Self::Plain(Outcome::Ok);
    pub(crate) const ABANDONED: Self = Self::Plain(Outcome::Abandoned);

    pub(super) fn outcome(&self) -> Outcome {
        match self {
            Self::Plain(outcome) => *outcome,
            Self::Failed(failed) => failed.failure.outcome(),
        }
    }
}

/// A handler returned an error, panicked or timed out.
#[derive(Debug)]
pub struct Failure(Kind);

#[derive(Debug)]
enum Kind {
    Error(BoxError),
    Panic(String),
    Timeout(Duration),
}

impl Failure {
    pub(crate) fn error(error: BoxError) -> Self {
        Self(Kind::Error(error))
    }

    pub(crate) fn panic(message: impl Into<String>) -> Self {
        Self(Kind::Panic(message.into()))
    }

    pub(crate) fn timeout(limit: Duration) -> Self {
        Self(Kind::Timeout(limit))
    }

    /// Which of the three it was.
    pub fn outcome(&self) -> Outcome {
        match self.0 {
            Kind::Error(_) => Outcome::Failed,
            Kind::Panic(_) => Outcome::Panicked,
            Kind::Timeout(_) => Outcome::TimedOut,
        }
    }

    /// The error that the handler returned, for downcasting.
    pub fn get_ref(&self) -> Option<&(dyn StdError + Send + Sync + 'static)> {
        match &self.0 {
            Kind::Error(error) => Some(&**error),
            Kind::Panic(_) | Kind::Timeout(_) => None,
        }
    }
}

impl Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Kind::Error(error) => write!(f, "a handler failed: {error}"),
            Kind::Panic(message) => write!(f, "a handler panicked: {message}"),
            Kind::Timeout(limit) => write!(f, "a handler ran for more than {limit:?}"),
        }
    }
}

impl StdError for Failure {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        self.get_ref()?.source()
    }
}

pub(crate) fn panic_message(payload: &(dyn Any + Send)) -> String {
    let literal = payload.downcast_ref::<&str>().copied();
    let text = literal.or_else(|| payload.downcast_ref::<String>().map(String::as_str));
    text.unwrap_or("no message").to_owned()
}
