//! The broker's side of a [`MemorySource`](super::MemorySource): which messages are available,
//! which are out on a lease, and what was said about each.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::{Duration, SystemTime};

use tokio::time::Instant;

use crate::pull::{DeadLetter, DeadLetters, Delivery, Settlement, Terms, Verdict};

/// Names one delivery of one message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Receipt {
    pub(super) index: usize,
    attempt: u32,
}

/// A time of `None` never comes.
#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Available,
    Leased { until: Option<Instant> },
    Delayed { until: Option<Instant> },
    Finished,
}

struct Stored<M> {
    message: M,
    published: Instant,
    deliveries: u32,
    state: State,
    /// When the broker takes the latest delivery back, however often its lease is extended.
    held_until: Option<Instant>,
    /// The latest delivery is the last that the broker will make.
    is_spent: bool,
    /// In the queue of dead letters, why it is there.
    history: Option<Box<DeadLetter<()>>>,
}

/// The earlier of two times.
fn earlier(one: Option<Instant>, other: Option<Instant>) -> Option<Instant> {
    one.into_iter().chain(other).min()
}

fn after(now: Instant, span: Option<Duration>) -> Option<Instant> {
    now.checked_add(span?)
}

pub(super) struct Queue<M> {
    /// Every message ever published, in order.
    stored: Vec<Stored<M>>,
    /// The index of the first message that has never been delivered.
    first_new: usize,
    /// Messages that have come back. They go out oldest first, and before any new one.
    returned: BinaryHeap<Reverse<usize>>,
    /// When to look at messages again. One entry covers a whole call, and it is not removed when
    /// its messages are settled, so that a message costs no heap operation of its own.
    alarms: BinaryHeap<Reverse<(Instant, Vec<usize>)>>,
    settlements: Vec<Settlement<Receipt>>,
    /// The messages that were dropped unhandled, in that order.
    lost: Vec<usize>,
    /// Every message before this one is past the retention.
    first_retained: usize,
    /// How many were deleted for their age, and have not been reported.
    pub(super) expired: u64,
    pub(super) unsettled: usize,
    pub(super) deliveries: u64,
    pub(super) is_reachable: bool,
    /// One moment on both clocks.
    born: (Instant, SystemTime),
}

impl<M> Queue<M> {
    pub(super) fn new(born: (Instant, SystemTime)) -> Self {
        Self {
            stored: Vec::new(),
            first_new: 0,
            returned: BinaryHeap::new(),
            alarms: BinaryHeap::new(),
            settlements: Vec::new(),
            lost: Vec::new(),
            first_retained: 0,
            expired: 0,
            unsettled: 0,
            deliveries: 0,
            is_reachable: true,
            born,
        }
    }

    pub(super) fn publish(
        &mut self,
        published: Instant,
        message: M,
        history: Option<DeadLetter<()>>,
    ) {
        self.stored.push(Stored {
            message,
            published,
            deliveries: 0,
            state: State::Available,
            held_until: None,
            is_spent: false,
            history: history.map(Box::new),
        });
        self.unsettled += 1;
    }

    pub(super) fn published(&self) -> usize {
        self.stored.len()
    }

    /// What a dead letter made of this message would say of its past.
    pub(super) fn history(&self, index: usize) -> DeadLetter<()> {
        let stored = &self.stored[index];
        stored.history.as_deref().cloned().unwrap_or_else(|| {
            let first = DeadLetter::new(()).with_published_at(self.time_of(stored.published));
            first.with_position(format!("memory@{index}"))
        })
    }

    fn time_of(&self, instant: Instant) -> SystemTime {
        self.born.1 + instant.saturating_duration_since(self.born.0)
    }

    pub(super) fn unfinished(&self) -> impl Iterator<Item = &M> {
        self.stored.iter().filter(|it| it.state != State::Finished).map(|it| &it.message)
    }

    pub(super) fn backlog(&self) -> usize {
        self.stored.len() - self.first_new + self.returned.len()
    }

    /// The earliest time at which a lease or a delay may end.
    pub(super) fn next_alarm(&self) -> Option<Instant> {
        self.alarms.peek().map(|alarm| alarm.0.0)
    }

    pub(super) fn extend(&mut self, now: Instant, receipts: &[Receipt], terms: &Terms) {
        let lease_ends = after(now, terms.lease);
        let mut indexes = Vec::new();
        for receipt in receipts {
            if !self.is_held(receipt) {
                continue;
            }
            let stored = &mut self.stored[receipt.index];
            let until = earlier(lease_ends, stored.held_until);
            stored.state = State::Leased { until };
            if until == lease_ends {
                indexes.push(receipt.index);
            } else {
                self.set_alarm(until, vec![receipt.index]);
            }
        }
        self.set_alarm(lease_ends, indexes);
    }

    fn finish(&mut self, index: usize) {
        let state = std::mem::replace(&mut self.stored[index].state, State::Finished);
        if state == State::Available {
            self.returned.retain(|returned| returned.0 != index);
        }
        self.unsettled -= 1;
    }

    fn lose(&mut self, index: usize) {
        self.finish(index);
        self.lost.push(index);
    }

    pub(super) fn lost(&self) -> impl Iterator<Item = &M> {
        self.lost.iter().map(|&index| &self.stored[index].message)
    }

