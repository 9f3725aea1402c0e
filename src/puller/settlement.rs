//! What the broker is told about a message.

use std::time::Duration;

/// What the broker should do with a message.
///
/// An adapter should treat a variant that it does not know as [`HandBack`](Self::HandBack), which
/// loses nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Verdict {
    /// It is done with: never deliver it again.
    Ack,
    /// Its handler failed: deliver it again after [`Settlement::delay`].
    Retry,
    /// It is given up: never deliver it again, and keep it wherever such messages go.
    DeadLetter,
    /// It was not handled, because its lease was running out or the consumer is shutting down:
    /// deliver it again at once, to any consumer.
    HandBack,
}

/// A [`Verdict`] on one delivery.
#[derive(Clone, Debug)]
#[must_use]
pub struct Settlement<R> {
    receipt: R,
    verdict: Verdict,
    delay: Duration,
    error: Option<Box<str>>,
    attempts: u32,
}

impl<R> Settlement<R> {
    /// A verdict with no delay.
    pub fn new(receipt: R, verdict: Verdict) -> Self {
        Self { receipt, verdict, delay: Duration::ZERO, error: None, attempts: 0 }
    }

    pub(crate) fn with_receipt<T>(self, receipt: T) -> Settlement<T> {
        let Self { verdict, delay, error, attempts, .. } = self;
        Settlement { receipt, verdict, delay, error, attempts }
    }

    /// Sets the back-off of a [`Verdict::Retry`].
    pub fn with_delay(mut self, delay: Duration) -> Self {
        self.delay = delay;
        self
    }

    /// Says why a [`Verdict::DeadLetter`] was given up, and after how many attempts.
    pub fn with_error(mut self, error: impl Into<String>, attempts: u32) -> Self {
        (self.error, self.attempts) = (Some(error.into().into()), attempts);
        self
    }

    /// The last error of a dead letter, for its copy to carry. It is the user's text, of any
    /// length and with any characters. For a message that never reached the handler because it
    /// did not decode or came too often, it is that reason. `None` if the buffer discarded it.
    pub fn error(&self) -> Option<&str> {
        self.error.as_deref()
    }

    /// The attempts that a dead letter has spent. Zero if no handler failed on it.
    pub fn attempts(&self) -> u32 {
        self.attempts
    }

    /// The delivery that is being settled.
    pub fn receipt(&self) -> &R {
        &self.receipt
    }

    /// What the broker should do.
    pub fn verdict(&self) -> Verdict {
        self.verdict
    }

    /// How long the broker should wait before a [`Verdict::Retry`]. Zero for the other verdicts.
    pub fn delay(&self) -> Duration {
        self.delay
    }
}
