//! Whether the dependency of one tenant, or of the whole buffer, is down.

use super::call::{Stamp, Symptom};
use super::circuit::{Circuit, Rivals, Workers};
use super::evidence::{Evidence, Unit};
use super::refusals::Refusals;
use super::trouble::LABELLED_PATIENCE;
use crate::CircuitBreaker;
use crate::engine::queue::Queue;
use crate::engine::tags::Ticket;
use crate::handler_error::Class;
use crate::time::{self, Nanos, SECOND, nanos};

/// With nothing new to try for this long, one suspect is given up. It outlasts most outages.
pub(super) const OUTAGE_PATIENCE: Nanos = 900 * SECOND;
/// If no other item waits behind the suspects, giving one up tells nothing new. The first
/// then outlasts an outage of an hour, and the others follow so that dozens are gone in the next.
const IDLE_PATIENCE: (Nanos, Nanos) = (3900 * SECOND, 480 * SECOND);
/// A suspect that holds up no other is kept for an hour of its own, unless the run has lasted this
/// long. So a stream that ends in a run of bad items still ends within two hours.
const LONGEST_RUN: Nanos = 6600 * SECOND;
/// The nth waits that long over n to this power. So an outage of an hour costs a dozen good items
/// at most, and ten bad ones are gone in an hour.
const HASTENING: f64 = 0.75;
/// This many `unavailable` errors in a row are an outage. With fewer, a dependency that drops one
/// call in ten would be paused for much of the time.
const UNAVAILABLE_IN_A_ROW: f64 = 3.0;

/// Failed calls that no success has followed.
#[derive(Debug)]
pub(super) struct Run {
    /// The number of its first call, and when that failed.
    pub(super) number: u64,
    pub(super) since: Nanos,
    /// The items in it that may be good, and how many of those are still inside.
    pub(super) suspects: Vec<Ticket>,
    pub(super) inside: usize,
    /// How many there have been in all.
    pub(super) joined: usize,
    /// About how many different items have failed.
    pub(super) weight: f64,
    /// When something was last tried for the first time, or a suspect given up.
    pub(super) last_news: Nanos,
    /// How many suspects have been given up for want of anything else to try.
    pub(super) forced: u32,
    is_labelled: bool,
}

impl Run {
    pub(super) fn add_suspect(&mut self, ticket: Ticket, queue: &Queue) {
        // Items that leave as they fail must not make a long outage take ever more memory.
        if self.suspects.len() == self.suspects.capacity() {
            self.suspects.retain(|&suspect| queue.find(suspect).is_some());
            self.suspects.reserve(self.suspects.len());
        }
        self.suspects.push(ticket);
    }

    fn has_waited(&self, at: Nanos, breaker: &CircuitBreaker, patience: Nanos) -> bool {
        let patience = patience.max(breaker.patience.map_or(0, nanos));
        let wait = patience as f64 / f64::from(self.forced + 1).powf(HASTENING);
        at.saturating_sub(self.last_news) >= time::nearest(wait)
    }

    /// A quick test that `is_overdue` could hold for any suspect.
    pub(super) fn may_be_overdue(&self, at: Nanos, breaker: &CircuitBreaker) -> bool {
        self.has_waited(at, breaker, breaker.give_up_after.map_or(IDLE_PATIENCE.1, nanos))
    }

    /// Whether it is time to give up a suspect that has failed `since` then. `at` is when the last
    /// call began, since one that has hung says nothing of the time after. `frees_another` tells
    /// whether that would let an item be tried that has not been.
    pub(super) fn is_overdue(
        &self,
        at: Nanos,
        breaker: &CircuitBreaker,
        frees_another: bool,
        since: Nanos,
    ) -> bool {
        let stated = breaker.give_up_after.map(nanos);
        let patience = match stated {
            _ if self.is_labelled => stated.unwrap_or(0).max(LABELLED_PATIENCE),
            Some(stated) => stated,
            None if frees_another => OUTAGE_PATIENCE,
            None if self.forced == 0 => IDLE_PATIENCE.0,
            None => IDLE_PATIENCE.1,
        };
        let may_be_kept = at
            < since.saturating_add(LABELLED_PATIENCE).min(self.since.saturating_add(LONGEST_RUN));
        self.has_waited(at, breaker, patience)
            && (frees_another || stated.is_some() || !may_be_kept)
    }
}

/// A failed call, as a sign of an outage.
#[derive(Clone, Copy)]
pub(super) struct Sign {
    pub(super) call: Stamp,
    pub(super) symptom: Symptom,
    /// 1 for an item that was as likely to be good as any, and less for a doubtful one.
    pub(super) weight: f64,
    pub(super) is_news: bool,
    /// Whether the handler has said that a dependency is at fault. The symptom's class does not show
    /// that to the buffer's scope if it is a tenant's.
    pub(super) is_labelled: bool,
    /// The other calls that are running.
    pub(super) running: usize,
}

