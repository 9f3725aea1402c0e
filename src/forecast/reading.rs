//! The slow half of a forecast, which runs outside the buffer's lock.

use std::time::Duration;

use super::health::{GROWING_LAG, service_exceeds};
use super::{Fit, Forecast, Health, LongRun, Prediction, Score, Situation, workers_for};
use crate::measure::Load;
use crate::model::{KsTest, Queue, ServiceTime};
use crate::time::{duration, from_seconds, seconds};

/// Items that all have one origin would imply an infinite rate; this caps it at 100 times ours.
const STEEPEST_LAG_GROWTH: f64 = 0.99;

/// All that a [`Forecast`] is made from.
#[derive(Clone, Debug)]
pub(crate) struct Reading {
    pub(super) situation: Situation,
    pub(super) load: Load,
    pub(super) lag_growth: f64,
    pub(super) gaps: Vec<f64>,
    pub(super) services: Vec<f64>,
    pub(super) littles_law_ratio: Option<f64>,
    pub(super) next_item: Option<Prediction>,
    pub(super) score: Score,
    pub(super) health: Health,
    pub(super) saturated: bool,
}

impl Reading {
    pub(crate) fn load(&self) -> &Load {
        &self.load
    }

    pub(crate) fn health(&self) -> Health {
        self.health
    }

    pub(crate) fn solve(&self) -> Forecast {
        let demand_rate = self.demand_rate();
        let service = self.load.service_rate().map(f64::recip);
        let long_run = |queue: Queue| self.long_run(queue, service?);
        let workers = self.situation.level.workers as f64;
        Forecast {
            health: self.health,
            next_item: self.next_item,
            textbook: service
                .map(|mean| Queue::new(demand_rate, ServiceTime::exponential(mean)))
                .and_then(long_run),
            corrected: service
                .map(|mean| Queue::new(demand_rate, self.load.service_shape().law(mean)))
                .map(|queue| queue.arrival_scv(self.load.arrival_scv().unwrap_or(1.0)))
                .and_then(long_run),
            score: self.score.clone(),
            fit: Fit {
                arrivals: KsTest::exponential(self.gaps.iter().copied()).ok(),
                service: KsTest::exponential(self.services.iter().copied()).ok(),
                littles_law_ratio: self.littles_law_ratio,
            },
            demand_rate,
            demand_is_censored: self.demand_is_censored(),
            headroom: service.map(|mean| 1.0 - demand_rate * mean / workers.max(1.0)),
            time_until_full: self.time_until_full(),
            workers_needed: service.map(|mean| self.workers_needed(demand_rate, mean)),
            target_reachable: self.target_reachable(),
        }
    }

    fn origins_show_demand(&self) -> bool {
        self.saturated && self.lag_growth > GROWING_LAG
    }

    /// If upstream waits grow by g a second, a second's admissions were made in 1 − g seconds.
    fn demand_rate(&self) -> f64 {
        let offered = self.load.offered_rate();
        if !self.origins_show_demand() {
            return offered;
        }
        offered.max(self.load.admitted_rate() / (1.0 - self.lag_growth.min(STEEPEST_LAG_GROWTH)))
    }

    fn demand_is_censored(&self) -> bool {
        let held_back = self.load.offered_rate() <= self.load.admitted_rate() * 1.02;
        self.saturated && held_back && !self.absorbs_the_excess() && !self.origins_show_demand()
    }

    /// A queue that takes in more than is served, to grow or to evict, holds nobody back.
    fn absorbs_the_excess(&self) -> bool {
        self.situation.level.upstream == 0
            && self.load.admitted_rate() > self.load.throughput() * 1.1
    }

    fn target_reachable(&self) -> Option<bool> {
        service_exceeds(&self.load, &self.situation, 1.0).map(|exceeds| !exceeds)
    }

    fn long_run(&self, queue: Queue, mean_service: f64) -> Option<LongRun> {
        let workers = self.situation.level.workers;
        // A maximum wait bounds the queue much as a capacity does.
        let served_in_time = seconds(self.situation.max_wait) * workers as f64 / mean_service;
        let room = self.situation.room.min(served_in_time as usize);
        let state = queue.workers(workers).capacity(room).solve().ok()?;
        Some(LongRun::new(state, self.situation.fifo))
    }

    fn time_until_full(&self) -> Option<Duration> {
        let level = self.situation.level;
        let places = level.workers.saturating_add(self.situation.room);
        let free = places.saturating_sub(level.running + level.waiting);
        if free == 0 {
            return Some(Duration::ZERO);
        }
        let growth = self.load.offered_rate() - self.load.service_rate()? * level.workers as f64;
        (growth > 0.0).then(|| duration(from_seconds(free as f64 / growth)))
    }

    fn workers_needed(&self, demand_rate: f64, mean_service: f64) -> usize {
        let target = self.situation.target.filter(|_| self.situation.fifo);
        let needed = workers_for(demand_rate, mean_service, &self.load, target);
        if self.demand_is_censored() {
            return needed.max(self.situation.level.workers.saturating_add(1));
        }
        needed
    }
}
