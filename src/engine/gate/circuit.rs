//! Pauses for an outage, probes, and returns gradually.

use super::call::Blame;
use super::evidence::{Evidence, Failure};
use crate::CircuitBreaker;
use crate::time::{self, MILLISECOND, NEVER, Nanos, SECOND};

/// This many `unavailable` errors in a row are an outage. With fewer, a dependency that drops one
/// call in ten would be paused for much of the time.
const UNAVAILABLE_IN_A_ROW: usize = 3;
/// The first probe follows at once, so that a false alarm costs little.
const FIRST_GAP: Nanos = 10 * MILLISECOND;
/// The gap between probes is the time that this many calls took before the outage, so that probes
/// and the calls that found the outage stay under 1% of normal.
const CALLS_PER_PROBE: f64 = 300.0;
const SHORTEST_GAP: Nanos = SECOND;
/// Two gaps and the return fit in 10 s, so the first probe after recovery may meet a bad item.
const LONGEST_GAP: Nanos = 4 * SECOND;
/// However long probes hang, the next follows within this time of one's end.
const LONGEST_SPREAD: Nanos = 30 * SECOND;
/// Concurrency returns over as long as the outage lasted, but no longer than this.
const LONGEST_RETURN: Nanos = 3 * SECOND / 2;

/// What is known of a failure beyond its weight as evidence.
#[derive(Clone, Copy, Debug)]
pub(super) enum Report {
    Unknown,
    Unavailable { retry_after: Option<Nanos> },
}

#[derive(Clone, Copy, Debug)]
struct Outage {
    /// A success ends the outage only if its call started at this time or later.
    first_start: Nanos,
    opened: Nanos,
    probes: u32,
    longest_gap: Nanos,
    next_probe: Nanos,
    /// The dependency asked for no call before this.
    asked_until: Nanos,
    /// How long the last failed call took.
    failure_time: Nanos,
}

#[derive(Clone, Copy, Debug, Default)]
enum Phase {
    #[default]
    Up,
    Down(Outage),
    Returning {
        since: Nanos,
        length: Nanos,
    },
}

/// Failed calls that no success has overtaken, whether or not their items differ.
#[derive(Clone, Copy, Debug)]
struct Run {
    first_start: Nanos,
    unavailable: usize,
}

#[derive(Debug, Default)]
pub(super) struct Circuit {
    phase: Phase,
    pub(super) evidence: Evidence,
    run: Option<Run>,
    /// Since `counting_since`, to know the normal rate.
    successes: u64,
    counting_since: Nanos,
}

impl Circuit {
    pub(super) fn new(now: Nanos) -> Self {
        Self { counting_since: now, ..Self::default() }
    }

    /// When the next call may start. Probes that hang may take up `probe_slots` workers on average.
    pub(super) fn opens_at(&self, now: Nanos, workers: usize, probe_slots: f64) -> Nanos {
        let running = self.evidence.running();
        match self.phase {
            Phase::Up => 0,
            Phase::Down(_) if running as f64 >= probe_slots => NEVER,
            // Probes that hang are spread over the time that they take, so that a worker is
            // always about to be free for the next.
            Phase::Down(outage) => {
                let spread = time::nearest(outage.failure_time as f64 / probe_slots);
                let spread = spread.min(outage.failure_time.saturating_add(LONGEST_SPREAD));
                let spread_until = self.evidence.latest_start().saturating_add(spread);
                outage.next_probe.max(outage.asked_until).max(spread_until)
            }
            Phase::Returning { since, length } if now < since.saturating_add(length) => {
                let share = (running as f64 / workers as f64).min(1.0);
                since.saturating_add(time::nearest(length as f64 * share))
            }
            Phase::Returning { .. } => 0,
        }
    }

    pub(super) fn on_start(&mut self, now: Nanos) {
        self.evidence.on_start(now);
        if let Phase::Down(outage) = &mut self.phase {
            let gap = outage.longest_gap >> 2_u32.saturating_sub(outage.probes);
            outage.probes = outage.probes.saturating_add(1);
            outage.next_probe = now.saturating_add(gap);
        }
    }

    /// The call ended, perhaps without reaching the dependency, so a probe is not used up.
    pub(super) fn on_no_news(&mut self, now: Nanos, started: Nanos) {
        if let Phase::Down(outage) = &mut self.phase
            && started > outage.opened
        {
            outage.next_probe = now;
        }
    }

    #[inline]
    pub(super) fn note_success(&mut self, started: Nanos) {
        self.successes += 1;
        self.evidence.note_success(started);
    }

