//! A broker in memory.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use pushpace::pull::*;
use tokio::time::{Instant, sleep};

use crate::support::*;

#[derive(Default)]
pub struct State {
    /// For each unsettled message, when it can next be delivered, and how often it has been.
    pub pending: BTreeMap<u32, (Option<Instant>, u32)>,
    pub verdicts: Vec<(u32, Verdict)>,
    pub deliveries: u32,
    pub down: bool,
    pub deleted: bool,
    pub closed: bool,
}

pub struct Broker {
    pub state: Arc<Mutex<State>>,
    pub round_trip: Duration,
    pub lease: Duration,
    pub extends: bool,
    pub cumulative: bool,
    /// How long the first fetch waits, as for a group to form.
    pub joining: Mutex<Duration>,
}

pub fn broker(messages: u32) -> (Broker, Arc<Mutex<State>>) {
    let pending = (0..messages).map(|id| (id, (None, 0))).collect();
    let state = Arc::new(Mutex::new(State { pending, ..State::default() }));
    let broker = Broker {
        state: state.clone(),
        round_trip: ms(2),
        lease: secs(2),
        extends: true,
        cumulative: false,
        joining: Mutex::default(),
    };
    (broker, state)
}

impl Broker {
    async fn call<R>(&self, request: impl FnOnce(&mut State) -> R) -> Result<R, SourceError> {
        sleep(self.round_trip / 2).await;
        let answer = match &mut *self.state.lock() {
            State { deleted: true, .. } => Err(SourceError::fatal("no such queue")),
            State { down: true, .. } => Err(SourceError::transient("connection refused")),
            state => Ok(request(state)),
        };
        sleep(self.round_trip / 2).await;
        answer
    }
}

impl Source for Broker {
    type Message = u32;
    type Receipt = u32;

    fn terms(&self) -> Terms {
        Terms::new()
            .lease(self.lease)
            .extends_leases(self.extends)
            .delays_retries(true)
            .cumulative_acks(self.cumulative)
            .max_fetches(16)
    }

    async fn fetch(&self, fetch: &Fetch<u32, u32>) -> Result<(), SourceError> {
        let joining = std::mem::take(&mut *self.joining.lock());
        sleep(joining).await;
        let lend = |state: &mut State| {
            let now = Instant::now();
            let due = state.pending.iter_mut().filter(|(_, (at, _))| *at <= Some(now));
            let lent = due.take(fetch.credit()).map(|(id, (at, attempts))| {
                (*at, *attempts) = (Some(now + self.lease), *attempts + 1);
                Delivery::new(*id, *id).with_attempt(*attempts)
            });
            let lent: Vec<_> = lent.collect();
            state.deliveries += lent.len() as u32;
            lent
        };
        self.call(lend).await?.into_iter().for_each(|delivery| fetch.deliver(delivery));
        Ok(())
    }

    async fn settle(&self, batch: &[Settlement<u32>]) -> Result<(), SourceError> {
        self.call(|state| {
            for one in batch {
                state.verdicts.push((*one.receipt(), one.verdict()));
                if matches!(one.verdict(), Verdict::Ack | Verdict::DeadLetter) {
                    state.pending.remove(one.receipt());
                } else if let Some((at, _)) = state.pending.get_mut(one.receipt()) {
                    *at = Some(Instant::now() + one.delay());
                }
            }
        })
        .await
    }

    async fn extend(&self, receipts: &[u32]) -> Result<(), SourceError> {
        self.call(|state| {
            for (_, (at, _)) in state.pending.iter_mut().filter(|(id, _)| receipts.contains(id)) {
                *at = Some(Instant::now() + self.lease);
            }
        })
        .await
    }

    fn copy(&self, id: &u32) -> Option<u32> {
        Some(*id)
    }

    async fn backlog(&self) -> Option<u64> {
        self.call(|state| state.pending.values().filter(|(at, _)| at.is_none()).count() as u64)
            .await
            .ok()
    }

    async fn close(&self) -> Result<(), SourceError> {
        self.state.lock().closed = true;
        Ok(())
    }
}

pub async fn emptied(state: &Mutex<State>) {
    while !state.lock().pending.is_empty() {
        sleep(ms(10)).await;
    }
}

pub fn count(state: &Mutex<State>, verdict: Verdict) -> usize {
    state.lock().verdicts.iter().filter(|one| one.1 == verdict).count()
}
