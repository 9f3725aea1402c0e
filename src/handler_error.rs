//! An error that says whose fault a failure is.

use std::error::Error as StdError;
use std::time::Duration;

pub(crate) type BoxError = Box<dyn StdError + Send + Sync>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Class {
    Permanent,
    Unavailable,
    Throttled,
    Unknown,
}

/// A handler's error that says whether the item or the dependency is at fault.
///
/// | Made by | The item | Other work |
/// |---|---|---|
/// | [`permanent`](Self::permanent) | Given up at once | Goes on |
/// | [`unavailable`](Self::unavailable) | Kept, and no attempt is spent | Pauses and probes |
/// | [`throttled`](Self::throttled) | Kept, and no attempt is spent | Slows to a learnt rate |
/// | `?` on any other error | Retried | Goes on, or as a [`CircuitBreaker`](crate::CircuitBreaker) decides |
///
/// Only a pull consumer, or a buffer with `retry`, can keep an item. Elsewhere it counts as failed.
///
/// ```
/// use pushpace::HandlerError;
///
/// # async fn store(_: u32) -> std::io::Result<()> { Ok(()) }
/// # async fn announce(_: u32) -> std::io::Result<()> { Ok(()) }
/// async fn handle(text: String) -> Result<(), HandlerError> {
///     let order = text.parse().map_err(HandlerError::permanent)?;
///     store(order).await.map_err(HandlerError::unavailable)?;
///     announce(order).await?;
///     Ok(())
/// }
/// ```
///
/// # It cannot be wrapped
///
/// Inside an `anyhow::Error` or the like, the class would be lost without a sign. So this type
/// implements neither `Error` nor `Display`, and wrapping it does not compile. Convert the other
/// way: `?` and the constructors take an `anyhow::Error`. To print one, use
/// [`get_ref`](Self::get_ref).
///
/// ```compile_fail,E0277
/// fn handle() -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
///     Err(pushpace::HandlerError::permanent("malformed"))?
/// }
/// ```
#[derive(Debug)]
pub struct HandlerError {
    error: BoxError,
    class: Class,
    retry_after: Option<Duration>,
}

impl HandlerError {
    fn new(class: Class, error: impl Into<BoxError>) -> Self {
        Self { error: error.into(), class, retry_after: None }
    }

    /// This item is bad, and trying it again would not help.
    pub fn permanent(error: impl Into<BoxError>) -> Self {
        Self::new(Class::Permanent, error)
    }

    /// The dependency is down, so any item would have failed.
    pub fn unavailable(error: impl Into<BoxError>) -> Self {
        Self::new(Class::Unavailable, error)
    }

    /// The dependency refused the call because calls come too fast.
    pub fn throttled(error: impl Into<BoxError>) -> Self {
        Self::new(Class::Throttled, error)
    }

    /// The item is not started again before this much time has passed. After
    /// [`unavailable`](Self::unavailable), no other item is started either.
    #[must_use]
    pub fn retry_after(mut self, delay: Duration) -> Self {
        self.retry_after = Some(delay);
        self
    }

    /// The error inside, for printing and downcasting.
    pub fn get_ref(&self) -> &(dyn StdError + Send + Sync + 'static) {
        &*self.error
    }

    /// The class, and the delay that was asked for.
    /// The same class and hint, for an error that stays with its caller.
    #[cfg(feature = "tower")]
    pub(crate) fn without_cause(&self) -> Self {
        Self { error: "the service failed".into(), ..*self }
    }

    pub(crate) fn classify(&self) -> (Class, Option<Duration>) {
        (self.class, self.retry_after)
    }
}

/// An error of no class.
impl<E: Into<BoxError>> From<E> for HandlerError {
    fn from(error: E) -> Self {
        Self::new(Class::Unknown, error)
    }
}
