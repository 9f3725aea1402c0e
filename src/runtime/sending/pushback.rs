//! Obeying a pushback.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout_at};

use super::Sender;
use super::send::{Refusals, SendFuture, Sent};
use crate::engine::Phase;
use crate::runtime::error::SendError;
use crate::runtime::shared::Shared;

impl<T> Sender<T> {
    /// Sends for a source that cannot slow down by itself, and so waits out the pushback.
    pub(crate) async fn pass_on(&self, item: T, refusals: Refusals) -> Result<Sent, SendError<T>> {
        let sent = SendFuture::new(&self.shared, item, refusals).await?;
        if !sent.pushback().is_zero() {
            wait_out(Arc::clone(&self.shared), sent.pushback()).await;
        }
        Ok(sent)
    }
}

/// Waits out a pushback that starts now, but not past the buffer's closing.
pub(super) fn wait_out<T>(shared: Arc<Shared<T>>, pushback: Duration) -> impl Future<Output = ()> {
    let deadline = Instant::now().checked_add(shared.timer.shorten(pushback));
    async move {
        let closed = shared.reached(Phase::Closed);
        let Some(deadline) = deadline else { return closed.await };
        if deadline > Instant::now() && timeout_at(deadline, closed).await.is_err() {
            shared.timer.add_overslept(deadline.elapsed());
        }
    }
}
