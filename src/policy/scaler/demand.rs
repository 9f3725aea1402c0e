//! How many workers the load needs, if they did not slow each other down.

use crate::forecast::workers_for;
use crate::policy::{Context, Finished, Ticked};
use crate::time::{NEVER, Nanos, SECOND};

/// A standing queue is worked off over this many service times.
const DRAIN_SERVICES: f64 = 10.0;
/// Workers are let go only after the load has needed fewer for this long.
const HOLD: Nanos = 2 * SECOND;
/// With the workers this busy, a pull source's rate is set by theirs and says nothing of demand.
const FLAT_OUT: f64 = 0.97;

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
        let is_pressed = cx.upstream() > 0 || cx.waiting() > 2 * cx.workers() + 8;
        self.pressed =
            if is_pressed { self.pressed + cx.event.completion.weight as usize } else { 0 };
        if self.pressed > cx.workers() {
            self.raise(2 * cx.workers(), cx.view.situation.now);
        }
    }

    /// Returns whether work waits while no completion shows how many workers it needs.
    pub(super) fn on_tick(&mut self, cx: &Context<'_, Ticked>) -> bool {
        let (now, load) = (cx.view.situation.now, cx.load());
        if let Some(service) = load.mean_service_time().map(|mean| mean.as_secs_f64()) {
            let rate =
                load.offered_rate() + cx.waiting() as f64 / (DRAIN_SERVICES * service).max(0.1);
            let mut need = workers_for(rate, service, load, cx.target());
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

        if cx.running() < cx.workers() || cx.waiting() + cx.upstream() == 0 {
            self.last_finish = now;
        }
        let usual = load.finished_service_nanos().unwrap_or(0.0) * DRAIN_SERVICES;
        // Waiting for the first measurement must not cost items.
        let is_blind = usual == 0.0 && cx.view.situation.max_wait != NEVER && cx.waiting() > 0;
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
