//! The trait that an adapter implements.

use std::future::{Future, poll_fn};
use std::pin::pin;

use super::fetch::{Delivery, FetchEvent, Inbox};
use super::{Fetch, Notice, Settlement, SourceError, Terms};

/// A broker that hands out messages on request, and wants to hear how each one ended. Implement it
/// to use a [`Consumer`](super::Consumer) with a broker that has no adapter yet.
///
/// The consumer decides when to fetch, how much, and what to answer. An adapter only translates. It
/// must deliver each message at once, because the lease of a message that it keeps runs out unseen.
///
/// Calls to [`fetch`](Self::fetch) overlap as far as the [`Terms`] allow. Calls to
/// [`settle`](Self::settle) and [`extend`](Self::extend) are made one at a time, beside the
/// fetches. A call is dropped unfinished only when a shutdown has run out of time, so each must
/// give up by itself when its connection is dead. Return [`SourceError::transient`] for an error
/// that may pass, and [`SourceError::fatal`] for one that will not. Treat a verdict that you do not
/// know as [`HandBack`](super::Verdict::HandBack).
///
/// Implement [`copy`](Self::copy), and [`extend`](Self::extend) if there are leases: keys need both.
/// Give each [`Delivery`] its origin and its attempt, if the broker knows them.
///
/// # A broker that pushes
///
/// Keep its prefetch limit near [`Fetch::window`]. Report the round trip with
/// [`Fetch::set_round_trip`], since a fetch that reads from the client's memory does not show it.
/// To feed an ordinary buffer instead, allow as many messages as
/// [`Monitor::window_changed`](crate::Monitor::window_changed) says. For a client that can only
/// pause and resume, use [`Monitor::flow`](crate::Monitor::flow).
///
/// # A log with one position
///
/// In Kafka or Kinesis, committing a message commits all before it. Keep a
/// [`Watermark`](super::Watermark) for each partition, put its ticket in the receipt, and finish the
/// ticket on `Ack` or `DeadLetter`. Set [`Terms::retries_in_place`] and [`Terms::cumulative_acks`].
///
/// # Example
///
/// ```
/// # use std::time::Duration;
/// # use tokio::time::sleep;
/// # #[tokio::main(flavor = "current_thread", start_paused = true)]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// use pushpace::pull::{Delivery, Fetch, Settlement, Source, SourceError, Terms, Verdict};
/// use std::sync::Mutex;
///
/// /// A stack of jobs. Each job is its own receipt.
/// struct Stack(Mutex<Vec<u32>>);
///
/// impl Source for Stack {
///     type Message = u32;
///     type Receipt = u32;
///
///     fn terms(&self) -> Terms {
///         Terms::new().max_credit(1)
///     }
///
///     async fn fetch(&self, fetch: &Fetch<u32, u32>) -> Result<(), SourceError> {
///         let job = self.0.lock().unwrap().pop();
///         match job {
///             Some(job) => fetch.deliver(Delivery::new(job, job)),
///             None => sleep(Duration::from_millis(100)).await,
///         }
///         Ok(())
///     }
///
///     async fn settle(&self, batch: &[Settlement<u32>]) -> Result<(), SourceError> {
///         for one in batch {
///             if !matches!(one.verdict(), Verdict::Ack | Verdict::DeadLetter) {
///                 self.0.lock().unwrap().push(*one.receipt());
///             }
///         }
///         Ok(())
///     }
/// }
///
/// let stack = Stack(Mutex::new(vec![7]));
/// assert_eq!(Fetch::once(&stack, 1).await?[0].message(), &7);
/// stack.settle(&[Settlement::new(7, Verdict::HandBack)]).await?;
/// assert_eq!(Fetch::once(&stack, 1).await?.len(), 1);
/// # Ok(()) }
/// ```
pub trait Source: Send + Sync + 'static {
    /// What the handler is given.
    type Message: Send + 'static;

    /// What names one delivery to the broker. The consumer keeps it until it is settled.
    type Receipt: Clone + Send + Sync + 'static;

    /// What the broker can do. Read once, before the first fetch.
    fn terms(&self) -> Terms;

    /// Asks the broker for up to [`Fetch::credit`] messages, and passes each to
    /// [`Fetch::deliver`] as soon as it arrives.
    ///
    /// If there are none, wait for some, for as long as suits the broker. Return once no more can
    /// arrive for this request; unused credit goes to a later one. After [`Fetch::stopped`],
    /// withdraw the request, deliver what was already on its way, and return.
    ///
    /// # Errors
    ///
    /// After a transient error the consumer backs off and fetches again, so this is the place to
    /// reconnect. Messages delivered before the error are handled as usual.
    fn fetch(
        &self,
        fetch: &Fetch<Self::Message, Self::Receipt>,
    ) -> impl Future<Output = Result<(), SourceError>> + Send;

    /// Tells the broker how these messages ended, in as few requests as it allows.
    ///
    /// # Errors
    ///
    /// After a transient error the whole batch is tried again while its leases last, so settling a
    /// message twice must be harmless. Then it is counted, and left for the broker to redeliver.
    /// Releasing a message twice is not harmless, as it may be running again by then. So if one part
    /// of a batch has failed, leave its retries and hand-backs to the next try.
    fn settle(
        &self,
        batch: &[Settlement<Self::Receipt>],
    ) -> impl Future<Output = Result<(), SourceError>> + Send;

    /// Starts the leases of these messages afresh. Called only under [`Terms::extends_leases`].
    ///
    /// # Errors
    ///
    /// After a transient error it is tried again for the messages that are still held.
    fn extend(
        &self,
        receipts: &[Self::Receipt],
    ) -> impl Future<Output = Result<(), SourceError>> + Send {
        let _ = receipts;
        async { Ok(()) }
    }

    /// A second copy of a message, which should be cheap. With one, a failed message is retried in
    /// place, and a failed batch can be searched. Without, each comes again from the broker, and a
    /// buffer with a [`key`](crate::Builder::key) is refused, since its order would break.
    fn copy(&self, message: &Self::Message) -> Option<Self::Message> {
        let _ = message;
        None
    }

    /// The message again, for a source whose receipts keep all of it. If this answers for the first
    /// message, it is called after a failure, and spares every other message its [`copy`](Self::copy).
    fn restore(&self, receipt: &Self::Receipt) -> Option<Self::Message> {
        let _ = receipt;
        None
    }

    /// Whether the broker has taken this delivery back, as when a partition moves to another
    /// consumer or a channel closes. Called often, so it must be cheap.
    ///
    /// A revoked message that is waiting is dropped unhandled, and one that is running is left to
    /// finish. Neither is settled. A revocation may still come just after this check.
    fn is_revoked(&self, receipt: &Self::Receipt) -> bool {
        let _ = receipt;
        false
    }

    /// How many messages wait at the broker, if it can tell. Asked about once a second.
    fn backlog(&self) -> impl Future<Output = Option<u64>> + Send {
        async { None }
    }

    /// Where a message is at the broker, in a form that the broker's own tools take, such as
    /// `orders/3@1042`. It names the message in the log and among those that are stuck, so it is
    /// called rarely.
    fn position(&self, receipt: &Self::Receipt) -> Option<String> {
        let _ = receipt;
        None
    }

    /// The message's W3C `traceparent` header, which the handler's span continues. Called only
    /// when the buffer carries spans.
    fn traceparent(&self, receipt: &Self::Receipt) -> Option<String> {
        let _ = receipt;
        None
    }

    /// Takes what the source has had to tell the operator since the last call. Asked about once a
    /// second, and a last time after [`close`](Self::close). It must not block.
    fn notices(&self) -> Vec<Notice> {
        Vec::new()
    }

    /// Whether every message has been delivered and no more will come, as at the end of a replay.
    /// Asked after each fetch. The consumer then finishes all that it holds, with its retries, and
    /// [`run`](super::Consumer::run) returns. Meanwhile it asks again, so a source that is to
    /// deliver a released message once more should say `false` until it has.
    fn has_ended(&self) -> bool {
        false
    }

    /// Makes sure that the broker has every settlement, and leaves. Called once, last of all.
    ///
    /// # Errors
    ///
    /// Any error means that some settlements may not have arrived.
    fn close(&self) -> impl Future<Output = Result<(), SourceError>> + Send {
        async { Ok(()) }
    }
}

