//! Why a send or a consumer failed.

use std::error::Error as StdError;
use std::fmt::{self, Debug, Display};
use std::sync::Arc;
use std::time::Duration;

use super::Report;
use crate::engine::{Fault, Refused};
use crate::measure::Span;
use crate::{ConfigError, Failure, Refusal};

/// An item that the buffer did not take, and why. A failed reservation holds `()`.
#[derive(Clone, PartialEq, Eq)]
pub struct SendError<T> {
    item: T,
    refused: Refused,
    buffer: Arc<str>,
}

impl<T> SendError<T> {
    pub(crate) fn new(item: T, refused: Refused, buffer: &Arc<str>) -> Self {
        Self { item, refused, buffer: Arc::clone(buffer) }
    }

    pub(crate) fn map<U>(self, change: impl FnOnce(T) -> U) -> SendError<U> {
        SendError { item: change(self.item), refused: self.refused, buffer: self.buffer }
    }

    /// Why the item came back.
    pub fn reason(&self) -> Refusal {
        self.refused.refusal
    }

    /// Whether the buffer will never take an item again.
    pub fn is_closed(&self) -> bool {
        matches!(self.reason(), Refusal::Closed | Refusal::Overflowed)
    }

    /// When to try again: the predicted time until what is inside has started. `None` if trying
    /// again cannot help, or if there is no service time to go by yet.
    pub fn retry_after(&self) -> Option<Duration> {
        self.refused.retry_after
    }

    /// The item.
    pub fn item(&self) -> &T {
        &self.item
    }

    /// Takes the item back.
    pub fn into_inner(self) -> T {
        self.item
    }
}

impl<T> Debug for SendError<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SendError")
            .field("buffer", &self.buffer)
            .field("reason", &self.reason())
            .field("retry_after", &self.retry_after())
            .finish_non_exhaustive()
    }
}

impl<T> Display for SendError<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let state = match self.reason() {
            Refusal::Full => "is full",
            Refusal::TimedOut => "had no room in time",
            Refusal::TooLarge => "can never hold an item this heavy",
            Refusal::Overflowed => "overflowed, and is now closed",
            Refusal::Closed => "is closed",
        };
        write!(f, "buffer {:?} {state}", self.buffer)?;
        match self.retry_after() {
            None => Ok(()),
            hint => write!(f, "; retry after {}", Span(hint)),
        }
    }
}

impl<T> StdError for SendError<T> {}

/// The kinds of [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A setting is invalid, so nothing ran.
    Config,
    /// The buffer was full, and its policy ended the stream for that.
    Overflowed,
    /// A hook of the policy panicked.
    PolicyPanicked,
    /// A handler failed, and the buffer was told to stop on failure.
    Handler,
    /// The stream or the broker gave an error.
    Source,
    /// Items failed or were discarded, and no setting or hook accounts for them. To keep a failed
    /// item, set [`retry`](crate::Builder::retry). To accept its loss, set
    /// [`on_give_up`](crate::Builder::on_give_up) or [`on_failure`](crate::Builder::on_failure).
    Lost,
}

#[derive(Clone, Debug)]
pub(crate) enum Cause {
    Config(ConfigError),
    Overflowed,
    PolicyPanicked(String),
    Handler(Arc<Failure>),
    Source(Arc<dyn StdError + Send + Sync>),
    Lost { failed: u64, discarded: u64 },
}

impl From<Fault> for Cause {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Overflowed => Self::Overflowed,
            Fault::PolicyPanicked(message) => Self::PolicyPanicked(message),
        }
    }
}

/// Why a consumer ended early. Being closed or shut down is not an error.
#[derive(Clone)]
pub struct Error {
    cause: Cause,
    report: Option<Report>,
}

impl Error {
    pub(crate) fn new(cause: Cause, report: Report) -> Self {
        Self { cause, report: Some(report) }
    }

    #[cfg(feature = "sim")]
    pub(crate) fn of_fault(fault: Fault, snapshot: crate::Snapshot) -> Self {
        Self::new(fault.into(), Report::new(snapshot))
    }

    /// What went wrong.
    pub fn kind(&self) -> ErrorKind {
        match self.cause {
            Cause::Config(_) => ErrorKind::Config,
            Cause::Overflowed => ErrorKind::Overflowed,
            Cause::PolicyPanicked(_) => ErrorKind::PolicyPanicked,
            Cause::Handler(_) => ErrorKind::Handler,
            Cause::Source(_) => ErrorKind::Source,
            Cause::Lost { .. } => ErrorKind::Lost,
        }
    }

    /// What became of every item. `None` if the buffer was never built.
    pub fn report(&self) -> Option<&Report> {
        self.report.as_ref()
    }

    /// The error of the handler, the source or the setting, for downcasting. Its text is already
    /// part of this error's.
    pub fn get_ref(&self) -> Option<&(dyn StdError + Send + Sync + 'static)> {
        match &self.cause {
            Cause::Config(error) => Some(error),
            Cause::Handler(failure) => failure.get_ref(),
            Cause::Source(error) => Some(&**error),
            Cause::Overflowed | Cause::PolicyPanicked(_) | Cause::Lost { .. } => None,
        }
    }
}

impl From<ConfigError> for Error {
    fn from(error: ConfigError) -> Self {
        Self { cause: Cause::Config(error), report: None }
    }
}

impl Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (f.debug_tuple("Error").field(&self.kind())).field(&self.to_string()).finish()
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(report) = &self.report {
            write!(f, "buffer {:?} ", report.snapshot().name())?;
        }
        match &self.cause {
            Cause::Config(error) if self.report.is_some() => write!(f, "stopped: {error}"),
            Cause::Config(error) => Display::fmt(error, f),
            Cause::Overflowed => f.write_str("overflowed, and its policy ended the stream"),
            Cause::PolicyPanicked(message) => write!(f, "closed: its policy panicked: {message}"),
            Cause::Handler(failure) => write!(f, "stopped: {failure}"),
            Cause::Lost { failed: 0, discarded } => write!(
                f,
                "lost {discarded} items that were too heavy or came too late; set `on_discard` to take them"
            ),
            Cause::Lost { failed, discarded } => write!(
                f,
                "lost {} items, of which {failed} failed; set `retry` to run them again, or `on_give_up` to take them",
                failed + discarded
            ),
            Cause::Source(error) => write!(f, "closed: its source failed: {error}"),
        }
    }
}

impl StdError for Error {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        self.get_ref()?.source()
    }
}
