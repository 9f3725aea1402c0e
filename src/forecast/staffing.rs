//! How many workers a rate needs.

use super::BatchCosts;
use crate::Target;
use crate::measure::Load;
use crate::model::{Queue, ServiceTime};

/// The loads that workers are sized for, without a target to go by and with one.
const COMFORTABLE_LOAD: f64 = 0.8;
const HIGHEST_LOAD: f64 = 0.95;
/// An item may wait for a whole call and then take one of its own, and calls vary.
const CALLS_IN_TARGET: f64 = 2.2;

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
pub(super) fn workers_for_batches(
    rate: f64,
    item_time: f64,
    costs: BatchCosts,
    target: Option<Target>,
) -> usize {
    let per_nanosecond = rate * crate::time::seconds(1);
    let for_load = ((per_nanosecond * item_time / COMFORTABLE_LOAD).ceil() as usize).max(1);
    // Each batch takes what came during the call before: call = first + further × rate × call ÷ workers.
    let for_target = target.and_then(|target| {
        let call = crate::time::nanos(target.latency()) as f64 / CALLS_IN_TARGET;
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
