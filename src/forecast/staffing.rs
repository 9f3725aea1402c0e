//! How many workers a rate needs.

use std::time::Duration;

use super::summary::Arrears;
use super::{BatchCosts, Forecast, GateState, Health};
use crate::Target;
use crate::measure::Load;
use crate::model::{Queue, ServiceTime};
use crate::time::{SECOND, nanos, seconds};

/// The loads that workers are sized for, without a target to go by and with one.
const COMFORTABLE_LOAD: f64 = 0.8;
const HIGHEST_LOAD: f64 = 0.95;
/// An item may wait for a whole call and then take one of its own, and calls vary.
const CALLS_IN_TARGET: f64 = 2.2;
/// The workers needed would work off what waits within this many seconds: about what an autoscaler
/// takes to add them.
const CATCH_UP_SECONDS: f64 = 60.0;
/// Workers that are less busy than this are not what items wait for.
const BUSY: f64 = 0.9;

impl Forecast {
    /// The fewest workers that would serve all of the demand within the target, at no more than
    /// 95% load. With no target, an unreachable one, or an order other than first in, first out,
    /// it is the fewest that keep the load at 80%. It is at least 1, and more than there are now
    /// while the demand is [censored](Self::is_demand_censored).
    ///
    /// It covers the items in service, and adds enough to work off a backlog in a minute, up to as
    /// many again as there are. It asks for no more than a rate limit or a shared resource lets work.
    /// While the buffer is paused, failing, stalled or cut off, it is the number that there are.
    pub fn workers_needed(&self) -> Option<usize> {
        // In workers' slots, each of which takes a batch.
        let (level, present) = (self.situation.level, self.situation.slots);
        let slots = |items: usize| (items as f64 / self.situation.batch).ceil() as usize;
        let for_load = || match self.situation.batch_costs {
            Some(costs) => self.workers_for_batches(costs),
            None => self.workers_for_load().map(slots),
        };
        let wanted = match self.diagnosis.health() {
            // More would not help, and the load that is seen says nothing of what will be needed.
            Health::Paused
            | Health::Failing
            | Health::CircuitOpen
            | Health::SourceUnreachable
            | Health::Stalled => present,
            Health::Throttled if self.situation.gate == GateState::Open => for_load()?,
            Health::Throttled | Health::FallingBehind => for_load()?.min(present),
            // Whatever makes items late, fewer workers would not mend it.
            Health::Late => for_load()?.max(present),
            _ => for_load()?,
        };
        let useful = wanted.min(self.useful_workers.unwrap_or(usize::MAX));
        Some(useful.max(slots(level.running).min(present)).max(1))
    }

    /// The fewest workers that would be rid of the backlog `within` this time. It takes each added
    /// worker to do as much as the present ones, which one busy key or a saturated store belies.
    ///
    /// `None` if the rate limit does not allow it, or no item has finished yet.
    pub fn workers_to_catch_up(&self, within: Duration) -> Option<usize> {
        let Arrears { items, inflow, worker_time, .. } = self.arrears()?;
        let rate = inflow + if items > 0.0 { items / within.as_secs_f64() } else { 0.0 };
        (rate < self.situation.rate_limit.unwrap_or(f64::INFINITY))
            .then(|| ((rate * worker_time).ceil() as usize).max(1))
    }

    fn workers_for_batches(&self, costs: BatchCosts) -> Option<usize> {
        let (arrears, present) = (self.arrears()?, self.situation.slots);
        let item_time = arrears.worker_time * SECOND as f64;
        let for_rate = |rate| workers_for_batches(rate, item_time, costs, self.situation.target);
        let catching_up = (arrears.items * arrears.worker_time / CATCH_UP_SECONDS).round();
        let mut wanted =
            for_rate(self.demand_rate()).saturating_add((catching_up as usize).min(present));
        if self.is_demand_censored() {
            wanted = wanted.max(present.saturating_add(1));
        }
        if arrears.items > 0.0 {
            // A backlog beside free workers waits for something else, such as its keys.
            wanted = if self.busy_slots >= BUSY { wanted.max(present) } else { present };
        }
        Some(self.situation.rate_limit.map_or(wanted, |rate| wanted.min(for_rate(rate))))
    }

