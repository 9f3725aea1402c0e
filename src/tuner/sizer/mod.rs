//! Chooses the size of batches, and how long one that is not full waits.
//!
//! It fits the time of a call against its size, and takes the largest size that holds the target
//! and is not past the peak of throughput. A fit needs calls of different sizes, so now and then
//! one batch is a probe of another size.

mod aim;
mod curve;
mod fit;
mod learner;
mod spread;
#[cfg(test)]
mod tests;

use crate::Target;
use crate::batch::{Batch, BatchStats, Cost};
use crate::engine::{BatchPlan, Departure, Depth, Timing};
use crate::forecast::{BatchOutlook, Situation};
use crate::time::{Nanos, nearest};
use aim::Aim;
use curve::largest;
use learner::Learner;
use spread::Spread;

/// A size is at most this many times the largest that has been timed.
const GROWTH: f64 = 4.0;
/// Workers that are in calls for more than this share of their time have none to spare.
const BUSY: f64 = 0.9;
/// The share of throughput that probes may cost.
const PROBE_COST: f64 = 0.008;
/// Probes take these multiples of the size in turn. The far ones show the slope, and the near ones
/// place a knee. The larger ones are left out unless they hold the target.
const PROBES: [f64; 4] = [0.55, 1.5, 0.8, 1.2];
/// Even where probes cost nothing, this many calls come between two.
const LEAST_PROBE_GAP: f64 = 3.0;
/// The share of a call's time for which a worker waits for a backlog to fill its batch.
const REFILL_SHARE: f64 = 0.1;

/// The usual batch is a mean over about this many. It is a guess.
const USUAL_BATCHES: f64 = 4.0;

#[derive(Clone, Debug)]
pub(crate) struct Sizer {
    batch: Batch,
    target: Option<Target>,
    aim: Option<Aim>,
    learner: Learner,
    /// The size that suits the curve and the target.
    chosen: usize,
    /// The size of the next batch: the chosen one, or a probe.
    size: usize,
    /// The largest size that would hold the target.
    on_time: usize,
    /// The largest size that would hold it after waiting for a call of the same size.
    on_time_twice: usize,
    /// The size of the largest recent batch, fading.
    recent: f64,
    /// The factor by which the target's quantile of a call's time exceeds its typical value.
    margin: f64,
    /// Fading means for each batch: its size, and the time since the one before.
    usual: (f64, f64),
    last_start: Nanos,
    /// How many times the peak a batch that fills may hold, while the workers have time to spare.
    past_peak: f64,
    workers: usize,
    /// Fading sums of the time in calls and of the time that passed.
    usage: (f64, f64),
    last_finish: Nanos,
    calls_since_probe: f64,
    next_probe: usize,
    queue: StandingQueue,
    departures: [u64; 4],
    items: u64,
    largest: usize,
}

/// A queue that stays full, at a depth that does not follow the target.
#[derive(Clone, Copy, Debug)]
struct StandingQueue {
    per_worker: f64,
    /// Whether some size holds the target in spite of it.
    is_bearable: bool,
    /// The mean and the spread of the logarithm of system time over [`Self::system_time`].
    bias: f64,
    spread: Spread,
}

impl StandingQueue {
    const NONE: Self =
        Self { per_worker: 0.0, is_bearable: false, bias: 0.0, spread: Spread::GUESS };

    /// By Little's law.
    fn system_time(&self, cost: &Cost, items: usize) -> f64 {
        cost.of(items as f64) * (1.0 + self.per_worker / items as f64)
    }
}

