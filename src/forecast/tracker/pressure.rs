//! Whether the load is near the capacity, or past it.

use super::{DWELL, GROWING_LAG, News, held_for};
use crate::forecast::diagnosis::Cause;
use crate::forecast::{Health, Situation, Survey};
use crate::measure::{Load, Meter};
use crate::time::{Nanos, SECOND};

/// Each pair is the threshold for entering a state, and the easier one for staying in it.
const NEAR_LOAD: [f64; 2] = [0.9, 0.8];
const NEAR_FILL: [f64; 2] = [0.5, 0.25];
const BUSY: [f64; 2] = [0.9, 0.8];
const FLAT_OUT: [f64; 2] = [0.98, 0.95];
/// A smaller queue is half full by chance at any load.
const SMALLEST_TELLING_ROOM: usize = 8;
/// Being flat out is saturation after this long, even if nothing has been held back.
const FLAT_OUT_TIME: Nanos = 10 * SECOND;
const FLAT_OUT_SERVICES: f64 = 10.0;

#[derive(Debug, Default)]
pub(in crate::forecast) struct Pressure {
    pub(super) is_saturated: bool,
    last_loss: Option<Nanos>,
    last_delay: Option<Nanos>,
    flat_out_since: Option<Nanos>,
    /// The share of the workers that have lately been in a call.
    pub(in crate::forecast) busy_slots: f64,
    last_tick: Nanos,
}

impl Pressure {
    /// Whether the buffer is saturated.
    pub(super) fn assess(
        &mut self,
        news: News,
        meter: &Meter,
        situation: &Situation,
        survey: &Survey,
    ) -> Option<Cause> {
        let (load, now) = (meter.load(), situation.now);
        if news.lost > 0 {
            self.last_loss = Some(now);
        }
        let is_backed_up = situation.backlog() > situation.level.workers as u64;
        if news.delayed > 0 || situation.level.upstream > 0 || is_backed_up {
            self.last_delay = Some(now);
        }
        let of_rate_limit = situation.rate_limit.map_or(0.0, |rate| load.throughput() / rate);
        let span = now - std::mem::replace(&mut self.last_tick, now);
        let in_calls = survey.running_since.len() as f64 / situation.slots.max(1) as f64;
        self.busy_slots += (in_calls - self.busy_slots) * (span as f64 / SECOND as f64).min(1.0);
        // Small batches keep every worker busy at any load, so a backlog must show that they are full.
        let is_batched = situation.batch_costs.is_some();
        let of_workers = match is_batched && is_backed_up {
            true => load.utilisation().max(self.busy_slots),
            false => load.utilisation(),
        };
        let (busy, staying) = (of_workers.max(of_rate_limit), usize::from(self.is_saturated));
        let flat_out_for = held_for(&mut self.flat_out_since, busy >= FLAT_OUT[staying], now);
        let services = load.finished_service_nanos().unwrap_or(0.0) * FLAT_OUT_SERVICES;
        let held_back = is_recent(self.last_loss.max(self.last_delay), load, now);
        self.is_saturated = flat_out_for >= FLAT_OUT_TIME.max(services as Nanos)
            || busy >= BUSY[staying] && (held_back || meter.timeline.lag_growth() > GROWING_LAG);
        let rate = situation.rate_limit.filter(|_| of_rate_limit > of_workers);
        self.is_saturated.then(|| rate.map_or(Cause::FlatOut, |rate| Cause::RateLimited { rate }))
    }

    /// Whether it is near saturation.
    pub(super) fn strain(
        &self,
        load: &Load,
        situation: &Situation,
        gap: Option<f64>,
        state: Health,
    ) -> Option<Cause> {
        let staying = usize::from(state.severity() > Health::Healthy.severity());
        let (waiting, room) = (situation.level.waiting, situation.room);
        // What the next batches will take is no queue.
        let next_batches = situation.batch_costs.map_or(0, |_| situation.level.workers);
        let share = load.offered_rate() * gap.unwrap_or(0.0) / SECOND as f64;
        if share >= NEAR_LOAD[staying] {
            Some(Cause::HighLoad { share })
        } else if room >= SMALLEST_TELLING_ROOM
            && waiting.saturating_sub(next_batches) as f64 >= room as f64 * NEAR_FILL[staying]
        {
            Some(Cause::Filling { waiting, room: room.max(waiting) })
        } else {
            is_recent(self.last_loss, load, situation.now).then_some(Cause::Overflowed)
        }
    }
}

/// Within the dwell time, or within two gaps between offers if those are longer.
fn is_recent(event: Option<Nanos>, load: &Load, now: Nanos) -> bool {
    let Some(event) = event else { return false };
    let age = now.saturating_sub(event);
    let offers_since = load.offered_rate() * age as f64 / SECOND as f64;
    age <= DWELL || (offers_since > 0.0 && offers_since <= 2.0)
}
