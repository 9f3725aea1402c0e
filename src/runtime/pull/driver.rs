//! Carries out a `Puller`'s actions on tokio, and tells it what the broker answers.

use std::cell::Cell;
use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use tokio::time::{Sleep, sleep, timeout};

use super::fetch::{FetchEvent, Inbox};
use super::{DeadLetters, Delivery, Fetch, Pulled, Settlement, Source, SourceError, Verdict};
use crate::engine::{Tags, panic_message};
use crate::error_chain::with_causes;
use crate::puller::{
    Action, Call, Event, FLUSH_TIME, Host, Incident, Incoming, Jitter, Puller, Rules,
};
use crate::runtime::shared::{Core, Shared, shielded};
use crate::time::{Nanos, duration, nanos};

pub(super) type ErrorHook = Box<dyn Fn(&SourceError) + Send + Sync>;
type Message<S> = Pulled<<S as Source>::Message>;
type Answer<S> = (Event<Message<S>, <S as Source>::Receipt>, Option<SourceError>);

pub(super) struct Driver<'a, S: Source> {
    source: &'a S,
    buffer: &'a Shared<Message<S>>,
    rules: Rules,
    puller: Puller<Message<S>, S::Receipt>,
    calls: FuturesUnordered<BoxFuture<'a, Answer<S>>>,
    inbox: Arc<Inbox<S::Message, S::Receipt>>,
    /// Empty, and exchanged for the inbox's list so that none is allocated.
    spare_events: Vec<FetchEvent<S::Message, S::Receipt>>,
    alarm: Pin<Box<Sleep>>,
    on_error: Option<ErrorHook>,
    fatal: Option<SourceError>,
}

struct TokioHost<'a, S: Source> {
    source: &'a S,
    buffer: &'a Shared<Message<S>>,
    waker: &'a Waker,
}

impl<S: Source> Host<Message<S>, S::Receipt> for TokioHost<'_, S> {
    type Waker = Waker;

    fn with_engine<X>(&mut self, step: impl FnOnce(&mut Core<Message<S>>) -> X) -> X {
        self.buffer.timed(step)
    }

    fn waker(&self) -> Waker {
        self.waker.clone()
    }

    fn is_revoked(&self, receipt: &S::Receipt) -> bool {
        self.source.is_revoked(receipt)
    }

    fn report(&self, incident: Incident<S::Receipt>) {
        let (log, now) = (&self.buffer.log, self.buffer.timer.now());
        shielded(|| match incident {
            Incident::Failed { receipt, error, attempt } => {
                log.failed(now, &error, Some(attempt), || self.source.position(&receipt));
            }
            Incident::Kept { receipt, error } => {
                log.kept(now, &error, || self.source.position(&receipt));
            }
        });
    }
}

impl<'a, S: Source> Driver<'a, S> {
    pub(super) fn new(
        source: &'a S,
        buffer: &'a Shared<Message<S>>,
        mut rules: Rules,
        on_error: Option<ErrorHook>,
    ) -> Self {
        // Counted for each thread, so that a test repeats exactly whatever runs beside it.
        thread_local!(static CONSUMERS: Cell<u64> = const { Cell::new(0) });
        rules.jitter = Jitter(CONSUMERS.replace(CONSUMERS.get() + 1));
        Self {
            source,
            buffer,
            rules,
            puller: Puller::new(rules, buffer.with(|engine| engine.limits())),
            calls: FuturesUnordered::new(),
            inbox: Inbox::new(Default::default()),
            spare_events: Vec::new(),
            alarm: Box::pin(sleep(Duration::ZERO)),
            on_error,
            fatal: None,
        }
    }

    pub(super) async fn run(mut self, stop: impl Future) -> Result<(), SourceError> {
        let mut stop = pin!(stop.fuse());
        poll_fn(|cx| {
            if stop.as_mut().poll(cx).is_ready() {
                self.puller.handle(self.buffer.timer.now(), Event::Stop);
            }
            self.poll(cx)
        })
        .await;
        self.calls.clear();
        let stats = self.puller.last_stats(self.buffer.timer.now());
        self.buffer.with(|engine| engine.set_source_stats(stats));
        let flushed = timeout(duration(FLUSH_TIME), self.source.close()).await;
        self.take_notices();
        let problem = match (self.fatal, self.puller.lost_at_shutdown(), flushed) {
            (Some(error), ..) | (None, 0, Ok(Err(error))) => return Err(error),
            (None, 0, Ok(Ok(()))) if self.puller.is_done() => return Ok(()),
            (None, 0, _) => "the broker did not answer in time at shutdown".to_owned(),
            (None, lost, _) => {
                format!("the broker did not take {lost} of the verdicts at shutdown")
            }
        };
        Err(SourceError::transient(problem))
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        loop {
            self.take_answers(cx);
            let (source, buffer, now) = (self.source, self.buffer, self.buffer.timer.now());
            // A message that has gone back since may have to come again.
            self.puller.has_ended = self.puller.has_ended && source.has_ended();
            let actions =
                self.puller.poll(now, &mut TokioHost { source, buffer, waker: cx.waker() });
            // A new call has yet to be polled.
            let must_go_on = !actions.is_empty();
            for action in actions {
                if self.carry_out(action).is_ready() {
                    return Poll::Ready(());
                }
            }
            if !must_go_on && !self.is_due(now, cx) {
                return Poll::Pending;
            }
            // A source that never waits must not keep the thread.
            std::task::ready!(tokio::task::coop::poll_proceed(cx)).made_progress();
        }
    }

