//! A buffer's state in one word, and the rules that keep the word from flapping.

use std::fmt::{self, Display};

use super::Situation;
use crate::measure::{Load, Meter, Totals};
use crate::time::{Nanos, SECOND, nanos};

/// What a buffer's load means for whoever runs it.
///
/// A worse state shows at once; a better one must hold for two seconds first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Health {
    /// Too few items have finished to judge the load by.
    #[default]
    WarmingUp,
    /// The workers keep up with room to spare.
    Healthy,
    /// Load is above 90% of what the workers can serve, the queue is half full, or a burst has
    /// overflowed it. Add workers now to avoid delays and drops.
    NearSaturation,
    /// The workers are flat out, and items are held back, lost or piling up. A source that is held
    /// back hides its true rate, unless its items carry their origin times.
    Saturated,
    /// Service alone takes longer than the target, so no queue is short enough and no number of
    /// workers is enough. Speed up the handler, or relax the target.
    TargetUnreachable,
    /// There is work, but nothing has finished for far longer than service takes: the handlers
    /// hang, or nothing is receiving.
    Stalled,
}

impl Health {
    /// Every state, from the least to the most severe.
    pub(crate) const ALL: [Self; 6] = [
        Self::WarmingUp,
        Self::Healthy,
        Self::NearSaturation,
        Self::Saturated,
        Self::TargetUnreachable,
        Self::Stalled,
    ];

    /// The state's name in snake case, as in metric labels and JSON.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::WarmingUp => "warming_up",
            Self::Healthy => "healthy",
            Self::NearSaturation => "near_saturation",
            Self::Saturated => "saturated",
            Self::TargetUnreachable => "target_unreachable",
            Self::Stalled => "stalled",
        }
    }

    fn severity(self) -> Option<usize> {
        Self::ALL.iter().position(|&state| state == self)
    }
}

/// The state's name in plain words.
impl Display for Health {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.as_str().replace('_', " "))
    }
}

const WARM_UP_ITEMS: u64 = 16;
/// How long a better state must hold, and how long a delay or a loss is remembered.
const DWELL: Nanos = 2 * SECOND;
/// Each pair is the threshold for entering a state, and the easier one for staying in it.
const NEAR_LOAD: [f64; 2] = [0.9, 0.8];
const NEAR_FILL: [f64; 2] = [0.5, 0.25];
const BUSY: [f64; 2] = [0.9, 0.8];
const FLAT_OUT: [f64; 2] = [0.98, 0.95];
const SHARE_OF_TARGET: [f64; 2] = [1.0, 0.9];
/// A smaller queue is half full by chance at any load.
const SMALLEST_TELLING_ROOM: usize = 8;
/// Being flat out is saturation after this long, even if nothing has been held back.
const FLAT_OUT_TIME: Nanos = 10 * SECOND;
const FLAT_OUT_SERVICES: f64 = 10.0;
/// Upstream waits that grow by this many seconds a second show a source that is being outrun.
pub(super) const GROWING_LAG: f64 = 0.05;
/// A stall lasts at least this long, and at least this many times the p99 of service.
const STALL_TIME: Nanos = 2 * SECOND;
const STALL_SERVICES: f64 = 5.0;
const STALL_TIME_UNMEASURED: Nanos = 30 * SECOND;

#[derive(Debug, Default)]
pub(super) struct HealthTracker {
    state: Health,
    saturated: bool,
    totals: Totals,
    last_loss: Option<Nanos>,
    last_delay: Option<Nanos>,
    flat_out_since: Option<Nanos>,
    stuck_since: Option<Nanos>,
    better_since: Option<Nanos>,
}

/// How long a condition has held without a break.
fn held_for(since: &mut Option<Nanos>, holds: bool, now: Nanos) -> Nanos {
    *since = holds.then(|| since.unwrap_or(now));
    since.map_or(0, |since| now.saturating_sub(since))
}

/// Whether service alone takes more than `share` of the target; `None` if either is unknown.
pub(super) fn service_exceeds(load: &Load, situation: &Situation, share: f64) -> Option<bool> {
    let target = situation.target?;
    let service = load.service_time_quantile(target.quantile())?;
    Some(nanos(service) as f64 > nanos(target.latency()) as f64 * share)
}

