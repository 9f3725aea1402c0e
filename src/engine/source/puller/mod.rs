//! The state of one consumer, and the path of a message through the buffer.

mod answering;
mod fetching;

pub(crate) use answering::Call;
pub(crate) use fetching::Incoming;

use super::fetches::Fetches;
use super::lag::Lag;
use super::lease::LeaseTimes;
use super::ledger::{Ledger, Stage};
use super::outbox::Outbox;
use super::timing::ServiceTime;
use super::{Retry, Room, Settlement, SourceStats, Terms, Ticket, Verdict};
use crate::time::{self, NEVER, Nanos};

/// What the source can do and what the user chose.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Rules {
    pub(crate) terms: Terms,
    pub(crate) retry: Retry,
    /// The answer for a message that the buffer discards.
    pub(crate) discarded: Verdict,
    pub(crate) keyed: bool,
}

/// How a message left the buffer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ending {
    Handled,
    /// An error, a panic or a timeout.
    Failed,
    /// The buffer chose not to handle it.
    Discarded,
    /// It was withdrawn or abandoned, and someone else should handle it.
    Unhandled,
}

#[derive(Debug)]
pub(crate) struct Puller<M, R> {
    rules: Rules,
    room: Room,
    ledger: Ledger<M, R>,
    fetches: Fetches,
    outbox: Outbox<R>,
    service: ServiceTime,
    lag: Lag,
    stats: SourceStats,
    next_sweep: Nanos,
    /// Leases to extend with the next call.
    to_extend: Vec<Ticket>,
    /// When the call that is out was made, and the leases that it extends.
    call: Option<(Nanos, Vec<Ticket>)>,
    /// Whether the last call was an extension, so that it is the verdicts' turn.
    has_extended: bool,
    /// Completions to go before messages are again fetched ahead of the workers. Without this, a
    /// message that was handed back would be fetched again only to wait again.
    cooling: usize,
    fetching: bool,
    stopping: bool,
}

impl<M, R: Clone> Puller<M, R> {
    pub(crate) fn new(mut rules: Rules, room: Room) -> Self {
        if rules.keyed {
            rules.terms.max_fetches = 1;
        }
        Self {
            rules,
            room,
            ledger: Ledger::new(),
            fetches: Fetches::default(),
            outbox: Outbox::new(),
            service: ServiceTime::default(),
            lag: Lag::default(),
            stats: SourceStats::default(),
            next_sweep: NEVER,
            to_extend: Vec::new(),
            call: None,
            has_extended: false,
            cooling: 0,
            fetching: true,
            stopping: false,
        }
    }

    pub(crate) fn set_room(&mut self, room: Room) {
        self.room = room;
    }

    /// The next message to offer to the buffer. It must be put back or ended unless it is admitted.
    ///
    /// Retries can come due by the hundred, and a broker can push more than it was asked for. Those
    /// wait here, or a policy would discard them for a load that the consumer made itself.
    pub(crate) fn next_offer(&mut self) -> Option<(Ticket, M)> {
        let is_retry = self.ledger.first_ready()?.attempt > 1;
        let window = self.window();
        let most = if is_retry { window.inside } else { window.size };
        (self.ledger.offered() < most).then(|| self.ledger.take_ready()).flatten()
    }

    pub(crate) fn put_back(&mut self, ticket: Ticket, message: M) {
        self.ledger.put_back(ticket, message);
    }

    /// Whether a failed message should run again here, rather than come again from the broker.
    pub(crate) fn wants_copies(&self) -> bool {
        (self.rules.keyed || self.rules.terms.retries_in_place) && self.can_hold()
    }

    /// Keeps a copy of a message that is being offered, to retry it from.
    pub(crate) fn keep_copy(&mut self, ticket: Ticket, copy: M) {
        self.ledger.keep_copy(ticket, copy);
    }

    pub(crate) fn started(&mut self, now: Nanos, ticket: Ticket) {
        if self.ledger.start(now, ticket) {
            self.service.start(now);
        }
    }

    pub(crate) fn ended(&mut self, now: Nanos, ticket: Ticket, ending: Ending) {
        let Some(held) = self.ledger.get(ticket) else {
            return;
        };
        if let Stage::Running { since } = held.stage {
            let (took, workers) = (now.saturating_sub(since), self.room.workers);
            (self.service).finish(now, took, ending == Ending::Handled, workers);
            self.cooling = self.cooling.saturating_sub(1);
        }
        let (verdict, delay) = match ending {
            Ending::Handled => (Verdict::Ack, 0),
            Ending::Discarded => (self.rules.discarded, 0),
            Ending::Unhandled => (Verdict::HandBack, 0),
            Ending::Failed => match self.rules.retry.delay(held.attempt, ticket) {
                Some(delay) => (Verdict::Retry, delay),
                None => (Verdict::DeadLetter, 0),
            },
        };
        let in_place = verdict == Verdict::Retry && held.message.is_some();
        if in_place || (delay > 0 && !self.rules.terms.delays_retries) {
            let latest = held.renewed.saturating_add(self.lease().longest_rest);
            let until = if self.stopping { now } else { now.saturating_add(delay).min(latest) };
            self.next_sweep = self.next_sweep.min(until);
            self.ledger.rest(ticket, until);
        } else if let Some(held) = self.ledger.remove(ticket) {
            let settlement = Settlement::new(held.receipt, verdict);
            self.outbox.push(settlement.with_delay(time::duration(delay)));
        }
    }

    pub(crate) fn stop_fetching(&mut self) {
        self.fetching = false;
    }

    /// Returns true once, when the fetching has stopped and it is time to close the buffer. From
    /// the next sweep, all that the buffer has not admitted is given back.
    pub(crate) fn stop_offering(&mut self) -> bool {
        let has_work = self.fetches.count() > 0 || self.ledger.active() > 0;
        if self.fetching || self.stopping || (self.rules.terms.cumulative_acks && has_work) {
            return false;
        }
        self.stopping = true;
        self.next_sweep = 0;
        true
    }

    /// Whether it has stopped, and has nothing left to wait for or to say.
    pub(crate) fn is_done(&self) -> bool {
        self.stopping && self.fetches.count() == 0 && self.held() == 0 && self.call.is_none()
    }

    #[cfg(feature = "sim")]
    pub(crate) fn is_calling(&self) -> bool {
        self.call.is_some()
    }

    /// When there is next something to do, if nothing happens before.
    pub(crate) fn next_deadline(&self, now: Nanos) -> Nanos {
        let later = |at: Nanos| if at > now { at } else { NEVER };
        let pauses = later(self.fetches.not_before()).min(later(self.outbox.due()));
        self.next_sweep.min(pauses)
    }

    pub(crate) fn stats(&self, now: Nanos) -> SourceStats {
        let round_trip = self.fetches.round_trip().mean();
        SourceStats {
            window: self.window().size,
            held: self.held(),
            round_trip: round_trip.map(time::from_seconds).map(time::duration),
            backlog: self.lag.backlog(),
            lag: self.lag.at(now).map(time::duration),
            ..self.stats.clone()
        }
    }

    /// The last stats. Whatever is still held is left for the broker to deliver again.
    pub(crate) fn give_up(self, now: Nanos) -> SourceStats {
        let mut stats = self.stats(now);
        stats.settlement_errors += std::mem::take(&mut stats.held) as u64;
        stats
    }

    fn held(&self) -> usize {
        self.ledger.len() + self.outbox.len()
    }

    fn lease(&self) -> LeaseTimes {
        LeaseTimes::new(&self.rules.terms, &self.service, self.fetches.round_trip())
    }
}
