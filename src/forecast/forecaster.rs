//! The tuner's one way into this module.

use std::sync::OnceLock;
use std::time::Duration;

use super::backlog::Backlog;
use super::calibration::Calibration;
use super::capacity::Capacity;
use super::clock::Clock;
use super::experience::Experience;
use super::history::History;
use super::prediction::{Basis, Class, Wait};
use super::score::Scorer;
use super::tracker::HealthTracker;
use super::{Forecast, GateState, Prediction, Situation, Survey};
use crate::measure::{Completion, Load, Meter};
use crate::time::{Nanos, SECOND, duration, from_seconds, seconds};

/// The quantiles of the wait behind a backlog, as multiples of what the counts give. The rate of the
/// next seconds is not quite that of the last.
const BACKLOG_DOUBT: [f32; 3] = [1.0, 1.1, 1.5];
/// A backlog that grows is mostly longer than the last count says: by what it gains in this many
/// nanoseconds.
const GROWTH_DOUBT: [f32; 3] = [0.0, 0.6e9, 1.2e9];
/// A wait outside of this long is a change of the load, and no part of its usual ups and downs.
const SURGE: Nanos = SECOND / 2;

/// How a buffer's items are predicted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Method {
    /// By the law of waits for single items, if they are served first in, first out.
    #[default]
    Formula,
    /// By experience, from admission.
    Inside,
    /// By experience, from publishing.
    FromOrigin,
}

/// Predicts, scores its predictions, and keeps the buffer's health.
#[derive(Debug, Default)]
pub(crate) struct Forecaster {
    pub(crate) method: Method,
    calibration: Calibration,
    experience: Experience,
    capacity: Capacity,
    backlog: Backlog,
    pub(crate) clock: Clock,
    history: History,
    /// The last tick of a pause or an outage. Items that it caught teach nothing.
    halted_at: Option<Nanos>,
    /// The last tick of a surge. Nor do the items that it took by surprise.
    surged_at: Option<Nanos>,
    scorer: Scorer,
    pub(crate) health: HealthTracker,
}

impl Forecaster {
    /// For an item admitted or published now, which the level does not yet count.
    #[inline]
    pub(crate) fn predict(&self, meter: &Meter, situation: &Situation) -> Option<Prediction> {
        match self.method {
            Method::Formula => {
                Prediction::uncalibrated(meter, situation).map(|raw| self.calibration.apply(raw))
            }
            Method::Inside if situation.is_halted() => None,
            Method::Inside => {
                let (wait, service) = self.rough(meter.load(), situation, false)?;
                Some(self.experience.predict(Class::of(wait, service), wait, service))
            }
            Method::FromOrigin if situation.gate == GateState::Paused => None,
            Method::FromOrigin => self.predict_from_origin(meter.load(), situation),
        }
    }

    /// In an outage, it is the time if that ended now.
    fn predict_from_origin(&self, load: &Load, situation: &Situation) -> Option<Prediction> {
        let outside = self.outside(load, situation).map_or(0.0, |(items, gap)| items * gap) as f32;
        let (wait, service) = self.rough(load, situation, outside > 0.0)?;
        let class = if outside > 0.0 { Class::Backlog } else { Class::of(wait, service) };
        let mut prediction =
            self.experience.predict(class, wait + self.clock.journey as f64, service);
        prediction.wait += outside;
        let growth = self.growth(load, situation).filter(|_| outside > 0.0).unwrap_or(0.0);
        for (index, quantile) in prediction.quantiles.iter_mut().enumerate() {
            *quantile += outside * BACKLOG_DOUBT[index] + growth as f32 * GROWTH_DOUBT[index];
        }
        Some(prediction)
    }

    /// The nanoseconds that the items inside take to start, and those of the call that follows.
    #[inline]
    fn rough(&self, load: &Load, situation: &Situation, has_backlog: bool) -> Option<(f64, f64)> {
        let level = situation.level;
        let share = level.running.max(level.waiting + 1) as f64 / situation.slots.max(1) as f64;
        let service = match situation.batch_costs {
            Some(costs) => costs.call(share.min(situation.batch)),
            None => load.service_nanos()?,
        };
        // What was measured under a backlog fades after it, and would take the multiples with it.
        let gap = if has_backlog { Capacity::gap } else { Capacity::first_gap };
        let wait = situation.in_line() as f64 * gap(&self.capacity, load, situation)?;
        Some((wait.min(situation.max_wait as f64), service))
    }

    /// The items that wait outside, and the nanoseconds between departures at full speed.
    fn outside(&self, load: &Load, situation: &Situation) -> Option<(f64, f64)> {
        let gap = self.capacity.gap(load, situation)?;
        Some((self.backlog.waiting(situation, gap), gap))
    }

    /// By how many seconds the wait outside grows each second.
    fn growth(&self, load: &Load, situation: &Situation) -> Option<f64> {
        let load = self.backlog.inflow()? * self.capacity.gap(load, situation)? * seconds(1);
        Some((load - 1.0).max(0.0))
    }

    /// For a message that is admitted `at` this time with this age: when it was published by our
    /// clock, which may be before the buffer was built, and what was predicted for it then.
    #[inline]
    pub(crate) fn on_arrival(&mut self, at: Nanos, age: Nanos) -> (i64, Option<Prediction>) {
        let wait = self.clock.wait_of(at, age).min(i64::MAX as Nanos / 2);
        (at as i64 - wait as i64, at.checked_sub(wait).and_then(|it| self.history.at(it)))
    }

