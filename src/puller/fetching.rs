//! Credit: when to fetch and how much, and taking in the answers.

use super::Puller;
use super::lease::LeaseTimes;
use super::ledger::Held;
use super::window::{Window, within_rate};
use crate::engine::{ITEMS_TO_PROBE_WITH, Limits, Tags};
use crate::forecast::GateState;
use crate::time::{NEVER, Nanos, SECOND};

/// After this long without work, the next messages may be of another kind, and the window starts
/// again from one for each worker. It is a guess: the restart costs a burst one round trip.
const RESTART_AFTER: Nanos = 5 * SECOND;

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
    /// Or the reason to dead-letter it unhandled.
    pub(crate) message: Result<M, String>,
    pub(crate) receipt: R,
    /// How long ago it was published.
    pub(crate) age: Option<Nanos>,
    pub(crate) attempt: u32,
    pub(crate) tags: Tags,
}

impl<M, R: Clone> Puller<M, R> {
    /// Works out the window and the lease's times, which many decisions of one poll then share.
    pub(super) fn take_stock(&mut self, now: Nanos) {
        self.service.advance(now);
        let (terms, round_trip) = (&self.rules.terms, self.fetches.round_trip());
        self.lease = LeaseTimes::new(terms, &self.service, round_trip);
        let limits = within_rate(self.limits, self.service.running());
        self.window = if limits.gate == GateState::Outage {
            let workers = limits.to_probe_with.min(limits.capacity).max(ITEMS_TO_PROBE_WITH);
            Window::bare(&Limits { workers, ..limits })
        } else if self.cooling > 0 {
            Window::bare(&limits)
        } else {
            let (patience, fetched) = (self.lease.patience, self.offers.fetched_per_offer());
            Window::measured(
                &limits,
                &self.service,
                round_trip,
                patience,
                terms.max_fetches,
                fetched,
            )
        };
    }

    pub(super) fn next_fetch(&mut self, now: Nanos) -> Option<Request> {
        let (terms, window, open) = (self.rules.terms, self.window, self.fetches.count());
        // One fetch is enough to find out whether the broker is back.
        let most_open = if self.fetches.is_failing() { 1 } else { terms.max_fetches };
        let is_wanted = self.shutdown.is_running() && self.limits.gate != GateState::Paused;
        if !is_wanted || self.has_ended || open >= most_open || now < self.fetches.not_before() {
            return None;
        }
        // A broker that is slow to take verdicts holds back the fetching too.
        if self.outbox.len() > window.size.saturating_mul(4).max(64) {
            return None;
        }

        let behind = if self.rules.can_hold() { self.ledger.behind() } else { 0 };
        let aside = match self.limits.gate {
            // It fetches only if it has too few messages to probe with.
            GateState::Outage => behind,
            _ => behind + self.ledger.resting() + self.limits.parked,
        };
        let taken = self.ledger.len().saturating_sub(aside.min(self.limits.capacity));
        let wanted = window.size.saturating_sub(taken);
        let wanted = wanted.min(self.room_by_weight()).min(self.room_by_lease());
        let credit = wanted.saturating_sub(self.fetches.requested()).min(terms.max_credit);
        let worthwhile = if open == 0 { 1 } else { window.batch };
        (credit >= worthwhile.min(terms.max_credit)).then(|| Request {
            id: self.fetches.open(now, credit),
            credit,
            unsettled: wanted.saturating_add(self.held()),
        })
    }

    /// How many messages may be on their way, for all that is held to stay near the weight budget.
    fn room_by_weight(&self) -> usize {
        let held = self.ledger.weight() + self.outbox.weight();
        self.limits.weight_capacity.map_or(usize::MAX, |budget| self.weights.credit(budget, held))
    }

    /// How many messages may be on their way, for the broker to be able to take a verdict or an
    /// extension for each in a quarter of the lease. The rest of the lease may go on waiting.
    fn room_by_lease(&self) -> usize {
        if self.lease.usable == NEVER {
            return usize::MAX;
        }
        let round_trip = self.fetches.round_trip().mean().unwrap_or(0.0);
        let answerable = self.calls.messages_in(self.lease.usable / 4, round_trip);
        answerable.saturating_add(self.limits.workers).saturating_sub(self.held())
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
        let Incoming { message, receipt, attempt, mut tags, .. } = incoming;
        // One that is over the budget will be discarded, and must not overflow the sums till then.
        let budget = self.limits.weight_capacity;
        tags.weight = tags.weight.min(budget.map_or(NEVER, |budget| budget.saturating_add(1)));
        let held = Held::new(now, None, receipt, Tags { attempt, ..tags });
        match message {
            Ok(message) => {
                self.weights.record(tags.weight);
                let is_suspect = self.rules.is_suspect(attempt);
                self.ledger.insert(Held { message: Some(message), is_suspect, ..held });
                self.next_sweep = self.next_sweep.min(now.saturating_add(self.lease.sweep_every));
            }
            Err(reason) => {
                let id = self.ledger.insert(held);
                self.dead_letter(id, reason, 0);
            }
        }
    }

    pub(super) fn fetch_ended(&mut self, now: Nanos, fetch: usize, failed: bool) {
        self.stats.source_errors += u64::from(failed);
        if self.fetches.close(now, fetch, failed) && !self.lag.has_backlog() {
            self.lag.caught_up(now);
            if self.service.idle_for(now) >= RESTART_AFTER {
                self.cooling = self.cooling.max(1);
            }
        }
    }
}
