//! The error of a source.

use std::error::Error;
use std::fmt::{self, Display};

use crate::handler_error::BoxError;

/// A call to the broker failed, and whether trying again can help.
///
/// It displays as its cause does.
///
/// ```
/// let error = pushpace::pull::SourceError::fatal("the queue `orders` does not exist");
/// assert!(error.is_fatal());
/// assert_eq!(error.to_string(), "the queue `orders` does not exist");
/// ```
#[derive(Debug)]
pub struct SourceError {
    cause: BoxError,
    fatal: bool,
}

impl SourceError {
    /// A fault that may pass, such as a lost connection. The consumer backs off and goes on.
    pub fn transient(cause: impl Into<BoxError>) -> Self {
        Self { cause: cause.into(), fatal: false }
    }

    /// A fault that will not pass, such as a deleted queue. The consumer shuts down gracefully and
    /// returns the error.
    pub fn fatal(cause: impl Into<BoxError>) -> Self {
        Self { cause: cause.into(), fatal: true }
    }

    /// Whether the consumer gives up.
    pub fn is_fatal(&self) -> bool {
        self.fatal
    }

    /// The client's own error, for downcasting.
    pub fn get_ref(&self) -> &(dyn Error + Send + Sync + 'static) {
        &*self.cause
    }
}

impl Display for SourceError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Display::fmt(&self.cause, f)
    }
}

impl Error for SourceError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        self.cause.source()
    }
}
