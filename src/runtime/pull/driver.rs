//! Carries out a `Puller`'s actions on tokio, and passes values between it, the broker and the core.

use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, SystemTime};

use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use parking_lot::Mutex;
use tokio::time::{Sleep, sleep, timeout};

use super::fetch::{FetchEvent, Inbox};
use super::{DeadLetters, Delivery, Fetch, Notice, Settlement, Source, SourceError, Verdict};
use crate::engine::{Caution, Command, Entry, Fate, Intake, Refusal, Ticket};
use crate::error_chain::{panic_message, with_causes};
use crate::puller::{Action, Call, Event, FLUSH_TIME, Incoming, Jitter, Puller, Rules, Warning};
use crate::runtime::error::Cause;
use crate::runtime::shared::{Kept, Locate, Shared, Tagged, shielded};
use crate::time::{Nanos, duration, nanos};
use crate::{ConfigError, DiscardReason, Failure, HandlerError, span};

pub(super) type ErrorHook = Box<dyn Fn(&SourceError) + Send + Sync>;
type Answer<S> = (Event<<S as Source>::Receipt>, Option<SourceError>);

/// What the buffer's log and monitor share with the driver, to tell where a message is. The lock is
/// never held together with the buffer's, nor while a hook runs.
struct Held<S: Source> {
    source: Arc<S>,
    puller: Mutex<Puller<S::Receipt>>,
}

impl<S: Source> Held<S> {
    fn receipt(&self, id: u64) -> Option<S::Receipt> {
        self.puller.lock().receipt(id).cloned()
    }
}

impl<S: Source> Locate for Held<S> {
    fn position(&self, id: u64) -> Option<String> {
        self.source.position(&self.receipt(id)?)
    }
}

/// A message on its way into the buffer. One that does not decode has only its tags.
struct Arrival<M> {
    message: Option<M>,
    tagged: Tagged,
    entry: Option<Result<Ticket, Entry>>,
}

struct Driver<'a, S: Source> {
    held: &'a Arc<Held<S>>,
    buffer: &'a Shared<S::Message>,
    rules: Rules,
    calls: FuturesUnordered<BoxFuture<'a, Answer<S>>>,
    inbox: Arc<Inbox<S::Message, S::Receipt>>,
    /// These five are empty between polls, and kept for their memory.
    events: Vec<FetchEvent<S::Message, S::Receipt>>,
    incoming: Vec<(Nanos, Incoming<S::Receipt>)>,
    arrivals: Vec<Arrival<S::Message>>,
    commands: Vec<Command<'static>>,
    fates: Vec<(u64, Fate, Option<Arc<Failure>>)>,
    /// Whether the messages can be copied, once the first has shown that.
    has_copies: Option<bool>,
    alarm: Pin<Box<Sleep>>,
    on_error: Option<ErrorHook>,
    fatal: Option<SourceError>,
}

/// Feeds the buffer from the source until it is shut down.
pub(super) async fn drive<S: Source>(
    source: Arc<S>,
    buffer: &Shared<S::Message>,
    mut rules: Rules,
    on_error: Option<ErrorHook>,
) -> Result<(), SourceError> {
    rules.jitter = Jitter(buffer.view(|view| view.seed()));
    let puller = Mutex::new(Puller::new(rules, buffer.view(|view| view.intake())));
    let held = Arc::new(Held { source, puller });
    let locator: Weak<Held<S>> = Arc::downgrade(&held);
    buffer.reporter.locator.get_or_init(|| locator);
    let mut driver = Driver {
        held: &held,
        buffer,
        rules,
        calls: FuturesUnordered::new(),
        inbox: Inbox::new(Default::default()),
        events: Vec::new(),
        incoming: Vec::new(),
        arrivals: Vec::new(),
        commands: Vec::new(),
        fates: Vec::new(),
        has_copies: None,
        alarm: Box::pin(sleep(Duration::ZERO)),
        on_error,
        fatal: None,
    };
    poll_fn(|cx| driver.poll(cx)).await;
    driver.calls.clear();
    let (stats, lost, is_done) = {
        let puller = held.puller.lock();
        (puller.last_stats(buffer.timer.now()), puller.lost_at_shutdown(), puller.is_done())
    };
    buffer.set_source_stats(stats);
    let flushed = timeout(duration(FLUSH_TIME), held.source.close()).await;
    driver.take_notices();
    let problem = match (driver.fatal, lost, flushed) {
        (Some(error), ..) | (None, 0, Ok(Err(error))) => return Err(error),
        (None, 0, Ok(Ok(()))) if is_done => return Ok(()),
        (None, 0, _) => "the broker did not answer in time at shutdown".to_owned(),
        (None, lost, _) => format!("the broker did not take {lost} of the verdicts at shutdown"),
    };
    Err(SourceError::transient(problem))
}