impl<M, R> Fetch<M, R> {
    /// Makes one fetch without a consumer and returns what it delivers, to test an adapter.
    /// Messages that a [`Decoded`](super::Decoded) source cannot decode are left out, unsettled.
    ///
    /// # Errors
    ///
    /// Whatever the source returns.
    pub async fn once<S>(source: &S, credit: usize) -> Result<Vec<Delivery<M, R>>, SourceError>
    where
        S: Source<Message = M, Receipt = R>,
    {
        let fetch = Self::detached(credit);
        source.fetch(&fetch).await?;
        let events = std::mem::take(&mut *fetch.inbox.events.lock());
        let deliveries = events.into_iter().filter_map(|event| match event {
            FetchEvent::Delivery { delivery, .. } => delivery.transpose().ok(),
            FetchEvent::RoundTrip(_) => None,
        });
        Ok(deliveries.collect())
    }

    /// Makes this fetch at a source that is wrapped by another, and passes on what `change` makes
    /// of each delivery. The wrapper itself holds `also_held` messages, outside the window.
    pub(super) async fn through<S: Source<Receipt = R>>(
        &self,
        source: &S,
        also_held: usize,
        change: impl Fn(
            Delivery<Result<S::Message, String>, R>,
        ) -> Option<Delivery<Result<M, String>, R>>,
    ) -> Result<(), SourceError> {
        let inner = Fetch {
            id: self.id,
            credit: self.credit().into(),
            window: self.window.saturating_add(also_held),
            keyed: self.keyed,
            inbox: Inbox::new(self.inbox.stop.clone()),
        };
        let mut fetching = pin!(source.fetch(&inner));
        poll_fn(|cx| {
            let progress = fetching.as_mut().poll(cx);
            inner.inbox.consumer.register(cx.waker());
            let events = std::mem::take(&mut *inner.inbox.events.lock());
            for event in events {
                match event {
                    FetchEvent::RoundTrip(round_trip) => self.set_round_trip(round_trip),
                    FetchEvent::Delivery { delivery, .. } => {
                        change(delivery).into_iter().for_each(|changed| self.pass_on(changed));
                    }
                }
            }
            progress
        })
        .await
    }
}
