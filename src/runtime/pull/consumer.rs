//! A buffer joined to a broker.

use std::sync::Arc;
use std::time::Duration;

use super::driver::{ErrorHook, drive};
use super::{Source, SourceError, Verdict};
use crate::puller::Rules;
use crate::runtime::builder::Overlay;
use crate::runtime::error::Cause;
use crate::runtime::{Builder, Consumer, Input, Receiver, Sender};
use crate::sealed::Private;
use crate::{ConfigError, DiscardReason, Retry};

/// What a pull consumer keeps until it runs.
pub struct Pulling<S: Source> {
    source: Arc<S>,
    tx: Sender<S::Message>,
    rules: Rules,
    overlays: Vec<Overlay>,
    on_error: Option<ErrorHook>,
}

impl<S: Source> Input for S {
    type Item = S::Message;
    type Feed = Pulling<S>;

    fn check(feed: &Pulling<S>, rx: &Receiver<S::Message>, _: Private) -> Result<(), ConfigError> {
        rx.shared.view(|view| feed.rules.validate(view.settings()))
    }

    async fn feed(Pulling { source, tx, rules, on_error, .. }: Pulling<S>, _: Private) {
        if let Err(error) = drive(source, &tx.shared, rules, on_error).await {
            tx.shared.set_cause(Cause::Source(Arc::new(error)));
        }
    }
}

impl<M: Send + 'static> Builder<M> {
    /// Makes a consumer of a broker, with these settings for its buffer. The [module's
    /// page](crate::pull) explains the terms.
    ///
    /// A message is acknowledged when its handler succeeds. One that fails while others succeed gets
    /// five attempts, and is then dead-lettered. Under a [`key`](Self::key), the later messages of
    /// its key wait for it.
    ///
    /// # Errors
    ///
    /// If a setting or one of the source's terms is invalid, or the source could not keep a key's order.
    pub fn pull<S: Source<Message = M>>(mut self, source: S) -> Result<Consumer<S>, ConfigError> {
        let (rules, source) = (Rules::new(source.terms(), &mut self.settings)?, Arc::new(source));
        // Weak, so that a monitor does not keep the connection open.
        let (copying, clone) = (Arc::downgrade(&source), self.hooks.copier.take());
        self.hooks.copier = Some(Box::new(move |message| {
            let copy = copying.upgrade().and_then(|source| source.copy(message));
            copy.or_else(|| clone.as_ref()?(message))
        }));
        if let Some(hook) = self.hooks.on_discard.take() {
            self = self.on_discard(move |message, reason| {
                // What a close leaves unhandled goes back to the broker.
                if reason != DiscardReason::Closed {
                    hook(message, reason);
                }
            });
        }
        let overlays = self.overlays.clone();
        let (tx, rx) = self.build()?;
        Ok(Consumer::new(rx, Pulling { source, tx, rules, overlays, on_error: None }))
    }
}

impl<S: Source> Consumer<S> {
    /// The same setting as [`Builder::retry`], for messages that are not `Clone`. A configuration
    /// still has the last word.
    pub fn retry(self, retry: Retry) -> Self {
        let mut configured = self.rx.shared.view(|view| view.settings().clone());
        configured.retry = Some(retry);
        let verdict =
            self.feed.overlays.iter().try_for_each(|it| it(&mut configured, None).map(drop));
        self.changed(|settings| verdict.map(|()| settings.retry = configured.retry))
    }

    /// Dead-letters a message without running its handler, once the broker has delivered it more
    /// than this many times; at least 1. There is no limit by default.
    ///
    /// It is for the message that crashes the process, and so never gets to fail. Hand-backs and
    /// crashes for other reasons count too, so allow for a few. On their last two deliveries messages
    /// run one at a time, which spares those that were only held beside the guilty one.
    pub fn max_deliveries(mut self, deliveries: u32) -> Self {
        self.feed.rules.max_deliveries = Some(deliveries);
        self
    }

    /// Acknowledges the messages that the buffer discards, rather than dead-lettering them. Either
    /// way they are not delivered again, since shedding by redelivery would only add to the load.
    pub fn ack_discarded(mut self, ack: bool) -> Self {
        self.feed.rules.discarded = if ack { Verdict::Ack } else { Verdict::DeadLetter };
        self
    }

    /// How long admitted messages get to finish at shutdown; 25 s by default. What is left then
    /// is handed back, and the broker gets up to 5 s more to hear of it.
    pub fn grace(mut self, grace: Duration) -> Self {
        self.feed.rules.grace = grace;
        self
    }

    /// Is told of every call to the broker that fails, whether or not it is tried again. The
    /// errors are logged with or without a hook.
    pub fn on_source_error(mut self, hook: impl Fn(&SourceError) + Send + Sync + 'static) -> Self {
        self.feed.on_error = Some(Box::new(hook));
        self
    }
}
