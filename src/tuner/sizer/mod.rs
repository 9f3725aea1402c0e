//! Chooses the size of batches, and how long one that is not full waits.
//!
//! It fits the time of a call against its size. If the target bounds the time inside the buffer, it
//! takes the largest size that holds the target. If it bounds the time from publishing, a smaller
//! batch would only make a backlog later, so it takes the smallest size that is about as cheap for
//! each row as any. Either way it stays under the peak of throughput, and under the sizes that bad
//! rows or timeouts make dear. A fit needs calls of different sizes, so now and then one batch is a
//! probe of another size.

mod aim;
mod cliff;
mod curve;
mod fit;
mod learner;
mod spread;
#[cfg(test)]
mod tests;
mod thrift;

use crate::Target;
use crate::batch::{Batch, BatchStats, Cost};
use crate::engine::{BatchPlan, Departure, Outcome, Settings, Timing};
use crate::forecast::BatchCosts;
use crate::time::{Nanos, nanos, nearest};
use aim::Aim;
use cliff::Cliff;
use curve::{Change, largest};
use learner::Learner;
use spread::Spread;
use thrift::{BadRows, row_cost, thrifty_size};

/// A size is at most this many times the largest that has been timed.
const GROWTH: f64 = 4.0;
/// By the time from publishing, where no target holds it back, it is at most this many times.
const ORIGIN_GROWTH: f64 = 3.0;
/// By the time from publishing, a smaller size may cost this much more for each row.
const TOLERANCE: f64 = 0.03;
/// While calls are slower than usual, that grows by this power of their slowness, for calls of over
/// half the target. Little is stored then anyway, and a long call would outlast the slowdown.
const SLOW_TOLERANCE: f64 = 1.3;
/// Calls are never cut to less than this share of the target. It would gain nothing, and on a busy
/// machine the times of such short calls are mostly noise.
const BRIEF: f64 = 0.02;
/// A batch that fills goes past the peak only while the workers are busy for less than this share.
const BUSY: f64 = 0.7;
/// The share of throughput that probes may cost.
const PROBE_COST: f64 = 0.008;
/// Probes take these multiples of the size in turn. The far ones show the slope, and the near ones
/// place a knee. The larger ones are left out unless they hold the target.
const PROBES: [f64; 4] = [0.55, 1.5, 0.8, 1.2];
/// Even where probes cost nothing, this many calls come between two.
const LEAST_PROBE_GAP: f64 = 3.0;

/// The usual batch is a mean over about this many. It is a guess.
const USUAL_BATCHES: f64 = 4.0;

#[derive(Debug)]
pub(crate) struct Sizer {
    batch: Batch,
    target: Option<Target>,
    aim: Option<Aim>,
    /// Whether the target bounds the time from publishing.
    is_from_origin: bool,
    /// Whether a rate limit or a quota sets the pace, so that only larger calls can do more.
    is_rationed: bool,
    timeout: Option<Nanos>,
    learner: Learner,
    bad_rows: BadRows,
    cliff: Cliff,
    /// The largest size that a probe may have.
    most: usize,
    /// The size that suits the curve and the target.
    chosen: usize,
    /// The size of the next batch: the chosen one, or a probe.
    size: usize,
    /// The largest size that would hold the target after waiting for a call of the same size.
    on_time_twice: usize,
    /// The size of the largest recent batch, fading.
    recent: f64,
    /// The factor by which the target's quantile of a call's time exceeds its typical value.
    margin: f64,
    /// Fading means for each batch: its size, and the time since the one before.
    usual: (f64, f64),
    last_start: Nanos,
    workers: usize,
    calls_since_probe: f64,
    next_probe: usize,
    queue: StandingQueue,
    departures: [u64; 4],
    items: u64,
    largest: usize,
}

/// A queue that stays full, at a depth that does not follow the target.
#[derive(Clone, Copy, Debug, Default)]
struct StandingQueue {
    per_worker: f64,
    /// Whether some size holds the target in spite of it.
    is_bearable: bool,
    /// The mean and the spread of the logarithm of system time over [`Self::system_time`].
    bias: f64,
    spread: Spread,
}

impl StandingQueue {
    /// By Little's law.
    fn system_time(&self, cost: &Cost, items: usize) -> f64 {
        cost.of(items as f64) * (1.0 + self.per_worker / items as f64)
    }
}