#[derive(Debug, Default)]
pub(super) struct Scope {
    pub(super) evidence: Evidence,
    pub(super) run: Option<Run>,
    /// How many suspects its run had given up when the latest one was, and when that was.
    last_forced: (u32, Nanos),
    /// Whether the call that ended last failed, so that the next should try something else.
    pub(super) has_just_failed: bool,
    pub(super) circuit: Circuit,
    /// No outage begins before this.
    pub(super) trusted_until: Nanos,
    /// The dependency has asked for no call before this, in its answer to the call of this number.
    quiet: (Nanos, u64),
    pub(super) refusals: Refusals,
    /// How many of its items are in trouble, and when a call last failed.
    pub(super) troubles: usize,
    pub(super) last_failure: Nanos,
}

impl Scope {
    pub(super) fn new(now: Nanos) -> Self {
        Self { circuit: Circuit::new(now), last_failure: now, ..Self::default() }
    }

    /// Returns the run of failures that this success ends.
    #[inline]
    pub(super) fn on_success(&mut self, now: Nanos, call: Stamp, items: usize) -> Option<Run> {
        self.evidence.on_success(now, call, items);
        self.has_just_failed = false;
        self.refusals.on_success();
        if call.number >= self.quiet.1 {
            self.quiet.0 = 0;
        }
        self.run.take_if(|run| call.number >= run.number)
    }

    /// A suspect has been given up, after a call that began at `at`.
    pub(super) fn on_forced(&mut self, at: Nanos) {
        if let Some(run) = &mut self.run {
            (run.forced, run.last_news) = (run.forced + 1, at);
            self.last_forced = (run.forced, at);
        }
    }

    /// A key goes on failing that failed while others succeeded. So the run of bad items that was
    /// just passed in another key is in this one too, and need not be approached as slowly again.
    pub(super) fn resume_forcing(&mut self, now: Nanos) {
        let (forced, since) = self.last_forced;
        if let Some(run) = self.run.as_mut().filter(|_| now - since < OUTAGE_PATIENCE) {
            run.forced = run.forced.max(forced);
        }
    }

    /// Returns whether this failure begins an outage.
    pub(super) fn on_failure(&mut self, now: Nanos, sign: Sign, breaker: &CircuitBreaker) -> bool {
        let Sign { call, symptom, .. } = sign;
        let run = self.run.get_or_insert_with(|| Run {
            number: call.number,
            since: now,
            suspects: Vec::new(),
            inside: 0,
            joined: 0,
            weight: 0.0,
            last_news: now,
            forced: 0,
            is_labelled: false,
        });
        run.is_labelled = sign.is_labelled;
        if sign.is_news {
            run.last_news = now;
        }
        // Quick failures of bad items end before the slow successes between them, so failures
        // count only once they are many beside the calls that are still running.
        let enough = f64::from(breaker.failures).max((sign.running / 2) as f64);
        run.weight += match symptom.class {
            Class::Unavailable if symptom.retry_after.is_some() && sign.is_news => enough,
            Class::Unavailable => {
                sign.weight * (f64::from(breaker.failures) / UNAVAILABLE_IN_A_ROW).max(1.0)
            }
            Class::Unknown => sign.weight,
            Class::Throttled | Class::Permanent => 0.0,
        };
        let begins =
            run.weight >= enough - 1e-9 && now >= self.trusted_until && !self.circuit.is_down();
        if begins {
            let successes = self.evidence.tally(Unit::Call).successes;
            let is_said = symptom.class != Class::Unknown;
            self.circuit.open(now, is_said, successes, breaker.probe_every.map(nanos));
        }
        self.circuit.on_failure(now - call.started);
        begins
    }

    /// Keeps to a wait that the dependency has asked for.
    pub(super) fn heed(&mut self, call: Stamp, until: Nanos) {
        self.quiet = self.quiet.max((until, call.number));
    }

    pub(super) fn stop_waiting(&mut self) {
        self.quiet.0 = 0;
        self.circuit.on_no_news();
    }

    pub(super) fn opens_at(&self, is_new: bool, workers: Workers, rivals: Rivals) -> Nanos {
        self.circuit.opens_at(is_new, workers, rivals).max(self.quiet.0)
    }

    pub(super) fn next_probe(&self, rivals: Rivals) -> Option<Nanos> {
        self.circuit.next_probe(rivals).map(|next| next.max(self.quiet.0))
    }

    pub(super) fn is_quiet(&self, now: Nanos) -> bool {
        now < self.quiet.0
    }

    pub(super) fn holds_back(&self, now: Nanos) -> bool {
        self.circuit.holds_back(now) || self.is_quiet(now)
    }

    pub(super) fn usual_rate(&self, now: Nanos) -> f64 {
        self.circuit.rate(now, self.evidence.tally(Unit::Call).successes)
    }
}