    /// Does what the broker would have done by itself since the last call.
    pub(super) fn catch_up(&mut self, now: Instant, terms: &Terms) {
        self.release_due(now);
        while let Some(oldest) = self.stored.get(self.first_retained)
            && after(oldest.published, terms.retention).is_some_and(|end| end <= now)
        {
            if oldest.state != State::Finished {
                self.lose(self.first_retained);
                self.expired += 1;
            }
            self.first_retained += 1;
        }
        self.first_new = self.first_new.max(self.first_retained);
    }

    /// Each verdict that took effect, with its message.
    pub(super) fn settlements(&self) -> impl Iterator<Item = (&M, &Settlement<Receipt>)> {
        self.settlements.iter().map(|one| (&self.stored[one.receipt().index].message, one))
    }

    fn is_held(&self, receipt: &Receipt) -> bool {
        self.stored.get(receipt.index).is_some_and(|stored| {
            stored.deliveries == receipt.attempt && matches!(stored.state, State::Leased { .. })
        })
    }

    fn set_alarm(&mut self, at: Option<Instant>, indexes: Vec<usize>) {
        if let Some(at) = at.filter(|_| !indexes.is_empty()) {
            self.alarms.push(Reverse((at, indexes)));
        }
    }

    fn release_due(&mut self, now: Instant) {
        while self.next_alarm().is_some_and(|at| at <= now)
            && let Some(Reverse((at, indexes))) = self.alarms.pop()
        {
            for index in indexes {
                let stored = &mut self.stored[index];
                if let State::Leased { until } | State::Delayed { until } = stored.state
                    && until == Some(at)
                {
                    if stored.is_spent {
                        self.lose(index);
                    } else {
                        stored.state = State::Available;
                        self.returned.push(Reverse(index));
                    }
                }
            }
        }
    }
}

impl<M: Clone> Queue<M> {
    /// An acknowledgement or a dead letter counts even after the lease has ended. A retry or a
    /// hand-back does not, as the message may be with another consumer by then.
    ///
    /// Returns the dead letter, if there is one to keep.
    pub(super) fn settle(
        &mut self,
        now: Instant,
        settlement: &Settlement<Receipt>,
        terms: &Terms,
    ) -> Option<(M, DeadLetter<()>)> {
        let receipt = settlement.receipt();
        let &Stored { state, is_spent, .. } = self.stored.get(receipt.index)?;
        let mut letter = None;
        match settlement.verdict() {
            _ if state == State::Finished => return None,
            Verdict::Ack => self.finish(receipt.index),
            Verdict::DeadLetter if terms.dead_letters == DeadLetters::Kept => {
                self.finish(receipt.index);
                letter = Some(self.letter(now, settlement));
            }
            Verdict::DeadLetter => self.lose(receipt.index),
            _ if !self.is_held(receipt) => return None,
            _ if is_spent => self.lose(receipt.index),
            _ => {
                let until = now.checked_add(settlement.delay());
                self.set_alarm(until, vec![receipt.index]);
                self.stored[receipt.index].state = State::Delayed { until };
            }
        }
        self.settlements.push(settlement.clone());
        letter
    }

    fn letter(&self, now: Instant, settlement: &Settlement<Receipt>) -> (M, DeadLetter<()>) {
        let index = settlement.receipt().index;
        let past = self.history(index);
        let mut letter = DeadLetter::new(())
            .with_attempts(settlement.attempts())
            .with_given_up_at(self.time_of(now))
            .with_published_at(past.published_at())
            .with_position(past.position().unwrap_or_default());
        if let Some(error) = settlement.error() {
            letter = letter.with_error(error);
        }
        (self.stored[index].message.clone(), letter)
    }

    /// Leases out up to `credit` messages, oldest first.
    pub(super) fn lend(
        &mut self,
        now: Instant,
        credit: usize,
        terms: &Terms,
        on_its_way: Duration,
    ) -> Vec<Delivery<M, Receipt>> {
        // As on NATS, those that wait out a delay count, and the limit holds back only new ones.
        let pending = self.unsettled - (self.stored.len() - self.first_new);
        let room = terms.max_unsettled.map_or(usize::MAX, |most| most.saturating_sub(pending));
        let count = self.backlog().min(credit).min(room.saturating_add(self.returned.len()));
        let held_until = after(now, terms.max_hold);
        let until = earlier(after(now, terms.lease), held_until);
        let next_index = |_| match self.returned.pop() {
            Some(Reverse(index)) => index,
            None => {
                self.first_new += 1;
                self.first_new - 1
            }
        };
        let indexes: Vec<usize> = (0..count).map(next_index).collect();
        let deliver = |&index: &usize| {
            let stored = &mut self.stored[index];
            stored.state = State::Leased { until };
            stored.deliveries = stored.deliveries.saturating_add(1);
            stored.held_until = held_until;
            stored.is_spent = terms.delivery_limit.is_some_and(|most| stored.deliveries >= most);
            let receipt = Receipt { index, attempt: stored.deliveries };
            let delivery = Delivery::new(stored.message.clone(), receipt);
            let age = Some(now.saturating_duration_since(stored.published) + on_its_way);
            Delivery { age, attempt: receipt.attempt, ..delivery }
        };
        let deliveries = indexes.iter().map(deliver).collect();
        self.deliveries += count as u64;
        self.set_alarm(until, indexes);
        deliveries
    }
}