impl Sizer {
    pub(crate) fn new(batch: Batch, target: Option<Target>) -> Self {
        let size = BatchPlan::first(batch, target).size;
        Self {
            batch,
            target,
            aim: target.map(Aim::new),
            learner: Learner::new(),
            chosen: size,
            size,
            on_time: size,
            on_time_twice: if target.is_some() { 0 } else { usize::MAX },
            recent: 0.0,
            margin: 1.0,
            usual: (0.0, 0.0),
            last_start: 0,
            past_peak: 1.0,
            workers: 1,
            usage: (0.0, 0.0),
            last_finish: 0,
            calls_since_probe: 0.0,
            next_probe: 0,
            queue: StandingQueue::NONE,
            departures: [0; 4],
            items: 0,
            largest: 0,
        }
    }

    pub(crate) fn set_target(&mut self, target: Option<Target>) {
        if std::mem::replace(&mut self.target, target) != target {
            self.aim = target.map(Aim::new);
            self.choose();
            self.size = self.chosen;
        }
    }

    /// States the workers, and how many items wait in a queue that stays full whatever the target
    /// is, or zero. Any other wait is no reason for smaller batches: either a policy will cut it,
    /// or it comes from a burst, which smaller batches would clear more slowly.
    pub(crate) fn set_load(&mut self, workers: usize, standing_queue: usize) {
        self.workers = workers;
        self.queue.per_worker = standing_queue as f64 / workers as f64;
    }

    /// What the core is to keep to.
    pub(crate) fn plan(&self) -> BatchPlan {
        let Learner { curve, noise, .. } = &self.learner;
        let timing = self.aim.as_ref().filter(|_| self.learner.has_curve()).map(|aim| {
            let (fill_margin, fill_bonus) = aim.fill_terms(noise);
            let (latency, margin) = (aim.latency, self.margin);
            Timing {
                cost: curve.cost,
                reach: curve.reach,
                latency,
                margin,
                fill_margin,
                fill_bonus,
            }
        });
        BatchPlan {
            chosen: self.chosen,
            size: self.size,
            may_queue: self.may_queue(),
            refill_time: self.refill_time(),
            timing,
        }
    }

    /// How long a free worker may wait for items that are known to be on their way.
    fn refill_time(&self) -> Nanos {
        nearest(REFILL_SHARE * self.learner.curve.cost.of(self.chosen as f64))
    }

    /// How many items may queue for a busy worker, and be on time if they wait for its whole call.
    fn may_queue(&self) -> usize {
        // The next call may be the largest probe.
        let coming = (self.chosen as f64 * PROBES[1]).min(self.on_time as f64);
        let is_full = self.usual.0 >= self.chosen as f64 / 2.0;
        let largest = if is_full { self.recent.max(coming) } else { self.recent };
        if largest <= self.on_time_twice as f64 { self.on_time_twice } else { 0 }
    }

    /// What an item can expect that finds this much inside.
    pub(crate) fn outlook(
        &self,
        situation: &Situation,
        found: &Depth,
        slots: usize,
    ) -> Option<BatchOutlook> {
        let (most, queued) = (situation.batch as usize, found.queued as usize);
        let usual = if found.has_backlog { most } else { self.usual.0.ceil() as usize };
        let size = usual.max(queued + 1).min(most);
        let service = self.cost(size)? as f64;
        // While all workers are busy, calls start about this far apart.
        let at_rate = situation.rate_limit.map_or(0.0, |rate| size as f64 / rate * 1e9);
        let gap = (service / slots as f64).max(at_rate);
        let for_worker =
            (queued / most).checked_sub(found.free_slots as usize).map_or(0.0, |calls| {
                let since = situation.now.saturating_sub(self.last_start) as f64;
                (gap - since).max(gap / 4.0) + calls as f64 * gap
            });
        let may_linger = queued + 1 < most && (self.batch.fills || self.batch.linger.is_some());
        let lingers = if may_linger { self.plan().linger(&self.batch, size) } else { 0 };
        let to_fill = (most - queued % most - 1) as f64 * self.usual.1 / self.usual.0.max(1.0);
        let for_more = (lingers as f64 - f64::from(found.oldest_wait)).min(to_fill);
        let wait = for_worker.max(for_more).min(situation.max_wait as f64);
        Some(BatchOutlook { full_call: self.cost(most)? as f64, wait, service, size })
    }

