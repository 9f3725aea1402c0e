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
/// In late items. Deeper in debt than this, bursts are no longer absorbed.
const TOLERATED_DEBT: f64 = 15.0;
/// The share of the budget's credit that a standing queue may put at stake.
const STAKE: f64 = 0.7;
/// Beyond this multiple of the workers' capacity, more demand does not move the knee.
const HIGHEST_LOAD: f64 = 1e3;

/// Model-tuned delay: holds senders back just enough, and loses nothing.
///
/// It solves the live model for the depth worth holding, and a sender waits until there is room at
/// that depth. With no target, that is the knee of M/M/c/K, past which a longer queue adds more
/// delay than throughput. With one, it is as much as bursts can use and still keep the quantile
/// within the target, corrected by the observed share of late items. No sender waits while a
/// worker is free, and if service alone exceeds the target no item waits at all.
///
/// Delay moves waiting upstream, and does not shorten end-to-end time.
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
    /// Paces at the knee, until it is given a target.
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
            self.knee = knee_capacity(load * workers as f64, 1.0, workers).unwrap_or(workers);
        }
    }

    /// No model foresees a slowdown, which makes the whole queue late.
    fn depth_worth_risking(&self, workers: usize) -> usize {
        let affordable = (self.budget.credit() * STAKE) as usize;
        if self.demand.is_backlog() || self.budget.credit() < -TOLERATED_DEBT {
            return affordable;
        }
        affordable.max(self.bursts.useful_depth()).max(workers)
    }

    fn tune<E>(&mut self, cx: &mut Context<'_, E>) {
        let workers = cx.workers();
        let Some(service) = cx.load().service_nanos() else {
            return cx.set_limit(Some(workers + workers / 4));
        };
        self.solve_knee(service, workers);
        let floor = self.knee.max((WAKE_TIME as f64 * workers as f64 / service) as usize);
        let depth = cx.target().map_or(floor, |target| {
            // Under pressure every item enters at the limit, so all of them run its risk.
            let allowance = 1.0 - target.quantile();
            let risk = (self.budget.risk(target.quantile()) / 2.0).min(2.0 * allowance);
            let latency = nanos(target.latency()) as f64;
            let on_time = deepest_on_time(cx.load(), workers, latency, risk);
            on_time.min(floor.max(self.depth_worth_risking(workers)))
        });
        cx.set_limit(Some(workers.saturating_add(depth)));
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
        self.budget.record(cx);
        self.bursts.on_finish(&cx.view.situation);
        self.tune(cx);
    }

    fn on_tick(&mut self, cx: &mut Context<'_, Ticked>) {
        self.tune(cx);
    }
}
