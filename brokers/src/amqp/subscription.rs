//! One subscription with one prefetch limit, and how that limit is changed.
//!
//! A quorum queue's messages that are on their way to our node when their subscription ends go back
//! to the queue later, out of order, and nothing tells when. But a subscription that is *full*, with
//! as many unanswered messages here as its limit allows, has none on their way. So only a full one
//! is replaced, or ended under a key.

use std::num::NonZeroU16;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use futures_util::{FutureExt, StreamExt};
use lapin::Consumer;
use lapin::types::{AMQPValue, FieldTable, ShortString};
use pushpace::pull::SourceError;
use tokio::time::{Instant, timeout, timeout_at};

use super::Receipt;
use super::session::{Session, call, classify};

/// How long a fetch waits for a message. The next one brings the window up to date.
const LONGEST_WAIT: Duration = Duration::from_millis(100);
/// A limit that is too high costs little, so it is not lowered more often than this.
const SHRINK_AFTER: Duration = Duration::from_secs(1);
/// A subscription that does not fill this soon is not held up by its limit, and is left for a while.
const FILLS_WITHIN: Duration = Duration::from_millis(250);
const LEAVE_FOR: Duration = Duration::from_secs(1);

/// The server gives no reason. Before 4.3, a consumer timeout closed the channel, and named itself.
const CANCELLED: &str = "RabbitMQ cancelled the subscription: its queue is gone or has moved, \
    or a message was held past the consumer timeout";

type Next = Option<lapin::Result<lapin::message::Delivery>>;

pub(super) struct Subscription {
    session: Arc<Session>,
    consumer: Consumer,
    prefetch: NonZeroU16,
    unanswered: Arc<AtomicUsize>,
    pub(super) has_delivered: bool,
    since: Instant,
    left_until: Instant,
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
        Self::open_with(session, queue, prefetch, FieldTable::default()).await
    }

    /// One that is sent nothing while another has room.
    pub(super) async fn open_in_reserve(
        session: &Arc<Session>,
        queue: &ShortString,
    ) -> Result<Self, SourceError> {
        let mut arguments = FieldTable::default();
        arguments.insert("x-priority".into(), AMQPValue::LongInt(-1));
        Self::open_with(session, queue, NonZeroU16::MIN, arguments).await
    }

    async fn open_with(
        session: &Arc<Session>,
        queue: &ShortString,
        prefetch: NonZeroU16,
        arguments: FieldTable,
    ) -> Result<Self, SourceError> {
        let channel = &session.channel;
        session.timed(channel.basic_qos(prefetch.get(), <_>::default())).await?;
        let subscribe = channel.basic_consume(queue.clone(), "".into(), <_>::default(), arguments);
        let consumer = call(subscribe).await?;
        let (session, unanswered, now) = (session.clone(), Arc::default(), Instant::now());
        Ok(Self {
            session,
            consumer,
            prefetch,
            unanswered,
            has_delivered: false,
            since: now,
            left_until: now,
        })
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

    /// Waits a little for a message, and gives it to `take`, with those that have come since for as
    /// long as `take` wants more.
    pub(super) async fn read(
        &mut self,
        mut take: impl FnMut(Receipt) -> bool,
    ) -> Result<(), SourceError> {
        let mut next = timeout(LONGEST_WAIT, self.consumer.next()).await.ok();
        while let Some(item) = next {
            next = take(self.receipt(item)?).then(|| self.consumer.next().now_or_never()).flatten();
        }
        Ok(())
    }

    /// Changes to a subscription with this limit, if this one can be filled.
    pub(super) async fn try_to_replace(
        &mut self,
        queue: &ShortString,
        prefetch: NonZeroU16,
        take: impl FnMut(Receipt) -> bool,
    ) -> Result<(), SourceError> {
        if Instant::now() < self.left_until && !self.is_full() {
            return Ok(());
        }
        let session = self.session.clone();
        let _no_answers = session.answering.write().await;
        if self.fill(FILLS_WITHIN, take).await? {
            // The new one comes first, because an auto-delete queue goes with its last subscription.
            let new = Self::open(&session, queue, prefetch).await?;
            std::mem::replace(self, new).cancel(|_| true).await?;
        } else {
            self.left_until = Instant::now() + LEAVE_FOR;
        }
        Ok(())
    }

    /// Gives `take` all that comes, until it is full or the time is up. Returns whether it is full.
    pub(super) async fn fill(
        &mut self,
        patience: Duration,
        mut take: impl FnMut(Receipt) -> bool,
    ) -> Result<bool, SourceError> {
        let deadline = Instant::now() + patience;
        while !self.is_full()
            && let Ok(item) = timeout_at(deadline, self.consumer.next()).await
        {
            take(self.receipt(item)?);
        }
        Ok(self.is_full())
    }

    /// Ends it, and gives `take` the rest of what it was sent. Its messages can still be answered.
    pub(super) async fn cancel(
        mut self,
        mut take: impl FnMut(Receipt) -> bool,
    ) -> Result<(), SourceError> {
        call(self.session.channel.basic_cancel(self.consumer.tag(), <_>::default())).await?;
        while let Some(delivery) = call(async { self.consumer.next().await.transpose() }).await? {
            take(Receipt::new(delivery, &self.session, &self.unanswered));
        }
        Ok(())
    }

    fn is_full(&self) -> bool {
        self.unanswered.load(Ordering::Relaxed) >= self.prefetch.get().into()
    }

    fn receipt(&mut self, next: Next) -> Result<Receipt, SourceError> {
        let delivery = next.ok_or_else(|| SourceError::transient(CANCELLED))?.map_err(classify)?;
        self.has_delivered = true;
        Ok(Receipt::new(delivery, &self.session, &self.unanswered))
    }
}
