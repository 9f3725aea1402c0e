//! A broker in memory, for tests and demonstrations.

mod queue;
mod replay;

use std::fmt::{self, Debug};
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures_util::FutureExt;
use futures_util::future::select;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout_at};

use super::{Delivery, Fetch, Notice, Settlement, Source, SourceError, Terms, Verdict};
use queue::{Queue, Receipt};

/// How long a fetch waits at an empty queue. Real clients wait between one and thirty seconds.
const LONG_POLL: Duration = Duration::from_secs(1);

const TERMS: Terms = Terms::new()
    .lease(Duration::from_secs(30))
    .extends_leases(true)
    .delays_retries(true)
    .max_fetches(16);

/// A queue in memory that behaves like a broker, so that a consumer can be tested without one.
///
/// It leases messages, delivers them again when a lease ends, delays retries, and records what it
/// is told. It follows tokio's clock, so a test on paused time gets through hours at once.
/// It keeps every message and verdict until it is dropped, and is not meant for production.
///
/// A clone is another connection to the same queue. Give one to each replica, and keep one to
/// publish and to see what was settled. [`Consumer`](crate::Consumer) has an example.
pub struct MemorySource<M> {
    broker: Arc<Broker<M>>,
    terms: Terms,
    round_trip: Duration,
}

struct Broker<M> {
    queue: Mutex<Queue<M>>,
    /// Wakes the fetches that wait for a message.
    changed: Notify,
    drained: Notify,
    /// Where its dead letters go. The queue of dead letters has none, and takes its own.
    place: Option<Arc<Self>>,
}

impl<M> MemorySource<M> {
    /// An empty queue that answers at once, with a lease of 30 s that can be extended.
    pub fn new() -> Self {
        let born = (Instant::now(), SystemTime::now());
        let broker = |place| {
            let queue = Mutex::new(Queue::new(born));
            Arc::new(Broker { queue, changed: Notify::new(), drained: Notify::new(), place })
        };
        Self { broker: broker(Some(broker(None))), terms: TERMS, round_trip: Duration::ZERO }
    }

    /// Sets the lease of the messages that this connection fetches.
    #[must_use]
    pub fn lease(mut self, lease: Duration) -> Self {
        self.terms = self.terms.lease(lease);
        self
    }

    /// Makes each call on this connection take this long, half of it in each direction.
    #[must_use]
    pub fn round_trip(mut self, round_trip: Duration) -> Self {
        self.round_trip = round_trip;
        self
    }

    /// Replaces what this connection tells its consumer, the lease included, to imitate a
    /// particular broker. The queue still settles each message by itself.
    ///
    /// It enforces the limits that the terms state, as a broker would. It loses a message that is
    /// released on its last delivery, that reaches the retention, or that is dead-lettered when
    /// dead letters are not kept. [`lost`](Self::lost) lists those.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// use pushpace::pull::{Fetch, MemorySource, Settlement, Source, Terms, Verdict};
    ///
    /// let queue = MemorySource::from_iter(['a']).with_terms(Terms::new().delivery_limit(1));
    /// let receipt = *Fetch::once(&queue, 1).await?[0].receipt();
    /// queue.settle(&[Settlement::new(receipt, Verdict::HandBack)]).await?;
    /// assert_eq!(queue.lost(), ['a']);
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn with_terms(mut self, terms: Terms) -> Self {
        self.terms = terms;
        self
    }

    /// Adds a message to the end of the queue. This works during an outage too.
    pub fn publish(&self, message: M) {
        self.queue().publish(Instant::now(), message, None);
        self.broker.changed.notify_waiters();
    }