impl Sizer {
    pub(crate) fn new(batch: Batch, settings: &Settings) -> Self {
        let size = BatchPlan::first(batch, settings).size;
        let mut sizer = Self {
            batch,
            target: None,
            aim: None,
            is_from_origin: false,
            is_rationed: false,
            timeout: None,
            learner: Learner::default(),
            bad_rows: BadRows::default(),
            cliff: Cliff::default(),
            most: size,
            chosen: size,
            size,
            on_time_twice: 0,
            recent: 0.0,
            margin: 1.0,
            usual: (0.0, 0.0),
            last_start: 0,
            workers: 1,
            calls_since_probe: 0.0,
            next_probe: 0,
            queue: StandingQueue::default(),
            departures: [0; 4],
            items: 0,
            largest: 0,
        };
        sizer.configure(settings);
        sizer
    }

    pub(crate) fn configure(&mut self, settings: &Settings) {
        if std::mem::replace(&mut self.target, settings.target) != settings.target {
            self.aim = settings.target.map(Aim::new);
        }
        self.is_from_origin = settings.sizes_batches_from_origin();
        self.timeout = settings.handler_timeout.map(nanos);
        self.choose();
        self.size = self.chosen;
    }

    /// States the workers, and how many items wait in a queue that stays full whatever the target
    /// is, or zero. Any other wait is no reason for smaller batches: either a policy will cut it,
    /// or it comes from a burst, which smaller batches would clear more slowly.
    pub(crate) fn set_load(&mut self, workers: usize, standing_queue: usize, is_rationed: bool) {
        (self.workers, self.is_rationed) = (workers, is_rationed);
        self.queue.per_worker = standing_queue as f64 / workers as f64;
    }

    /// What the core is to keep to.
    pub(crate) fn plan(&self) -> BatchPlan {
        let Learner { curve, noise, .. } = &self.learner;
        let timing = self.aim.as_ref().filter(|_| self.learner.has_curve()).map(|aim| {
            let (fill_margin, fill_bonus) = aim.fill_terms(noise);
            let (cost, reach, latency) = (curve.cost, curve.reach, aim.latency);
            Timing { cost, reach, latency, margin: self.margin, fill_margin, fill_bonus }
        });
        BatchPlan {
            chosen: self.chosen,
            size: self.size,
            may_queue: self.may_queue(),
            call_time: self.call_time(),
            first_wait: BatchPlan::first_wait(self.batch, self.target),
            timing,
        }
    }

    /// By the time from publishing: the seconds of a worker that each item takes, in batches so short
    /// that an item can wait for one and be on time. If none is, in batches that are nearly the shortest.
    pub(crate) fn time_per_item(&self) -> Option<f64> {
        let aim = self.aim.as_ref().filter(|_| self.is_from_origin)?;
        let cost = self.mean_cost()?;
        let time = (aim.latency / self.margin / 2.0).max(1.25 * cost.fixed);
        let size = largest(1, self.chosen, |items| cost.of(items as f64) <= time) as f64;
        Some(cost.of(size) / size / 1e9)
    }

    fn call_time(&self) -> Nanos {
        nearest(self.learner.curve.cost.of(self.chosen as f64))
    }

    /// How many items may queue for a busy worker, and be on time if they wait for its whole call.
    fn may_queue(&self) -> usize {
        // From its origin, an item is no less late for waiting outside.
        if self.is_from_origin || self.aim.is_none() {
            return usize::MAX;
        }
        // The next call may be the largest probe.
        let coming = (self.chosen as f64 * PROBES[1]).min(self.most as f64);
        let is_full = self.usual.0 >= self.chosen as f64 / 2.0;
        let largest = if is_full { self.recent.max(coming) } else { self.recent };
        if largest <= self.on_time_twice as f64 { self.on_time_twice } else { 0 }
    }

