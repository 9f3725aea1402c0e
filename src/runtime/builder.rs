//! A buffer's settings, as users give them.

use std::fmt::{self, Debug};
use std::hash::Hash;
use std::marker::PhantomData;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use super::shared::{Hooks, Moment, Shared, Supervision, Tagger, fingerprint};
use super::{Receiver, Sender};
use crate::engine::{Engine, Settings, TraceHook};
use crate::policy::{Block, Policy, Pushback};
use crate::sealed::Private;
use crate::time::nanos;
use crate::{
    CircuitBreaker, ConfigError, DiscardReason, Discipline, Failure, GivenUp, RateLimit, Retry,
    Target,
};

/// A bounded queue in front of a fixed number of workers. Start with [`Buffer::builder`].
///
/// A buffer is used through its handles. A [`Sender`] puts items in, a [`Receiver`] takes them out,
/// a [`Monitor`](crate::Monitor) watches, and a [`Controller`](crate::Controller) changes the
/// settings or shuts it down.
///
/// ```
/// # use pushpace::Buffer;
/// let (tx, rx) = Buffer::builder("jobs").workers(2).capacity(100).build()?;
/// tx.try_send(7_u32)?;
/// assert_eq!(rx.try_recv().as_deref(), Some(&7));
/// assert_eq!(tx.monitor().snapshot().counts().handled(), 1);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct Buffer(PhantomData<()>);

impl Buffer {
    /// Starts the settings of a buffer. By default it has one worker and room for 1,024 waiting
    /// items, and a sender waits when it is full.
    ///
    /// The name labels the buffer's metrics and errors, so give each buffer of a process its own.
    pub fn builder<T>(name: impl Into<String>) -> Builder<T> {
        Builder {
            name: name.into().into(),
            settings: Settings::default(),
            policy: Box::new(Block::new()),
            hooks: Hooks::new(Tagger::new(), Supervision::default()),
            trace_hook: None,
        }
    }
}

/// The settings of a buffer for items of type `T`. They are checked when the buffer is built.
///
/// Give the settings first, and then end with one of these:
///
/// | To | Call |
/// |---|---|
/// | Send and receive items yourself | [`build`](Self::build) |
/// | Handle every item of a stream | [`consume`](Self::consume) |
/// | Turn a stream of items into a stream of results | [`map`](Self::map) |
/// | Consume from a message broker | [`pull`](Self::pull) |
/// | Give a handler many items in one call | [`batches`](Self::batches) |
/// | Protect a tower service | `layer`, with the `tower` feature |
///
/// Some settings take a closure that reads the item, such as [`key`](Self::key). Those closures run
/// once for each item that is sent or delivered, in the sender's task. The first of them needs its
/// argument's type, as in `|order: &Order|`. If a setting is given twice, the later one holds.
///
/// ```
/// # use std::time::Duration;
/// use pushpace::{Buffer, policy::Pace};
///
/// let builder = Buffer::builder::<u32>("orders").workers(8).capacity(100).policy(Pace::new());
/// let (tx, _rx) = builder.target(Duration::from_millis(250)).build()?;
/// let snapshot = tx.monitor().snapshot();
/// assert_eq!((snapshot.workers(), snapshot.capacity(), snapshot.policy()), (8, 100, "pace"));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use]
pub struct Builder<T> {
    pub(crate) name: Arc<str>,
    pub(crate) settings: Settings,
    pub(crate) policy: Box<dyn Policy>,
    pub(crate) hooks: Hooks<T>,
    trace_hook: Option<TraceHook>,
}

