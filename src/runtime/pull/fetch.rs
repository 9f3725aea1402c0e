//! One request to the broker, and the messages that answer it.

use std::fmt::{self, Debug};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, SystemTime};

use futures_util::task::AtomicWaker;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;

/// What a fetch tells the consumer while it is open.
pub(super) enum FetchEvent<M, R> {
    /// A message that could not be decoded comes with the reason in its place.
    Delivery {
        fetch: usize,
        at: Instant,
        delivery: Delivery<Result<M, String>, R>,
    },
    RoundTrip(Duration),
}

/// What the consumer shares with its fetches. It takes all their events at once.
pub(super) struct Inbox<M, R> {
    pub(super) events: Mutex<Vec<FetchEvent<M, R>>>,
    pub(super) consumer: AtomicWaker,
    pub(super) stop: watch::Sender<bool>,
}

impl<M, R> Inbox<M, R> {
    pub(super) fn new(stop: watch::Sender<bool>) -> Arc<Self> {
        Arc::new(Self { events: Mutex::default(), consumer: AtomicWaker::new(), stop })
    }

    /// The event is given the time of its arrival. Those that come in a run, before the consumer
    /// has looked, share the first one's: a clock reading is a large part of a message's cost.
    #[inline]
    fn push(&self, event: impl FnOnce(Instant) -> FetchEvent<M, R>) {
        let mut events = self.events.lock();
        let at = match events.last() {
            Some(FetchEvent::Delivery { at, .. }) => *at,
            _ => Instant::now(),
        };
        events.push(event(at));
        if events.len() == 1 {
            drop(events);
            self.consumer.wake();
        }
    }
}

/// One request for messages: the argument of [`Source::fetch`](super::Source::fetch).
pub struct Fetch<M, R> {
    pub(super) id: usize,
    pub(super) credit: AtomicUsize,
    pub(super) window: usize,
    pub(super) keyed: bool,
    pub(super) inbox: Arc<Inbox<M, R>>,
}

impl<M, R> Fetch<M, R> {
    /// One that no consumer has made, and that is never stopped.
    pub(super) fn detached(credit: usize) -> Self {
        let (inbox, credit) = (Inbox::new(Default::default()), credit.max(1));
        Self { id: 0, credit: credit.into(), window: credit, keyed: false, inbox }
    }

    /// How many more messages are wanted. It starts above zero and falls with each delivery.
    pub fn credit(&self) -> usize {
        self.credit.load(Ordering::Relaxed)
    }

    /// How many unsettled messages the consumer wants in all, those it already holds included.
    /// A broker that pushes should have its prefetch limit kept near this, and never below it.
    pub fn window(&self) -> usize {
        self.window
    }

    /// Whether the consumer keeps an order by [`key`](crate::Builder::key). The source must then
    /// deliver in the broker's order, so it should not put new messages before older ones that
    /// are waiting to be delivered again.
    pub fn is_keyed(&self) -> bool {
        self.keyed
    }

    /// Hands a message to the consumer. Its lease is counted from now.
    ///
    /// A message beyond the credit is taken too, and counts against later fetches.
    #[inline]
    pub fn deliver(&self, delivery: Delivery<M, R>) {
        self.pass_on(delivery.map(Ok));
    }

    #[inline]
    pub(super) fn pass_on(&self, delivery: Delivery<Result<M, String>, R>) {
        let spend = |credit: usize| credit.checked_sub(1);
        let _ = (self.credit).fetch_update(Ordering::Relaxed, Ordering::Relaxed, spend);
        self.inbox.push(|at| FetchEvent::Delivery { fetch: self.id, at, delivery });
    }

    /// States the time that the broker takes to answer, in place of the consumer's own timing.
    /// It is for a source whose fetches read from a client's buffer and so look instant.
    pub fn set_round_trip(&self, round_trip: Duration) {
        self.inbox.push(|_| FetchEvent::RoundTrip(round_trip));
    }

    /// Completes when the consumer is shutting down and wants no more messages.
    ///
    /// # Cancel safety
    ///
    /// It holds nothing, and may be dropped and called again.
    pub async fn stopped(&self) {
        let _ = self.inbox.stop.subscribe().wait_for(|&stopped| stopped).await;
    }
}

impl<M, R> Debug for Fetch<M, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Fetch")
            .field("credit", &self.credit())
            .field("window", &self.window)
            .finish_non_exhaustive()
    }
}

/// A message, its receipt, and what the broker knows of its past.
#[derive(Clone, Debug)]
#[must_use]
pub struct Delivery<M, R> {
    pub(super) message: M,
    pub(super) receipt: R,
    pub(super) origin: Option<SystemTime>,
    /// In place of the origin, from a source that follows tokio's clock.
    pub(super) age: Option<Duration>,
    pub(super) attempt: u32,
}

impl<M, E, R> Delivery<Result<M, E>, R> {
    pub(super) fn transpose(self) -> Result<Delivery<M, R>, Delivery<E, R>> {
        let Self { message, receipt, origin, age, attempt } = self;
        let rest = Delivery { message: (), receipt, origin, age, attempt };
        match message {
            Ok(message) => Ok(rest.map(|()| message)),
            Err(error) => Err(rest.map(|()| error)),
        }
    }
}

impl<M, R> Delivery<M, R> {
    /// A first delivery of unknown age.
    #[inline]
    pub fn new(message: M, receipt: R) -> Self {
        Self { message, receipt, origin: None, age: None, attempt: 1 }
    }

    #[inline]
    pub(super) fn map<T>(self, change: impl FnOnce(M) -> T) -> Delivery<T, R> {
        let Self { message, receipt, origin, age, attempt } = self;
        Delivery { message: change(message), receipt, origin, age, attempt }
    }

    /// Sets when the message was published. Lag and end-to-end time count from it.
    #[inline]
    pub fn with_origin(mut self, published: SystemTime) -> Self {
        self.origin = Some(published);
        self
    }

    /// Sets which delivery of the message this is, from 1. The limits on deliveries go by it. So do
    /// the attempts of a message that is retried through the broker, which without it never end.
    #[inline]
    pub fn with_attempt(mut self, attempt: u32) -> Self {
        self.attempt = attempt.max(1);
        self
    }

    /// The message.
    pub fn message(&self) -> &M {
        &self.message
    }

    /// The receipt.
    pub fn receipt(&self) -> &R {
        &self.receipt
    }

    /// When the message was published, if known.
    pub fn origin(&self) -> Option<SystemTime> {
        self.origin
    }

    /// Which delivery of the message this is, from 1.
    pub fn attempt(&self) -> u32 {
        self.attempt
    }
}
