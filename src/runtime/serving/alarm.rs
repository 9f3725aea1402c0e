//! Tells a worker when its call has run for too long.
//!
//! Setting a timer for each call would cost more than the rest of it. So a worker sets one timer, and
//! moves it on only when it goes off to find that the call it was set for has long ended.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use pin_project::pin_project;
use tokio::task::coop::unconstrained;
use tokio::time::{Sleep, sleep_until};

use crate::runtime::shared::Timer;
use crate::time::{NEVER, Nanos};

#[pin_project]
pub(super) struct Alarm {
    #[pin]
    sleep: Option<Sleep>,
    /// `NEVER` unless it is set, and will wake the worker's task.
    set_for: Nanos,
}

impl Alarm {
    pub(super) fn new() -> Self {
        Self { sleep: None, set_for: NEVER }
    }

    /// It must always be polled by the same task.
    #[inline]
    pub(super) fn poll(
        self: Pin<&mut Self>,
        due: Nanos,
        timer: &Timer,
        cx: &mut Context<'_>,
    ) -> Poll<()> {
        if self.set_for <= due && self.sleep.as_ref().is_none_or(|sleep| !sleep.is_elapsed()) {
            return Poll::Pending;
        }
        self.set(due, timer, cx)
    }

    #[cold]
    fn set(self: Pin<&mut Self>, due: Nanos, timer: &Timer, cx: &mut Context<'_>) -> Poll<()> {
        let mut this = self.project();
        let deadline = timer.instant(due);
        this.sleep.set(deadline.map(sleep_until));
        *this.set_for = if deadline.is_some() { due } else { NEVER };
        let Some(sleep) = this.sleep.as_mut().as_pin_mut() else { return Poll::Pending };
        // A handler that spends the task's whole budget must still time out.
        ready!(Pin::new(&mut unconstrained(sleep)).poll(cx));
        Poll::Ready(())
    }
}
