//! What a handler may return.

use crate::handler_error::BoxError;
use crate::sealed::Private;
use crate::{Failure, HandlerError};

/// What a handler may return: `()`, or a `Result` whose error is a [`HandlerError`], a `String`, a `&str`, an
/// `anyhow::Error`, or any error that is `Send` and `Sync`.
#[diagnostic::on_unimplemented(
    message = "a handler cannot return `{Self}`",
    label = "this must give `()` or a `Result`",
    note = "end the handler with `;`, or return a `Result` whose error converts to `Box<dyn Error + Send + Sync>`"
)]
pub trait HandlerOutput: Sealed {}

impl HandlerOutput for () {}
impl<V, E: Into<BoxError>> HandlerOutput for Result<V, E> {}
impl<V> HandlerOutput for Result<V, HandlerError> {}

pub trait Sealed {
    /// What the handler gives when all goes well.
    type Value;

    fn into_result(self, _: Private) -> Result<Self::Value, Failure>;
}

impl Sealed for () {
    type Value = ();

    #[inline]
    fn into_result(self, _: Private) -> Result<(), Failure> {
        Ok(())
    }
}

impl<V, E: Into<BoxError>> Sealed for Result<V, E> {
    type Value = V;

    #[inline]
    fn into_result(self, _: Private) -> Result<V, Failure> {
        self.map_err(|error| Failure::error(HandlerError::from(error)))
    }
}

impl<V> Sealed for Result<V, HandlerError> {
    type Value = V;

    #[inline]
    fn into_result(self, _: Private) -> Result<V, Failure> {
        self.map_err(Failure::error)
    }
}
