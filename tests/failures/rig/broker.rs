//! A `MemorySource` that notes when each dead letter arrives, and can lack the gift of copying.

use std::slice;
use std::time::Duration;

use pushpace::pull::{Fetch, MemorySource, Settlement, Source, SourceError, Terms, Verdict};
use tokio::time::sleep;

use super::Message;
use super::store::{Log, Store};

type Receipt = <MemorySource<Message> as Source>::Receipt;

#[derive(Clone, Copy, Default)]
pub struct Habits {
    pub terms: Option<Terms>,
    pub round_trip: Duration,
    pub cannot_copy: bool,
    pub hand_backs: u32,
}

pub struct Broker {
    remote: MemorySource<Message>,
    /// The same queue with no round trip, to see the effect of each verdict.
    local: MemorySource<Message>,
    store: Store,
    habits: Habits,
}

impl Broker {
    pub async fn connect(queue: &MemorySource<Message>, store: &Store, habits: Habits) -> Self {
        for _ in 0..habits.hand_backs {
            let deliveries = Fetch::once(queue, queue.unsettled()).await.unwrap();
            let back =
                deliveries.iter().map(|it| Settlement::new(*it.receipt(), Verdict::HandBack));
            queue.settle(&back.collect::<Vec<_>>()).await.unwrap();
        }
        let terms = habits.terms.unwrap_or(queue.terms());
        let remote = queue.clone().with_terms(terms).round_trip(habits.round_trip);
        Self { remote, local: queue.clone(), store: store.clone(), habits }
    }

    async fn travel(&self) {
        if !self.habits.round_trip.is_zero() {
            sleep(self.habits.round_trip / 2).await;
        }
    }
}

impl Source for Broker {
    type Message = Message;
    type Receipt = Receipt;

    fn terms(&self) -> Terms {
        self.remote.terms()
    }

    async fn fetch(&self, fetch: &Fetch<Message, Receipt>) -> Result<(), SourceError> {
        self.remote.fetch(fetch).await
    }

    async fn settle(&self, batch: &[Settlement<Receipt>]) -> Result<(), SourceError> {
        self.travel().await;
        for one in batch {
            let unsettled = self.local.unsettled();
            self.local.settle(slice::from_ref(one)).await?;
            if one.verdict() == Verdict::DeadLetter && self.local.unsettled() < unsettled {
                // A receipt does not say whose it is, so `with_dead_letters` fills that in.
                self.store.note_given_up(u32::MAX);
            }
        }
        self.travel().await;
        Ok(())
    }

    async fn extend(&self, receipts: &[Receipt]) -> Result<(), SourceError> {
        self.remote.extend(receipts).await
    }

    fn copy(&self, message: &Message) -> Option<Message> {
        (!self.habits.cannot_copy).then_some(*message)
    }

    async fn backlog(&self) -> Option<u64> {
        self.remote.backlog().await
    }
}

pub fn with_dead_letters(mut log: Log, queue: &MemorySource<Message>) -> Log {
    for ((_, id), message) in log.given_up.iter_mut().zip(queue.dead_letters()) {
        *id = message.id;
    }
    log
}
