//! A buffer joined to a broker.

use std::fmt::{self, Debug};
use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join;

use super::driver::{Driver, ErrorHook};
use super::{Pulled, Retry, Source, SourceError, Verdict};
use crate::puller::{Rules, prepare_buffer};
use crate::runtime::error::Cause;
use crate::{
    Batch, BatchOutput, Builder, ConfigError, Controller, DiscardReason, Error, HandlerOutput,
    Monitor, Receiver, Report, Sender,
};

/// Fetches messages from a broker, runs a handler on each, and tells the broker how each one ended.
/// It comes from [`Builder::pull`], and the [module's page](super) explains the terms.
///
/// A message is acknowledged when its handler returns `()` or `Ok`. One that fails is retried, by
/// default without limit.
///
/// ```
/// # #[tokio::main(flavor = "current_thread", start_paused = true)]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// use pushpace::{Buffer, Retry, pull::MemorySource};
///
/// let queue = MemorySource::from_iter([1_u32, 0, 4]);
/// let divide = |n: u32| async move { 100_u32.checked_div(n).map(drop).ok_or("it is zero") };
/// let report = Buffer::builder("numbers")
///     .pull(queue.clone())?
///     .retry(Retry::new().attempts(3))
///     .run_until(queue.drained(), divide)
///     .await?;
/// let broker = report.snapshot().source().unwrap();
/// assert_eq!((broker.acked(), broker.retried(), broker.dead_lettered()), (2, 2, 1));
/// # Ok(()) }
/// ```
#[must_use]
pub struct Consumer<S: Source> {
    source: Arc<S>,
    tx: Sender<Pulled<S::Message>>,
    rx: Receiver<Pulled<S::Message>>,
    rules: Rules,
    retry: Option<Retry>,
    on_error: Option<ErrorHook>,
}

impl<M: Send + 'static> Builder<M> {
    /// Makes a consumer of a broker, with these settings for its buffer.
    ///
    /// Under a [`key`](Self::key), messages of one key start in the order of their delivery. One
    /// that fails holds up its successors until it succeeds or is dead-lettered, provided that the
    /// source can [`copy`](Source::copy) it and keep its lease.
    ///
    /// # Errors
    ///
    /// If a setting or one of the source's terms is invalid, or the source
    /// [needs a key](super::Terms::needs_key) and there is none.
    pub fn pull<S: Source<Message = M>>(self, source: S) -> Result<Consumer<S>, ConfigError> {
        let terms = source.terms();
        terms.validate()?;
        terms.check_key(self.settings.tagged.key)?;
        let (mut builder, hooks) = self.within(Pulled::message);
        prepare_buffer(&terms, &mut builder.settings);
        let (rules, source) = (Rules::new(terms, builder.settings.tagged.key), Arc::new(source));
        // Weak, so that a monitor does not keep the connection open.
        let (copying, clone) = (Arc::downgrade(&source), hooks.copier);
        builder.hooks.copier = Some(Box::new(move |pulled| {
            pulled.copy_with(|message| {
                let copy = copying.upgrade().and_then(|source| source.copy(message));
                copy.or_else(|| clone.as_ref()?(message))
            })
        }));
        if let Some(hook) = hooks.on_give_up {
            builder = builder.on_give_up(move |given_up| hook(given_up.map(Pulled::into_message)));
        }
        if let Some(hook) = hooks.on_discard {
            builder = builder.on_discard(move |pulled, reason| {
                // What a close leaves unhandled goes back to the broker.
                if reason != DiscardReason::Closed {
                    hook(pulled.into_message(), reason);
                }
            });
        }
        let (tx, rx) = builder.build()?;
        Ok(Consumer { source, tx, rx, rules, retry: None, on_error: None })
    }
}

impl<S: Source> Consumer<S> {
    /// What becomes of a message whose handler fails. The default is that of
    /// [`Builder::retry`], or else [`Retry::new`].
    pub fn retry(mut self, retry: Retry) -> Self {
        self.retry = Some(retry);
        self
    }

    /// Dead-letters a message without running its handler, once the broker has delivered it more
    /// than this many times; at least 1. There is no limit by default.
    ///
    /// It is for the message that crashes the process, and so never gets to fail. Hand-backs,
    /// retries through the broker and crashes for other reasons count too, so set it well above
    /// [`Retry::attempts`]. On their last two deliveries messages run one at a time, which spares
    /// those that were only held beside the guilty one.
    pub fn max_deliveries(mut self, deliveries: u32) -> Self {
        self.rules.max_deliveries = Some(deliveries);
        self
    }

