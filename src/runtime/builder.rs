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

/// A bounded buffer in front of concurrent workers. Start with [`Buffer::builder`].
#[derive(Debug)]
pub struct Buffer(PhantomData<()>);

impl Buffer {
    /// A buffer of one worker and 1,024 waiting places, which blocks when full. The name labels
    /// its metrics and errors, so give each buffer of a process its own.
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

/// The settings of a buffer of `T`. They are checked when it is built.
///
/// The closures that read an item run on the sender's side, once for each offer, or for
/// each delivery of a pull consumer. The first of them needs its argument's type, as in
/// `|order: &Order|`. A later setting replaces an earlier.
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

    /// The latency target, in place of the policy's own. Under a policy that does not steer by
    /// one, it still informs the health, the workers needed and the automatic workers.
    pub fn target(mut self, target: impl Into<Target>) -> Self {
        self.settings.target = Some(target.into());
        self
    }

    /// Discards an item that has waited this long for a worker, even while every worker hangs.
    pub fn max_wait(mut self, max_wait: Duration) -> Self {
        self.settings.max_wait = Some(max_wait);
        self
    }

    /// Asks senders to pause after each admission, by this rule.
    pub fn pushback(mut self, rule: Pushback) -> Self {
        self.settings.pushback = Some(rule);
        self
    }

    /// The order of service. The default is first in, first out.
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
    /// Keys are told apart by a 64-bit hash. The closure cannot return a borrow, so copy, clone or
    /// hash the key: `.key(|order: &Order| order.customer.clone())`.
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

    /// Serves class 0 first, then 1, and so on. Under a policy that loses items, the lowest class
    /// loses them first.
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

    /// Serves tenants in turn. Under a policy that loses items, the tenant with the most waiting
    /// loses them first.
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

    /// Gives each item a weight, such as its size in bytes, to count against the
    /// [`weight_capacity`](Self::weight_capacity).
    pub fn weight(mut self, weight: impl Fn(&T) -> usize + Send + Sync + 'static) -> Self {
        self.settings.tagged.weight = true;
        (self.hooks.tagger).push(move |item, tags| tags.weight = weight(item) as u64);
        self
    }

    /// The most that the items waiting and running may weigh together. A heavier item is refused
    /// at once.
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
    pub fn deadline<M: Moment>(mut self, due: impl Fn(&T) -> M + Send + Sync + 'static) -> Self {
        self.settings.tagged.deadline = true;
        (self.hooks.tagger)
            .push(move |item, tags| tags.time_left = nanos(due(item).time_left(Private)));
        self
    }

    /// Receives every item that is neither handled nor returned. Without it they are counted and
    /// dropped. It runs outside the lock, on whichever task caused the discard, and may use the
    /// buffer. A [pull consumer](crate::pull) leaves out the messages that go back to their broker.
    pub fn on_discard(mut self, hook: impl Fn(T, DiscardReason) + Send + Sync + 'static) -> Self {
        self.hooks.on_discard = Some(Box::new(hook));
        self
    }

    /// Is told of every handler that returns an error, panics or times out.
    pub fn on_failure(mut self, hook: impl Fn(&Failure) + Send + Sync + 'static) -> Self {
        self.hooks.supervision.on_failure = Some(Box::new(hook));
        self
    }

    /// Runs a failed item again, from a clone that is made before each call. Without this, a buffer
    /// with no broker only counts a failed item, whatever the class of its error.
    ///
    /// An item keeps its key and a waiting place while it backs off, and no maximum wait applies to
    /// it. A closed buffer ends only when its retries have, so limit the attempts, or end it with
    /// [`Controller::shutdown`](crate::Controller::shutdown).
    pub fn retry(mut self, retry: Retry) -> Self
    where
        T: Clone,
    {
        self.settings.retry = Some(retry);
        self.hooks.copier = Some(Box::new(|item| Some(item.clone())));
        self
    }

    /// Receives every item that has failed and will not run again, with its last failure and its
    /// attempts. It runs outside the lock, on the task that found this out.
    pub fn on_give_up(mut self, hook: impl Fn(GivenUp<T>) + Send + Sync + 'static) -> Self {
        self.hooks.on_give_up = Some(Box::new(hook));
        self
    }

    /// Tells an outage from a bad item by the evidence, for errors that carry no
    /// [class](crate::HandlerError), panics and timeouts.
    pub fn circuit_breaker(mut self, breaker: CircuitBreaker) -> Self {
        self.settings.gate.breaker = Some(breaker);
        self
    }

    /// Limits how fast items start, retries included. Every item is then timed.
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

    /// What each item takes of a rate limit, such as its tokens or bytes. The default is 1, and a
    /// cost that is negative or not finite counts as that too.
    pub fn cost(mut self, cost: impl Fn(&T) -> f64 + Send + Sync + 'static) -> Self {
        self.settings.tagged.cost = true;
        self.hooks.tagger.push(move |item, tags| {
            tags.cost = Some(cost(item)).filter(|it| it.is_finite() && *it >= 0.0).unwrap_or(1.0);
        });
        self
    }

    /// Whether the first failure is fatal: the buffer closes, discards what is waiting, lets
    /// running handlers finish, and ends with an error. By default failures are only counted.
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
    /// your own gets the same from [`Slot::span`](crate::Slot::span). An item keeps its span open
    /// until it leaves the buffer.
    ///
    /// ```
    /// # let _guard = tracing::subscriber::set_default(tracing_subscriber::registry());
    /// let (tx, rx) = pushpace::Buffer::builder("orders").spans().build()?;
    /// let request = tracing::info_span!("request");
    /// request.in_scope(|| tx.try_send(7))?;
    /// assert_eq!(rx.try_recv().unwrap().span().id(), request.id());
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