    pub(crate) fn on_start(&mut self, now: Nanos, items: usize, why: Departure) {
        let gap = (now - std::mem::replace(&mut self.last_start, now)) as f64;
        self.usual.0 += (items as f64 - self.usual.0) / USUAL_BATCHES;
        self.usual.1 += (gap - self.usual.1) / USUAL_BATCHES;
        self.recent = (self.recent * (1.0 - 0.25 / self.workers as f64)).max(items as f64);
        // A probe is one call. If several workers took it, items let in for them would be left over.
        self.size = self.chosen;
        self.departures[why as usize] += 1;
        self.items = self.items.saturating_add(items as u64);
        self.largest = self.largest.max(items);
    }

    /// Only for a batch that succeeded. `waited` is the queue wait of its oldest item.
    pub(crate) fn on_finish(&mut self, now: Nanos, items: usize, waited: Nanos, took: Nanos) {
        if self.learner.has_curve() {
            self.record_lateness(now, items, waited, took);
        }
        if self.batch.fills {
            self.record_usage(now, items, took);
        }
        if self.learner.record(now.saturating_sub(took), items, took) {
            self.choose();
        }
        // Batches that are not full vary by themselves.
        let was_full = items >= self.chosen - self.chosen / 8;
        self.calls_since_probe +=
            f64::from(was_full && self.batch.is_tuned && self.past_peak == 1.0);
        self.size = self.probe().unwrap_or(self.chosen);
    }

    /// The expected time of a batch of this size, once known.
    pub(crate) fn cost(&self, items: usize) -> Option<Nanos> {
        self.mean_cost().map(|cost| nearest(cost.of(items as f64)))
    }

    pub(crate) fn stats(&self) -> BatchStats {
        BatchStats {
            size: self.chosen,
            items: self.items,
            largest: self.largest,
            departures: self.departures,
            cost: self.mean_cost(),
            peak: self.learner.curve.peak.map(|it| it as usize).filter(|&it| it < self.batch.cap()),
        }
    }

    /// The curve is of geometric means. This is the mean of a log-normal law around it.
    fn mean_cost(&self) -> Option<Cost> {
        let Learner { curve, noise, .. } = &self.learner;
        let factor = (noise.above() * noise.above() / 2.0).exp();
        self.learner.has_curve().then(|| curve.cost.times(factor))
    }

    fn cautious_cost(&self, items: usize) -> f64 {
        self.learner.curve.cost.cautious(items, self.learner.curve.reach)
    }

    fn record_lateness(&mut self, now: Nanos, items: usize, waited: Nanos, took: Nanos) {
        let waited_only_to_fill = waited <= self.refill_time();
        let Some(aim) = &mut self.aim else { return };
        let Learner { curve, noise, .. } = &self.learner;
        let (queue, system_time) = (&mut self.queue, waited.saturating_add(took) as f64);
        if queue.per_worker > 0.0 {
            let error = (system_time.max(1.0) / queue.system_time(&curve.cost, items)).ln();
            queue.spread.add((error - queue.bias).clamp(-1.0, 1.0));
            queue.bias += (error - queue.bias).clamp(-1.0, 1.0) / 32.0;
        }
        if curve.cost.of(1.0) < aim.latency {
            let counted =
                if queue.is_bearable || waited_only_to_fill { system_time } else { took as f64 };
            aim.record(now, items, took, f64::from(counted > aim.latency));
        }
        if self.batch.fills && items < self.chosen {
            // The oldest item is late first. The others came evenly while it waited.
            let (over, items) = (system_time - aim.latency, items as f64);
            let others = (items - 1.0) * (over / waited.max(1) as f64).min(1.0);
            let late_share = if over > 0.0 { (1.0 + others) / items } else { 0.0 };
            aim.record_fill(curve.cost.of(items), noise, late_share);
        }
    }

