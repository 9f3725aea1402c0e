//! The `dirp` policy.

use super::{Context, Finished, Policy};

/// The delay-input-rate policy (DIRP), which spaces admissions evenly. The gap between them is at
/// least the last service time divided by the number of workers. A sender also waits when the
/// buffer is full.
///
/// It keeps the queue short and loses nothing, but one slow item holds up every sender, even while
/// workers are idle. That costs throughput where a delayed producer cannot catch up.
///
/// ```
/// # use std::time::Duration;
/// # use tokio::time::sleep;
/// # use tokio::time::Instant;
/// # #[tokio::main(flavor = "current_thread", start_paused = true)]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// use pushpace::{Buffer, policy::DelayInputRate};
///
/// let (tx, rx) = Buffer::builder("jobs").policy(DelayInputRate::new()).build()?;
/// tx.send(0_u32).await?;
/// let job = rx.recv().await;
/// sleep(Duration::from_secs(1)).await;
/// drop(job);
///
/// let start = Instant::now();
/// tx.send_many(1..4).await?;
/// assert_eq!(start.elapsed().as_secs(), 2);
/// # Ok(()) }
/// ```
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct DelayInputRate;

impl DelayInputRate {
    /// Creates the policy.
    pub const fn new() -> Self {
        Self
    }
}

impl Policy for DelayInputRate {
    fn name(&self) -> &str {
        "dirp"
    }

    fn watches_items(&self) -> bool {
        false
    }

    fn on_finish(&mut self, cx: &mut Context<'_, Finished>) {
        let workers = u32::try_from(cx.workers()).unwrap_or(u32::MAX);
        cx.set_spacing(cx.service_time() / workers);
    }
}
