//! Finds a buffer's state at each tick, and keeps it from flapping.

mod failures;
mod lag;
mod lateness;
mod pressure;
mod progress;

use super::diagnosis::Cause;
use super::{Diagnosis, GateState, Health, Prediction, Situation, Survey};
use crate::measure::{Load, Meter, Totals};
use crate::time::{Nanos, SECOND, nanos};
use failures::Failures;
pub(super) use lag::GROWING_LAG;
use lag::Lag;
use lateness::Lateness;
use pressure::Pressure;
use progress::Progress;

const WARM_UP_ITEMS: u64 = 16;
/// How long a better state must hold, and how long a delay or a loss is remembered.
const DWELL: Nanos = 2 * SECOND;
/// Longer than a reconnection or a change of leader usually takes.
const BROKER_SILENCE: Nanos = 5 * SECOND;
/// Longer than the default attempts of a bad item take.
const STUCK_TIME: Nanos = 20 * SECOND;
/// By how many standard errors service must exceed the target: to enter the state, and to stay.
/// With less, a load that is just within its target shows as unreachable over 1% of the time.
const UNREACHABLE_DOUBT: [f64; 2] = [2.5, 1.5];

/// What has happened since the last tick.
#[derive(Clone, Copy, Debug)]
struct News {
    succeeded: u64,
    failed: u64,
    abandoned: u64,
    lost: u64,
    delayed: u64,
}

impl News {
    fn between(then: Totals, now: Totals) -> Self {
        let added = |count: fn(&Totals) -> u64| count(&now).saturating_sub(count(&then));
        Self {
            succeeded: added(|totals| totals.succeeded),
            failed: added(|totals| totals.finished - totals.succeeded - totals.abandoned),
            abandoned: added(|totals| totals.abandoned),
            lost: added(|totals| totals.lost),
            delayed: added(|totals| totals.delayed),
        }
    }
}

#[derive(Debug, Default)]
pub(crate) struct HealthTracker {
    /// As of the last tick, for a buffer that is open.
    pub(crate) diagnosis: Diagnosis,
    better_since: Option<Nanos>,
    /// By each state's discriminant, up to the last tick.
    pub(crate) time_in_states: [Nanos; Health::ALL.len()],
    last_tick: Nanos,
    totals: Totals,
    progress: Progress,
    failures: Failures,
    pub(super) pressure: Pressure,
    lag: Lag,
    pub(super) lateness: Lateness,
}

/// How long a condition has held without a break.
fn held_for(since: &mut Option<Nanos>, holds: bool, now: Nanos) -> Nanos {
    *since = holds.then(|| since.unwrap_or(now));
    since.map_or(0, |since| now.saturating_sub(since))
}

impl HealthTracker {
    /// Whether the offered rate may understate demand. A more severe state can hide this one, and
    /// the state stays saturated for a while after it is over.
    pub(super) fn is_saturated(&self) -> bool {
        self.pressure.is_saturated || self.diagnosis.health() == Health::Stalled
    }

    /// `gap` is the nanoseconds between departures at full speed. `next` is for a message published
    /// now, where the target is the time from publishing.
    pub(super) fn on_tick(
        &mut self,
        meter: &Meter,
        situation: &Situation,
        survey: &Survey,
        gap: Option<f64>,
        next: Option<Prediction>,
    ) {
        let (now, state) = (situation.now, self.diagnosis.health());
        self.time_in_states[state as usize] += now - std::mem::replace(&mut self.last_tick, now);
        let found = self.assess(meter, situation, survey, gap, next);
        // A pause is a setting and not a finding, so it begins and ends at once.
        let is_better = found.health().severity() < state.severity()
            && ![found.health(), state].contains(&Health::Paused);
        let held = held_for(&mut self.better_since, is_better, now);
        if !is_better || held >= DWELL || meter.is_at_rest() {
            (self.diagnosis.cause, self.better_since) = (found, None);
        }
    }

    /// Of several findings, the one that explains the others.
    fn assess(
        &mut self,
        meter: &Meter,
        situation: &Situation,
        survey: &Survey,
        gap: Option<f64>,
        next: Option<Prediction>,
    ) -> Cause {
        let (load, level, state) = (meter.load(), situation.level, self.diagnosis.health());
        let news = News::between(self.totals, situation.totals);
        self.totals = situation.totals;
        let stall = self.progress.assess(news, load, situation, survey);
        let failures = self.failures.assess(news, meter.is_at_rest());
        let saturation = self.pressure.assess(news, meter, situation, survey);
        let lag = self.lag.assess(meter, situation);
        let lateness = self.lateness.assess(situation, next, meter.is_at_rest());
        let (time, parked) = (survey.stuck_for, situation.parked);
        let has_items = level.running + level.waiting > 0;

        let silence = situation.source.map_or(0, |source| source.silent_for);
        match situation.gate {
            GateState::Paused => Cause::Paused,
            _ if silence >= BROKER_SILENCE => Cause::SilentBroker { time: silence },
            GateState::Outage => {
                Cause::Outage { has_items: has_items || situation.source.is_some() }
            }
            GateState::Throttled => {
                stall.unwrap_or(Cause::Throttled { rate: situation.rate_limit })
            }
            GateState::Open if situation.is_braked => Cause::Braked { has_items },
            GateState::Open => (stall.or(failures))
                .or(situation.holds_back.then_some(Cause::PartlyHeldBack))
                .or((time >= STUCK_TIME).then_some(Cause::Stuck { time, parked }))
                .or((situation.totals.finished < WARM_UP_ITEMS).then_some(Cause::FewItems))
                .or_else(|| slow_service(load, situation, state))
                .or(saturation)
                .or(lag)
                .or(lateness)
                .or_else(|| self.pressure.strain(load, situation, gap, state))
                .unwrap_or(Cause::Spare),
        }
    }
}

/// Whether service alone is, beyond doubt, over the target.
pub(super) fn slow_service(load: &Load, situation: &Situation, state: Health) -> Option<Cause> {
    let (target, q) = situation.target.map(|it| (nanos(it.latency()), it.quantile()))?;
    // A batch is long because much waits, and shorter ones are to be had.
    if let Some(service) = situation.batch_costs.map(|costs| costs.first as Nanos) {
        return (service > target).then_some(Cause::SlowService { service, target });
    }
    let doubt = UNREACHABLE_DOUBT[usize::from(state == Health::TargetUnreachable)];
    let service = nanos(load.service_time_quantile(q)?);
    (load.least_service_quantile(q, doubt)? > target as f64)
        .then_some(Cause::SlowService { service, target })
}