    /// `took` is by the clock that the target and the predictions go by.
    #[inline]
    pub(crate) fn score(&mut self, prediction: &Prediction, item: &Completion, took: Nanos) {
        self.scorer.record(prediction, took as f32, item.weight);
        // A run of fast failures says nothing about the items that will follow the recovery.
        if !item.succeeded {
            return;
        }
        match prediction.basis {
            Basis::Formula { inside } => self.calibration.learn(prediction, inside, took as f32),
            Basis::Experience { rough, class } => {
                let inside = item.system_time() + self.clock.journey;
                let (took, upset_at) = match class {
                    Class::Backlog => (inside, self.halted_at),
                    _ => (took, self.halted_at.max(self.surged_at)),
                };
                if upset_at.is_none_or(|at| item.finished.saturating_sub(took) > at) {
                    self.experience.learn(class, took as f32 / rough.max(1.0), item.weight);
                }
            }
        }
    }

    #[inline]
    pub(crate) fn on_success(&mut self, is_on_time: bool, weight: u32) {
        self.health.lateness.record(is_on_time, weight);
    }

    /// How long a sender that arrives now would be held back, behind those that already are.
    pub(crate) fn time_to_room(&self, meter: &Meter, situation: &Situation) -> Option<Duration> {
        let level = situation.level;
        let wanted = level.running + level.waiting + level.upstream + 1;
        match wanted.saturating_sub(level.workers.saturating_add(situation.room)) {
            0 => Some(Duration::ZERO),
            excess => time_for(excess, meter.load(), situation),
        }
    }

    pub(crate) fn on_tick(&mut self, meter: &Meter, situation: &Situation, survey: &Survey) {
        let (load, now) = (meter.load(), situation.now);
        self.halted_at = situation.is_halted().then_some(now).or(self.halted_at);
        let outside = self.outside(load, situation).map_or(0.0, |(waiting, _)| waiting);
        self.capacity.on_tick(load, situation, outside, self.halted_at);
        self.experience.on_tick(load.throughput(), meter.is_at_rest());
        let next = (self.method == Method::FromOrigin).then(|| self.look_outside(meter, situation));
        self.scorer.on_tick(now);
        self.health.on_tick(meter, situation, survey, self.gap(load, situation), next.flatten());
    }

    /// Follows the backlog and the publishers' clock, and predicts for a message published now.
    fn look_outside(&mut self, meter: &Meter, situation: &Situation) -> Option<Prediction> {
        let load = meter.load();
        // Until a call has ended, any backlog is a long one.
        let gap = self.capacity.gap(load, situation).unwrap_or(1e9);
        self.backlog.on_tick(situation, self.clock.latest(), gap);
        let waiting = self.backlog.waiting(situation, gap);
        let outside = (waiting * gap) as Nanos;
        let inflow = self.backlog.inflow().filter(|&rate| rate > 0.0);
        self.clock.on_tick(situation, inflow.map_or(outside, |rate| from_seconds(waiting / rate)));
        if outside >= SURGE {
            self.surged_at = Some(situation.now);
            self.experience.on_surge();
        }
        let next = self.predict(meter, situation);
        self.history.push(situation.now, next.filter(|_| !situation.is_halted()), outside);
        if meter.is_at_rest() {
            self.history.rest();
        }
        next
    }

    /// The nanoseconds between departures at full speed. Where the formula holds, it rises in a hang.
    fn gap(&self, load: &Load, situation: &Situation) -> Option<f64> {
        match self.method {
            Method::Formula => Some(situation.servers().gap(load.service_nanos()?)),
            _ => self.capacity.gap(load, situation),
        }
    }

    /// Copies out what a forecast needs, so that it can be solved outside the lock.
    pub(crate) fn forecast(
        &self,
        meter: &Meter,
        situation: &Situation,
        useful_workers: Option<usize>,
    ) -> Forecast {
        Forecast {
            situation: *situation,
            load: meter.load().clone(),
            gap: self.gap(meter.load(), situation),
            outside: self.outside(meter.load(), situation),
            inflow: self.backlog.inflow(),
            busy_slots: self.health.pressure.busy_slots,
            lag_growth: meter.timeline.lag_growth(),
            samples: [meter.arrivals.latest(), meter.service.latest()],
            littles_law_ratio: meter.little.ratio(),
            next_item: self.predict(meter, situation),
            score: self.scorer.score(),
            diagnosis: self.health.diagnosis,
            useful_workers,
            saturated: self.health.is_saturated(),
            textbook: OnceLock::new(),
            corrected: OnceLock::new(),
            fit: OnceLock::new(),
        }
    }
}

/// When a refused sender might try again: once the items now inside have all started, or there is
/// room if that is later. Room for one comes sooner, but every refused sender is after it.
pub(crate) fn retry_after(load: &Load, situation: &Situation) -> Option<Duration> {
    let level = situation.level;
    let inside = level.running + level.waiting + level.upstream;
    let busy = situation.servers().busy(load.service_nanos()?);
    let ahead = (inside + 1).saturating_sub(busy).max(1);
    let wait = time_for(ahead, load, situation)?;
    Some(wait.min(duration(situation.max_wait.max(1))))
}

/// The mean time that so many completions take, in any order of service.
fn time_for(completions: usize, load: &Load, situation: &Situation) -> Option<Duration> {
    let wait = Wait::after(completions, situation.servers(), load.service_nanos()?, load);
    Some(duration(wait.mean.ceil() as Nanos))
}
