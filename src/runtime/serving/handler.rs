//! What a handler may return.

use crate::handler_error::BoxError;
use crate::sealed::Private;
use crate::{Failure, HandlerError};

/// What a handler may return: `()`, or a `Result<(), E>` whose error is a [`HandlerError`], a
/// `String`, a `&str`, an `anyhow::Error`, or any error that is `Send` and `Sync`.
///
/// `Ok` carries no value, since nobody would read it and it could hide an error. A `timeout` or a
/// `spawn_blocking` around a call that can fail gives one `Result` inside another:
///
/// ```compile_fail,E0277
/// # use {std::time::Duration, tokio::time::timeout};
/// async fn store(order: u32) -> std::io::Result<()> { Ok(()) }
/// let (tx, rx) = pushpace::Buffer::builder("orders").build().unwrap();
/// rx.run(|order| timeout(Duration::from_secs(5), store(order)));
/// ```
///
/// ```compile_fail,E0277
/// fn store(order: u32) -> std::io::Result<()> { Ok(()) }
/// let (tx, rx) = pushpace::Buffer::builder("orders").build().unwrap();
/// rx.run(|order| tokio::task::spawn_blocking(move || store(order)));
/// ```
///
/// Flatten them with `?`. For a value that is of no use, such as a count of rows, add `.map(drop)`.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), pushpace::Error> {
/// use pushpace::{Buffer, Retry, pull::MemorySource};
///
/// fn store(order: u32) -> std::io::Result<u64> {
///     if order == 2 { Err(std::io::Error::other("no such customer")) } else { Ok(1) }
/// }
/// let queue = MemorySource::from_iter(0..5);
/// Buffer::builder("orders")
///     .pull(queue.clone())?
///     .retry(Retry::new().attempts(1))
///     .run_until(queue.drained(), |order| async move {
///         tokio::task::spawn_blocking(move || store(order)).await?.map(drop)
///     })
///     .await?;
/// assert_eq!(queue.dead_letters(), [2]);
/// # Ok(()) }
/// ```
///
/// The same holds for [`Guard::finish`](crate::Guard::finish):
///
/// ```compile_fail,E0277
/// let (tx, rx) = pushpace::Buffer::builder::<u32>("orders").build().unwrap();
/// let nested: std::io::Result<std::io::Result<()>> = Ok(Ok(()));
/// rx.try_recv().unwrap().finish(nested);
/// ```
#[diagnostic::on_unimplemented(
    message = "a handler cannot return `{Self}`",
    label = "this must give `()` or `Result<(), E>`",
    note = "nobody would read a value inside `Ok`, and it could hide an error",
    note = "flatten a `Result` inside a `Result`, as from `timeout` or `spawn_blocking`, with `?`: `async move {{ timeout(limit, store(item)).await? }}`",
    note = "drop a value that is of no use with `.map(drop)`, or end the handler with `Ok(())`",
    note = "`E` must be `HandlerError`, or convert to `Box<dyn Error + Send + Sync>`"
)]
pub trait HandlerOutput: Sealed {}

impl HandlerOutput for () {}
impl<E: Into<BoxError>> HandlerOutput for Result<(), E> {}
impl HandlerOutput for Result<(), HandlerError> {}

/// The result of any call. Here `Ok` may have a value, for the callers that read it.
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