impl<T> Builder<T> {
    /// How many items may run at once, from 1 (the default) to a million.
    ///
    /// ```
    /// # use pushpace::Buffer;
    /// let (tx, rx) = Buffer::builder("jobs").workers(2).build()?;
    /// for job in 0..3_u32 {
    ///     tx.try_send(job)?;
    /// }
    /// let running = [rx.try_recv(), rx.try_recv()];
    /// assert!(rx.try_recv().is_none());
    /// drop(running);
    /// assert_eq!(rx.try_recv().as_deref(), Some(&2));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn workers(mut self, workers: usize) -> Self {
        (self.settings.workers, self.settings.min_workers) = (workers, None);
        self
    }

    /// Exports only the core metrics, about a quarter of the series, and solves no forecast for
    /// them. It is for a process with hundreds of buffers.
    pub fn core_metrics_only(mut self) -> Self {
        self.settings.core_metrics_only = true;
        self
    }

    /// Exports no gauge while its value is unknown, where the default is to export NaN. It is for
    /// recorders such as StatsD's, whose servers may not take NaN. A gauge that was known before
    /// then keeps its last value.
    pub fn known_metrics_only(mut self) -> Self {
        self.settings.known_metrics_only = true;
        self
    }

    /// Chooses the workers within a range: the fewest that serve the load within the target, and
    /// never so many that they slow each other down. See [`Scaling`](crate::policy::Scaling).
    /// It takes the place of [`workers`](Self::workers).
    pub fn auto_workers(mut self, workers: RangeInclusive<usize>) -> Self {
        self.settings.min_workers = Some(*workers.start());
        self.settings.workers = *workers.end();
        self
    }

    /// How many items may wait for a worker; 1,024 by default. With zero, an item enters only for
    /// a free worker. Nothing is allocated up front.
    pub fn capacity(mut self, capacity: usize) -> Self {
        self.settings.capacity = capacity;
        self
    }

    /// What to do when there is too much. The default is [`Block`].
    pub fn policy(mut self, policy: impl Policy) -> Self {
        self.policy = Box::new(policy);
        self
    }

    /// The latency target. It replaces any target that the policy was given.
    ///
    /// [`Pace`](crate::policy::Pace), [`Shed`](crate::policy::Shed),
    /// [batches](crate::Batch::up_to), pull consumers and automatic workers steer by it. Otherwise
    /// it delays and discards nothing, and serves only to judge the buffer's health and the workers
    /// that it needs.
    pub fn target(mut self, target: impl Into<Target>) -> Self {
        self.settings.target = Some(target.into());
        self
    }

    /// Discards an item that has waited this long for a worker, even while every worker hangs.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use tokio::time::sleep;
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// use pushpace::{Buffer, DiscardReason};
    ///
    /// let (tx, rx) = Buffer::builder("jobs").max_wait(Duration::from_secs(1)).build()?;
    /// tx.send(1_u32).await?;
    /// sleep(Duration::from_secs(2)).await;
    /// assert!(rx.try_recv().is_none());
    /// assert_eq!(tx.monitor().snapshot().counts().discarded_for(DiscardReason::MaxWait), 1);
    /// # Ok(()) }
    /// ```
    pub fn max_wait(mut self, max_wait: Duration) -> Self {
        self.settings.max_wait = Some(max_wait);
        self
    }

    /// Asks senders to pause after each admission, by this rule.
    ///
    /// ```
    /// # use std::time::Duration;
    /// use pushpace::{Buffer, policy::Pushback};
    ///
    /// let pause = Duration::from_millis(10);
    /// let (tx, _rx) = Buffer::builder("jobs").pushback(Pushback::fixed(pause)).build()?;
    /// assert_eq!(tx.try_send(1_u32)?.pushback(), pause);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn pushback(mut self, rule: Pushback) -> Self {
        self.settings.pushback = Some(rule);
        self
    }

    /// The order of service. The default is first in, first out.
    ///
    /// ```
    /// use pushpace::{Buffer, Discipline};
    ///
    /// let (tx, rx) = Buffer::builder("jobs").discipline(Discipline::Lifo).build()?;
    /// tx.try_send(1_u32)?;
    /// tx.try_send(2)?;
    /// assert_eq!(rx.try_recv().as_deref(), Some(&2));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn discipline(mut self, discipline: Discipline) -> Self {
        self.settings.discipline = discipline;
        self
    }

    /// A starting estimate of the mean service time, for use until items have been measured.
    pub fn expected_service_time(mut self, service_time: Duration) -> Self {
        self.settings.expected_service_time = Some(service_time);
        self
    }

    /// Runs the items of one key one at a time and in order, and different keys in parallel.
    ///
    /// Keys are told apart by a 64-bit hash. The closure cannot return a borrow, so copy, clone or
    /// hash the key: `.key(|order: &Order| order.customer.clone())`.
    ///
    /// ```
    /// # use pushpace::Buffer;
    /// let (tx, rx) = Buffer::builder("jobs").workers(3).key(|job: &u32| job / 10).build()?;
    /// for job in [11, 12, 21] {
    ///     tx.try_send(job)?;
    /// }
    /// let first = rx.try_recv().unwrap();
    /// // 12 has the key of 11, so it waits, and 21 passes it.
    /// assert_eq!(rx.try_recv().as_deref(), Some(&21));
    /// drop(first);
    /// assert_eq!(rx.try_recv().as_deref(), Some(&12));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn key<K: Hash>(mut self, key: impl Fn(&T) -> K + Send + Sync + 'static) -> Self {
        self.settings.tagged.key = true;
        (self.hooks.tagger).push(move |item, tags| tags.key = Some(fingerprint(&key(item))));
        self
    }

    /// How many items of one key may wait behind its first, so that a stuck key cannot fill the
    /// buffer. The default is a quarter of the capacity. Past it, the policy treats the buffer as
    /// full for that key.
    pub fn key_capacity(mut self, items: usize) -> Self {
        self.settings.key_capacity = Some(items);
        self
    }

    /// Gives each item a class, and serves class 0 first, then 1, and so on. Under a policy that
    /// discards items, the least urgent class loses them first. It cannot be combined with
    /// [`tenant`](Self::tenant).
    ///
    /// ```
    /// # use pushpace::Buffer;
    /// let (tx, rx) = Buffer::builder("jobs").priority(|job: &u32| u8::from(*job < 100)).build()?;
    /// tx.try_send(1)?;
    /// tx.try_send(500)?;
    /// assert_eq!(rx.try_recv().as_deref(), Some(&500));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn priority(mut self, class: impl Fn(&T) -> u8 + Send + Sync + 'static) -> Self {
        self.settings.tagged.priority = true;
        (self.hooks.tagger).push(move |item, tags| tags.lane.id = class(item).into());
        self
    }

    /// Counts each `step` that an item has waited as one class higher, so that none starves.
    pub fn priority_ageing(mut self, step: Duration) -> Self {
        self.settings.ageing = Some(step);
        self
    }

    /// Says which tenant, such as a customer, each item belongs to, and serves the tenants in turn.
    /// Under a policy that discards items, the tenant with the most waiting loses them first. Each
    /// tenant also has its own [circuit breaker](Self::circuit_breaker) and learnt rate.
    ///
    /// ```
    /// # use pushpace::Buffer;
    /// let (tx, rx) = Buffer::builder("jobs").tenant(|job: &u32| job / 10).build()?;
    /// for job in [11, 12, 13, 21] {
    ///     tx.try_send(job)?;
    /// }
    /// let served = [(); 4].map(|()| rx.try_recv().unwrap().into_inner());
    /// assert_eq!(served, [11, 21, 12, 13]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn tenant<K: Hash>(mut self, tenant: impl Fn(&T) -> K + Send + Sync + 'static) -> Self {
        self.settings.tagged.tenant = true;
        (self.hooks.tagger).push(move |item, tags| tags.lane.id = fingerprint(&tenant(item)));
        self
    }

    /// How many items the item's tenant may start in each turn. Zero counts as 1, the default.
    pub fn tenant_weight(mut self, weight: impl Fn(&T) -> u32 + Send + Sync + 'static) -> Self {
        self.settings.tagged.tenant_weight = true;
        (self.hooks.tagger).push(move |item, tags| tags.lane.share = weight(item).max(1));
        self
    }

    /// How many tenants with waiting items get a turn of their own; 1,024 by default. Any more
    /// share one turn.
    pub fn max_tenants(mut self, tenants: usize) -> Self {
        self.settings.max_tenants = Some(tenants);
        self
    }

    /// Gives each item a weight, such as its size in bytes. It counts against the
    /// [`weight_capacity`](Self::weight_capacity), which must be set too.
    pub fn weight(mut self, weight: impl Fn(&T) -> usize + Send + Sync + 'static) -> Self {
        self.settings.tagged.weight = true;
        (self.hooks.tagger).push(move |item, tags| tags.weight = weight(item) as u64);
        self
    }

    /// The most that the items waiting and running may [weigh](Self::weight) together. An item that
    /// alone weighs more is refused at once.
    ///
    /// ```
    /// use pushpace::{Buffer, Refusal};
    ///
    /// let builder = Buffer::builder("files").weight(|size: &u32| *size as usize);
    /// let (tx, _rx) = builder.weight_capacity(1000).build()?;
    /// tx.try_send(600)?;
    /// assert_eq!(tx.try_send(600).unwrap_err().reason(), Refusal::Full);
    /// assert_eq!(tx.try_send(2000).unwrap_err().reason(), Refusal::TooLarge);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn weight_capacity(mut self, budget: usize) -> Self {
        self.settings.weight_capacity = Some(budget as u64);
        self
    }

    /// When each item came into being, if that is before its `send`. End-to-end time counts from
    /// it, and it shows the true demand of a source that is being held back.
    pub fn origin<M: Moment>(mut self, origin: impl Fn(&T) -> M + Send + Sync + 'static) -> Self {
        (self.hooks.tagger).push(move |item, tags| tags.age = nanos(origin(item).age(Private)));
        self
    }

    /// Discards an item that has not started by its deadline, even while every worker hangs.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use tokio::time::sleep;
    /// # use tokio::time::Instant;
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # use pushpace::Buffer;
    /// let start = Instant::now();
    /// let due = move |seconds: &u32| start + Duration::from_secs(u64::from(*seconds));
    /// let (tx, rx) = Buffer::builder("jobs").deadline(due).build()?;
    /// tx.send(1).await?;
    /// tx.send(9).await?;
    /// sleep(Duration::from_secs(2)).await;
    /// assert_eq!(rx.try_recv().as_deref(), Some(&9));
    /// # Ok(()) }
    /// ```
    pub fn deadline<M: Moment>(mut self, due: impl Fn(&T) -> M + Send + Sync + 'static) -> Self {
        self.settings.tagged.deadline = true;
        (self.hooks.tagger)
            .push(move |item, tags| tags.time_left = nanos(due(item).time_left(Private)));
        self
    }

    /// Receives every item that is neither handled nor returned to its sender. Without this hook,
    /// such items are counted and dropped.
    ///
    /// The hook runs outside the buffer's lock, on whichever task caused the discard, and may use
    /// the buffer. A [pull consumer](crate::pull) leaves out the messages that go back to their
    /// broker.
    ///
    /// ```
    /// use pushpace::{Buffer, DiscardReason};
    ///
    /// let (log, discarded) = std::sync::mpsc::channel();
    /// let (tx, rx) = Buffer::builder("jobs")
    ///     .on_discard(move |job: u32, reason| log.send((job, reason)).unwrap())
    ///     .build()?;
    /// tx.try_send(1)?;
    /// drop(rx);
    /// assert_eq!(discarded.try_recv()?, (1, DiscardReason::Closed));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn on_discard(mut self, hook: impl Fn(T, DiscardReason) + Send + Sync + 'static) -> Self {
        self.hooks.on_discard = Some(Box::new(hook));
        self
    }

    /// Is told of every call of the handler that returns an error, panics or times out, whether or
    /// not the item is then retried. To hear only of the last, use
    /// [`on_give_up`](Self::on_give_up).
    pub fn on_failure(mut self, hook: impl Fn(&Failure) + Send + Sync + 'static) -> Self {
        self.hooks.supervision.on_failure = Some(Box::new(hook));
        self
    }

    /// Runs a failed item again, from a clone that is made before each call. Without this, a buffer
    /// with no broker only counts a failed item, whatever kind of error it had. [`Retry`] has an
    /// example.
    ///
    /// While an item waits for its next attempt, it keeps its key and takes a waiting place, and no
    /// maximum wait applies to it. A closed buffer ends only when its retries have ended, so limit
    /// the attempts, or end it with [`Controller::shutdown`](crate::Controller::shutdown).
    pub fn retry(mut self, retry: Retry) -> Self
    where
        T: Clone,
    {
        self.settings.retry = Some(retry);
        self.hooks.copier = Some(Box::new(|item| Some(item.clone())));
        self
    }

    /// Receives every item that has failed and will not run again, with its last failure and the
    /// number of its attempts. The hook runs outside the buffer's lock, on one of the tasks that
    /// use the buffer.
    ///
    /// ```
    /// use pushpace::{Buffer, Retry};
    ///
    /// let (log, given_up) = std::sync::mpsc::channel();
    /// let (tx, rx) = Buffer::builder("jobs")
    ///     .retry(Retry::never())
    ///     .on_give_up(move |job| log.send(job).unwrap())
    ///     .build()?;
    /// tx.try_send(7_u32)?;
    /// rx.try_recv().unwrap().finish(Err::<(), _>("no such user"));
    /// let job = given_up.try_recv()?;
    /// assert_eq!((job.item(), job.attempts()), (Some(&7), 1));
    /// assert_eq!(job.failure().get_ref().unwrap().to_string(), "no such user");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn on_give_up(mut self, hook: impl Fn(GivenUp<T>) + Send + Sync + 'static) -> Self {
        self.hooks.on_give_up = Some(Box::new(hook));
        self
    }

    /// Pauses work when many different items fail in a row, so that an outage does not use up their
    /// attempts. It judges panics, timeouts and the errors that do not say whose fault they are.
    /// [`CircuitBreaker`] has an example.
    pub fn circuit_breaker(mut self, breaker: CircuitBreaker) -> Self {
        self.settings.gate.breaker = Some(breaker);
        self
    }

    /// Limits how fast items start, retries included. [`RateLimit`] has an example.
    ///
    /// A buffer with a limit reads the clock for every item, even above 100,000 items a second.
    pub fn rate_limit(mut self, limit: RateLimit) -> Self {
        self.settings.gate.rate = Some(limit);
        self
    }

    /// Limits how fast the items of each [`tenant`](Self::tenant) start. It combines with a
    /// [`rate_limit`](Self::rate_limit) for all together.
    pub fn tenant_rate_limit(mut self, limit: RateLimit) -> Self {
        self.settings.gate.tenant_rate = Some(limit);
        self
    }

    /// How much of a rate limit each item uses, such as its tokens or bytes. The default is 1, and
    /// a cost that is negative or not finite also counts as 1.
    ///
    /// ```
    /// # use tokio::time::Instant;
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// use pushpace::{Buffer, RateLimit};
    ///
    /// let builder = Buffer::builder("prompts").cost(|tokens: &u32| f64::from(*tokens));
    /// let (tx, rx) = builder.rate_limit(RateLimit::per_second(100.0)).build()?;
    /// tx.send_many([500, 1]).await?;
    /// let start = Instant::now();
    /// drop(rx.recv().await);
    /// drop(rx.recv().await);
    /// assert_eq!(start.elapsed().as_secs(), 5);
    /// # Ok(()) }
    /// ```
    pub fn cost(mut self, cost: impl Fn(&T) -> f64 + Send + Sync + 'static) -> Self {
        self.settings.tagged.cost = true;
        self.hooks.tagger.push(move |item, tags| {
            tags.cost = Some(cost(item)).filter(|it| it.is_finite() && *it >= 0.0).unwrap_or(1.0);
        });
        self
    }

    /// Whether the first failure is fatal: the buffer closes, discards what is waiting, lets
    /// running handlers finish, and ends with an error. By default failures are only counted.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// use pushpace::{Buffer, ErrorKind};
    ///
    /// let (tx, rx) = Buffer::builder("jobs").stop_on_failure(true).build()?;
    /// tx.send(1_u32).await?;
    /// rx.recv().await.unwrap().finish(Err::<(), _>("disk full"));
    /// assert_eq!(rx.finished().await.unwrap_err().kind(), ErrorKind::Handler);
    /// # Ok(()) }
    /// ```
    pub fn stop_on_failure(mut self, stop: bool) -> Self {
        self.hooks.supervision.stop_on_failure = stop;
        self
    }

    /// Drops a handler that has run for this long, which must be above zero, and counts a failure.
    /// It applies to handlers that the buffer runs, not to guards.
    pub fn handler_timeout(mut self, timeout: Duration) -> Self {
        self.hooks.supervision.handler_timeout = Some(timeout);
        self
    }

    /// Runs each handler in the `tracing` span that its item was sent in, retries included. An item
    /// that was sent in no span, or came from a broker, runs in the span of the consumer's `run`.
    ///
    /// A batch runs in a new span, `batch`, which follows from the spans of its items. A loop of
    /// your own gets the same from [`Slot::in_span`](crate::Slot::in_span). An item keeps its span open
    /// until it leaves the buffer.
    ///
    /// ```
    /// # let _guard = tracing::subscriber::set_default(tracing_subscriber::registry());
    /// let (tx, rx) = pushpace::Buffer::builder("orders").spans().build()?;
    /// let request = tracing::info_span!("request");
    /// request.in_scope(|| tx.try_send(7))?;
    /// assert_eq!(rx.try_recv().unwrap().in_span(tracing::Span::current).id(), request.id());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[cfg(feature = "tracing")]
    pub fn spans(mut self) -> Self {
        self.settings.spans = true;
        self
    }

    /// Records each item's arrival and service time. Every item is then timed.
    #[cfg(feature = "record")]
    pub fn record(mut self, recorder: &crate::record::Recorder) -> Self {
        self.trace_hook = Some(recorder.tap());
        self
    }

    /// The engine, the reader of tags and the discard hook, for another driver.
    #[cfg(feature = "sim")]
    pub(crate) fn into_parts<U, W>(self) -> Result<Parts<T, U, W>, ConfigError> {
        let engine = Engine::new(self.settings, self.policy, self.trace_hook)?;
        Ok((engine, self.hooks.tagger, self.hooks.on_discard))
    }
}

