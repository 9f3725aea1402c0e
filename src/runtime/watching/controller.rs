//! Changing and ending a buffer while it runs.

use std::fmt::{self, Debug};
use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;

use super::Monitor;
use crate::engine::{Phase, Settings};
use crate::runtime::report::Report;
use crate::runtime::shared::Shared;
use crate::{ConfigError, RateLimit, Target};

/// Retunes, closes or shuts down a buffer. It does not keep the buffer open.
///
/// A change that is refused leaves every setting as it was.
pub struct Controller<T> {
    pub(crate) shared: Arc<Shared<T>>,
}

impl<T> Controller<T> {
    pub(crate) fn new(shared: &Arc<Shared<T>>) -> Self {
        let shared = Arc::clone(shared);
        Self { shared }
    }

    /// Changes the room for waiting items. A cut loses nothing: the queue runs down to it.
    ///
    /// # Errors
    ///
    /// If the policy refuses the change.
    pub fn set_capacity(&self, capacity: usize) -> Result<(), ConfigError> {
        self.change(|settings| settings.capacity = capacity)
    }

    /// Changes how many items may run at once. A cut lets running items finish. If the workers are
    /// automatic, this is their maximum.
    ///
    /// # Errors
    ///
    /// If `workers` is out of range, or the policy refuses the change.
    pub fn set_workers(&self, workers: usize) -> Result<(), ConfigError> {
        self.change(|settings| settings.workers = workers)
    }

    /// Changes the latency target.
    ///
    /// # Errors
    ///
    /// If the target is invalid, or the policy refuses the change.
    pub fn set_target(&self, target: impl Into<Target>) -> Result<(), ConfigError> {
        let target = target.into();
        self.change(|settings| settings.target = Some(target))
    }

    /// Removes the latency target.
    ///
    /// # Errors
    ///
    /// If the policy needs one.
    pub fn clear_target(&self) -> Result<(), ConfigError> {
        self.change(|settings| settings.target = None)
    }

    /// Starts no more items until [`resume`](Self::resume). Running items finish, and the buffer
    /// fills up as its policy allows. A pull consumer fetches nothing, and keeps its leases.
    ///
    /// A paused buffer does not drain when it is closed.
    ///
    /// ```
    /// let (tx, rx) = pushpace::Buffer::builder("jobs").build()?;
    /// tx.controller().pause();
    /// tx.try_send(1)?;
    /// assert!(rx.try_recv().is_none());
    /// tx.controller().resume();
    /// assert_eq!(rx.try_recv().as_deref(), Some(&1));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn pause(&self) {
        self.shared.timed(|engine| engine.set_paused(true));
    }

    /// Ends a [`pause`](Self::pause).
    pub fn resume(&self) {
        self.shared.timed(|engine| engine.set_paused(false));
    }

    /// Changes the [rate limit](crate::Builder::rate_limit), or with `None` removes it.
    ///
    /// # Errors
    ///
    /// If the limit is invalid.
    pub fn set_rate_limit(&self, limit: impl Into<Option<RateLimit>>) -> Result<(), ConfigError> {
        let limit = limit.into();
        self.change(|settings| settings.gate.rate = limit)
    }

    /// Changes the [limit of each tenant](crate::Builder::tenant_rate_limit), or with `None` removes it.
    ///
    /// # Errors
    ///
    /// If the limit is invalid, or the buffer has no tenants.
    pub fn set_tenant_rate_limit(
        &self,
        limit: impl Into<Option<RateLimit>>,
    ) -> Result<(), ConfigError> {
        let limit = limit.into();
        self.change(|settings| settings.gate.tenant_rate = limit)
    }

    /// Takes no more items. Waiting senders get theirs back, and admitted items are still handled.
    pub fn close(&self) {
        self.shared.timed(|engine| engine.request_close());
    }

    /// Closes the buffer, and lets it drain for at most `grace`. Then running handlers are dropped
    /// with their items and count as abandoned, and the items that never started are handed back.
    /// One that a worker had just taken counts as abandoned too, and then as discarded if that
    /// worker is stopped before it calls the handler.
    ///
    /// # Cancel safety
    ///
    /// If the future is dropped, the buffer stays closed and goes on draining.
    pub fn shutdown(&self, grace: Duration) -> impl Future<Output = Shutdown<T>> + use<T> {
        let controller = self.clone();
        async move {
            controller.close();
            let shared = controller.shared;
            let ending = shared.reached(Phase::Ended);
            let mut unhandled = Vec::new();
            if grace.is_zero() || timeout(grace, ending).await.is_err() {
                unhandled = shared.timed(|engine| engine.abort());
                shared.abort_workers();
            }
            Shutdown { report: shared.report(), unhandled }
        }
    }

    /// A view of the buffer.
    pub fn monitor(&self) -> Monitor {
        Monitor::new(self.shared.erased())
    }

    /// Lets loom, under which no time passes, reach the path of untimed items.
    #[cfg(pushpace_loom)]
    pub fn pretend_flood(&self, untimed_items: u32) {
        self.shared.with(|engine| engine.pretend_flood(untimed_items));
        self.shared.read(|_| ());
    }

    pub(crate) fn change(&self, change: impl FnOnce(&mut Settings)) -> Result<(), ConfigError> {
        self.shared.timed(|engine| engine.reconfigure(change))
    }
}

impl<T> Clone for Controller<T> {
    fn clone(&self) -> Self {
        Self::new(&self.shared)
    }
}

impl<T> Debug for Controller<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Controller").field(&self.shared.name).finish()
    }
}

/// The result of [`Controller::shutdown`].
#[derive(Debug)]
#[must_use = "it holds the items that were not handled"]
pub struct Shutdown<T> {
    report: Report,
    unhandled: Vec<T>,
}

impl<T> Shutdown<T> {
    /// What became of every item.
    pub fn report(&self) -> &Report {
        &self.report
    }

    /// The admitted items that never started, oldest first.
    pub fn unhandled(&self) -> &[T] {
        &self.unhandled
    }

    /// Takes those items.
    pub fn into_unhandled(self) -> Vec<T> {
        self.unhandled
    }
}
