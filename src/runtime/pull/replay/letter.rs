//! A message that was given up, and why.

use std::ops::Deref;
use std::time::SystemTime;

/// A message that was given up, as a [replay](super::Replay) gives it to the handler. It
/// dereferences to the original message.
///
/// Newer messages have probably been handled since. So a handler that writes state should write
/// only if the letter is newer than what is stored, by a version in the message or by
/// [`published_at`](Self::published_at).
///
/// ```
/// use pushpace::pull::DeadLetter;
///
/// let letter = DeadLetter::new("order 7").with_error("no such customer").with_attempts(5);
/// assert_eq!((*letter, letter.error(), letter.attempts()), ("order 7", Some("no such customer"), 5));
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub struct DeadLetter<M> {
    message: M,
    error: Option<String>,
    attempts: u32,
    given_up_at: Option<SystemTime>,
    published_at: Option<SystemTime>,
    position: Option<String>,
}

impl<M> DeadLetter<M> {
    /// A letter of which nothing is known but its message, for an adapter or a test to fill in.
    pub fn new(message: M) -> Self {
        Self {
            message,
            error: None,
            attempts: 0,
            given_up_at: None,
            published_at: None,
            position: None,
        }
    }

    /// Sets the [`error`](Self::error).
    pub fn with_error(self, error: impl Into<String>) -> Self {
        Self { error: Some(error.into()), ..self }
    }

    /// Sets the [`attempts`](Self::attempts).
    pub fn with_attempts(self, attempts: u32) -> Self {
        Self { attempts, ..self }
    }

    /// Sets [`given_up_at`](Self::given_up_at).
    pub fn with_given_up_at(self, time: impl Into<Option<SystemTime>>) -> Self {
        Self { given_up_at: time.into(), ..self }
    }

    /// Sets [`published_at`](Self::published_at).
    pub fn with_published_at(self, time: impl Into<Option<SystemTime>>) -> Self {
        Self { published_at: time.into(), ..self }
    }

    /// Sets the [`position`](Self::position).
    pub fn with_position(self, position: impl Into<String>) -> Self {
        Self { position: Some(position.into()), ..self }
    }

    /// The same letter around another form of its message, such as the decoded one.
    pub fn map<T>(self, change: impl FnOnce(M) -> T) -> DeadLetter<T> {
        let Self { message, error, attempts, given_up_at, published_at, position } = self;
        DeadLetter {
            message: change(message),
            error,
            attempts,
            given_up_at,
            published_at,
            position,
        }
    }

    /// The original message.
    pub fn message(&self) -> &M {
        &self.message
    }

    /// Takes the original message.
    pub fn into_message(self) -> M {
        self.message
    }

    /// Why it was last given up. `None` if the buffer discarded it, or the broker moved it here.
    pub fn error(&self) -> Option<&str> {
        self.error.as_deref()
    }

    /// The attempts that it had spent then. Zero if no handler failed on it, or if that is unknown.
    pub fn attempts(&self) -> u32 {
        self.attempts
    }

    /// When it was last given up, if known.
    pub fn given_up_at(&self) -> Option<SystemTime> {
        self.given_up_at
    }

    /// When the message was first published, if known. A replay that fails does not change it.
    pub fn published_at(&self) -> Option<SystemTime> {
        self.published_at
    }

    /// Where the message first was at its broker, if known. The log names it by the same text.
    pub fn position(&self) -> Option<&str> {
        self.position.as_deref()
    }
}

impl<M> Deref for DeadLetter<M> {
    type Target = M;

    fn deref(&self) -> &M {
        &self.message
    }
}
