//! Keeps a connection and a subscription open, and ends them.

use std::num::NonZeroU16;
use std::sync::Arc;
use std::time::Duration;

use lapin::options::BasicNackOptions;
use pushpace::pull::{Fetch, SourceError};
use tokio::time::Instant;

use super::session::{Session, call};
use super::subscription::Subscription;
use super::unreadable::Unreadable;
use super::{AmqpSource, Message, Receipt};

/// The limit of a subscription that must not be replaced. Enough for thousands of messages a
/// second, and few enough for a slow handler to finish within the consumer timeout.
const ONLY_PREFETCH: NonZeroU16 = NonZeroU16::new(256).unwrap();
/// At a shutdown, how long a subscription gets to fill or its queue to run dry.
const SETTLES_WITHIN: Duration = Duration::from_secs(3);
const LOOK_EVERY: Duration = Duration::from_millis(100);

/// What one fetch leaves for the next.
#[derive(Default)]
pub(super) struct Reader {
    subscription: Option<Subscription>,
    last_prefetch: usize,
    unreadable: Unreadable,
}

impl AmqpSource {
    /// The limit to keep, if the source must subscribe only once. A single active consumer that
    /// subscribed again would give the queue to another replica while it still holds messages.
    pub(super) fn only_prefetch(&self, is_keyed: bool) -> Option<NonZeroU16> {
        let is_single = self.declared.has_single_active_consumer().unwrap_or(is_keyed);
        self.fixed_prefetch.or(is_single.then_some(ONLY_PREFETCH))
    }

    pub(super) async fn live_session(
        &self,
        reader: &mut Reader,
    ) -> Result<Arc<Session>, SourceError> {
        let old = self.session();
        if old.is_live() {
            return Ok(old);
        }
        let ended = reader.subscription.take().filter(|_| !old.is_abandoned());
        old.abandon();
        if old.met_unreadable().await {
            return Err(reader.unreadable.met(reader.last_prefetch, self.queue.as_str()));
        }
        // The subscription has the server's reason, such as a consumer timeout.
        if let Some(mut ended) = ended {
            ended.read(|_| true).await?;
        }
        let new = Arc::new(Session::open(&self.connector).await?);
        *self.session.lock() = new.clone();
        Ok(new)
    }

    pub(super) async fn read(
        &self,
        reader: &mut Reader,
        session: &Arc<Session>,
        fetch: &Fetch<Message, Receipt>,
    ) -> Result<(), SourceError> {
        let singly = reader.unreadable.is_near().then_some(NonZeroU16::MIN);
        let fixed = singly.or(self.only_prefetch(fetch.is_keyed()));
        let window = fetch.window().saturating_add(self.mover.under_way());
        let prefetch = fixed.unwrap_or_else(|| Subscription::prefetch_for(window));
        let (mut count, mut at_risk) = (0, Vec::new());
        let mut take = |receipt: Receipt| {
            count += 1;
            match self.is_at_risk(&receipt) {
                true => at_risk.push(receipt),
                // It must not overtake those, and comes again behind them on the next connection.
                false if fetch.is_keyed() && self.has_handed_back() => {}
                false => fetch.deliver(receipt.into_delivery()),
            }
            fetch.credit() > 0
        };

        let mut subscription = match reader.subscription.take() {
            Some(kept) => kept,
            None => {
                reader.last_prefetch = prefetch.get().into();
                Subscription::open(session, &self.queue, prefetch).await?
            }
        };
        if !fixed.map_or(subscription.suits(window), |fixed| fixed == subscription.prefetch()) {
            reader.last_prefetch = prefetch.max(subscription.prefetch()).get().into();
            subscription.try_to_replace(&self.queue, prefetch, &mut take).await?;
        }
        session.take_round_trip().into_iter().for_each(|time| fetch.set_round_trip(time));
        if fetch.credit() > 0 {
            subscription.read(&mut take).await?;
        }
        reader.subscription = Some(subscription);
        reader.unreadable.passed(count);
        for receipt in self.rescue(at_risk).await {
            fetch.deliver(receipt.into_delivery());
        }
        Ok(())
    }

    /// Ends the subscription and closes the channel, once every answer has been sent.
    ///
    /// The closing can overtake the last answers to a quorum queue, whose messages then come again.
    /// A cancellation waits for the queue's log, and so lets them in. But unless the subscription
    /// is full it may disturb the order, whereas the closing alone returns all in order. So if the
    /// queue has too few messages to fill it, another subscription is cancelled in its stead.
    pub(super) async fn leave(
        &self,
        session: &Arc<Session>,
        is_keyed: bool,
    ) -> Result<(), SourceError> {
        let Some(mut last) = self.reader.lock().await.subscription.take() else {
            return session.close().await;
        };
        let mut at_risk = Vec::new();
        let mut take = |receipt| {
            at_risk.extend(Some(receipt).filter(|receipt| self.is_at_risk(receipt)));
            true
        };
        let is_standing_by =
            self.declared.has_single_active_consumer() == Some(true) && !last.has_delivered;
        let keeps_order = is_keyed && !self.declared.is_classic() && !is_standing_by;
        let deadline = Instant::now() + SETTLES_WITHIN;
        while keeps_order && Instant::now() < deadline && !last.fill(LOOK_EVERY, &mut take).await? {
            if session.count(&self.queue).await.is_ok_and(|ready| ready == 0) {
                // Our node holds answers back while many are under way, hence twice.
                for _ in 0..2 {
                    Subscription::open_in_reserve(session, &self.queue)
                        .await?
                        .cancel(&mut take)
                        .await?;
                }
                self.rescue(at_risk).await;
                // Dropping the subscription would cancel it, so it must outlive the channel.
                return session.close().await;
            }
        }
        last.cancel(take).await?;
        self.rescue(at_risk).await;
        if !is_keyed {
            // From RabbitMQ 4.3 this spares them a delivery. It does not keep their order.
            let all = BasicNackOptions { multiple: true, requeue: true };
            call(session.channel.basic_nack(0, all)).await?;
        }
        session.close().await
    }
}
