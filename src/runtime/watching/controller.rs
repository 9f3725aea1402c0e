//! Changing and ending a buffer while it runs.

use std::fmt::{self, Debug};
use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;

use super::Monitor;
use crate::engine::{Command, Settings};
use crate::runtime::report::Report;
use crate::runtime::shared::{Abort, Observed, Shared};
use crate::{ConfigError, RateLimit, Target};

/// Changes the settings of a running buffer, or pauses, closes or shuts it down. It does not keep
/// the buffer open.
///
/// A change that is refused leaves every setting as it was.
///
/// ```
/// # use std::time::Duration;
/// # use pushpace::Buffer;
/// let (tx, _rx) = Buffer::builder::<u32>("jobs").build()?;
/// let controller = tx.controller();
/// controller.set_workers(4)?;
/// controller.set_capacity(50)?;
/// controller.set_target(Duration::from_millis(250))?;
/// assert!(controller.set_workers(0).is_err());
///
/// let snapshot = controller.monitor().snapshot();
/// assert_eq!((snapshot.workers(), snapshot.capacity()), (4, 50));
/// assert_eq!(snapshot.target(), Some(Duration::from_millis(250).into()));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Controller<T> {
    pub(crate) buffer: Arc<dyn Observed>,
    aborter: Arc<dyn Abort<T>>,
}

impl<T, F: Fn() -> Vec<T> + Send + Sync> Abort<T> for F {
    fn abort(&self) -> Vec<T> {
        self()
    }
}

impl Controller<()> {
    pub(crate) fn without_items(monitor: &Monitor) -> Self {
        let buffer = Arc::clone(&monitor.0);
        Self::from_parts(Arc::clone(&buffer), Arc::new(move || vec![(); buffer.abort_and_drop()]))
    }
}

impl<T> Controller<T> {
    pub(crate) fn new(shared: &Shared<T>) -> Self {
        Self::from_parts(shared.erased(), shared.aborter())
    }

    fn from_parts(buffer: Arc<dyn Observed>, aborter: Arc<dyn Abort<T>>) -> Self {
        buffer.count_controller(true);
        Self { buffer, aborter }
    }

    /// For a buffer whose items wrap the user's.
    pub(crate) fn map<U: 'static>(self, unwrap: fn(T) -> U) -> Controller<U>
    where
        T: 'static,
    {
        let aborter = Arc::clone(&self.aborter);
        let abort = move || Vec::from_iter(aborter.abort().into_iter().map(unwrap));
        Controller::from_parts(Arc::clone(&self.buffer), Arc::new(abort))
    }

    /// Changes the room for waiting items. If more items than that are waiting, none is lost, and
    /// no new one enters until there is room.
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
    /// A paused buffer does not drain when it is closed, unless no controller and no sender is left
    /// that could resume it.
    ///
    /// ```
    /// # use pushpace::Buffer;
    /// let (tx, rx) = Buffer::builder("jobs").build()?;
    /// tx.controller().pause();
    /// tx.try_send(1_u32)?;
    /// assert!(rx.try_recv().is_none());
    /// tx.controller().resume();
    /// assert_eq!(rx.try_recv().as_deref(), Some(&1));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn pause(&self) {
        self.buffer.with_core(|core| core.command(Command::Pause(true)));
    }

    /// Ends a [`pause`](Self::pause), and any [wait](crate::HandlerError::retry_after) that the
    /// dependency has asked for.
    pub fn resume(&self) {
        self.buffer.with_core(|core| core.command(Command::Pause(false)));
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

    /// Takes no more items. Waiting senders get theirs back, and admitted items are still handled. A
    /// stream or a broker is read no further.
    ///
    /// ```
    /// # use pushpace::Buffer;
    /// let (tx, rx) = Buffer::builder("jobs").build()?;
    /// tx.try_send(1_u32)?;
    /// tx.controller().close();
    /// assert!(tx.try_send(2).unwrap_err().is_closed());
    /// assert_eq!(rx.try_recv().as_deref(), Some(&1));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn close(&self) {
        self.buffer.ask_to_close();
    }

    /// Closes the buffer, and gives the items inside at most `grace` to finish. Then the handlers
    /// that still run are dropped, and their items count as abandoned. The items that never started
    /// come back in the [`Shutdown`].
    ///
    /// An item that a worker has just taken at that moment also counts as abandoned. If the worker
    /// is stopped before it calls the handler, the item is counted as discarded instead.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # use pushpace::Buffer;
    /// let (tx, rx) = Buffer::builder("jobs").build()?;
    /// tx.send_many(1..4_u32).await?;
    /// drop(rx.recv().await);
    /// let shutdown = tx.controller().shutdown(Duration::from_secs(5)).await;
    /// assert_eq!(shutdown.report().counts().handled(), 1);
    /// assert_eq!(shutdown.unhandled(), [2, 3]);
    /// # Ok(()) }
    /// ```
    ///
    /// # Cancel safety
    ///
    /// If the future is dropped, the buffer stays closed and goes on draining.
    pub fn shutdown(&self, grace: Duration) -> impl Future<Output = Shutdown<T>> + use<T> {
        let controller = self.clone();
        async move {
            controller.close();
            let buffer = &*controller.buffer;
            let ending = async {
                loop {
                    let signalled = buffer.signal().notified();
                    if buffer.has_ended() {
                        break;
                    }
                    signalled.await;
                }
            };
            let is_late = grace.is_zero() || timeout(grace, ending).await.is_err();
            let unhandled = if is_late { controller.aborter.abort() } else { Vec::new() };
            Shutdown { report: Report::new(buffer.last_snapshot()), unhandled }
        }
    }

    /// A view of the buffer.
    pub fn monitor(&self) -> Monitor {
        Monitor::new(Arc::clone(&self.buffer))
    }

    pub(crate) fn change(&self, change: impl FnOnce(&mut Settings)) -> Result<(), ConfigError> {
        self.buffer.with_core(|core| core.reconfigure(change))
    }
}

impl<T> Clone for Controller<T> {
    fn clone(&self) -> Self {
        Self::from_parts(Arc::clone(&self.buffer), Arc::clone(&self.aborter))
    }
}

impl<T> Drop for Controller<T> {
    fn drop(&mut self) {
        self.buffer.count_controller(false);
    }
}

impl<T> Debug for Controller<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Controller").field(&self.buffer.name()).finish()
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
