//! Whether a point holds the target, and the searches that rest on that.

use std::ops::ControlFlow::{Break, Continue};

use pushpace::Target;
use pushpace::model::{Queue, ServiceTime, SteadyState};

use super::demand::{Demand, Point};
use super::replay::replay;
use crate::item::rank;
use crate::scenario::MAX_WORKERS;

/// Below this multiple of the load, no load is said to hold.
const LOWEST_LOAD: f64 = 1e-3;
/// How closely the highest load is found, as a share of it.
const SIMULATED_PRECISION: f64 = 2e-3;
const EXACT_PRECISION: f64 = 1e-7;
/// Rounding must not make a load of exactly 100% look stable.
const FULL: f64 = 1.0 - 1e-9;

#[derive(Clone, Copy)]
pub struct Planner<'a> {
    pub demand: &'a Demand,
    pub target: Target,
}

impl Planner<'_> {
    fn bound_nanos(self) -> f64 {
        self.target.latency().as_nanos() as f64
    }

    /// How many items must be on time.
    pub fn needed(self) -> usize {
        rank(self.target.quantile(), self.demand.count())
    }

    /// A trace ends, so too few workers could pass on it while a backlog grows without bound.
    pub fn is_stable(self, point: Point) -> bool {
        self.demand.utilisation(point) < FULL
    }

    fn solve(self, point: Point) -> Option<SteadyState> {
        let service = ServiceTime::exponential(self.demand.mean_service() / point.speed);
        let queue = Queue::new(self.demand.arrival_rate() * point.load, service);
        queue.workers(point.workers).solve().ok()
    }

    pub fn holds(self, point: Point) -> bool {
        if !self.is_stable(point) {
            return false;
        }
        if self.demand.is_memoryless() {
            let bound = self.target.latency().as_secs_f64();
            let late = self.solve(point).map(|state| state.system_time().probability_over(bound));
            return late.is_some_and(|late| late <= 1.0 - self.target.quantile());
        }
        let (bound, allowed) = (self.bound_nanos(), self.demand.count() - self.needed());
        let (mut on_time, mut late) = (0, 0);
        replay(self.demand, point, |item| {
            *if item.end_to_end <= bound { &mut on_time } else { &mut late } += 1;
            if late > allowed { Break(()) } else { Continue(()) }
        });
        on_time >= self.needed()
    }

    /// The target's quantile of end-to-end time, in seconds. `None` if it grows without bound.
    pub fn latency(self, point: Point) -> Option<f64> {
        if self.demand.is_endless() && !self.is_stable(point) {
            return None;
        }
        if self.demand.is_memoryless() {
            return self.solve(point)?.system_time().quantile(self.target.quantile()).ok();
        }
        let mut times = Vec::with_capacity(self.demand.count());
        replay(self.demand, point, |item| {
            times.push(item.end_to_end);
            Continue(())
        });
        self.quantile_of(times)
    }

    /// The same of service alone, below which no number of workers can go.
    pub fn service_latency(self, speed: f64) -> Option<f64> {
        if self.demand.is_memoryless() {
            return Some(-(-self.target.quantile()).ln_1p() * self.demand.mean_service() / speed);
        }
        let jobs = self.demand.jobs(Point { speed, ..Point::at(1) });
        self.quantile_of(jobs.map(|job| job.service().as_nanos() as f64).collect())
    }

    fn quantile_of(self, mut nanos: Vec<f64>) -> Option<f64> {
        let at = self.needed() - 1;
        (at < nanos.len()).then(|| *nanos.select_nth_unstable_by(at, f64::total_cmp).1 / 1e9)
    }

    /// `None` if no number holds the target.
    pub fn fewest_workers(self, load: f64, speed: f64) -> Option<usize> {
        if self.service_latency(speed)? > self.target.latency().as_nanos() as f64 / 1e9 {
            return None;
        }
        let holds = |workers| self.holds(Point { workers, load, speed });
        let first =
            (self.demand.offered_load() * load / speed).min(MAX_WORKERS as f64) as usize + 1;
        // Contending workers can be too many as well as too few, so they are tried in small steps.
        let is_plain = self.demand.plain_items().is_some();
        let limit = if is_plain { MAX_WORKERS } else { (64 * first + 256).min(MAX_WORKERS) };
        let (mut low, mut high) = (first, first);
        while high > limit || !holds(high) {
            if high >= limit {
                return None;
            }
            let step = if is_plain { high - first } else { high / 8 };
            (low, high) = (high + 1, (high + step.max(1)).min(limit));
        }
        while low < high {
            let middle = low.midpoint(high);
            (low, high) = if holds(middle) { (low, middle) } else { (middle + 1, high) };
        }
        Some(high)
    }

    /// The greatest multiple of the arrival rate at which these workers hold the target.
    pub fn highest_load(self, point: Point) -> Option<f64> {
        let holds = |load| self.holds(Point { load, ..point });
        let full = self.demand.utilisation(Point { load: 1.0, ..point }).recip();
        // Starting from the load itself keeps the answer on the right side of 1.
        let (mut low, mut high) = (1.0, full);
        while !holds(low) {
            (low, high) = (low.min(full) / 2.0, low.min(full));
            if low < LOWEST_LOAD * full.min(1.0) {
                return None;
            }
        }
        let is_exact = self.demand.is_memoryless();
        while high / low - 1.0 > if is_exact { EXACT_PRECISION } else { SIMULATED_PRECISION } {
            let middle = (low * high).sqrt();
            (low, high) = if holds(middle) { (middle, high) } else { (low, middle) };
        }
        Some(low)
    }

    /// Room for every item that can still be on time, and for at least one for each worker.
    pub fn capacity(self, point: Point) -> usize {
        let count = self.demand.count();
        let (mut arrivals, mut starts) = (Vec::with_capacity(count), Vec::with_capacity(count));
        replay(self.demand, point, |item| {
            arrivals.push((item.arrival, item.end_to_end <= self.bound_nanos()));
            starts.push(item.start);
            Continue(())
        });
        if self.demand.plain_items().is_none() {
            arrivals.sort_by(|a, b| a.0.total_cmp(&b.0));
            starts.sort_by(f64::total_cmp);
        }
        let (mut started, mut deepest) = (0, 0);
        for (arrived, (arrival, is_on_time)) in (1_usize..).zip(arrivals) {
            started += starts[started..].iter().take_while(|&&start| start <= arrival).count();
            if is_on_time {
                deepest = deepest.max(arrived.saturating_sub(started));
            }
        }
        (deepest * self.demand.room_for_one()).max(point.workers)
    }
}
