//! Runs one call after another in one place, and catches whatever each does.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use pin_project::pin_project;

use super::alarm::Alarm;
use super::handler::Sealed;
use super::work::Work;
use crate::Failure;
use crate::engine::CallId;
use crate::error_chain::panic_message;
use crate::runtime::shared::{Timer, shielded};
use crate::sealed::Private;
use crate::time::duration;

thread_local!(static ATTEMPT: Cell<u32> = const { Cell::new(1) });

/// Which attempt at its item the running handler is making, from 1. For a batch, it is the highest
/// among the items. A failure during an outage, or with an error that blames the dependency, does
/// not count.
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
    alarm: Alarm,
    has_timers: bool,
}

impl<T, K: Work<T>> Caller<T, K> {
    pub(super) fn new(has_timers: bool) -> Self {
        Self { future: None, kept: None, alarm: Alarm::new(), has_timers }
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
        (call, timer): (&CallId, &Timer),
        cx: &mut Context<'_>,
    ) -> Poll<Option<Arc<Failure>>> {
        let mut this = self.project();
        let _shown = (call.attempt > 1).then(|| ShownAttempt(ATTEMPT.replace(call.attempt)));
        let step = catch_unwind(AssertUnwindSafe(|| {
            if let Some(mut item) = item {
                *this.kept = Some(work.keep(&mut item));
                this.future.set(Some(work.call(item)));
            }
            let result = match this.future.as_mut().as_pin_mut().map(|future| future.poll(cx)) {
                Some(Poll::Ready(output)) => output.into_result(Private),
                _ if !*this.has_timers => return Poll::Pending,
                _ => {
                    ready!(this.alarm.as_mut().poll(
                        call.started.saturating_add(call.timeout),
                        timer,
                        cx
                    ));
                    Err(Failure::timeout(duration(call.timeout)))
                }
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
        Poll::Ready(failure)
    }
}