    /// Begins an outage of the broker with `false`, and ends it with `true`. While the broker is
    /// unreachable, every call on every connection fails with a transient error, and leases go on
    /// running out.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// use pushpace::pull::{Fetch, MemorySource};
    ///
    /// let queue = MemorySource::new();
    /// queue.set_reachable(false);
    /// queue.publish(7_u32);
    /// assert!(Fetch::once(&queue, 10).await.is_err());
    /// queue.set_reachable(true);
    /// assert_eq!(Fetch::once(&queue, 10).await?[0].message(), &7);
    /// assert_eq!((queue.deliveries(), queue.unsettled()), (1, 1));
    /// # Ok(()) }
    /// ```
    pub fn set_reachable(&self, is_reachable: bool) {
        for broker in [&self.broker, self.place()] {
            broker.queue.lock().is_reachable = is_reachable;
            broker.changed.notify_waiters();
        }
    }

    /// Completes once every message published so far is acknowledged, dead-lettered or lost. On an
    /// empty queue that is at once, so publish before you wait.
    ///
    /// # Cancel safety
    ///
    /// It holds nothing, and may be dropped and called again.
    pub fn drained(&self) -> impl Future<Output = ()> + use<M> {
        let broker = Arc::clone(&self.broker);
        async move {
            loop {
                let drained = broker.drained.notified();
                if broker.queue.lock().unsettled == 0 {
                    return;
                }
                drained.await;
            }
        }
    }

    /// How many messages are not yet acknowledged, dead-lettered or lost.
    pub fn unsettled(&self) -> usize {
        self.queue().unsettled
    }

    /// How many deliveries there have been, first or repeated, on all connections.
    pub fn deliveries(&self) -> u64 {
        self.queue().deliveries
    }

    fn queue(&self) -> MutexGuard<'_, Queue<M>> {
        self.broker.queue.lock()
    }

    fn place(&self) -> &Arc<Broker<M>> {
        self.broker.place.as_ref().unwrap_or(&self.broker)
    }

    /// Runs a step at the broker, if that can be reached.
    fn reach<T>(&self, step: impl FnOnce(&mut Queue<M>, Instant) -> T) -> Result<T, SourceError> {
        let (now, mut queue) = (Instant::now(), self.queue());
        if !queue.is_reachable {
            return Err(SourceError::transient("the broker is unreachable"));
        }
        queue.catch_up(now, &self.terms);
        let answer = step(&mut queue, now);
        if queue.unsettled == 0 {
            self.broker.drained.notify_waiters();
        }
        Ok(answer)
    }

    /// tokio rounds each sleep up to a millisecond, so only this half may have a fraction.
    fn way_back(&self) -> Duration {
        self.round_trip - Duration::from_millis((self.round_trip.as_millis() / 2) as u64)
    }

    /// Runs the broker's part of a call between the two halves of the round trip.
    async fn call<T>(&self, at_broker: impl Future<Output = T>) -> T {
        travel(self.round_trip - self.way_back()).await;
        let answer = at_broker.await;
        travel(self.way_back()).await;
        answer
    }
}

async fn travel(time: Duration) {
    // Even a sleep of zero waits for the timer's next tick.
    if !time.is_zero() {
        sleep(time).await;
    }
}

impl<M: Clone> MemorySource<M> {
    /// The messages that were acknowledged, in that order.
    pub fn acked(&self) -> Vec<M> {
        let queue = self.queue();
        let acked = queue.settlements().filter(|(_, one)| one.verdict() == Verdict::Ack);
        acked.map(|(message, _)| message.clone()).collect()
    }

    /// The messages that were dead-lettered, in that order, less those that a
    /// [`replay`](Self::replay) has handled since.
    pub fn dead_letters(&self) -> Vec<M> {
        self.place().queue.lock().unfinished().cloned().collect()
    }

    /// The messages that the broker dropped under its [terms](Self::with_terms), in that order.
    pub fn lost(&self) -> Vec<M> {
        self.queue().lost().cloned().collect()
    }

    /// Every verdict that took effect, in order, each with its message as the receipt.
    pub fn settlements(&self) -> Vec<Settlement<M>> {
        let with_message =
            |(message, one): (&M, &Settlement<Receipt>)| one.clone().with_receipt(message.clone());
        self.queue().settlements().map(with_message).collect()
    }

