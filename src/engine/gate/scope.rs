//! All that holds back the starts of one tenant, or of the whole buffer.

use super::call::Call;
use super::circuit::Circuit;
use super::learnt::Learnt;
use super::stated::{Limit, Stated};
use crate::time::Nanos;

/// The lowest first guess at a quota, in calls a second. It doubles quickly from there.
const LOWEST_GUESS: f64 = 2.0;
/// Under a learnt rate a batch holds this many seconds' worth, since the quota's burst is unknown.
const BATCH_SECONDS: f64 = 0.1;

#[derive(Debug, Default)]
pub(super) struct Scope {
    pub(super) circuit: Circuit,
    stated: Option<Stated>,
    learnt: Option<Learnt>,
    /// When a call last ended in a way that had to be remembered.
    pub(super) last_failure: Option<Nanos>,
}

impl Scope {
    pub(super) fn new(now: Nanos, limit: Option<Limit>) -> Self {
        let stated = limit.map(|limit| Stated::new(now, limit));
        Self { circuit: Circuit::new(now), stated, ..Self::default() }
    }

    pub(super) fn set_limit(&mut self, now: Nanos, limit: Option<Limit>) {
        match (&mut self.stated, limit) {
            (Some(stated), Some(limit)) => stated.set_limit(now, limit),
            (stated, limit) => *stated = limit.map(|limit| Stated::new(now, limit)),
        }
    }

    /// When the rates let a call of this cost start.
    pub(super) fn paced_until(&mut self, now: Nanos, cost: f64) -> Nanos {
        let stated = self.stated.as_mut().map_or(0, |stated| stated.opens_at(now, cost));
        stated.max(self.learnt.as_mut().map_or(0, |learnt| learnt.opens_at(now)))
    }

    pub(super) fn allowance(&self) -> f64 {
        if self.circuit.is_down() {
            return 0.0;
        }
        let stated = self.stated.as_ref().map_or(f64::INFINITY, Stated::room);
        self.learnt.as_ref().map_or(stated, |learnt| stated.min(learnt.rate() * BATCH_SECONDS))
    }

    pub(super) fn on_start(&mut self, now: Nanos, cost: f64) {
        self.circuit.on_start(now);
        if let Some(stated) = &mut self.stated {
            stated.on_start(now, cost);
        }
        if let Some(learnt) = &mut self.learnt {
            learnt.on_start(now, cost);
        }
    }

    pub(super) fn on_success(&mut self, now: Nanos, started: Nanos, patience: Nanos) {
        self.circuit.on_success(now, started, patience);
        self.on_accepted(started);
    }

    /// The call was not refused by a quota, whatever else became of it.
    pub(super) fn on_accepted(&mut self, started: Nanos) {
        if let Some(learnt) = &mut self.learnt {
            learnt.on_accepted(started);
        }
    }

    pub(super) fn on_refusal(&mut self, now: Nanos, call: &Call, retry_after: Option<Nanos>) {
        match &mut self.learnt {
            Some(learnt) => learnt.on_refusal(now, call.started, call.cost, retry_after),
            None => {
                let cost = if call.cost > 0.0 { call.cost } else { 1.0 };
                let guess = self.circuit.success_rate(now).max(LOWEST_GUESS) * cost;
                let guess = self.rate().map_or(guess, |stated| stated.min(guess));
                self.learnt = Some(Learnt::new(now, guess, cost));
            }
        }
    }

    /// Drops what has run its course.
    pub(super) fn advance(&mut self, now: Nanos) {
        self.circuit.advance(now);
        self.learnt.take_if(|learnt| learnt.is_unused(now));
    }

    pub(super) fn rate(&self) -> Option<f64> {
        let stated = self.stated.as_ref().map(Stated::rate);
        stated.into_iter().chain(self.learnt_rate()).reduce(f64::min)
    }

    pub(super) fn learnt_rate(&self) -> Option<f64> {
        self.learnt.as_ref().map(Learnt::rate)
    }

    pub(super) fn is_throttled(&self, now: Nanos) -> bool {
        self.learnt.as_ref().is_some_and(|learnt| learnt.is_binding(now))
    }

    pub(super) fn holds_back(&self, now: Nanos) -> bool {
        self.circuit.holds_back() || self.is_throttled(now)
    }

    /// Whether its rates could be forgotten without letting a call start sooner.
    pub(super) fn is_rested(&self, now: Nanos) -> bool {
        self.learnt.is_none() && self.stated.as_ref().is_none_or(|stated| stated.is_rested(now))
    }
}
