//! Runs one handler after another in one place, and turns whatever each does into an outcome.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use pin_project::pin_project;
use tokio::task::coop::unconstrained;
use tokio::time::{Sleep, sleep};

use super::shared::shielded;
use super::{Failure, HandlerOutput};
use crate::engine::panic_message;

#[pin_project]
pub(super) struct Attempt<F> {
    #[pin]
    future: Option<F>,
    #[pin]
    deadline: Option<Sleep>,
    limit: Option<Duration>,
}

impl<F: Future<Output: HandlerOutput>> Attempt<F> {
    pub(super) fn new(limit: Option<Duration>) -> Self {
        Self { future: None, deadline: None, limit }
    }

    pub(super) fn is_running(&self) -> bool {
        self.future.is_some()
    }

    /// Makes the handler's future if `start` is given, and polls it. A panic in making, polling
    /// or dropping it is a failure.
    #[inline]
    pub(super) fn poll(
        self: Pin<&mut Self>,
        start: Option<impl FnOnce() -> F>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Box<Failure>>> {
        let mut this = self.project();
        let step = catch_unwind(AssertUnwindSafe(|| {
            if let Some(make) = start {
                if let Some(limit) = *this.limit {
                    this.deadline.set(Some(sleep(limit)));
                }
                this.future.set(Some(make()));
            }
            let failure = match this.future.as_mut().as_pin_mut().map(|future| future.poll(cx)) {
                Some(Poll::Ready(output)) => Failure::of(output),
                _ => Some(ready!(poll_deadline(this.deadline.as_mut(), *this.limit, cx))),
            };
            this.future.set(None);
            Poll::Ready(failure.map(Box::new))
        }));
        let failure = ready!(step.unwrap_or_else(|payload| {
            shielded(|| this.future.set(None));
            Poll::Ready(Some(Box::new(Failure::panic(panic_message(&*payload)))))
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