    async fn wait_for_messages(
        &self,
        fetch: &Fetch<M, Receipt>,
    ) -> Result<Vec<Delivery<M, Receipt>>, SourceError> {
        let mut now = Instant::now();
        let give_up = now + LONG_POLL;
        while now < give_up && fetch.stopped().now_or_never().is_none() {
            let changed = pin!(self.broker.changed.notified());
            let (deliveries, alarm) = self.reach(|queue, now| {
                (queue.lend(now, fetch.credit(), &self.terms, self.way_back()), queue.next_alarm())
            })?;
            if !deliveries.is_empty() {
                return Ok(deliveries);
            }
            let look_again = alarm.map_or(give_up, |alarm| alarm.min(give_up));
            timeout_at(look_again, select(changed, pin!(fetch.stopped()))).await.ok();
            now = Instant::now();
        }
        Ok(Vec::new())
    }
}

impl<M: Clone + Send + 'static> Source for MemorySource<M> {
    type Message = M;
    type Receipt = Receipt;

    fn terms(&self) -> Terms {
        self.terms
    }

    async fn fetch(&self, fetch: &Fetch<M, Receipt>) -> Result<(), SourceError> {
        for delivery in self.call(self.wait_for_messages(fetch)).await? {
            fetch.deliver(delivery);
        }
        Ok(())
    }

    async fn settle(&self, batch: &[Settlement<Receipt>]) -> Result<(), SourceError> {
        self.call(async {
            self.reach(|queue, now| {
                for settlement in batch {
                    let Some((message, history)) = queue.settle(now, settlement, &self.terms)
                    else {
                        continue;
                    };
                    match &self.broker.place {
                        Some(place) => place.queue.lock().publish(now, message, Some(history)),
                        None => queue.publish(now, message, Some(history)),
                    }
                }
            })?;
            let has_released = batch.iter().any(|settlement| settlement.verdict() != Verdict::Ack);
            if has_released || self.terms.max_unsettled.is_some() {
                self.broker.changed.notify_waiters();
            }
            Ok(())
        })
        .await
    }

    async fn extend(&self, receipts: &[Receipt]) -> Result<(), SourceError> {
        self.call(async { self.reach(|queue, now| queue.extend(now, receipts, &self.terms)) }).await
    }

    fn copy(&self, message: &M) -> Option<M> {
        Some(message.clone())
    }

    async fn backlog(&self) -> Option<u64> {
        self.call(async { self.reach(|queue, _| queue.backlog() as u64).ok() }).await
    }

    /// `memory@0` is the first message that was published, and `dead@0` the first dead letter.
    fn position(&self, receipt: &Receipt) -> Option<String> {
        let queue = if self.broker.place.is_some() { "memory" } else { "dead" };
        Some(format!("{queue}@{}", receipt.index))
    }

    fn notices(&self) -> Vec<Notice> {
        let expired = std::mem::take(&mut self.queue().expired);
        let notice = || Notice::lost("retention", expired, "messages reached the retention");
        Vec::from_iter((expired > 0).then(notice))
    }
}

impl<M> Clone for MemorySource<M> {
    fn clone(&self) -> Self {
        Self { broker: Arc::clone(&self.broker), ..*self }
    }
}

impl<M> Default for MemorySource<M> {
    fn default() -> Self {
        Self::new()
    }
}

impl<M> FromIterator<M> for MemorySource<M> {
    fn from_iter<I: IntoIterator<Item = M>>(messages: I) -> Self {
        let (source, now) = (Self::new(), Instant::now());
        messages.into_iter().for_each(|message| source.queue().publish(now, message, None));
        source
    }
}

impl<M> Debug for MemorySource<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MemorySource").field("unsettled", &self.unsettled()).finish_non_exhaustive()
    }
}
