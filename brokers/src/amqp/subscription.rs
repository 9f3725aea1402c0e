//! One subscription with one prefetch limit, and when that limit is worth changing.

use std::num::NonZeroU16;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures_util::{FutureExt, StreamExt, TryStreamExt};
use lapin::types::{AMQPValue, FieldTable, ShortString};
use lapin::{BasicProperties, Consumer};
use pushpace::pull::{Delivery, Fetch, SourceError};
use tokio::time::{Instant, sleep, timeout};

use super::session::{Session, call, classify};
use super::{Message, Receipt};

/// How long a fetch waits for a message. The next one brings the window up to date.
const LONGEST_WAIT: Duration = Duration::from_millis(100);
/// A limit that is too high costs little, so it is not lowered more often than this.
const SHRINK_AFTER: Duration = Duration::from_secs(1);

/// A quorum queue's messages that are still on their way to our node when their subscription ends
/// go back to the front of the queue once they get there. Nothing tells when that is, so these two
/// pauses are guesses, of a few and of many round trips within a cluster.
const STRAGGLERS_RETURN_WITHIN: Duration = Duration::from_millis(25);
const LAST_DELIVERIES_COME_WITHIN: Duration = Duration::from_millis(250);

/// The server gives no reason. Before 4.3, a consumer timeout closed the channel, and named itself.
const CANCELLED: &str = "RabbitMQ cancelled the subscription: its queue is gone or has moved, \
    or a message was held past the consumer timeout";

type Request = Fetch<Message, Receipt>;

pub(super) struct Subscription {
    session: Arc<Session>,
    consumer: Consumer,
    prefetch: NonZeroU16,
    since: Instant,
}

impl Subscription {
    /// A limit with room for the window to grow a little.
    pub(super) fn prefetch_for(window: usize) -> NonZeroU16 {
        let limit = u16::try_from(window.saturating_add(window / 2)).unwrap_or(u16::MAX);
        NonZeroU16::new(limit).unwrap_or(NonZeroU16::MIN)
    }

    pub(super) async fn open(
        session: &Arc<Session>,
        queue: &ShortString,
        prefetch: NonZeroU16,
    ) -> Result<Self, SourceError> {
        let channel = &session.channel;
        session.timed(channel.basic_qos(prefetch.get(), <_>::default())).await?;
        let subscribe =
            channel.basic_consume(queue.clone(), "".into(), <_>::default(), FieldTable::default());
        let consumer = call(subscribe).await?;
        Ok(Self { session: session.clone(), consumer, prefetch, since: Instant::now() })
    }

    pub(super) fn belongs_to(&self, session: &Arc<Session>) -> bool {
        Arc::ptr_eq(&self.session, session)
    }

    pub(super) fn prefetch(&self) -> NonZeroU16 {
        self.prefetch
    }

    pub(super) fn suits(&self, window: usize) -> bool {
        let limit = usize::from(self.prefetch.get());
        let too_low = limit < window && self.prefetch < NonZeroU16::MAX;
        let too_high = limit > window.saturating_mul(3) && self.since.elapsed() >= SHRINK_AFTER;
        !too_low && !too_high
    }

    /// Waits a little for a message, and delivers it with those that have come since. Returns how
    /// many it delivered.
    pub(super) async fn read(&mut self, fetch: &Request) -> Result<usize, SourceError> {
        let mut next = timeout(LONGEST_WAIT, self.consumer.next()).await.ok();
        let mut count = 0;
        while let Some(item) = next {
            let cancelled = || SourceError::transient(CANCELLED);
            self.deliver(item.ok_or_else(cancelled)?.map_err(classify)?, fetch);
            count += 1;
            next = (fetch.credit() > 0).then(|| self.consumer.next().now_or_never()).flatten();
        }
        Ok(count)
    }

    /// Ends it once every answer has been sent. It first lets in the messages that those answers
    /// made room for, or they would go back to the queue ahead of the older ones that are held here.
    pub(super) async fn end_for_good(self) -> Result<(), SourceError> {
        sleep(LAST_DELIVERIES_COME_WITHIN).await;
        self.end().await
    }

    async fn end(&self) -> Result<(), SourceError> {
        call(self.session.channel.basic_cancel(self.consumer.tag(), <_>::default())).await
    }

    /// Ends the subscription, and delivers all that it was sent. Those can still be answered.
    pub(super) async fn end_and_drain(mut self, fetch: &Request) -> Result<(), SourceError> {
        self.end().await?;
        let messages: Vec<_> = call(self.consumer.by_ref().try_collect()).await?;
        messages.into_iter().for_each(|message| self.deliver(message, fetch));
        // Otherwise the next subscription could be sent later messages before them.
        sleep(STRAGGLERS_RETURN_WITHIN).await;
        Ok(())
    }

    /// Does the same to an older subscription of the same channel, which this one has overlapped.
    pub(super) async fn replace(&mut self, old: Self, fetch: &Request) -> Result<(), SourceError> {
        old.end().await?;
        let mut messages: Vec<_> = call(old.consumer.try_collect()).await?;
        // Meanwhile the server dealt messages to both. Their tags give a classic queue's order.
        let last_of_old = messages.last().map_or(0, |message| message.delivery_tag);
        let mut tag = 0;
        while tag < last_of_old
            && let Some(Some(next)) = self.consumer.next().now_or_never()
        {
            let message = next.map_err(classify)?;
            tag = message.delivery_tag;
            messages.push(message);
        }
        messages.sort_by_key(|message| message.delivery_tag);
        messages.into_iter().for_each(|message| self.deliver(message, fetch));
        Ok(())
    }

    fn deliver(&self, message: lapin::message::Delivery, fetch: &Request) {
        let (attempt, origin) = (attempt(&message), origin(&message.properties));
        let message = Message(Arc::new(message));
        let receipt = Receipt { message: message.clone(), session: self.session.clone() };
        let delivery = Delivery::new(message, receipt).with_attempt(attempt);
        fetch.deliver(match origin {
            Some(origin) => delivery.with_origin(origin),
            None => delivery,
        });
    }
}

/// A quorum queue counts earlier deliveries. A classic one only tells whether there were any.
fn attempt(message: &lapin::message::Delivery) -> u32 {
    if !message.redelivered {
        return 1;
    }
    let earlier = header(&message.properties, "x-delivery-count").unwrap_or(1).max(1);
    u32::try_from(earlier).unwrap_or(u32::MAX).saturating_add(1)
}

/// The server's own stamp, if it is set to add one, or else the publisher's, in whole seconds.
fn origin(properties: &BasicProperties) -> Option<SystemTime> {
    let since_epoch = header(properties, "timestamp_in_ms")
        .map(Duration::from_millis)
        .or_else(|| properties.timestamp().map(Duration::from_secs))?;
    SystemTime::UNIX_EPOCH.checked_add(since_epoch).filter(|_| !since_epoch.is_zero())
}

fn header(properties: &BasicProperties, name: &str) -> Option<u64> {
    match *properties.headers().as_ref()?.inner().get(name)? {
        AMQPValue::LongLongInt(number) => number.try_into().ok(),
        AMQPValue::LongInt(number) => number.try_into().ok(),
        AMQPValue::LongUInt(number) => Some(number.into()),
        _ => None,
    }
}