    pub(super) fn on_success(&mut self, now: Nanos, started: Nanos, patience: Nanos) {
        self.successes += 1;
        self.run.take_if(|run| started >= run.first_start);
        if let Phase::Down(outage) = self.phase
            && started >= outage.first_start
            && (started >= outage.asked_until || outage.asked_until <= outage.opened)
        {
            self.evidence.excuse(started);
            let length = started.saturating_sub(outage.opened).min(LONGEST_RETURN);
            self.phase = Phase::Returning { since: now, length };
            self.counting_since = self.counting_since.saturating_add(now - outage.opened);
        }
        self.evidence.on_success(started, patience);
    }

    pub(super) fn on_failure(&mut self, failure: Failure, report: Report, breaker: CircuitBreaker) {
        let Failure { started, ended: now, .. } = failure;
        // Quick failures of bad items end before the slow successes between them, so failures
        // count only once they are many beside the calls that are still running.
        let many = self.evidence.running() / 2;
        let enough = f64::from(breaker.failures).max(many as f64);
        self.evidence.on_failure(failure, enough);

        let mut asked_until = 0;
        let mut is_outage = false;
        if let Report::Unavailable { retry_after: Some(delay) } = report {
            asked_until = now.saturating_add(delay);
            is_outage = true;
        }
        if !self.evidence.is_overtaken(started, now) {
            let run = self.run.get_or_insert(Run { first_start: started, unavailable: 0 });
            run.unavailable += usize::from(matches!(report, Report::Unavailable { .. }));
            is_outage |= run.unavailable >= UNAVAILABLE_IN_A_ROW.max(many)
                || self.evidence.weight_at(now, time::nanos(breaker.patience)) >= enough;
        }
        if is_outage && !self.is_down() {
            self.phase = Phase::Down(Outage {
                first_start: self.run.map_or(now, |run| run.first_start),
                opened: now,
                probes: 0,
                longest_gap: breaker.probe_every.map_or_else(|| self.probe_gap(now), time::nanos),
                next_probe: now.saturating_add(FIRST_GAP),
                asked_until: 0,
                failure_time: 0,
            });
        }
        if let Phase::Down(outage) = &mut self.phase {
            outage.asked_until = outage.asked_until.max(asked_until);
            outage.failure_time = now.saturating_sub(started);
        }
    }

    fn probe_gap(&self, now: Nanos) -> Nanos {
        time::from_seconds(CALLS_PER_PROBE / self.success_rate(now))
            .clamp(SHORTEST_GAP, LONGEST_GAP)
    }

    /// Calls a second on average, outages aside.
    pub(super) fn success_rate(&self, now: Nanos) -> f64 {
        self.successes as f64 / time::seconds(now.saturating_sub(self.counting_since).max(SECOND))
    }

    pub(super) fn blame(&self, now: Nanos, failure: &Failure, breaker: CircuitBreaker) -> Blame {
        if self.evidence.is_excused(failure) {
            return Blame::Dependency;
        }
        if self.evidence.is_proven(failure) {
            return Blame::Item;
        }
        if let Phase::Down(outage) = self.phase {
            let lasted = time::duration(failure.ended.saturating_sub(outage.opened));
            if breaker.give_up_after.is_some_and(|longest| lasted >= longest) {
                return Blame::Item;
            }
            if self.evidence.weight(false) >= f64::from(breaker.failures) {
                return Blame::Dependency;
            }
        }
        self.evidence.weigh(now, failure, time::nanos(breaker.patience))
    }

    pub(super) fn next_probe(&self) -> Option<Nanos> {
        let Phase::Down(outage) = self.phase else { return None };
        Some(outage.next_probe.max(outage.asked_until))
    }

    /// How many probes this outage has had.
    pub(super) fn probes(&self) -> usize {
        if let Phase::Down(outage) = self.phase { outage.probes as usize } else { 0 }
    }

    pub(super) fn is_down(&self) -> bool {
        matches!(self.phase, Phase::Down(_))
    }

    pub(super) fn holds_back(&self) -> bool {
        !matches!(self.phase, Phase::Up)
    }

    /// Ends the gradual return once its time is up.
    pub(super) fn advance(&mut self, now: Nanos) {
        if let Phase::Returning { since, length } = self.phase
            && now >= since.saturating_add(length)
        {
            self.phase = Phase::Up;
        }
    }

    pub(super) fn is_settled(&self) -> bool {
        !self.holds_back() && self.run.is_none() && self.evidence.is_settled()
    }
}
