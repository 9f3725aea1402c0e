//! The slow half of a forecast, which runs outside the buffer's lock.

use std::time::Duration;

use super::staffing::workers_for_batches;
use super::summary::Arrears;
use super::tracker::{GROWING_LAG, slow_service};
use super::{
    BatchCosts, Diagnosis, Fit, Forecast, GateState, Health, LongRun, Prediction, Score, Situation,
    workers_for,
};
use crate::measure::Load;
use crate::model::{KsTest, Queue, ServiceTime};
use crate::time::{Nanos, SECOND, duration, from_seconds, seconds};

/// Lag that grows faster than this shows items that were all made at once, and tells no rate. It
/// stands for ten times the rate that is admitted.
const STEEPEST_LAG_GROWTH: f64 = 0.9;
/// The workers needed would work off what waits within this many seconds: about what an autoscaler
/// takes to add them.
const CATCH_UP_SECONDS: f64 = 60.0;
/// Workers that are less busy than this are not what items wait for.
const BUSY: f64 = 0.9;

/// All that a [`Forecast`] is made from.
#[derive(Clone, Debug)]
pub(crate) struct Reading {
    pub(super) situation: Situation,
    pub(super) load: Load,
    pub(super) is_from_origin: bool,
    /// The nanoseconds between departures at full speed.
    pub(super) gap: Option<f64>,
    /// The items that wait outside, and that gap as it was before any outage or hang.
    pub(super) outside: Option<(f64, f64)>,
    /// The messages published each second.
    pub(super) inflow: Option<f64>,
    pub(super) busy_slots: f64,
    pub(super) lag_growth: f64,
    pub(super) gaps: Vec<f64>,
    pub(super) services: Vec<f64>,
    pub(super) littles_law_ratio: Option<f64>,
    pub(super) next_item: Option<Prediction>,
    pub(super) score: Score,
    pub(super) diagnosis: Diagnosis,
    pub(super) time_in_states: [Nanos; Health::ALL.len()],
    /// Automatic workers have found that more than this do no more work.
    pub(super) useful_workers: Option<usize>,
    pub(super) saturated: bool,
}

impl Reading {
    pub(crate) fn load(&self) -> &Load {
        &self.load
    }

    pub(crate) fn health(&self) -> Health {
        self.diagnosis.health()
    }

    pub(crate) fn is_from_origin(&self) -> bool {
        self.is_from_origin
    }

    #[cfg(feature = "metrics")]
    pub(crate) fn next_item(&self) -> Option<Prediction> {
        self.next_item
    }

    pub(crate) fn time_in(&self, state: Health) -> Duration {
        duration(self.time_in_states[state as usize])
    }

    pub(crate) fn with_useful_workers(self, useful_workers: Option<usize>) -> Self {
        Self { useful_workers, ..self }
    }

    pub(crate) fn solve(&self) -> Forecast {
        let demand_rate = self.demand_rate();
        let service = self.load.service_rate().map(f64::recip);
        let long_run = |queue: Queue| self.long_run(queue, service?);
        Forecast {
            diagnosis: self.diagnosis,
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
            headroom: self.capacity().map(|capacity| 1.0 - demand_rate / capacity),
            time_until_full: self.time_until_full(),
            workers_needed: self.workers_needed(),
            arrears: self.arrears(),
            target_reachable: self.target_reachable(),
        }
    }

    /// The most items a second that can be served.
    fn capacity(&self) -> Option<f64> {
        Some(SECOND as f64 / self.gap?)
    }

    pub(crate) fn arrears(&self) -> Option<Arrears> {
        let Situation { level, slots, rate_limit, .. } = self.situation;
        let (outside, gap) = self.outside?;
        // A round of calls is always about to start.
        let inside = (self.situation.in_line() + level.upstream).saturating_sub(level.workers);
        Some(Arrears {
            items: outside + inside as f64,
            inflow: self.inflow.unwrap_or_else(|| self.demand_rate()),
            capacity: SECOND as f64 / gap,
            workers: slots,
            service: self.situation.item_time(&self.load)? * seconds(1),
            rate_limit,
        })
    }