impl HealthTracker {
    pub(super) fn state(&self) -> Health {
        self.state
    }

    /// Whether the offered rate may understate demand. A more severe state can hide this one, and
    /// the state stays saturated for a while after it is over.
    pub(super) fn is_saturated(&self) -> bool {
        self.saturated || self.state == Health::Stalled
    }

    pub(super) fn on_tick(&mut self, meter: &Meter, situation: &Situation) {
        let found = self.assess(meter, situation);
        let better = found.severity() < self.state.severity();
        let held = held_for(&mut self.better_since, better, situation.now);
        if !better || held >= DWELL || meter.is_at_rest() {
            (self.state, self.better_since) = (found, None);
        }
    }

    fn assess(&mut self, meter: &Meter, situation: &Situation) -> Health {
        let before = std::mem::replace(&mut self.totals, situation.totals);
        if self.totals.lost > before.lost {
            self.last_loss = Some(situation.now);
        }
        if self.totals.delayed > before.delayed || situation.level.upstream > 0 {
            self.last_delay = Some(situation.now);
        }
        self.saturated = self.finds_saturation(meter, situation);

        let load = meter.load();
        let share = SHARE_OF_TARGET[usize::from(self.state == Health::TargetUnreachable)];
        if self.finds_stall(load, situation, self.totals.finished > before.finished) {
            Health::Stalled
        } else if meter.services_seen() < WARM_UP_ITEMS {
            Health::WarmingUp
        } else if service_exceeds(load, situation, share) == Some(true) {
            Health::TargetUnreachable
        } else if self.saturated {
            Health::Saturated
        } else if self.finds_strain(load, situation) {
            Health::NearSaturation
        } else {
            Health::Healthy
        }
    }

    fn finds_stall(&mut self, load: &Load, situation: &Situation, progressed: bool) -> bool {
        let level = situation.level;
        let blocked = level.waiting > 0 || level.running >= level.workers.max(1);
        let stuck = held_for(&mut self.stuck_since, blocked && !progressed, situation.now);
        let patience = load.finished_service_nanos().map(|mean| {
            let slow = mean * load.service_shape().quantile(0.99);
            STALL_TIME.max((slow * STALL_SERVICES) as Nanos)
        });
        stuck >= patience.unwrap_or(STALL_TIME_UNMEASURED)
    }

    fn finds_saturation(&mut self, meter: &Meter, situation: &Situation) -> bool {
        let (load, now) = (meter.load(), situation.now);
        let staying = usize::from(self.saturated);
        let flat_out = load.utilisation() >= FLAT_OUT[staying];
        let flat_out_for = held_for(&mut self.flat_out_since, flat_out, now);
        let services = load.finished_service_nanos().unwrap_or(0.0) * FLAT_OUT_SERVICES;
        let held_back = is_recent(self.last_loss.max(self.last_delay), load, now);
        flat_out_for >= FLAT_OUT_TIME.max(services as Nanos)
            || load.utilisation() >= BUSY[staying]
                && (held_back || meter.lag_growth() > GROWING_LAG)
    }

    fn finds_strain(&self, load: &Load, situation: &Situation) -> bool {
        let staying = usize::from(self.state.severity() > Health::Healthy.severity());
        let level = situation.level;
        let capacity = load.service_rate().unwrap_or(f64::INFINITY) * level.workers as f64;
        let filling = situation.room >= SMALLEST_TELLING_ROOM
            && level.waiting as f64 >= situation.room as f64 * NEAR_FILL[staying];
        load.offered_rate() >= capacity * NEAR_LOAD[staying]
            || filling
            || is_recent(self.last_loss, load, situation.now)
    }
}

/// Within the dwell time, or within two gaps between offers if those are longer.
fn is_recent(event: Option<Nanos>, load: &Load, now: Nanos) -> bool {
    let Some(event) = event else { return false };
    let age = now.saturating_sub(event);
    let offers_since = load.offered_rate() * age as f64 / SECOND as f64;
    age <= DWELL || (offers_since > 0.0 && offers_since <= 2.0)
}
