//! Runs one call after another in one place, and catches whatever each does.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use pin_project::pin_project;
use tokio::task::coop::unconstrained;
use tokio::time::{Sleep, sleep};

use super::handler::Sealed;
use super::work::Work;
use crate::Failure;
use crate::engine::panic_message;
use crate::runtime::shared::shielded;
use crate::sealed::Private;

thread_local!(static ATTEMPT: Cell<u32> = const { Cell::new(1) });

/// Which attempt at its item the running handler is making, from 1. For a batch, it is the highest
/// among the items. A failure that was the dependency's fault spends no attempt.
///
/// Call it in the handler or its future. Anywhere else, a task spawned from there included, it is 1.
///
/// ```
/// # #[tokio::main(flavor = "current_thread", start_paused = true)]
/// # async fn main() -> Result<(), pushpace::Error> {
/// use pushpace::{Buffer, Retry};
///
/// let flaky = |_| async { if pushpace::attempt() < 3 { Err("not yet") } else { Ok(()) } };
/// let builder = Buffer::builder("jobs").retry(Retry::new());
/// let report = builder.consume(futures::stream::iter([7]), flaky).await?;
/// assert_eq!(report.counts().retried(), 2);
/// # Ok(()) }
/// ```
pub fn attempt() -> u32 {
    ATTEMPT.get()
}

/// Puts the former value back when a poll ends.
struct ShownAttempt(u32);

impl Drop for ShownAttempt {
    fn drop(&mut self) {
        ATTEMPT.set(self.0);
    }
}

#[pin_project]
pub(super) struct Caller<T, K: Work<T>> {
    #[pin]
    future: Option<K::Call>,
    kept: Option<K::Kept>,
    #[pin]
    deadline: Option<Sleep>,
    limit: Option<Duration>,
}

impl<T, K: Work<T>> Caller<T, K> {
    pub(super) fn new(limit: Option<Duration>) -> Self {
        Self { future: None, kept: None, deadline: None, limit }
    }

    pub(super) fn is_running(&self) -> bool {
        self.future.is_some()
    }

    /// Begins a call if an item is given, and polls the call. A panic in making, polling or
    /// dropping it is a failure.
    #[inline]
    pub(super) fn poll(
        self: Pin<&mut Self>,
        work: &K,
        item: Option<T>,
        attempt: u32,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Arc<Failure>>> {
        let mut this = self.project();
        let _shown = (attempt > 1).then(|| ShownAttempt(ATTEMPT.replace(attempt)));
        let step = catch_unwind(AssertUnwindSafe(|| {
            if let Some(mut item) = item {
                if let Some(limit) = *this.limit {
                    this.deadline.set(Some(sleep(limit)));
                }
                *this.kept = Some(work.keep(&mut item));
                this.future.set(Some(work.call(item)));
            }
            let result = match this.future.as_mut().as_pin_mut().map(|future| future.poll(cx)) {
                Some(Poll::Ready(output)) => output.into_result(Private),
                _ => Err(ready!(poll_deadline(this.deadline.as_mut(), *this.limit, cx))),
            };
            this.future.set(None);
            Poll::Ready(this.kept.take().and_then(|kept| work.conclude(kept, result)))
        }));
        let failure = ready!(step.unwrap_or_else(|payload| {
            shielded(|| this.future.set(None));
            let failure = || Failure::panic(panic_message(&*payload));
            let concluded =
                this.kept.take().and_then(|kept| shielded(|| work.conclude(kept, Err(failure()))));
            Poll::Ready(concluded.unwrap_or_else(|| Some(Arc::new(failure()))))
        }));
        if this.limit.is_some() {
            this.deadline.set(None);
        }
        Poll::Ready(failure)
    }
}

#[inline]
fn poll_deadline(
    deadline: Pin<&mut Option<Sleep>>,
    limit: Option<Duration>,
    cx: &mut Context<'_>,
) -> Poll<Failure> {
    let Some((deadline, limit)) = deadline.as_pin_mut().zip(limit) else {
        return Poll::Pending;
    };
    // A handler that spends the task's whole budget must still time out.
    Pin::new(&mut unconstrained(deadline)).poll(cx).map(|()| Failure::timeout(limit))
}
