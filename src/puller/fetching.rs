//! Credit: when to fetch and how much, and taking in the answers.

use super::Puller;
use super::ledger::{Held, Stage};
use super::window::Window;
use crate::engine::Tags;
use crate::forecast::GateState;
use crate::time::Nanos;

/// A fetch to make.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Request {
    pub(crate) id: usize,
    pub(crate) credit: usize,
    /// The window, and all that is held outside it.
    pub(crate) unsettled: usize,
}

/// A message from the broker.
#[derive(Debug)]
pub(crate) struct Incoming<M, R> {
    pub(crate) message: M,
    pub(crate) receipt: R,
    /// How long ago it was published.
    pub(crate) age: Option<Nanos>,
    pub(crate) attempt: u32,
    pub(crate) tags: Tags,
}

impl<M, R: Clone> Puller<M, R> {
    pub(super) fn window(&self) -> Window {
        if self.cooling > 0 || self.limits.gate == GateState::Outage {
            return Window::bare(&self.limits);
        }
        Window::measured(
            &self.limits,
            &self.service,
            self.fetches.round_trip(),
            self.lease().patience,
            self.rules.terms.max_fetches,
        )
    }

    pub(super) fn next_fetch(&mut self, now: Nanos) -> Option<Request> {
        let terms = self.rules.terms;
        let open = self.fetches.count();
        if self.limits.gate == GateState::Paused
            || !self.shutdown.is_running()
            || open >= terms.max_fetches
            || now < self.fetches.not_before()
        {
            return None;
        }
        self.service.advance(now);
        let window = self.window();
        // A broker that is slow to take verdicts holds back the fetching too.
        if self.outbox.len() > window.size.saturating_mul(4).max(64) {
            return None;
        }

        let behind = if self.rules.can_hold() { self.ledger.behind() } else { 0 };
        let aside = (behind + self.ledger.resting()).min(self.limits.capacity);
        // In an outage it holds only enough to probe with.
        let aside = if self.limits.gate == GateState::Outage { behind.min(aside) } else { aside };
        let taken = self.ledger.len() - aside + self.fetches.requested();
        let credit = window.size.saturating_sub(taken).min(terms.max_credit);
        let worthwhile = if open == 0 { 1 } else { window.batch };
        (credit >= worthwhile.min(terms.max_credit)).then(|| Request {
            id: self.fetches.open(now, credit),
            credit,
            unsettled: window.size.saturating_add(aside + self.outbox.len()),
        })
    }

    pub(super) fn delivered(&mut self, now: Nanos, fetch: usize, incoming: Incoming<M, R>) {
        let is_repeat = incoming.attempt > 1;
        let backlog = self.lag.has_backlog();
        // A repeat may have come due at any moment, however old it is.
        let available_for = if is_repeat { Some(0) } else { incoming.age };
        self.fetches.answer(now, fetch, available_for, backlog);
        self.stats.delivered += 1;
        self.stats.redeliveries += u64::from(is_repeat);
        if let Some(age) = incoming.age.filter(|_| !is_repeat) {
            self.lag.record(now, age);
        }
        self.ledger.insert(Held {
            message: Some(incoming.message),
            receipt: incoming.receipt,
            attempt: incoming.attempt,
            tags: Tags { attempt: incoming.attempt, ..incoming.tags },
            delivered: now,
            renewed: now,
            stage: Stage::Ready,
        });
        let wait = if self.shutdown.is_closing() { 0 } else { self.lease().sweep_every };
        self.next_sweep = self.next_sweep.min(now.saturating_add(wait));
    }

    pub(super) fn fetch_ended(&mut self, now: Nanos, fetch: usize, failed: bool) {
        self.stats.source_errors += u64::from(failed);
        if self.fetches.close(now, fetch, failed) && !self.lag.has_backlog() {
            self.lag.caught_up(now);
        }
    }
}
