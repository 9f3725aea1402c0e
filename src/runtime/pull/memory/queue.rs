//! The broker's side of a [`MemorySource`](super::MemorySource): which messages are available,
//! which are out on a lease, and what was said about each.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

use tokio::time::Instant;

use crate::pull::{Delivery, Settlement, Verdict};

/// Names one delivery of one message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Receipt {
    index: usize,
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
    unsettled: usize,
    deliveries: u64,
    pub(super) is_reachable: bool,
}

impl<M> Queue<M> {
    pub(super) fn new() -> Self {
        Self {
            stored: Vec::new(),
            first_new: 0,
            returned: BinaryHeap::new(),
            alarms: BinaryHeap::new(),
            settlements: Vec::new(),
            unsettled: 0,
            deliveries: 0,
            is_reachable: true,
        }
    }

    pub(super) fn unsettled(&self) -> usize {
        self.unsettled
    }

    pub(super) fn deliveries(&self) -> u64 {
        self.deliveries
    }

    pub(super) fn publish(&mut self, published: Instant, message: M) {
        self.stored.push(Stored { message, published, deliveries: 0, state: State::Available });
        self.unsettled += 1;
    }

    pub(super) fn backlog(&mut self, now: Instant) -> usize {
        self.release_due(now);
        self.stored.len() - self.first_new + self.returned.len()
    }

    /// The earliest time at which a lease or a delay may end.
    pub(super) fn next_alarm(&self) -> Option<Instant> {
        self.alarms.peek().map(|alarm| alarm.0.0)
    }

    pub(super) fn extend(&mut self, now: Instant, receipts: &[Receipt], lease: Option<Duration>) {
        self.release_due(now);
        let until = lease.and_then(|lease| now.checked_add(lease));
        let held = receipts.iter().filter(|receipt| self.is_held(receipt));
        let indexes: Vec<usize> = held.map(|receipt| receipt.index).collect();
        for &index in &indexes {
            self.stored[index].state = State::Leased { until };
        }
        self.set_alarm(until, indexes);
    }

    /// An acknowledgement or a dead letter counts even after the lease has ended. A retry or a
    /// hand-back does not, as the message may be with another consumer by then.
    pub(super) fn settle(&mut self, now: Instant, settlement: &Settlement<Receipt>) {
        let receipt = settlement.receipt();
        let Some(state) = self.stored.get(receipt.index).map(|stored| stored.state) else {
            return;
        };
        self.stored[receipt.index].state = match settlement.verdict() {
            Verdict::Ack | Verdict::DeadLetter if state != State::Finished => {
                if state == State::Available {
                    self.returned.retain(|index| index.0 != receipt.index);
                }
                self.unsettled -= 1;
                State::Finished
            }
            Verdict::Retry | Verdict::HandBack if self.is_held(receipt) => {
                let until = now.checked_add(settlement.delay());
                self.set_alarm(until, vec![receipt.index]);
                State::Delayed { until }
            }
            _ => return,
        };
        self.settlements.push(settlement.clone());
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
                    stored.state = State::Available;
                    self.returned.push(Reverse(index));
                }
            }
        }
    }
}

impl<M: Clone> Queue<M> {
    /// Leases out up to `credit` messages, oldest first.
    pub(super) fn lend(
        &mut self,
        now: Instant,
        credit: usize,
        lease: Option<Duration>,
        on_its_way: Duration,
    ) -> Vec<Delivery<M, Receipt>> {
        let count = self.backlog(now).min(credit);
        let until = lease.and_then(|lease| now.checked_add(lease));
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