#[cfg(feature = "sim")]
pub(crate) type Parts<T, U, W> = (Engine<U, W>, Tagger<T>, Option<super::shared::DiscardHook<T>>);

impl<T: Send + 'static> Builder<T> {
    /// Makes the buffer. It closes when every sender is dropped, and stops when every receiver is.
    ///
    /// ```
    /// # use pushpace::Buffer;
    /// let error = Buffer::builder::<u32>("jobs").workers(0).build().unwrap_err();
    /// assert_eq!(error.setting(), "workers");
    /// ```
    ///
    /// # Errors
    ///
    /// If a setting is out of range or does not go with another.
    pub fn build(self) -> Result<(Sender<T>, Receiver<T>), ConfigError> {
        if self.hooks.supervision.handler_timeout == Some(Duration::ZERO) {
            return Err(ConfigError::new("handler_timeout", Duration::ZERO, "above zero"));
        }
        // Only a configuration can ask for retries without saying how to copy an item.
        if self.settings.retry.is_some() && self.hooks.copier.is_none() {
            let valid =
                "left out, unless the program pulls from a broker or calls `Builder::retry`";
            return Err(ConfigError::new("retry", format_args!("configured"), valid));
        }
        let engine = Engine::new(self.settings, self.policy, self.trace_hook)?;
        let shared = Shared::new(self.name, engine, self.hooks);
        Ok((Sender::new(&shared), Receiver::new(&shared)))
    }

    /// The same settings for items that wrap a `T`. The hooks that take or make a `T` come apart,
    /// with no readers of tags in them, for the caller to wrap as suits it.
    pub(crate) fn within<U: 'static>(mut self, inner: fn(&U) -> &T) -> (Builder<U>, Hooks<T>) {
        let tagger = std::mem::replace(&mut self.hooks.tagger, Tagger::new()).within(inner);
        let builder = Builder {
            name: self.name,
            settings: self.settings,
            policy: self.policy,
            hooks: Hooks::new(tagger, std::mem::take(&mut self.hooks.supervision)),
            trace_hook: self.trace_hook,
        };
        (builder, self.hooks)
    }
}

impl<T> Debug for Builder<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder")
            .field("name", &self.name)
            .field("policy", &self.policy.name())
            .field("workers", &self.settings.workers)
            .field("capacity", &self.settings.capacity)
            .finish_non_exhaustive()
    }
}