    fn is_due(&mut self, now: Nanos, cx: &mut Context<'_>) -> bool {
        let next = self.puller.next_deadline(now);
        let Some(deadline) = self.buffer.timer.instant(next) else {
            return false;
        };
        if deadline != self.alarm.deadline() {
            self.alarm.as_mut().reset(deadline);
        }
        self.alarm.as_mut().poll(cx).is_ready()
    }

    fn take_answers(&mut self, cx: &mut Context<'_>) {
        while let Poll::Ready(Some((event, error))) = self.calls.poll_next_unpin(cx) {
            // A fetch's deliveries come before its end.
            self.take_deliveries();
            match &event {
                Event::Backlog(_) => {
                    self.take_notices();
                    // The buffer's own timer sleeps while no message comes.
                    self.buffer.timer.export(self.buffer, false);
                }
                Event::FetchEnded { .. } => self.puller.has_ended = self.source.has_ended(),
                Event::CallSucceeded(Call::Settle(batch)) => self.log_dead_letters(batch),
                _ => {}
            }
            self.puller.handle(self.buffer.timer.now(), event);
            error.into_iter().for_each(|error| self.take_error(error));
        }
        self.inbox.consumer.register(cx.waker());
        self.take_deliveries();
    }

    fn take_deliveries(&mut self) {
        let mut events = std::mem::take(&mut self.spare_events);
        std::mem::swap(&mut events, &mut *self.inbox.events.lock());
        for event in events.drain(..) {
            let (at, event) = match event {
                FetchEvent::RoundTrip(round_trip) => (0, Event::RoundTrip(nanos(round_trip))),
                FetchEvent::Delivery { fetch, at, delivery } => {
                    let incoming = self.read(delivery);
                    (self.buffer.timer.at(at), Event::Delivered { fetch, incoming })
                }
            };
            self.puller.handle(at, event);
        }
        self.spare_events = events;
    }

    /// Runs the user's closures on a message, unless it is to be given up unseen.
    fn read(
        &self,
        delivery: Delivery<Result<S::Message, String>, S::Receipt>,
    ) -> Incoming<Message<S>, S::Receipt> {
        let Delivery { message, receipt, origin, age, attempt } = delivery;
        let age = age.or_else(|| Some(origin?.elapsed().unwrap_or_default())).map(nanos);
        let mut tags = Tags { age: age.unwrap_or(0), ..Tags::NONE };
        let give_up = |message, reason: String| {
            self.buffer.timed(|engine| engine.give_up_unoffered(message, &reason));
            Err(reason)
        };
        let mut message = match (message.map(Pulled::new), self.rules.too_many_deliveries(attempt))
        {
            (Ok(pulled), None) => Ok(pulled),
            (Ok(pulled), Some(reason)) => give_up(Some(pulled), reason),
            (Err(reason), _) => give_up(None, reason),
        };
        if let Ok(pulled) = &mut message {
            let tagger = &self.buffer.hooks.tagger;
            match catch_unwind(AssertUnwindSafe(|| tagger.tags_over(tags, pulled))) {
                Ok(read) => tags = read,
                Err(payload) => pulled.fail_with(panic_message(&*payload)),
            }
        }
        Incoming { message, receipt, age, attempt, tags }
    }

    fn take_notices(&self) {
        let (buffer, now) = (self.buffer, self.buffer.timer.now());
        for notice in self.source.notices() {
            shielded(|| notice.report(now, &buffer.log, &buffer.timer.exporter));
        }
    }

    fn log_dead_letters(&self, batch: &[Settlement<S::Receipt>]) {
        for one in batch.iter().filter(|one| one.verdict() == Verdict::DeadLetter) {
            let (log, now) = (&self.buffer.log, self.buffer.timer.now());
            let error = one.error().unwrap_or("the buffer discarded it");
            let position = || self.source.position(one.receipt());
            shielded(|| match self.rules.terms.dead_letters {
                DeadLetters::Discarded => log.destroyed(now, error, one.attempts(), position),
                _ => log.dead_lettered(now, error, one.attempts(), position),
            });
        }
    }

    fn take_error(&mut self, error: SourceError) {
        shielded(|| self.buffer.log.source_failed(self.buffer.timer.now(), &with_causes(&error)));
        if let Some(hook) = &self.on_error {
            shielded(|| hook(&error));
        }
        if error.is_fatal() {
            self.fatal.get_or_insert(error);
            self.puller.handle(self.buffer.timer.now(), Event::Stop);
        }
    }

    /// Ready if the consumer is over.
    fn carry_out(&mut self, action: Action<S::Receipt>) -> Poll<()> {
        let source = self.source;
        match action {
            Action::Fetch(request) => {
                let (id, credit, inbox) =
                    (request.id, request.credit.into(), Arc::clone(&self.inbox));
                let fetch =
                    Fetch { id, credit, window: request.unsettled, keyed: self.rules.keyed, inbox };
                self.calls.push(Box::pin(async move {
                    let error = source.fetch(&fetch).await.err();
                    (Event::FetchEnded { fetch: id, failed: error.is_some() }, error)
                }));
            }
            Action::Call(call) => self.calls.push(Box::pin(async move {
                let result = match &call {
                    Call::Settle(batch) => source.settle(batch).await,
                    Call::Extend(receipts) => source.extend(receipts).await,
                };
                match result {
                    Ok(()) => (Event::CallSucceeded(call), None),
                    Err(error) => {
                        (Event::CallFailed { call, is_fatal: error.is_fatal() }, Some(error))
                    }
                }
            })),
            Action::AskBacklog => {
                self.calls.push(Box::pin(source.backlog().map(|it| (Event::Backlog(it), None))));
            }
            Action::EndFetches => _ = self.inbox.stop.send_replace(true),
            Action::Finish => return Poll::Ready(()),
        }
        Poll::Pending
    }
}