    /// Acknowledges the messages that the buffer discards, rather than dead-lettering them. Either
    /// way they are not delivered again, since shedding by redelivery would only add to the load.
    pub fn ack_discarded(mut self, ack: bool) -> Self {
        self.rules.discarded = if ack { Verdict::Ack } else { Verdict::DeadLetter };
        self
    }

    /// How long admitted messages get to finish at shutdown; 25 s by default. What is left then
    /// is handed back, and the broker gets up to 5 s more to hear of it.
    pub fn grace(mut self, grace: Duration) -> Self {
        self.rules.grace = grace;
        self
    }

    /// Is told of every call to the broker that fails, whether or not it is tried again. The
    /// errors are logged with or without a hook.
    pub fn on_source_error(mut self, hook: impl Fn(&SourceError) + Send + Sync + 'static) -> Self {
        self.on_error = Some(Box::new(hook));
        self
    }

    /// A view of the buffer, with the broker's [state](crate::Snapshot::source).
    pub fn monitor(&self) -> Monitor {
        self.tx.monitor()
    }

    /// A handle that changes the buffer's settings or pauses it. Closing it shuts the consumer down
    /// gracefully. Under [cumulative acks](super::Terms::cumulative_acks), the buffer itself stays
    /// open until the messages that the consumer holds have been handled.
    ///
    /// ```
    /// use pushpace::{Buffer, pull::MemorySource};
    ///
    /// let consumer = Buffer::builder("numbers").pull(MemorySource::<u32>::new())?;
    /// consumer.controller().set_workers(8)?;
    /// assert_eq!(consumer.monitor().snapshot().workers(), 8);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn controller(&self) -> Controller<Pulled<S::Message>> {
        self.tx.controller()
    }

    /// Handles messages until the buffer is closed, or the source [ends](Source::has_ended) or
    /// fails for good.
    ///
    /// # Errors
    ///
    /// As for [`run_until`](Self::run_until).
    ///
    /// # Cancel safety
    ///
    /// As for [`run_until`](Self::run_until).
    pub async fn run<H, F>(self, handler: H) -> Result<Report, Error>
    where
        H: Fn(S::Message) -> F + Send + Sync + 'static,
        F: Future<Output: HandlerOutput> + Send + 'static,
    {
        self.run_until(pending::<()>(), handler).await
    }

    /// Handles messages until `stop` completes. Then it fetches no more, finishes what it has
    /// admitted, hands back the rest, and makes sure that the broker has every settlement.
    ///
    /// # Errors
    ///
    /// If a setting is invalid or asks to give up messages that have
    /// [nowhere to go](super::DeadLetters::Nowhere), if the source fails for good, if the last
    /// verdicts may not have reached the broker, and as for [`Receiver::run`].
    ///
    /// # Cancel safety
    ///
    /// Dropping the future is like a crash: no message is lost, and those that were not yet
    /// settled are delivered again.
    pub async fn run_until<H, F>(self, stop: impl Future, handler: H) -> Result<Report, Error>
    where
        H: Fn(S::Message) -> F + Send + Sync + 'static,
        F: Future<Output: HandlerOutput> + Send + 'static,
    {
        self.drive(stop, |rx| rx.run(move |pulled| handler(pulled.into_handler_input()))).await
    }

    pub(crate) async fn run_batches_until<H, F>(
        self,
        batch: Batch,
        stop: impl Future,
        handler: H,
    ) -> Result<Report, Error>
    where
        H: Fn(Vec<S::Message>) -> F + Send + Sync + 'static,
        F: Future<Output: BatchOutput> + Send + 'static,
    {
        self.rx.set_batch(batch)?;
        let handler = move |pulled: Vec<Pulled<_>>| {
            handler(pulled.into_iter().map(Pulled::into_handler_input).collect())
        };
        self.drive(stop, |rx| rx.run_batches(batch, handler)).await
    }

    async fn drive<F: Future>(
        self,
        stop: impl Future,
        serve: impl FnOnce(Receiver<Pulled<S::Message>>) -> F,
    ) -> Result<Report, Error> {
        let Self { source, tx, rx, rules, retry, on_error } = self;
        if retry.is_some() {
            tx.shared.timed(|engine| engine.reconfigure(|settings| settings.retry = retry))?;
        }
        tx.shared.with(|engine| rules.validate(engine.settings()))?;
        let workers = serve(rx);
        let driving = Driver::new(&*source, &tx.shared, rules, on_error).run(stop);
        if let Err(error) = join(workers, driving).await.1 {
            tx.shared.set_cause(Cause::Source(Arc::new(error)));
        }
        tx.shared.conclude()
    }
}

impl<S: Source> Debug for Consumer<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Consumer").field(&self.tx.shared.name).finish()
    }
}
