//! The tuner's one way into this module.

use std::time::Duration;

use super::batches::BatchCalibration;
use super::calibration::Calibration;
use super::prediction::Wait;
use super::score::Scorer;
use super::tracker::HealthTracker;
use super::{Diagnosis, Prediction, Reading, Situation};
use crate::measure::{Completion, Load, Meter};
use crate::time::{Nanos, duration};

/// Predicts, scores its predictions, and keeps the buffer's health.
#[derive(Debug, Default)]
pub(crate) struct Forecaster {
    calibration: Calibration,
    /// Takes its place in a buffer with batches.
    batches: BatchCalibration,
    scorer: Scorer,
    health: HealthTracker,
}

impl Forecaster {
    pub(crate) fn new() -> Self {
        Self::default()
    }

    /// For an item admitted now, which the level does not yet count.
    #[inline]
    pub(crate) fn predict(&self, meter: &Meter, situation: &Situation) -> Option<Prediction> {
        if let Some(outlook) = &situation.batch_outlook {
            let has_basis = situation.fifo && !situation.is_halted();
            return has_basis.then(|| self.batches.predict(outlook));
        }
        Prediction::uncalibrated(meter, situation).map(|raw| self.calibration.apply(raw))
    }

    #[inline]
    pub(crate) fn score(&mut self, prediction: &Prediction, item: &Completion, in_batch: bool) {
        let observed = item.system_time() as f32;
        self.scorer.record(prediction, observed, item.weight);
        // A run of fast failures says nothing about the items that will follow the recovery.
        if item.succeeded && in_batch {
            self.batches.learn(prediction, observed, item.weight);
        } else if item.succeeded {
            self.calibration.learn(prediction, observed);
        }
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

    pub(crate) fn on_tick(&mut self, meter: &Meter, situation: &Situation) {
        self.scorer.on_tick(situation.now);
        self.health.on_tick(meter, situation);
    }

    /// As of the last tick, for a buffer that is open.
    pub(crate) fn diagnosis(&self) -> Diagnosis {
        self.health.diagnosis()
    }

    /// Copies out what a forecast needs, so that it can be solved outside the lock.
    pub(crate) fn reading(&self, meter: &Meter, situation: &Situation) -> Reading {
        Reading {
            situation: *situation,
            load: meter.load().clone(),
            lag_growth: meter.lag_growth(),
            gaps: meter.latest_gaps(),
            services: meter.latest_services(),
            littles_law_ratio: meter.littles_law_ratio(),
            next_item: self.predict(meter, situation),
            score: self.scorer.score(),
            diagnosis: self.diagnosis(),
            time_in_states: self.health.time_in_states(),
            useful_workers: None,
            saturated: self.health.is_saturated(),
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
