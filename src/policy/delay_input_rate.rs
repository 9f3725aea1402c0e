//! The `dirp` policy.

use super::{Context, Finished, Policy};

/// The delay-input-rate policy (DIRP): admissions stay at least the last service time divided by
/// the workers apart, and the sender waits when the buffer is full.
///
/// It keeps the queue short at no loss, but one slow item holds up every sender, even while
/// workers are idle. That costs throughput where a delayed producer cannot catch up.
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

    fn on_finish(&mut self, cx: &mut Context<'_, Finished>) {
        let workers = u32::try_from(cx.workers()).unwrap_or(u32::MAX);
        cx.set_spacing(cx.service_time() / workers);
    }
}
