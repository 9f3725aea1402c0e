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
}

impl<R> Settlement<R> {
    /// A verdict with no delay.
    pub fn new(receipt: R, verdict: Verdict) -> Self {
        Self { receipt, verdict, delay: Duration::ZERO }
    }

    /// Sets the back-off of a [`Verdict::Retry`].
    pub fn with_delay(mut self, delay: Duration) -> Self {
        self.delay = delay;
        self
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
