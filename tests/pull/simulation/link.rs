//! A process's connection to the broker, with the faults of the case.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use pushpace::pull::*;
use tokio::sync::Notify;
use tokio::time::sleep;

use super::broker::{Broker, Loan, LoanEnd};
use super::case::{Case, FaultKind, LinkFault, Message};

pub struct World {
    pub case: Case,
    pub broker: Mutex<Broker>,
    /// Wakes the fetches that wait for a message.
    pub changed: Notify,
}

impl World {
    pub fn now(&self) -> Duration {
        self.broker.lock().now()
    }
}

#[derive(Clone)]
pub struct Delivered {
    pub message: Message,
    pub held: Arc<Held>,
}

/// A part of a loan that the consumer holds. It notes when that ends.
pub struct Held {
    world: Arc<World>,
    pub loan: usize,
    dropped: fn(&mut Loan) -> &mut Option<Duration>,
}

impl Drop for Held {
    fn drop(&mut self) {
        let mut broker = self.world.broker.lock();
        *(self.dropped)(&mut broker.loans[self.loan]) = Some(broker.now());
    }
}

pub struct Link {
    pub world: Arc<World>,
    pub replica: usize,
    pub process: usize,
}

impl Link {
    /// The fault that a call meets now. Some touch only verdicts and extensions.
    fn fault(&self, is_answer: bool) -> Option<LinkFault> {
        let now = self.world.now();
        let current = self.world.case.faults.iter().filter(|fault| fault.covers(now));
        let faults = current.filter_map(|fault| match fault.kind {
            FaultKind::Failover => Some(LinkFault::Refuses),
            FaultKind::Link(kind) if fault.replica == self.replica => Some(kind),
            _ => None,
        });
        let is_cut = |fault: &LinkFault| matches!(fault, LinkFault::Refuses | LinkFault::Hangs);
        faults.filter(|fault| is_answer || is_cut(fault)).max_by_key(is_cut)
    }

    async fn suffer(&self, time: Duration) {
        let now = self.world.now();
        self.world.broker.lock().processes[self.process].troubles.push((now, now + time));
        sleep(time).await;
    }

    async fn fail<T>(&self, fault: LinkFault) -> Result<T, SourceError> {
        let kind = self.world.case.broker;
        self.suffer(if fault == LinkFault::Refuses { kind.round_trip } else { kind.timeout }).await;
        Err(SourceError::transient(format!("{fault:?}")))
    }

    async fn request<T>(
        &self,
        is_answer: bool,
        at_broker: impl Future<Output = T>,
    ) -> Result<T, SourceError> {
        let (now, one_way) = (self.world.now(), self.world.case.broker.round_trip / 2);
        self.world.broker.lock().processes[self.process].calls.push(now);
        sleep(one_way).await;
        match self.fault(is_answer) {
            Some(LinkFault::SlowAcks(delay)) => self.suffer(delay).await,
            Some(LinkFault::LosesReplies) | None => {}
            Some(fault) => return self.fail(fault).await,
        }
        let answer = at_broker.await;
        sleep(one_way).await;
        match self.fault(is_answer) {
            Some(LinkFault::SlowAcks(_) | LinkFault::LosesAcks) | None => Ok(answer),
            Some(fault) => self.fail(fault).await,
        }
    }

    async fn wait_for_messages(&self, fetch: &Fetch<Delivered, Arc<Held>>) -> Vec<usize> {
        let give_up = self.world.now() + self.world.case.broker.long_poll;
        while self.world.now() < give_up && self.fault(false).is_none() {
            let loans = self.world.broker.lock().lend(self.process, fetch.credit());
            if !loans.is_empty() {
                return loans;
            }
            let next = self.world.broker.lock().next_change().unwrap_or(give_up).min(give_up);
            tokio::select! {
                biased;
                () = fetch.stopped() => break,
                () = self.world.changed.notified() => {}
                () = sleep(next - self.world.now()) => {}
            }
        }
        Vec::new()
    }
}

impl Source for Link {
    type Message = Delivered;
    type Receipt = Arc<Held>;

    fn terms(&self) -> Terms {
        let kind = self.world.case.broker;
        (kind.lease.map_or(Terms::new(), |lease| Terms::new().lease(lease)))
            .extends_leases(kind.extends_leases)
            .delays_retries(kind.delays_retries)
            .max_credit(kind.per_request)
            .max_fetches(kind.max_fetches)
    }

    async fn fetch(&self, fetch: &Fetch<Delivered, Arc<Held>>) -> Result<(), SourceError> {
        let mut lent = Vec::new();
        let answer =
            self.request(false, async { lent = self.wait_for_messages(fetch).await }).await;
        let mut broker = self.world.broker.lock();
        if answer.is_err() && self.world.case.broker.lease.is_none() {
            // Without leases, the end of the connection is what brings messages back.
            broker.take_back(self.process, LoanEnd::Revoked);
            self.world.changed.notify_waiters();
        }
        answer?;
        let now = broker.now();
        let receive = |index: usize| {
            let loan = &mut broker.loans[index];
            loan.received = Some(now);
            let hold =
                |dropped| Arc::new(Held { world: Arc::clone(&self.world), loan: index, dropped });
            let held = hold(|loan| &mut loan.message_dropped);
            let message = Delivered { message: self.world.case.messages[loan.message], held };
            let receipt = hold(|loan| &mut loan.receipt_dropped);
            Delivery::new(message, receipt).with_attempt(loan.attempt)
        };
        let deliveries: Vec<_> = lent.into_iter().map(receive).collect();
        drop(broker);
        deliveries.into_iter().for_each(|delivery| fetch.deliver(delivery));
        Ok(())
    }

    async fn settle(&self, batch: &[Settlement<Arc<Held>>]) -> Result<(), SourceError> {
        for one in batch {
            self.world.broker.lock().note_answer(one.receipt().loan, one.verdict());
        }
        for request in batch.chunks(self.world.case.broker.per_request) {
            let at_broker = async {
                let mut broker = self.world.broker.lock();
                request
                    .iter()
                    .for_each(|it| broker.settle(it.receipt().loan, it.verdict(), it.delay()));
                if request.iter().any(|one| one.verdict() != Verdict::Ack) {
                    self.world.changed.notify_waiters();
                }
            };
            self.request(true, at_broker).await?;
        }
        Ok(())
    }

    async fn extend(&self, loans: &[Arc<Held>]) -> Result<(), SourceError> {
        for request in loans.chunks(self.world.case.broker.per_request) {
            let extend = |it: &Arc<Held>| self.world.broker.lock().extend(it.loan);
            self.request(true, async { request.iter().for_each(extend) }).await?;
        }
        Ok(())
    }

    fn copy(&self, message: &Delivered) -> Option<Delivered> {
        Some(message.clone())
    }

    fn is_revoked(&self, receipt: &Arc<Held>) -> bool {
        matches!(self.world.broker.lock().loans[receipt.loan].ended, Some((_, LoanEnd::Revoked)))
    }

    async fn backlog(&self) -> Option<u64> {
        self.request(false, async { self.world.broker.lock().backlog() as u64 }).await.ok()
    }

    async fn close(&self) -> Result<(), SourceError> {
        self.world.broker.lock().processes[self.process].closes += 1;
        Ok(())
    }
}
