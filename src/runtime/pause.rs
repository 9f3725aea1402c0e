//! Obeying a pushback.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::{Instant, timeout_at};

use super::sending::{Refusals, Send};
use super::shared::Shared;
use super::{SendError, Sender, Sent};
use crate::engine::Phase;
use crate::time::{MILLISECOND, Nanos, duration, nanos};

/// Timers tick at 1 ms. Sleeping longer than this is a stall, which is not made up for.
const MOST_OVERSLEPT: Nanos = 2 * MILLISECOND;

impl<T> Sender<T> {
    /// Sends for a source that cannot slow down by itself, and so waits out the pushback.
    pub(super) async fn pass_on(&self, item: T, refusals: Refusals) -> Result<Sent, SendError<T>> {
        let sent = Send::new(&self.shared, item, refusals).await?;
        if !sent.pushback().is_zero() {
            Arc::clone(&self.shared).pause(sent.pushback()).await;
        }
        Ok(sent)
    }
}

impl<T> Shared<T> {
    /// Waits out a pushback that starts now, but not past the buffer's closing. What the timer
    /// oversleeps is taken off the next ones, so that those under a tick are right on average.
    pub(super) fn pause(self: Arc<Self>, pushback: Duration) -> impl Future<Output = ()> {
        let spend = |credit: Nanos| credit.saturating_sub(nanos(pushback));
        let left =
            pushback.saturating_sub(duration(self.overslept.update(Relaxed, Relaxed, spend)));
        let deadline = Instant::now().checked_add(left);
        async move {
            let closed = self.reached(Phase::Closed);
            let Some(deadline) = deadline else { return closed.await };
            if deadline > Instant::now() && timeout_at(deadline, closed).await.is_err() {
                let late = nanos(deadline.elapsed());
                let earn = |credit: Nanos| credit.saturating_add(late).min(MOST_OVERSLEPT);
                self.overslept.update(Relaxed, Relaxed, earn);
            }
        }
    }
}
