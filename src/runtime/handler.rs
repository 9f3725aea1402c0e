//! What a handler may return, and what is done when it fails.

use std::error::Error as StdError;
use std::fmt::{self, Display};
use std::sync::Arc;
use std::time::Duration;

use super::error::Cause;
use super::shared::{Shared, shielded};
use crate::Outcome;
use crate::sealed::Private;

pub(super) type BoxError = Box<dyn StdError + Send + Sync>;

/// What a handler may return: `()`, or a `Result` whose error is a `String`, a `&str`, an
/// `anyhow::Error`, or any error that is `Send` and `Sync`.
#[diagnostic::on_unimplemented(
    message = "a handler cannot return `{Self}`",
    label = "this must give `()` or a `Result`",
    note = "end the handler with `;`, or return a `Result` whose error converts to `Box<dyn Error + Send + Sync>`"
)]
pub trait HandlerOutput: Sealed {}

impl HandlerOutput for () {}
impl<V, E: Into<BoxError>> HandlerOutput for Result<V, E> {}

pub trait Sealed {
    fn into_error(self, _: Private) -> Option<BoxError>;
}

impl Sealed for () {
    #[inline]
    fn into_error(self, _: Private) -> Option<BoxError> {
        None
    }
}

impl<V, E: Into<BoxError>> Sealed for Result<V, E> {
    #[inline]
    fn into_error(self, _: Private) -> Option<BoxError> {
        self.err().map(Into::into)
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
    #[inline]
    pub(super) fn of(output: impl HandlerOutput) -> Option<Self> {
        output.into_error(Private).map(|error| Self(Kind::Error(error)))
    }

    pub(super) fn panic(message: impl Into<String>) -> Self {
        Self(Kind::Panic(message.into()))
    }

    pub(super) fn timeout(limit: Duration) -> Self {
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

impl<T> Shared<T> {
    /// Reports a failure, if there was one. The slot must still be held, so that the buffer does
    /// not end first.
    #[inline]
    pub(super) fn judge(&self, failure: Option<Failure>) -> Outcome {
        failure.map_or(Outcome::Ok, |failure| self.report_failure(failure))
    }

    #[cold]
    fn report_failure(&self, failure: Failure) -> Outcome {
        let outcome = failure.outcome();
        if let Some(hook) = &self.supervision.on_failure {
            shielded(|| hook(&failure));
        }
        if self.supervision.stop_on_failure {
            self.set_cause(Cause::Handler(Arc::new(failure)));
            self.timed(|engine| engine.stop());
        }
        outcome
    }
}
