//! What a simulated handler is asked, and what it may answer.

use std::time::Duration;

use super::Job;
use super::job::Item;
use crate::HandlerError;
use crate::time::{Nanos, duration, nanos};

/// A worker's call, as the handler of [`Simulation::run_with`](super::Simulation::run_with) sees it.
#[derive(Clone, Copy, Debug)]
pub struct Call<'a> {
    pub(super) items: &'a [Item],
    pub(super) now: Nanos,
    pub(super) service: Nanos,
}

impl Call<'_> {
    /// The job, or each job of a batch, with its place in the input from 0.
    pub fn jobs(&self) -> impl ExactSizeIterator<Item = (u64, &Job)> {
        self.items.iter().map(|item| (item.index, &item.job))
    }

    /// The time since the start of the run.
    pub fn now(&self) -> Duration {
        duration(self.now)
    }

    /// The call's service time, with the contention of the workers that are busy.
    pub fn service(&self) -> Duration {
        duration(self.service)
    }
}

/// How a [`Call`] goes on.
#[derive(Debug)]
#[must_use]
pub struct Reply {
    pub(super) after: Nanos,
    pub(super) then: Then,
}

pub(super) type Handler<'a> = &'a mut dyn FnMut(&Call) -> Reply;

#[derive(Debug)]
pub(super) enum Then {
    Succeed,
    Fail(HandlerError),
    AskAgain,
}

impl Reply {
    /// The call succeeds after this time.
    pub fn success(after: Duration) -> Self {
        Self { after: nanos(after), then: Then::Succeed }
    }

    /// The call fails after this time.
    pub fn failure(after: Duration, error: impl Into<HandlerError>) -> Self {
        Self { after: nanos(after), then: Then::Fail(error.into()) }
    }

    /// The call keeps its worker for this time, at least 1 ns, and then the handler is asked again.
    /// That is how a client with a limiter of its own behaves.
    pub fn wait(time: Duration) -> Self {
        Self { after: nanos(time).max(1), then: Then::AskAgain }
    }
}
