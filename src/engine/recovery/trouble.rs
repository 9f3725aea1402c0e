//! What is known against one item that has failed.
//!
//! A failure counts against an item only if another call has succeeded since its failure before, so
//! an outage spends nothing. And the item is guilty only once chance cannot explain those failures.

use super::call::{Stamp, Symptom};
use super::evidence::{Evidence, Tally, Unit};
use crate::engine::Outcome;
use crate::handler_error::Class;
use crate::time::{NEVER, Nanos, SECOND};

/// How likely it may be that a good item fails as often as one that is given up.
const DOUBT: f64 = 1e-6;
/// The same, for one whose failures are no longer taken as signs of an outage.
const SUSPICION: f64 = 1e-3;
/// This many successes between its failures prove the trouble to be an item's own. So does one that
/// comes before its first retry, unless that success ended an outage, which may well come back.
const MANY_SUCCESSES: u64 = 16;
/// Where more good calls than this fail, no item is taken to be bad before it is guilty.
const MOST_CHANCE: f64 = 0.25;
/// Where more calls than this fail, a second refusal is the quota's and not the item's. It is above
/// `MOST_CHANCE`, since items that are always refused count among those calls at first.
const MOST_REFUSED: f64 = 0.5;
/// How long an item is kept whose errors blame the dependency while other items succeed.
pub(super) const LABELLED_PATIENCE: Nanos = 3600 * SECOND;
/// It must have failed this often, too.
const LABELLED_FAILURES: u32 = 5;

#[derive(Clone, Copy, Debug)]
pub(super) struct Trouble {
    pub(super) tenant: Option<u64>,
    /// When it first failed, and when it first failed again although others had succeeded.
    pub(super) since: Nanos,
    pub(super) own_since: Nanos,
    /// All its failures, and those outside an outage, by which it backs off.
    pub(super) calls: u32,
    pub(super) rests: u32,
    pub(super) timeouts: u32,
    pub(super) outcome: Outcome,
    pub(super) was_refused: bool,
    pub(super) has_met_an_outage: bool,
    /// What its last error asked for.
    pub(super) not_before: Nanos,
    /// The run of failures in which it is a suspect.
    pub(super) run: u64,
    /// The failed batches that led to it.
    pub(super) failed_batches: u32,
    /// Of its last failure.
    pub(super) unit: Unit,
    /// The failures that count, and those of them that spend an attempt.
    counted: u32,
    pub(super) attempts: u32,
    /// Its failures that a success has followed. The others may all be of one outage.
    witnessed: u32,
    is_proven: bool,
    last: (Stamp, Nanos),
    at_first: [Tally; 2],
}

/// What else is going on as an item fails.
pub(super) struct Circumstances<'a> {
    pub(super) now: Nanos,
    pub(super) call: Stamp,
    pub(super) evidence: &'a Evidence,
    pub(super) is_outage: bool,
    /// No other item is failing that might be good.
    pub(super) is_alone: bool,
}

impl Trouble {
    pub(super) fn new(now: Nanos, tenant: Option<u64>, unit: Unit, evidence: &Evidence) -> Self {
        Self {
            tenant,
            since: now,
            own_since: NEVER,
            calls: 0,
            rests: 0,
            timeouts: 0,
            outcome: Outcome::Failed,
            was_refused: false,
            has_met_an_outage: false,
            not_before: 0,
            run: 0,
            failed_batches: 0,
            unit,
            counted: 0,
            attempts: 0,
            witnessed: 0,
            is_proven: false,
            last: (Stamp::default(), 0),
            at_first: [Unit::Call, Unit::Item].map(|unit| evidence.tally(unit)),
        }
    }

    /// Whether another call has succeeded since its last failure.
    pub(super) fn is_overtaken(&self, evidence: &Evidence) -> bool {
        self.calls > 0 && evidence.has_success_since(self.last.0, self.last.1)
    }

    pub(super) fn on_failure(&mut self, symptom: &Symptom, around: &Circumstances<'_>) {
        let is_overtaken = self.is_overtaken(around.evidence) && !around.is_outage;
        if is_overtaken {
            let successes = self.since_first(around.evidence).successes;
            self.is_proven |=
                (self.calls == 1 && !self.has_met_an_outage) || successes >= MANY_SUCCESSES;
            self.own_since = self.own_since.min(around.now);
            self.witnessed += 1;
        }
        // Once an item is known to be bad, it needs no success to be judged. While others fail too,
        // that takes more proof, since an outage often begins with a stutter.
        let is_sure = around.is_alone || self.witnessed > 1;
        let counts = is_overtaken
            || (self.calls == 0 && !around.is_outage)
            || (is_sure && self.is_known_bad(around.evidence));
        self.counted += u32::from(counts);
        self.attempts += u32::from(counts && symptom.class == Class::Unknown);
        self.rests += u32::from(!around.is_outage);
        self.timeouts += u32::from(symptom.outcome == Outcome::TimedOut);
        self.was_refused = symptom.class == Class::Throttled;
        self.calls = self.calls.saturating_add(1);
        (self.last, self.outcome) = ((around.call, around.now), symptom.outcome);
    }

    fn since_first(&self, evidence: &Evidence) -> Tally {
        let Tally { successes, by_chance } = evidence.tally(self.unit);
        let first = self.at_first[self.unit as usize];
        Tally { successes: successes - first.successes, by_chance: by_chance - first.by_chance }
    }

    /// The chance that a good item would have failed in its place.
    fn chance(&self, evidence: &Evidence) -> f64 {
        let Tally { successes, by_chance } = self.since_first(evidence);
        // One failure is added, so that a few successes prove little.
        let meanwhile = (by_chance + 1) as f64 / (by_chance + successes + 1) as f64;
        match evidence.chance(self.unit) {
            Some(lately) => meanwhile.max(lately),
            None if self.is_proven => 0.0,
            None => meanwhile,
        }
    }

    /// Whether its failures are no sign of an outage.
    pub(super) fn is_known_bad(&self, evidence: &Evidence) -> bool {
        let chance = self.chance(evidence);
        self.is_proven && chance <= MOST_CHANCE && chance.powf(self.witnessed.into()) <= SUSPICION
    }

    /// Whether it fails where others succeed. Under a small quota that is true of every item in
    /// turn, so it says nothing while most calls fail.
    pub(super) fn is_singled_out(&self, evidence: &Evidence) -> bool {
        let is_rare = evidence.chance(self.unit).is_none_or(|chance| chance <= MOST_REFUSED);
        (is_rare && self.is_overtaken(evidence)) || self.is_known_bad(evidence)
    }

    pub(super) fn is_guilty(&self, limit: u32, evidence: &Evidence, least_chance: f64) -> bool {
        self.attempts >= limit
            && is_beyond_chance(self.chance(evidence).max(least_chance), self.counted)
    }

    /// For an item whose errors blame the dependency. Its key may have been in trouble for longer.
    pub(super) fn is_hopeless(&self, now: Nanos, key_since: Nanos, evidence: &Evidence) -> bool {
        now.saturating_sub(self.own_since.min(key_since)) >= LABELLED_PATIENCE
            && self.counted >= LABELLED_FAILURES
            && is_beyond_chance(self.chance(evidence), self.counted)
    }

    /// How many of its failures chance has caused, now that it has succeeded.
    pub(super) fn failures_by_chance(&self) -> u32 {
        self.counted.max(1) + self.failed_batches
    }
}

pub(super) fn is_beyond_chance(chance: f64, failures: u32) -> bool {
    chance.powf(failures.into()) <= DOUBT
}