    fn workers_for_load(&self) -> Option<usize> {
        let level = self.situation.level;
        let is_busy = level.running >= level.workers || self.load.utilisation() >= BUSY;
        let queued = (level.waiting + level.upstream) as u64 + self.situation.backlog();
        // Replicas may all see one backlog, so each asks for at most as many again as it has.
        let extra = |share: f64| match is_busy {
            true => ((queued as f64 * share).round() as usize).min(level.workers),
            false => 0,
        };
        let Some(service) = self.load.service_rate().map(f64::recip) else {
            return (level.running > 0).then(|| level.running + extra(1.0));
        };
        let target = self.situation.target.filter(|_| self.situation.fifo);
        let for_rate = |rate| workers_for(rate, service, &self.load, target);
        let catching_up = extra((service / CATCH_UP_SECONDS).min(1.0));
        let mut wanted =
            for_rate(self.demand_rate()).max(level.running).saturating_add(catching_up);
        if self.is_demand_censored() {
            wanted = wanted.max(level.workers.saturating_add(1));
        }
        // Items that wait beside free workers wait for something else, such as their keys.
        if !is_busy && level.waiting > 0 {
            wanted = wanted.min(level.workers);
        }
        Some(self.situation.rate_limit.map_or(wanted, |rate| wanted.min(for_rate(rate))))
    }
}

/// The fewest workers that serve `rate` items a second, of `service` seconds each, within the
/// target. With no target, or one that no number meets, it is those that keep the load at 80%.
pub(crate) fn workers_for(rate: f64, service: f64, load: &Load, target: Option<Target>) -> usize {
    let at_load = |share: f64| ((rate * service / share).ceil() as usize).max(1);
    let for_target = target.and_then(|target| {
        let slack = target.latency().checked_sub(load.service_time_quantile(target.quantile())?)?;
        let variability =
            (load.arrival_scv().unwrap_or(1.0) + load.service_scv().unwrap_or(1.0)) / 2.0;
        // An item is seldom both slow and long kept waiting, so it may wait beyond the slack.
        let spread = (target.latency() - slack).as_secs_f64() - service;
        let room = target.latency().as_secs_f64() - service;
        let wait = (room * room - spread.max(0.0).powi(2)).max(0.0).sqrt();
        least_from(at_load(HIGHEST_LOAD), |workers| {
            let state = Queue::new(rate, ServiceTime::exponential(service))
                .workers(workers)
                .solve()
                .ok()?;
            let late = state.wait().probability_over(wait / variability.max(0.05));
            Some(late <= 1.0 - target.quantile())
        })
    });
    for_target.unwrap_or_else(|| at_load(COMFORTABLE_LOAD))
}

/// The fewest workers whose batches keep up with `rate` items a second, of `item_time` nanoseconds
/// each in a full batch, and are short enough for the target if any number makes them so.
fn workers_for_batches(
    rate: f64,
    item_time: f64,
    costs: BatchCosts,
    target: Option<Target>,
) -> usize {
    let per_nanosecond = rate * seconds(1);
    let for_load = ((per_nanosecond * item_time / COMFORTABLE_LOAD).ceil() as usize).max(1);
    // Each batch takes what came during the call before: call = first + further × rate × call ÷ workers.
    let for_target = target.and_then(|target| {
        let call = nanos(target.latency()) as f64 / CALLS_IN_TARGET;
        (call > costs.first).then(|| per_nanosecond * costs.further * call / (call - costs.first))
    });
    // Near the time of an empty call, no number of workers is worth what it gains.
    let for_target = for_target.map(|workers| workers.ceil() as usize);
    for_target.filter(|&it| it <= for_load.saturating_mul(4)).unwrap_or(0).max(for_load)
}

/// The least number from `start` on that `suffices`, by doubling steps and then bisection. `None`
/// if that has no answer, or if even many times `start` is not enough.
fn least_from(start: usize, suffices: impl Fn(usize) -> Option<bool>) -> Option<usize> {
    let limit = start.saturating_mul(4).saturating_add(32);
    let (mut low, mut high, mut step) = (start, start, 1);
    while !suffices(high)? {
        low = high.checked_add(1)?;
        high = high.checked_add(step).filter(|&high| high <= limit)?;
        step = step.saturating_mul(2);
    }
    while low < high {
        let middle = low.midpoint(high);
        if suffices(middle)? {
            high = middle;
        } else {
            low = middle + 1;
        }
    }
    Some(high)
}
