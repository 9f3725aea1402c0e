//! The `codel` policy.

use std::time::Duration;

use super::{Admission, Configuring, Context, Offered, Policy, Start, Starting};
use crate::ConfigError;

/// An episode that starts within this many intervals of the last resumes at its pace.
const MEMORY_INTERVALS: u32 = 16;

/// Controlled Delay, after RFC 8289. Once waits have stayed above an acceptable wait for a whole
/// interval, it discards items at the head of the queue, ever faster until a wait is acceptable
/// again. An item that finds the buffer full is discarded too.
///
/// It was made for senders that slow down when they lose an item. Against others it is slow to
/// act, and [`Shed`](super::Shed) does better.
///
/// ```
/// # use std::time::Duration;
/// # use tokio::time::sleep;
/// # #[tokio::main(flavor = "current_thread", start_paused = true)]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// use pushpace::{Buffer, policy::CoDel};
///
/// let (tx, rx) = Buffer::builder("packets").policy(CoDel::new()).build()?;
/// tx.send_many(0..100_u32).await?;
/// drop(tx);
/// while let Some(_packet) = rx.recv().await {
///     sleep(Duration::from_millis(10)).await;
/// }
/// assert!(rx.finished().await?.counts().discarded() > 0);
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct CoDel {
    acceptable_wait: Duration,
    interval: Duration,
    /// When waits will have been too long for a whole interval.
    overdue_at: Option<Duration>,
    dropping: bool,
    next_drop: Duration,
    drops: u32,
    drops_at_start: u32,
}

impl CoDel {
    /// With the RFC's acceptable wait of 5 ms and interval of 100 ms.
    pub const fn new() -> Self {
        Self {
            acceptable_wait: Duration::from_millis(5),
            interval: Duration::from_millis(100),
            overdue_at: None,
            dropping: false,
            next_drop: Duration::ZERO,
            drops: 0,
            drops_at_start: 0,
        }
    }

    /// The standing wait to allow, which the RFC calls the target.
    #[must_use]
    pub const fn acceptable_wait(mut self, wait: Duration) -> Self {
        self.acceptable_wait = wait;
        self
    }

    /// How long a longer wait may last before the first discard. It must be above zero.
    #[must_use]
    pub const fn interval(mut self, interval: Duration) -> Self {
        self.interval = interval;
        self
    }

    fn drop_after(&mut self, from: Duration) -> Start {
        let spacing = self.interval.as_secs_f64() / f64::from(self.drops).sqrt();
        self.next_drop =
            from.saturating_add(Duration::try_from_secs_f64(spacing).unwrap_or(Duration::MAX));
        Start::discard()
    }
}

impl Default for CoDel {
    fn default() -> Self {
        Self::new()
    }
}

impl Policy for CoDel {
    fn name(&self) -> &str {
        "codel"
    }

    fn sheds_by_wait(&self) -> bool {
        true
    }

    fn on_configure(&mut self, _cx: &mut Context<'_, Configuring>) -> Result<(), ConfigError> {
        if self.interval.is_zero() {
            return Err(ConfigError::new("interval", self.interval, "above zero"));
        }
        Ok(())
    }

    fn on_offer(&mut self, cx: &mut Context<'_, Offered>) -> Admission {
        cx.admit_or(Admission::discard())
    }

    fn on_start(&mut self, cx: &mut Context<'_, Starting>) -> Start {
        let now = cx.now();
        // Discarding the last item would only idle a worker.
        if cx.queue_wait() < self.acceptable_wait || cx.waiting() == 0 {
            (self.overdue_at, self.dropping) = (None, false);
            return Start::run();
        }
        let overdue_at = *self.overdue_at.get_or_insert(now.saturating_add(self.interval));
        if self.dropping && now >= self.next_drop {
            self.drops = self.drops.saturating_add(1);
            self.drop_after(self.next_drop)
        } else if !self.dropping && now >= overdue_at {
            let memory = self.interval.saturating_mul(MEMORY_INTERVALS);
            let is_recent = now.saturating_sub(self.next_drop) < memory;
            self.drops = if is_recent { (self.drops - self.drops_at_start).max(1) } else { 1 };
            (self.dropping, self.drops_at_start) = (true, self.drops);
            self.drop_after(now)
        } else {
            Start::run()
        }
    }
}