    /// The rate of publishing, where a broker's counts give it.
    fn counted_demand(&self) -> Option<f64> {
        self.situation.count().and(self.inflow)
    }

    fn origins_show_demand(&self) -> bool {
        self.saturated && self.lag_growth > GROWING_LAG && self.lag_growth < STEEPEST_LAG_GROWTH
    }

    /// If upstream waits grow by g a second, a second's admissions were made in 1 − g seconds.
    fn demand_rate(&self) -> f64 {
        let offered = self.load.offered_rate();
        if let Some(demand) = self.counted_demand() {
            return demand;
        } else if !self.origins_show_demand() {
            return offered;
        }
        let made = self.load.admitted_rate() / (1.0 - self.lag_growth);
        offered.max(made)
    }

    fn demand_is_censored(&self) -> bool {
        let held_back = self.load.offered_rate() <= self.load.admitted_rate() * 1.02;
        let is_shown = self.counted_demand().is_some() || self.origins_show_demand();
        self.saturated && held_back && !self.absorbs_the_excess() && !is_shown
    }

    /// A queue that takes in more than is served, to grow or to evict, holds nobody back.
    fn absorbs_the_excess(&self) -> bool {
        self.situation.level.upstream == 0
            && self.load.admitted_rate() > self.load.throughput() * 1.1
    }

    fn target_reachable(&self) -> Option<bool> {
        let target = self.situation.target?;
        // This rises during a hang, when no finished item shows how slow service is.
        let median = self.load.service_time_quantile(target.quantile().min(0.5))?;
        let is_slow = slow_service(&self.load, &self.situation, self.health()).is_some();
        Some(!is_slow && (self.situation.batch_costs.is_some() || median <= target.latency()))
    }

    fn long_run(&self, queue: Queue, mean_service: f64) -> Option<LongRun> {
        // No model here has a gate or batches, so it is not solved where they set the pace.
        let servers = self.situation.servers();
        if self.situation.is_halted()
            || self.situation.batch_costs.is_some()
            || servers.is_rate_bound(mean_service * SECOND as f64)
        {
            return None;
        }
        let workers = servers.workers;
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
        let growth = self.load.offered_rate()
            - if self.situation.is_halted() { 0.0 } else { self.capacity()? };
        (growth > 0.0).then(|| duration(from_seconds(free as f64 / growth)))
    }

    /// In workers' slots, each of which takes a batch.
    pub(crate) fn workers_needed(&self) -> Option<usize> {
        let (level, present) = (self.situation.level, self.situation.slots);
        let slots = |items: usize| (items as f64 / self.situation.batch).ceil() as usize;
        let for_load = || match self.situation.batch_costs {
            Some(costs) => self.workers_for_batches(costs),
            None => self.workers_for_load().map(slots),
        };
        let wanted = match self.health() {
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

    fn workers_for_batches(&self, costs: BatchCosts) -> Option<usize> {
        let (arrears, present) = (self.arrears()?, self.situation.slots);
        let item_time = arrears.worker_time() * SECOND as f64;
        let for_rate = |rate| workers_for_batches(rate, item_time, costs, self.situation.target);
        let catching_up = (arrears.items * arrears.worker_time() / CATCH_UP_SECONDS).round();
        let mut wanted =
            for_rate(self.demand_rate()).saturating_add((catching_up as usize).min(present));
        if self.demand_is_censored() {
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
        if self.demand_is_censored() {
            wanted = wanted.max(level.workers.saturating_add(1));
        }
        // Items that wait beside free workers wait for something else, such as their keys.
        if !is_busy && level.waiting > 0 {
            wanted = wanted.min(level.workers);
        }
        Some(self.situation.rate_limit.map_or(wanted, |rate| wanted.min(for_rate(rate))))
    }
}
