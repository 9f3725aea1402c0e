//! How many workers the load needs, if they did not slow each other down.

use crate::forecast::{GateState, workers_for};
use crate::policy::{Context, Finished, Ticked};
use crate::time::{NEVER, Nanos, SECOND};

/// A standing queue is worked off over this many service times.
const DRAIN_SERVICES: f64 = 10.0;
/// Workers are let go only after the load has needed fewer for this long.
const HOLD: Nanos = 2 * SECOND;
/// With the workers this busy, a pull source's rate is set by theirs and says nothing of demand.
const FLAT_OUT: f64 = 0.97;
/// By the time from publishing, there are this many times the workers that would just keep up.
const HEADROOM: f64 = 1.25;

/// The target bounds the time from publishing, so what waits at the source counts too.
#[derive(Clone, Copy, Debug)]
pub(crate) struct FromOrigin {
    /// With batches: the seconds of a worker that each item takes, in batches that are on time.
    pub(crate) time_per_item: Option<f64>,
}

#[derive(Debug)]
pub(super) struct Demand {
    workers: usize,
    /// Completions in a row that left work waiting.
    pressed: usize,
    /// The most that the load has needed since `held_since`.
    recent_need: usize,
    held_since: Nanos,
    last_finish: Nanos,
    patience: Nanos,
}

impl Demand {
    pub(super) fn new(min: usize) -> Self {
        Self {
            workers: min,
            pressed: 0,
            recent_need: min,
            held_since: 0,
            last_finish: 0,
            patience: SECOND,
        }
    }

    pub(super) fn workers(&self) -> usize {
        self.workers
    }

    /// A source that is held back hides its rate, so the workers double until it no longer is.
    pub(super) fn on_finish(&mut self, cx: &Context<'_, Finished>) {
        (self.last_finish, self.patience) = (cx.view.situation.now, SECOND);
        let (servers, backlog) = (cx.servers(), cx.view.situation.backlog());
        let is_queued = cx.waiting() as u64 + backlog > 2 * servers.workers as u64 + 8;
        let is_pressed = (cx.upstream() > 0 || is_queued) && workers_are_the_limit(cx);
        self.pressed =
            if is_pressed { self.pressed + cx.event.completion.weight as usize } else { 0 };
        if self.pressed > servers.workers {
            self.raise(2 * cx.workers(), cx.view.situation.now);
        }
    }

    /// Returns whether work waits while no completion shows how many workers it needs.
    pub(super) fn on_tick(
        &mut self,
        cx: &Context<'_, Ticked>,
        from_origin: Option<FromOrigin>,
    ) -> bool {
        let (situation, load) = (&cx.view.situation, cx.load());
        let now = situation.now;
        // The workers are kept as they are for when the gate opens.
        if situation.is_halted() {
            (self.last_finish, self.held_since) = (now, now);
            return false;
        }
        if let Some(service) =
            situation.full_call().or(load.mean_service_time().map(|it| it.as_secs_f64()))
        {
            let rate =
                load.offered_rate() + cx.waiting() as f64 / (DRAIN_SERVICES * service).max(0.1);
            let rate = rate.min(situation.rate_limit.unwrap_or(f64::INFINITY));
            let servers = workers_for(rate, service, load, cx.target());
            let mut need = (servers as f64 / situation.batch).ceil() as usize;
            if let Some((from_origin, target)) = from_origin.zip(cx.target()) {
                // Whatever waits should be done within the target, on top of what comes meanwhile.
                let behind =
                    cx.waiting().saturating_sub(situation.parked) as u64 + situation.backlog();
                let rate = load.offered_rate() + behind as f64 / target.latency().as_secs_f64();
                let rate = rate.min(situation.rate_limit.unwrap_or(f64::INFINITY));
                let each = from_origin.time_per_item.unwrap_or(service / situation.batch);
                need = need.max((HEADROOM * rate * each).ceil() as usize);
            }
            if load.utilisation() >= FLAT_OUT {
                need = need.max(cx.workers() + cx.workers().div_ceil(2));
            }
            self.recent_need = self.recent_need.max(need);
            self.workers = self.workers.max(need);
        }
        if now - self.held_since >= HOLD {
            self.workers = std::mem::take(&mut self.recent_need);
            self.held_since = now;
        }

        // A broker that does not tell its backlog may have one.
        let is_at_broker = situation.source.is_some_and(|source| source.backlog != Some(0));
        let has_demand = cx.waiting() + cx.upstream() > 0 || is_at_broker;
        if cx.running() < cx.servers().workers || !has_demand {
            self.last_finish = now;
        }
        let usual = load.finished_service_nanos().unwrap_or(0.0) * DRAIN_SERVICES;
        // Waiting for the first measurement must not cost items.
        let is_blind = usual == 0.0
            && situation.max_wait != NEVER
            && cx.waiting() > 0
            && workers_are_the_limit(cx);
        let hangs = is_blind || now - self.last_finish >= self.patience.max(usual as Nanos);
        if hangs {
            (self.last_finish, self.patience) = (now, self.patience.saturating_mul(2));
            self.raise(2 * cx.workers(), now);
        } else if load.mean_service_time().is_none() {
            self.workers = self.workers.max(cx.workers());
        }
        hangs
    }

    fn raise(&mut self, workers: usize, now: Nanos) {
        self.workers = self.workers.max(workers);
        (self.recent_need, self.held_since) = (0, now);
    }
}

/// False if items wait for something else: a rate limit, or their keys.
fn workers_are_the_limit<E>(cx: &Context<'_, E>) -> bool {
    let (servers, service) = (cx.servers(), cx.load().service_nanos());
    let is_rate_bound = service.is_some_and(|service| servers.is_rate_bound(service));
    // The item that has just finished has left its worker free.
    let is_busy = 2 * (cx.running() + 1) > servers.workers;
    cx.view.situation.gate == GateState::Open && !is_rate_bound && is_busy
}
