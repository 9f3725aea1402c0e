//! The `shed` policy.

use super::budget::LateBudget;
use super::{Admission, Configuring, Context, Finished, Offered, Policy, Start, Starting, Ticked};
use crate::forecast::{Situation, deepest_within};
use crate::time::{NEVER, Nanos, nanos};
use crate::{ConfigError, Target};

/// Of work that has not been measured, as at the start, a burst of this many is let in.
const COLD_DEPTH: usize = 1024;
/// A queue that has been served this many times over without emptying is a standing one. Halving
/// it then costs 2% of the throughput at most.
const STANDING_TURNOVERS: f64 = 25.0;
/// A full queue is a burst while its oldest item has used less than one part in this many of its
/// wait.
const BURST_PARTS: u64 = 4;

/// Discards the items that would miss a latency target, and never makes a sender wait. It is for
/// sources that cannot wait, such as requests or telemetry.
///
/// An item may wait for as long as the target, less the time that a slow call of the handler takes.
/// That allowance is corrected by how many items turn out to be late. When more items wait than can
/// start in time, a new item takes the place of the oldest. The queue thus holds the items with the
/// most time left, and they still start in order. A sudden burst is let in past that depth, in case
/// it is quick work, and is discarded only as its time runs out.
///
/// A few items whose service alone takes longer than the target are no reason to discard the
/// others. If most are that slow, it keeps the workers busy with the shortest queue.
///
/// ```
/// # use std::time::Duration;
/// # use tokio::time::sleep;
/// # #[tokio::main(flavor = "current_thread", start_paused = true)]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// use pushpace::{Buffer, policy::Shed};
///
/// let target = Duration::from_millis(100);
/// let (tx, rx) = Buffer::builder("clicks")
///     .policy(Shed::new(target))
///     .expected_service_time(Duration::from_millis(10))
///     .build()?;
/// // Ten times the work that fits in the target arrives at once.
/// tx.send_many(0..100_u32).await?;
/// drop(tx);
/// while let Some(_click) = rx.recv().await {
///     sleep(Duration::from_millis(10)).await;
/// }
/// let report = rx.finished().await?;
/// assert!(report.counts().discarded() >= 90);
/// assert!(report.latencies().system_time().max().unwrap() <= target);
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct Shed {
    target: Target,
    budget: LateBudget,
    /// Items finished since a worker was last idle.
    busy_for: usize,
}

impl Shed {
    /// Sheds to hold this target. A plain `Duration` bounds p99.
    pub fn new(target: impl Into<Target>) -> Self {
        Self { target: target.into(), budget: LateBudget::default(), busy_for: 0 }
    }

    fn tune<E>(&self, cx: &mut Context<'_, E>) {
        let Some(target) = cx.target() else { return };
        if let Some(batches) = cx.view.batches {
            // How long an item may wait depends on the size of its batch, so `on_start` decides.
            cx.controls.max_wait = batches.wait_alone.unwrap_or(nanos(target.latency()) / 2).max(1);
            return cx.set_limit(None);
        }
        let (load, servers, latency) = (cx.load(), cx.servers(), nanos(target.latency()) as f64);
        let busy = load.service_nanos().map(|service| servers.busy(service));
        let slow_service = load.savable_service(latency, 1.0 - self.budget.risk(target));
        let (depth, max_wait) = match (busy, slow_service) {
            (None, _) => (COLD_DEPTH.max(servers.workers), latency / 2.0),
            (Some(_), None) => (1, latency / 2.0),
            (Some(busy), Some(slow_service)) => {
                let max_wait = (latency - slow_service) * self.budget.caution();
                let depth = deepest_within(load, servers, max_wait);
                if self.busy_for as f64 > STANDING_TURNOVERS * depth as f64 {
                    ((depth / 2).max(busy.min(depth)).max(1), max_wait)
                } else {
                    // One more round, since the maximum wait decides again at the head of the queue.
                    (depth.saturating_add(busy), max_wait)
                }
            }
        };
        cx.set_limit(Some(busy.unwrap_or(servers.workers).saturating_add(depth)));
        cx.controls.max_wait = (max_wait as Nanos).max(1);
    }
}

impl Policy for Shed {
    fn name(&self) -> &str {
        "shed"
    }

    fn initial_target(&self) -> Option<Target> {
        Some(self.target)
    }

    fn sheds_by_wait(&self) -> bool {
        true
    }

    fn accepts_sampling(&self) -> bool {
        true
    }

    fn on_configure(&mut self, cx: &mut Context<'_, Configuring>) -> Result<(), ConfigError> {
        if cx.target().is_none() {
            return Err(ConfigError::new("target", format_args!("unset"), "set under `Shed`"));
        }
        self.tune(cx);
        Ok(())
    }

    fn on_offer(&mut self, cx: &mut Context<'_, Offered>) -> Admission {
        // A burst may be quicker work than the items measured so far, and by the time that shows
        // it would be gone. The maximum wait still discards it if it is not.
        let Situation { oldest_wait, max_wait, .. } = *cx.view.situation;
        let is_burst =
            max_wait != NEVER && oldest_wait.is_some_and(|it| it < max_wait / BURST_PARTS);
        let (inside, most) = (cx.inside(), cx.servers().workers.saturating_add(COLD_DEPTH));
        if !cx.has_room() && is_burst && inside < most {
            cx.set_limit(Some(inside.saturating_mul(2).min(most)));
        }
        cx.admit_or(Admission::evict_oldest())
    }

    /// Each item that is discarded makes the batch of the others smaller and quicker.
    fn on_start(&mut self, cx: &mut Context<'_, Starting>) -> Start {
        let is_late = cx.view.batches.is_some_and(|batches| {
            batches.wait_alone.is_some() && cx.event.queue_wait > batches.wait.unwrap_or(0)
        });
        if is_late { Start::discard() } else { Start::run() }
    }

    fn on_finish(&mut self, cx: &mut Context<'_, Finished>) {
        let (item, workers) = (&cx.event.completion, cx.servers().workers);
        if let Some(target) = cx.target() {
            self.budget.record(item, target, workers);
        }
        let is_busy = cx.running() >= workers;
        self.busy_for =
            if is_busy { self.busy_for.saturating_add(item.weight as usize) } else { 0 };
        if cx.is_last() {
            self.tune(cx);
        }
    }

    fn on_tick(&mut self, cx: &mut Context<'_, Ticked>) {
        self.tune(cx);
    }
}
