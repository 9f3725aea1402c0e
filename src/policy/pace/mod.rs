//! The `pace` policy.

mod bursts;
mod demand;

use super::budget::LateBudget;
use super::{Admission, Admitted, Configuring, Context, Finished, Offered, Policy, Ticked};
use crate::forecast::deepest_on_time;
use crate::model::knee_capacity;
use crate::time::{MILLISECOND, Nanos, nanos};
use crate::{ConfigError, Target};
use bursts::Bursts;
use demand::Demand;

/// A woken sender takes about this long to send again, and the queue must feed the workers
/// meanwhile.
const WAKE_TIME: Nanos = MILLISECOND / 4;
/// The knee is solved for exact rates and no spread in them. This much more depth keeps 95% of
/// blocking's throughput on the `study` suite, where the knee itself keeps 94%.
const KNEE_MARGIN: f64 = 1.3;
/// Under pressure every item enters at the limit and runs its risk, so that is this share of what
/// `Shed` accepts for its oldest. This and the next two were chosen on random loads.
const RISK_SHARE: f64 = 0.6;
/// The items of a queue share their luck. So the risk stays under this many times the allowance,
/// unless the queue is so short that it stakes no more than this many late items.
const MOST_RISK: f64 = 4.0;
const SMALL_STAKE: f64 = 2.0;
/// The share of the budget's credit that a slowdown may be allowed to cost.
const STAKE: f64 = 0.7;
/// Beyond this multiple of the workers' capacity, more demand does not move the knee.
const HIGHEST_LOAD: f64 = 1e3;

/// Makes senders wait so that the queue stays short, and loses nothing. It is for sources that can
/// wait, such as a broker or a file.
///
/// It measures the load, and uses a queueing model to choose how many items are worth queueing. A
/// sender waits until the queue is shorter than that.
///
/// - With no target, the queue stops at the point where a longer one would add more delay than
///   throughput (the knee of the M/M/c/K model).
/// - With a target, the queue is as long as bursts can use while the target still holds, even
///   through a slowdown like those seen lately. The share of late items corrects that length.
///
/// No sender waits while a worker is free. If service alone takes longer than the target for most
/// items, no item is queued at all. Delay moves waiting upstream, and does not shorten end-to-end
/// time.
///
/// ```
/// # use std::time::Duration;
/// # use tokio::time::sleep;
/// # #[tokio::main(flavor = "current_thread", start_paused = true)]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// use pushpace::{Buffer, policy::Pace};
///
/// let target = Duration::from_millis(100);
/// let (tx, rx) = Buffer::builder("orders").policy(Pace::new().target(target)).build()?;
/// let sending = async move { tx.send_many(0..100_u32).await };
/// let serving = async {
///     while let Some(_order) = rx.recv().await {
///         sleep(Duration::from_millis(10)).await;
///     }
/// };
/// tokio::join!(sending, serving).0?;
///
/// // Under `Block`, the last order would have spent a second inside.
/// let report = rx.finished().await?;
/// assert_eq!(report.counts().handled(), 100);
/// assert!(report.latencies().system_time().max().unwrap() <= target);
/// # Ok(()) }
/// ```
#[derive(Clone, Debug, Default)]
pub struct Pace {
    target: Option<Target>,
    budget: LateBudget,
    demand: Demand,
    bursts: Bursts,
    knee: usize,
    /// The load and the workers for which the knee was solved.
    solved_for: (f64, usize),
}

impl Pace {
    /// Creates the policy, with no target.
    pub fn new() -> Self {
        Self::default()
    }

    /// Holds this target. A plain `Duration` bounds p99.
    #[must_use]
    pub fn target(self, target: impl Into<Target>) -> Self {
        let target = Some(target.into());
        Self { target, ..self }
    }

    fn solve_knee(&mut self, service: f64, workers: usize) {
        let load =
            (self.demand.per_nanosecond() * service / workers as f64).clamp(0.1, HIGHEST_LOAD);
        if (load / self.solved_for.0 - 1.0).abs() > 0.05 || workers != self.solved_for.1 {
            self.solved_for = (load, workers);
            let knee = knee_capacity(load * workers as f64, 1.0, workers).unwrap_or(workers);
            self.knee = (knee as f64 * KNEE_MARGIN).round() as usize;
        }
    }

    /// No model foresees a slowdown, which makes the whole queue late.
    fn affordable(&self) -> usize {
        (self.budget.credit() * STAKE) as usize
    }

    fn depth_worth_risking(&self, workers: usize) -> usize {
        if self.demand.is_backlog() {
            return self.affordable();
        }
        self.affordable().max(self.bursts.useful_depth()).max(workers)
    }

    fn deepest_on_time<E>(&self, cx: &Context<'_, E>, target: Target) -> usize {
        let (load, servers, latency) = (cx.load(), cx.servers(), nanos(target.latency()) as f64);
        let places = cx.view.situation.room.saturating_add(servers.workers) as f64;
        let most_risk = (MOST_RISK * (1.0 - target.quantile())).max(SMALL_STAKE / places);
        let risk = (self.budget.risk(target) * RISK_SHARE).min(most_risk);
        let mut depth = deepest_on_time(load, servers, latency, risk);
        if load.recent_slowdown() > 1.0 {
            let safe = deepest_on_time(load, servers, latency / load.recent_slowdown(), risk);
            depth = depth.min(safe.saturating_add(self.affordable()));
        }
        (depth as f64 * self.budget.caution()) as usize
    }

    fn tune<E>(&mut self, cx: &mut Context<'_, E>) {
        if let Some(batches) = cx.view.batches {
            return cx.set_limit(Some(batches.limit));
        }
        let servers = cx.servers();
        let Some(service) = cx.load().service_nanos() else {
            return cx.set_limit(Some(servers.workers + servers.workers / 4));
        };
        let busy = servers.busy(service);
        self.solve_knee(service, busy);
        let floor = self.knee.max((WAKE_TIME as f64 / servers.gap(service)) as usize);
        let depth = cx.target().map_or(floor, |target| {
            self.deepest_on_time(cx, target).min(floor.max(self.depth_worth_risking(busy)))
        });
        // Under a rate limit an item must be waiting when its turn comes, or the turn is lost.
        let least = usize::from(servers.is_rate_bound(service));
        cx.set_limit(Some(busy.saturating_add(depth.max(least))));
    }
}

impl Policy for Pace {
    fn name(&self) -> &str {
        "pace"
    }

    fn initial_target(&self) -> Option<Target> {
        self.target
    }

    fn accepts_sampling(&self) -> bool {
        true
    }

    fn on_configure(&mut self, cx: &mut Context<'_, Configuring>) -> Result<(), ConfigError> {
        self.tune(cx);
        Ok(())
    }

    fn on_offer(&mut self, cx: &mut Context<'_, Offered>) -> Admission {
        let situation = &cx.view.situation;
        self.demand.on_offer(situation.now, situation.totals.offered);
        Admission::admit()
    }

    fn on_admit(&mut self, cx: &mut Context<'_, Admitted>) {
        self.demand.on_admit(cx.view.situation.now);
    }

    fn on_finish(&mut self, cx: &mut Context<'_, Finished>) {
        if let Some(target) = cx.target() {
            self.budget.record(&cx.event.completion, target, cx.servers().workers);
        }
        if cx.is_last() {
            self.bursts.on_finish(cx.view.situation);
            self.tune(cx);
        }
    }

    fn on_tick(&mut self, cx: &mut Context<'_, Ticked>) {
        self.tune(cx);
    }
}
