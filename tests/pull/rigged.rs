//! A `MemorySource` with the faults and habits that it does not offer by itself.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use pushpace::pull::*;
use tokio::time::sleep;

use crate::support::*;

pub type Queue = MemorySource<u32>;
type Receipt = <Queue as Source>::Receipt;

/// The terms of a new `MemorySource`.
pub const TERMS: Terms =
    Terms::new().lease(secs(30)).extends_leases(true).delays_retries(true).max_fetches(16);

/// Messages numbered from zero, under a lease of 30 s and 20 ms away.
pub fn backlog(messages: u32) -> Queue {
    Queue::from_iter(0..messages).round_trip(ms(20))
}

/// The messages that got this verdict, in order.
pub fn given(queue: &Queue, verdict: Verdict) -> Vec<u32> {
    let settlements = queue.settlements().into_iter();
    settlements.filter(|one| one.verdict() == verdict).map(|one| *one.receipt()).collect()
}

#[derive(Default)]
pub struct Rig {
    /// How long the next fetch waits, as for a group to form.
    pub joining: Duration,
    /// Verdicts go this many to a request, one request after another.
    pub verdicts_per_request: Option<usize>,
    /// Each `settle` hangs for this long, and then fails.
    pub settle_timeout: Option<Duration>,
    pub is_deleted: bool,
    pub fetches: usize,
    pub closes: usize,
    /// The most messages that were ever delivered and not yet settled.
    pub most_held: u64,
    pub settled: u64,
    pub open_fetches: usize,
    pub most_open_fetches: usize,
    pub was_keyed: bool,
    /// The source ends once it has delivered all that waits at the broker.
    pub ends: bool,
    pub notices: Vec<Notice>,
    pub notices_at_close: Vec<Notice>,
    /// The header of each message in turn.
    pub traceparents: VecDeque<Option<&'static str>>,
}

#[derive(Clone)]
pub struct Rigged {
    queue: Queue,
    pub rig: Arc<Mutex<Rig>>,
}

impl Rigged {
    pub fn new(queue: &Queue, rig: Rig) -> Self {
        Self { queue: queue.clone(), rig: Arc::new(Mutex::new(rig)) }
    }
}

impl Source for Rigged {
    type Message = u32;
    type Receipt = Receipt;

    fn terms(&self) -> Terms {
        self.queue.terms()
    }

    async fn fetch(&self, fetch: &Fetch<u32, Receipt>) -> Result<(), SourceError> {
        self.rig.lock().fetches += 1;
        let joining = std::mem::take(&mut self.rig.lock().joining);
        if !joining.is_zero() {
            sleep(joining).await;
        }
        if self.rig.lock().is_deleted {
            return Err(SourceError::fatal("no such queue"));
        }
        {
            let mut rig = self.rig.lock();
            rig.open_fetches += 1;
            rig.most_open_fetches = rig.most_open_fetches.max(rig.open_fetches);
            rig.was_keyed = fetch.is_keyed();
        }
        let fetched = self.queue.fetch(fetch).await;
        let mut rig = self.rig.lock();
        rig.open_fetches -= 1;
        fetched?;
        rig.most_held = rig.most_held.max(self.queue.deliveries() - rig.settled);
        Ok(())
    }

    async fn settle(&self, batch: &[Settlement<Receipt>]) -> Result<(), SourceError> {
        let timeout = self.rig.lock().settle_timeout;
        if let Some(timeout) = timeout {
            sleep(timeout).await;
            return Err(SourceError::transient("timed out"));
        }
        let per_request = self.rig.lock().verdicts_per_request.unwrap_or(usize::MAX);
        for request in batch.chunks(per_request) {
            self.queue.settle(request).await?;
            self.rig.lock().settled += request.len() as u64;
        }
        Ok(())
    }

    async fn extend(&self, receipts: &[Receipt]) -> Result<(), SourceError> {
        self.queue.extend(receipts).await
    }

    fn copy(&self, id: &u32) -> Option<u32> {
        Some(*id)
    }

    async fn backlog(&self) -> Option<u64> {
        self.queue.backlog().await
    }

    fn position(&self, receipt: &Receipt) -> Option<String> {
        self.queue.position(receipt)
    }

    fn traceparent(&self, _: &Receipt) -> Option<String> {
        self.rig.lock().traceparents.pop_front()?.map(str::to_owned)
    }

    fn notices(&self) -> Vec<Notice> {
        std::mem::take(&mut self.rig.lock().notices)
    }

    fn has_ended(&self) -> bool {
        let rig = self.rig.lock();
        rig.ends && self.queue.deliveries() - rig.settled == self.queue.unsettled() as u64
    }

    async fn close(&self) -> Result<(), SourceError> {
        let rig = &mut *self.rig.lock();
        rig.closes += 1;
        rig.notices.append(&mut rig.notices_at_close);
        Ok(())
    }
}
