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

/// A handler's error that says who is at fault: the item, or the *dependency*, which is the
/// database or service that the handler calls. That is the error's *class*.
///
/// | Made by | The item | Other work |
/// |---|---|---|
/// | [`permanent`](Self::permanent) | Given up at once | Goes on |
/// | [`unavailable`](Self::unavailable) | Kept, and no attempt is spent | Pauses until a trial call succeeds |
/// | [`throttled`](Self::throttled) | Kept, and no attempt is spent | Slows to the rate that is accepted |
/// | `?` on any other error | Retried, and spends an attempt if others succeed | Pauses if others fail too |
///
/// A class is a strong hint. If one item stays `unavailable` or `throttled` while others succeed, it
/// slows nobody, and is given up after an hour. If 100 in a row are `permanent`, the rest are given
/// up at one a second.
///
/// ```
/// # use std::time::Duration;
/// # #[tokio::main(flavor = "current_thread", start_paused = true)]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// use pushpace::{Buffer, HandlerError, Retry};
///
/// fn deliver(status: u32) -> Result<(), HandlerError> {
///     match status {
///         200 => Ok(()),
///         400 => Err(HandlerError::permanent("malformed")),
///         429 => Err(HandlerError::throttled("too many").retry_after(Duration::from_secs(3))),
///         503 => Err(HandlerError::unavailable("closed for maintenance")),
///         // A 500 may come from this one item, so leave it to the evidence.
///         _ => Err(format!("status {status}").into()),
///     }
/// }
///
/// let (tx, rx) = Buffer::builder("events").retry(Retry::new().attempts(5)).build()?;
/// tx.send(7_u32).await?;
/// for status in [503, 429, 400] {
///     let event = rx.recv().await.unwrap();
///     assert_eq!(event.attempt(), 1);
///     event.finish(deliver(status));
/// }
/// assert_eq!(rx.monitor().snapshot().counts().given_up(), 1);
/// # Ok(()) }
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
    pub(crate) class: Class,
    pub(crate) retry_after: Option<Duration>,
    pub(crate) row: Option<usize>,
}

impl HandlerError {
    fn new(class: Class, error: impl Into<BoxError>) -> Self {
        Self { error: error.into(), class, retry_after: None, row: None }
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

    /// The item is not started again before this much time has passed, or an hour at most. After
    /// [`unavailable`](Self::unavailable), or a third [`throttled`](Self::throttled) in a row, no
    /// other item is started either. [`Controller::resume`](crate::Controller::resume) ends the wait.
    #[must_use]
    pub fn retry_after(mut self, delay: Duration) -> Self {
        self.retry_after = Some(delay);
        self
    }

    /// Names the item at fault in a batch that failed whole, by its place from 0. The others then
    /// run again at once, with no search. A place past the end of the batch names nothing.
    ///
    /// ```
    /// use pushpace::HandlerError;
    ///
    /// fn check(amounts: &[i64]) -> Result<(), HandlerError> {
    ///     match amounts.iter().position(|&amount| amount < 0) {
    ///         Some(row) => Err(HandlerError::permanent("a negative amount").in_row(row)),
    ///         None => Ok(()),
    ///     }
    /// }
    /// assert!(check(&[3, -1]).is_err());
    /// ```
    #[must_use]
    pub fn in_row(mut self, row: usize) -> Self {
        self.row = Some(row);
        self
    }

    /// The error inside, for printing and downcasting.
    pub fn get_ref(&self) -> &(dyn StdError + Send + Sync + 'static) {
        &*self.error
    }

    /// The same class and hint, for an error that stays with its caller.
    #[cfg(feature = "tower")]
    pub(crate) fn without_cause(&self) -> Self {
        Self { error: "the service failed".into(), ..*self }
    }
}

/// An error of no class.
impl<E: Into<BoxError>> From<E> for HandlerError {
    fn from(error: E) -> Self {
        Self::new(Class::Unknown, error)
    }
}