    /// For the forecasts, where a full batch holds `size` items.
    pub(crate) fn costs(&self, size: f64) -> Option<BatchCosts> {
        let cost = self.mean_cost()?;
        let (first, full) = (cost.of(1.0), cost.of(size));
        Some(BatchCosts {
            first,
            further: (full - first) / (size - 1.0).max(1.0),
            each: row_cost(cost, self.bad_rows.share(), size, 1.0),
        })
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

    /// `has_bad_row` is for a fresh batch that failed, with no sign that the dependency is at fault.
    pub(crate) fn on_failure(
        &mut self,
        now: Nanos,
        items: usize,
        took: Nanos,
        outcome: Outcome,
        has_bad_row: bool,
    ) {
        match outcome {
            Outcome::TimedOut => self.cliff.on_timeout(now, items, took),
            _ => self.bad_rows.record(0, has_bad_row && items > 1),
        }
        self.choose();
        self.size = self.chosen;
    }

    /// `waited` is the queue wait of the batch's oldest item.
    pub(crate) fn on_success(&mut self, now: Nanos, items: usize, waited: Nanos, took: Nanos) {
        if self.learner.has_curve() {
            self.record_lateness(now, items, waited, took);
        }
        self.bad_rows.record(items, false);
        self.cliff.on_success(now, items);
        let change = if self.is_from_origin { Change::InProportion } else { Change::ForEachItem };
        if self.learner.record(now.saturating_sub(took), items, took, change) {
            self.choose();
        }
        // Batches that are not full vary by themselves.
        let was_full = items >= self.chosen - self.chosen / 8;
        let is_past_peak = self.learner.curve.peak.is_some_and(|peak| self.chosen as f64 > peak);
        self.calls_since_probe += f64::from(was_full && self.batch.is_tuned && !is_past_peak);
        self.size = self.probe().unwrap_or(self.chosen);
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
        let waited_only_to_fill = waited <= self.call_time() / BatchPlan::REFILL_PARTS;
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

    fn choose(&mut self) {
        if !self.learner.has_curve() {
            if self.batch.is_tuned {
                self.chosen = self.most.min(self.cliff.limit());
            }
            return;
        }
        if let Some(aim) = &self.aim {
            self.margin = aim.margin(&self.learner.noise);
            let time = aim.latency / self.margin / 2.0;
            // The first fits can be flat, so nothing queues for sizes far past those that were timed.
            let most = self.batch.cap().min((2.0 * self.learner.curve.reach) as usize);
            self.on_time_twice = largest(0, most, |items| self.cautious_cost(items) <= time);
        }
        if !self.batch.is_tuned {
            return;
        }
        let (on_time, safe) = (self.largest_on_time(), self.largest_safe());
        let (curve, bad_share) = (&self.learner.curve, self.bad_rows.share());
        let peak = curve.peak.map_or(usize::MAX, |it| it as usize);
        let from_origin = self.aim.as_ref().filter(|_| self.is_from_origin);
        self.most = from_origin.map_or(on_time, |aim| self.largest_to_try(aim.latency)).min(safe);
        self.chosen = self.most.min(peak);
        if let Some(aim) = from_origin.filter(|_| curve.has_slope() && !self.is_rationed) {
            let [smallest, thrifty] = [curve.slowness().powf(SLOW_TOLERANCE), 1.0]
                .map(|times| thrifty_size(curve.cost, bad_share, self.chosen, TOLERANCE * times));
            let takes = |items: usize| curve.cost.of(items as f64) / aim.latency;
            let size = largest(smallest, thrifty, |items| takes(items) <= 0.5);
            self.chosen =
                largest(size, self.most, |items| bad_share == 0.0 && takes(items) <= BRIEF);
        } else if bad_share > 0.0 {
            self.chosen = thrifty_size(curve.cost, bad_share, self.chosen, 0.0);
        }
        if self.batch.fills && bad_share == 0.0 {
            // Few calls matter more to `fill` than throughput that nobody needs.
            let time_per_item = BUSY * self.workers as f64 * self.usual.1 / self.usual.0.max(1.0);
            let keeps_up = |items| self.cautious_cost(items) <= time_per_item * items as f64;
            let most = on_time.min(safe);
            if self.chosen < most {
                self.chosen = largest(self.chosen, most, keeps_up);
            }
        }
    }

    /// Leaves calls well clear of the timeout.
    fn largest_safe(&self) -> usize {
        let most = self.batch.cap().min(self.cliff.limit());
        let Some(timeout) = self.timeout else { return most };
        let time = self.learner.curve.cost.fixed.midpoint(timeout as f64);
        largest(1, most, |items| self.learner.curve.cost.of(items as f64) <= time)
    }

    /// How far to go past the sizes that have been timed, by the time from publishing.
    fn largest_to_try(&self, latency: f64) -> usize {
        let curve = &self.learner.curve;
        // If the first batches are late, see what smaller ones cost before trying larger ones.
        let is_late = curve.cost.of(curve.reach) > latency;
        let is_rash = is_late && !curve.has_slope() && curve.reach > 2.0 * GROWTH;
        (curve.reach * if is_rash { 0.5 } else { ORIGIN_GROWTH }).round() as usize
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
            ratio if self.chosen < self.most => ((chosen * ratio).ceil() as usize).min(self.most),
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