impl<S: Source> Driver<'_, S> {
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        loop {
            self.take_answers(cx);
            let (source, now) = (&*self.held.source, self.buffer.timer.now());
            let intake = self.exchange(now, cx.waker());
            let actions = {
                let mut puller = self.held.puller.lock();
                // A message that has gone back since may have to come again.
                puller.has_ended = puller.has_ended && source.has_ended();
                if self.buffer.is_asked_to_close() {
                    puller.handle(now, Event::Stop);
                }
                let actions = puller.poll(now, intake, |receipt| source.is_revoked(receipt));
                self.buffer.set_source_stats(puller.stats(now));
                actions
            };
            // A new call has yet to be polled, and a command to be given.
            let must_go_on = !actions.is_empty();
            for action in actions {
                if self.carry_out(action).is_ready() {
                    self.exchange(now, Waker::noop());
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

    /// Gives the core the new messages and the puller's commands, and the puller the core's answers.
    fn exchange(&mut self, now: Nanos, waker: &Waker) -> Intake {
        self.commands.extend(self.held.puller.lock().standing_commands());
        let waker = waker.clone();
        let intake = self.buffer.with(|stock| {
            stock.core.advance(now);
            for Arrival { message, tagged, entry } in &mut self.arrivals {
                stock.prepare(tagged.luggage.as_deref());
                *entry = Some(match stock.core.deliver(&tagged.tags) {
                    Ok(ticket) => {
                        let kept = Kept { item: message.take(), luggage: tagged.luggage.take() };
                        stock.put(ticket.token, kept);
                        Ok(ticket)
                    }
                    Err(Entry::Refused(it)) if it.refusal == Refusal::TooLarge => {
                        Err(Entry::Discarded(stock.core.discard_refused(it.refusal)))
                    }
                    Err(entry) => Err(entry),
                });
            }
            self.commands.drain(..).for_each(|command| _ = stock.core.command(command));
            let former = stock.journal.as_mut().and_then(|journal| journal.reader.take());
            stock.core.effects().wakers.release(former);
            stock.take_exits();
            if let Some(journal) = &mut stock.journal {
                std::mem::swap(&mut journal.fates, &mut self.fates);
                journal.reader = Some(waker);
            }
            stock.core.view().intake()
        });
        let mut unadmitted = Vec::new();
        let reasons: Vec<String> = (self.fates.iter())
            .filter_map(|(_, fate, failure)| match fate {
                Fate::GivenUp { why, .. } => Some(Failure::of_giving_up(failure.as_ref(), *why)),
                _ => None,
            })
            .map(|failure| shielded(|| failure.reason()).unwrap_or_default())
            .collect();
        let (mut puller, mut reasons) = (self.held.puller.lock(), reasons.into_iter());
        for Arrival { message, tagged, entry } in &mut self.arrivals {
            let Some(entry) = entry.take() else { continue };
            if let Err(entry) = &entry {
                let reason = match entry {
                    Entry::Discarded(reason) => *reason,
                    _ => DiscardReason::Closed,
                };
                unadmitted.push((message.take(), tagged.luggage.take(), reason));
            }
            puller.on_entry(now, tagged.tags.id, entry);
        }
        self.arrivals.clear();
        for &(id, fate, _) in &self.fates {
            puller.on_fate(now, id, fate, || reasons.next().unwrap_or_default());
        }
        drop(puller);
        shielded(|| self.fates.clear());
        for (message, _, reason) in unadmitted {
            message.into_iter().for_each(|message| self.buffer.discard(message, reason));
        }
        intake
    }

    fn is_due(&mut self, now: Nanos, cx: &mut Context<'_>) -> bool {
        let next = self.held.puller.lock().next_deadline(now);
        let Some(deadline) = self.buffer.timer.instant(next) else { return false };
        if deadline != self.alarm.deadline() {
            self.alarm.as_mut().reset(deadline);
        }
        self.alarm.as_mut().poll(cx).is_ready()
    }

    fn take_answers(&mut self, cx: &mut Context<'_>) {
        while let Poll::Ready(Some((event, error))) = self.calls.poll_next_unpin(cx) {
            // A fetch's deliveries come before its end.
            self.take_deliveries();
            let has_ended =
                matches!(event, Event::FetchEnded { .. }).then(|| self.held.source.has_ended());
            match &event {
                Event::Backlog(_) => self.take_notices(),
                Event::CallSucceeded(Call::Settle(batch)) => self.log_dead_letters(batch),
                _ => {}
            }
            let mut puller = self.held.puller.lock();
            puller.has_ended = has_ended.unwrap_or(puller.has_ended);
            puller.handle(self.buffer.timer.now(), event);
            drop(puller);
            error.into_iter().for_each(|error| self.take_error(error));
        }
        self.inbox.consumer.register(cx.waker());
        self.take_deliveries();
    }

    fn take_deliveries(&mut self) {
        let mut events = std::mem::take(&mut self.events);
        std::mem::swap(&mut events, &mut *self.inbox.events.lock());
        let (first, mut wall_clock) = (self.arrivals.len(), None);
        for event in events.drain(..) {
            match event {
                FetchEvent::RoundTrip(time) => {
                    self.held.puller.lock().handle(0, Event::RoundTrip(nanos(time)))
                }
                FetchEvent::Delivery { fetch, at, delivery } => {
                    let Delivery { message, receipt, origin, age, attempt: delivery } = delivery;
                    let mut since = |origin| {
                        wall_clock.get_or_insert_with(SystemTime::now).duration_since(origin)
                    };
                    let age = age.or_else(|| Some(since(origin?).unwrap_or_default())).map(nanos);
                    let mut arrival = self.read(message, &receipt, age, delivery);
                    if self.buffer.carries_spans() {
                        self.continue_trace(&receipt, &mut arrival.tagged);
                    }
                    self.arrivals.push(arrival);
                    let incoming = Incoming { fetch, receipt, age, delivery };
                    self.incoming.push((self.buffer.timer.at(at), incoming));
                }
            }
        }
        self.events = events;
        if !self.incoming.is_empty() {
            let mut puller = self.held.puller.lock();
            for ((at, incoming), arrival) in
                self.incoming.drain(..).zip(&mut self.arrivals[first..])
            {
                puller.on_delivery(at, incoming, &mut arrival.tagged.tags);
            }
        }
    }

    /// Runs the user's closures on a message, unless it is to be given up unseen.
    #[inline]
    fn read(
        &mut self,
        message: Result<S::Message, String>,
        receipt: &S::Receipt,
        age: Option<Nanos>,
        delivery: u32,
    ) -> Arrival<S::Message> {
        let mut tagged = Tagged::NONE;
        tagged.tags.age = age.unwrap_or(0);
        let (message, doom) = match message {
            Err(reason) => (None, Some(reason)),
            Ok(message) => {
                let read = || self.buffer.hooks.tagger.read(&message, &mut tagged);
                let doom = self.rules.too_many_deliveries(delivery).or_else(|| {
                    let panic = catch_unwind(AssertUnwindSafe(read)).err()?;
                    Some(format!("reading the message panicked: {}", panic_message(&*panic)))
                });
                // Attempts that are made here are counted here, so deliveries that came to nothing are none.
                if !(self.has_copies(&message, receipt) && self.rules.can_hold()) {
                    tagged.tags.attempt = delivery;
                }
                (Some(message), doom)
            }
        };
        if let Some(reason) = doom {
            tagged = Tagged::NONE;
            tagged.tags.caution = Some(Caution::Doomed);
            tagged.luggage().failure =
                Some(Arc::new(Failure::error(HandlerError::permanent(reason))));
        }
        Arrival { message, tagged, entry: None }
    }

    #[cold]
    fn continue_trace(&self, receipt: &S::Receipt, tagged: &mut Tagged) {
        let (source, hook) = (&self.held.source, self.buffer.hooks.tagger.span_parent.as_ref());
        let span = shielded(|| {
            let position = || source.position(receipt);
            span::of_message(&self.buffer.name, &source.traceparent(receipt)?, position, hook)
        });
        if let Some(span) = span.flatten() {
            tagged.luggage().span = Some(span);
        }
    }

    /// A source tells whether it can copy only by doing so. With keys it must, or a failed message
    /// would go back to its broker and be overtaken.
    #[inline]
    fn has_copies(&mut self, message: &S::Message, receipt: &S::Receipt) -> bool {
        *self.has_copies.get_or_insert_with(|| {
            if shielded(|| self.held.source.restore(receipt).is_some()) == Some(true) {
                let held = Arc::downgrade(self.held);
                let restore = move |id| held.upgrade().and_then(|it| it.source.restore(&it.receipt(id)?));
                return self.buffer.hooks.restorer.set(Box::new(restore)).is_ok();
            }
            let copier = self.buffer.hooks.copier.as_ref();
            let has_copies = shielded(|| copier.is_some_and(|copy| copy(message).is_some())) != Some(false);
            if self.rules.keyed && !has_copies {
                let valid = "unset, unless the source can `copy` its messages or `Builder::retry` clones them: \
                             a failed message would be overtaken by the later ones of its key";
                self.buffer.set_cause(Cause::Config(ConfigError::new("key", format_args!("set"), valid)));
                self.buffer.command(Command::Stop);
            }
            has_copies
        })
    }

    fn take_notices(&self) {
        let (log, timer) = (&self.buffer.reporter.log, &self.buffer.timer);
        for notice in self.held.source.notices() {
            shielded(|| match notice {
                Notice::Lost { reason, count, text } => {
                    timer.exporter.add_lost(reason, count);
                    log.lost(timer.now(), reason, count, &text);
                }
                Notice::Warning { text } => {
                    log.warn(timer.now(), "the source warns", &text, || None)
                }
                Notice::CommitLag { partition, messages } => {
                    timer.exporter.set_commit_lag(partition, messages)
                }
            });
        }
    }

    fn log_dead_letters(&self, batch: &[Settlement<S::Receipt>]) {
        for one in batch.iter().filter(|one| one.verdict() == Verdict::DeadLetter) {
            let (log, now) = (&self.buffer.reporter.log, self.buffer.timer.now());
            let error = one.error().unwrap_or("the buffer discarded it");
            let position = || self.held.source.position(one.receipt());
            shielded(|| match self.rules.terms.dead_letters {
                DeadLetters::Discarded => log.destroyed(now, error, one.attempts(), position),
                _ => log.dead_lettered(now, error, one.attempts(), position),
            });
        }
    }

    fn warn(&self, warning: Warning, receipt: Option<S::Receipt>) {
        let (log, now) = (&self.buffer.reporter.log, self.buffer.timer.now());
        let position = || self.held.source.position(receipt.as_ref()?);
        let (kind, text) = match warning {
            Warning::Kept => return log.kept(now, "the buffer discarded it", position),
            Warning::LastDelivery => (
                "the broker may drop a message",
                "it goes back on its last delivery, and the source has no place for dead letters"
                    .into(),
            ),
            Warning::AtBrokersLimit(held) => (
                "the broker's limit on unsettled messages stops the fetching",
                format!("{held} are held, and the workers have use for more"),
            ),
            Warning::NearRetention(age) => (
                "the backlog is about to pass the broker's retention",
                format!("messages are {:.0?} old when they come", duration(age)),
            ),
        };
        log.warn(now, kind, &text, position);
    }

    fn take_error(&mut self, error: SourceError) {
        shielded(|| {
            self.buffer.reporter.log.source_failed(self.buffer.timer.now(), &with_causes(&error))
        });
        if let Some(hook) = &self.on_error {
            shielded(|| hook(&error));
        }
        if error.is_fatal() {
            self.fatal.get_or_insert(error);
            self.held.puller.lock().handle(self.buffer.timer.now(), Event::Stop);
        }
    }

    /// Ready if the consumer is over.
    fn carry_out(&mut self, action: Action<S::Receipt>) -> Poll<()> {
        let source = &*self.held.source;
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
                self.calls.push(Box::pin(source.backlog().map(|it| (Event::Backlog(it), None))))
            }
            Action::Tell(command) => self.commands.push(command),
            Action::Warn(warning, receipt) => _ = shielded(|| self.warn(warning, receipt)),
            Action::EndFetches => _ = self.inbox.stop.send_replace(true),
            Action::Finish => return Poll::Ready(()),
        }
        Poll::Pending
    }
}