    /// Few calls matter more to `fill` than throughput that nobody needs.
    fn record_usage(&mut self, now: Nanos, items: usize, took: Nanos) {
        let passed = now.saturating_sub(std::mem::replace(&mut self.last_finish, now));
        let keep = 1.0 - 0.25 / self.workers as f64;
        self.usage = (self.usage.0 * keep + took as f64, self.usage.1 * keep + passed as f64);
        let step = 1.0 + 0.2 / self.workers as f64;
        if self.usage.0 > BUSY * self.usage.1 * self.workers as f64 {
            self.past_peak = (self.past_peak / step).max(1.0);
        } else if items >= self.chosen && self.chosen < self.on_time {
            self.past_peak *= step;
        }
    }

    fn choose(&mut self) {
        if !self.learner.has_curve() {
            return;
        }
        self.margin = self.aim.as_ref().map_or(1.0, |aim| aim.margin(&self.learner.noise));
        self.on_time_twice = self.aim.as_ref().map_or(usize::MAX, |aim| {
            let time = aim.latency / self.margin / 2.0;
            // The first fits can be flat, so nothing queues for sizes far past those that were timed.
            let most = self.batch.cap().min((2.0 * self.learner.curve.reach) as usize);
            largest(0, most, |items| self.cautious_cost(items) <= time)
        });
        if self.batch.is_tuned {
            self.on_time = self.largest_on_time();
            self.chosen = self.on_time.min(
                self.learner.curve.peak.map_or(usize::MAX, |it| (it * self.past_peak) as usize),
            );
        }
    }

    fn largest_on_time(&mut self) -> usize {
        let Some(aim) = &self.aim else { return self.batch.cap() };
        let curve = &self.learner.curve;
        let most = self.batch.cap().min((GROWTH * curve.reach).round() as usize);
        // Where the fixed part alone is late, tiny batches would lose throughput and save nothing.
        let least_time = curve.cost.fixed * if curve.cost.fixed > aim.latency { 2.0 } else { 1.1 };
        let time = aim.call_time(curve.cost.fixed, &self.learner.noise).max(least_time);
        let alone = largest(1, most, |items| self.cautious_cost(items) <= time);
        // One size says nothing about the fixed part, so a second is always tried.
        let alone = if curve.reach < 1.5 { alone.max(most.min(2)) } else { alone };

        let queue = self.queue;
        let system_time = |items| queue.system_time(&curve.cost, items);
        let quickest = largest(1, alone, |items| system_time(items) < system_time(items - 1));
        self.queue.is_bearable = queue.per_worker > 0.0 && system_time(quickest) < aim.latency;
        if !self.queue.is_bearable {
            return alone;
        }
        let time = aim.latency / aim.margin(&queue.spread) / queue.bias.exp();
        largest(quickest, alone, |items| system_time(items) <= time)
    }

    /// The size of a probe, if one is due.
    fn probe(&mut self) -> Option<usize> {
        if self.calls_since_probe < LEAST_PROBE_GAP {
            return None;
        }
        let (cost, chosen) = (&self.learner.curve.cost, self.chosen as f64);
        let size = match PROBES[self.next_probe] {
            ratio if ratio < 1.0 => (chosen * ratio).round() as usize,
            ratio if self.chosen < self.on_time => {
                ((chosen * ratio).ceil() as usize).min(self.on_time)
            }
            _ => (chosen * PROBES[0]).round() as usize,
        };
        // In calls of the chosen size: the time that it takes, less the work that it does.
        let loss = cost.of(size as f64) / cost.of(chosen) - size as f64 / chosen;
        if self.calls_since_probe * PROBE_COST < loss {
            return None;
        }
        (self.calls_since_probe, self.next_probe) = (0.0, (self.next_probe + 1) % PROBES.len());
        Some(size)
    }
}
