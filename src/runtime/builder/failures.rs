//! The settings for a handler that fails, and for sparing what it calls.

use std::time::Duration;

use super::Builder;
use crate::{CircuitBreaker, Failure, GivenUp, RateLimit, Retry};

impl<T> Builder<T> {
    /// Is told of every call of the handler that returns an error, panics or times out, whether or
    /// not the item is then retried. To hear only of the last, use
    /// [`on_give_up`](Self::on_give_up).
    pub fn on_failure(mut self, hook: impl Fn(&Failure) + Send + Sync + 'static) -> Self {
        self.hooks.supervision.on_failure = Some(Box::new(hook));
        self
    }

    /// Runs a failed item again, from a clone that is made before each call. [`Retry`] has an example.
    /// A pull consumer does that with no setting. Any other buffer has no copy without it, so a failed
    /// item is lost, and its consumer ends with an [error](crate::ErrorKind::Lost).
    ///
    /// While an item waits for its next attempt, it keeps its key, and no maximum wait applies to it.
    /// A closed buffer ends when its retries have ended, or with
    /// [`Controller::shutdown`](crate::Controller::shutdown).
    pub fn retry(mut self, retry: Retry) -> Self
    where
        T: Clone,
    {
        self.settings.retry = Some(retry);
        self.hooks.copier = Some(Box::new(|item| Some(item.clone())));
        self
    }

    /// Receives every item that has failed and will not run again, with its last failure and the
    /// number of its attempts. The hook runs outside the buffer's lock, on one of the tasks that
    /// use the buffer.
    ///
    /// ```
    /// use pushpace::{Buffer, Retry};
    ///
    /// let (log, given_up) = std::sync::mpsc::channel();
    /// let (tx, rx) = Buffer::builder("jobs")
    ///     .retry(Retry::never())
    ///     .on_give_up(move |job| log.send(job).unwrap())
    ///     .build()?;
    /// tx.try_send(7_u32)?;
    /// rx.try_recv().unwrap().finish(Err::<(), _>("no such user"));
    /// let job = given_up.try_recv()?;
    /// assert_eq!((job.item(), job.attempts()), (Some(&7), 1));
    /// assert_eq!(job.failure().get_ref().unwrap().to_string(), "no such user");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn on_give_up(mut self, hook: impl Fn(GivenUp<T>) + Send + Sync + 'static) -> Self {
        self.hooks.on_give_up = Some(Box::new(hook));
        self
    }

    /// Tunes how an outage is told from bad items. A tower layer does that only with this setting.
    pub fn circuit_breaker(mut self, breaker: CircuitBreaker) -> Self {
        self.settings.breaker = Some(breaker);
        self
    }

    /// Limits how fast items start, retries included. [`RateLimit`] has an example.
    pub fn rate_limit(mut self, limit: RateLimit) -> Self {
        self.settings.gate.rate = Some(limit);
        self
    }

    /// Limits how fast the items of each [`tenant`](Self::tenant) start. It combines with a
    /// [`rate_limit`](Self::rate_limit) for all together.
    pub fn tenant_rate_limit(mut self, limit: RateLimit) -> Self {
        self.settings.gate.tenant_rate = Some(limit);
        self
    }

    /// Whether the first failure is fatal: the buffer closes, discards what is waiting, lets
    /// running handlers finish, and ends with an error. By default the buffer goes on.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// use pushpace::{Buffer, ErrorKind};
    ///
    /// let (tx, rx) = Buffer::builder("jobs").stop_on_failure(true).build()?;
    /// tx.send(1_u32).await?;
    /// rx.recv().await.unwrap().finish(Err::<(), _>("disk full"));
    /// assert_eq!(rx.finished().await.unwrap_err().kind(), ErrorKind::Handler);
    /// # Ok(()) }
    /// ```
    pub fn stop_on_failure(mut self, stop: bool) -> Self {
        self.hooks.supervision.stop_on_failure = stop;
        self
    }

    /// How many items may be *parked*, apart from the capacity: those that have failed, and those
    /// that wait for a key that is stuck or a tenant that is held back. The default is 64 times the
    /// capacity, and at least 1,024. A [`weight_capacity`](Self::weight_capacity) bounds them too.
    ///
    /// Past it, their senders wait. A stream or a broker would then hold up every other key or tenant.
    /// So what has been failing for over a minute goes back to its broker, or if that would break its
    /// order is given up, oldest first.
    pub fn parked_capacity(mut self, items: usize) -> Self {
        self.settings.parked_capacity = Some(items);
        self
    }

    /// Drops a handler that has run for this long, which must be above zero, and counts a failure.
    /// A [`Guard`](crate::Guard) cannot be dropped for you, so its item fails and its slot is freed.
    ///
    /// With no setting, a handler is dropped once it has run for 10 minutes and 100 times as long as
    /// any that succeeded. Each retry then gets twice as long, so that a long job still ends.
    pub fn handler_timeout(mut self, timeout: Duration) -> Self {
        self.settings.handler_timeout = Some(timeout);
        self
    }
}
