//! Pausing and resuming a source that must be polled all the time.

use super::Monitor;
use crate::ConfigError;
use crate::engine::Watch;

/// What a [`Flow`] asks of its source.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FlowChange {
    /// Stop delivering.
    Pause,
    /// Deliver again.
    Resume,
}

impl Monitor {
    /// A signal for a source that must be polled all the time but can be paused: pause when
    /// `pause_at` items are waiting, and resume when no more than `resume_at` are.
    ///
    /// # Errors
    ///
    /// Unless `resume_at` is below `pause_at`.
    pub fn flow(&self, resume_at: usize, pause_at: usize) -> Result<Flow, ConfigError> {
        if resume_at >= pause_at {
            let valid = format!("below `pause_at`, which is {pause_at}");
            return Err(ConfigError::new("resume_at", resume_at, valid));
        }
        Ok(Flow { monitor: self.clone(), resume_at, pause_at, paused: false })
    }
}

/// Tells a source when to pause and when to resume. The two thresholds keep it from flapping.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// use pushpace::{Buffer, FlowChange};
///
/// let (tx, rx) = Buffer::builder("events").capacity(100).build()?;
/// let mut flow = tx.monitor().flow(20, 80)?;
/// (0..80).try_for_each(|event| tx.try_send(event).map(drop))?;
/// assert_eq!(flow.changed().await, Some(FlowChange::Pause));
/// (0..60).for_each(|_| drop(rx.try_recv()));
/// assert_eq!(flow.changed().await, Some(FlowChange::Resume));
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct Flow {
    monitor: Monitor,
    resume_at: usize,
    pause_at: usize,
    paused: bool,
}

impl Flow {
    /// Whether the source should be paused now, for a loop that polls it anyway.
    pub fn should_pause(&mut self) -> bool {
        let depth = self.monitor.waiting();
        self.paused = depth >= self.pause_at || (self.paused && depth > self.resume_at);
        self.paused
    }

    /// Waits for the next change. `None` once the buffer is closed.
    ///
    /// # Cancel safety
    ///
    /// It holds nothing, and may be dropped and called again.
    pub async fn changed(&mut self) -> Option<FlowChange> {
        let (least_waiting, most_waiting) = match self.paused {
            true => (self.resume_at + 1, usize::MAX),
            false => (0, self.pause_at - 1),
        };
        self.monitor.outlast(Watch { least_waiting, most_waiting, window: None }).await?;
        self.paused = !self.paused;
        Some(if self.paused { FlowChange::Pause } else { FlowChange::Resume })
    }
}
