//! Whether the work moves.

use super::{News, held_for};
use crate::forecast::diagnosis::{Cause, Stall};
use crate::forecast::{GateState, Situation, Survey};
use crate::measure::Load;
use crate::time::{Nanos, SECOND, seconds};

/// A stall lasts at least this long, and at least this many times the p99 of service or the time
/// between starts under a rate limit.
const STALL_TIME: Nanos = 2 * SECOND;
const STALL_SERVICES: f64 = 5.0;
const STALL_TIME_UNMEASURED: Nanos = 30 * SECOND;
/// A broker's backlog is read only now and then, and retries rest between their attempts.
const STALL_TIME_IDLE: Nanos = 10 * SECOND;
/// One caller that leaves shows nothing.
const FEWEST_ABANDONED: u64 = 3;
/// Failures come from many items, and not from one that backs off, once there are this many and
/// one more for each second.
const RETRY_FAILURES: f64 = 16.0;

#[derive(Debug, Default)]
pub(super) struct Progress {
    stuck_since: Option<Nanos>,
    /// Since the work last moved.
    failed: u64,
    abandoned: u64,
}

impl Progress {
    pub(super) fn assess(
        &mut self,
        news: News,
        load: &Load,
        situation: &Situation,
        survey: &Survey,
    ) -> Option<Cause> {
        let (level, backlog) = (situation.level, situation.backlog());
        self.failed += news.failed;
        self.abandoned += news.abandoned;
        let is_idle = load.utilisation() * (level.workers as f64) < 0.5;
        let is_full =
            survey.running_since.len() >= situation.slots || level.running >= level.workers;
        let stuck_for = self.stuck_since.map_or(0, |since| situation.now - since);
        let is_one_item = is_idle && self.failed as f64 <= RETRY_FAILURES + seconds(stuck_for);
        let has_moved = news.succeeded > 0 || (news.failed > 0 && !is_one_item);
        if has_moved {
            (self.failed, self.abandoned) = (0, 0);
        }

        let is_deserted = self.abandoned >= FEWEST_ABANDONED && level.running > 0;
        let is_waiting = level.waiting > situation.resting || (backlog > 0 && is_idle);
        let has_work = match situation.gate {
            GateState::Paused | GateState::Outage => false,
            _ if situation.holds_back => is_full,
            _ => is_full || is_waiting || is_deserted,
        };
        let time = held_for(&mut self.stuck_since, has_work && !has_moved, situation.now);

        let slow =
            (load.finished_service_nanos()).map(|it| it * load.service_shape().quantile(0.99));
        let waiting = level.waiting.saturating_sub(situation.resting) as u64 + backlog;
        let (kind, least) = if is_deserted {
            (Stall::Abandoned { calls: self.abandoned }, STALL_TIME)
        } else if is_idle && (self.failed > 0 || situation.resting + situation.parked > 0) {
            (Stall::HeldUp { failures: self.failed, waiting }, STALL_TIME_IDLE)
        } else if level.running > 0 {
            let (is_measured, overdue_for) = (slow.is_some(), survey.overdue_for);
            (Stall::Hung { running: level.running, is_measured, overdue_for }, STALL_TIME)
        } else if situation.source.is_some() {
            (Stall::Undelivered { backlog: waiting }, STALL_TIME_IDLE)
        } else {
            (Stall::NotReceived { waiting: level.waiting }, STALL_TIME)
        };
        let usual = slow.map_or(STALL_TIME_UNMEASURED as f64, |slow| slow * STALL_SERVICES);
        let patience = usual.max(situation.servers().start_gap * STALL_SERVICES) as Nanos;
        (time >= patience.max(least)).then_some(Cause::Stall { kind, time })
    }
}
