//! Carries out a `Puller`'s decisions: makes its calls to the broker, offers its messages to the
//! buffer, and tells it what happened.

use std::future::{pending, poll_fn};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::future::{BoxFuture, select};
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, Sleep, sleep, timeout};

use super::fetch::Arrival;
use super::pulled::{Claim, Progress, Reports};
use super::{Fetch, Pulled, Retry, Source, SourceError, Terms, Verdict};
use crate::Refusal;
use crate::engine::Phase;
use crate::engine::source::{Call, Incoming, Puller, Rules, Ticket};
use crate::runtime::sending::{Refusals, Send};
use crate::runtime::shared::{Shared, shielded};
use crate::time::{MILLISECOND, NEVER, Nanos, SECOND, nanos};

/// How long the broker gets to take the last settlements, and again to be flushed.
const FLUSH_TIME: Duration = Duration::from_secs(5);
/// The longest wait before a refused message is offered again.
const REOFFER_AFTER: Nanos = 50 * MILLISECOND;

pub(super) type ErrorHook = Box<dyn Fn(&SourceError) + std::marker::Send + Sync>;

pub(super) struct Options {
    pub(super) terms: Terms,
    pub(super) retry: Retry,
    pub(super) discarded: Verdict,
    pub(super) keyed: bool,
    pub(super) grace: Duration,
    pub(super) on_error: Option<ErrorHook>,
}

enum Answer<R> {
    Fetched(usize, Result<(), SourceError>),
    Called(Call<R>, Result<(), SourceError>),
    Backlog(Option<u64>),
}

type Message<S> = Pulled<<S as Source>::Message>;
type Arrived<S> = Arrival<<S as Source>::Message, <S as Source>::Receipt>;

pub(super) struct Driver<'a, S: Source> {
    source: &'a S,
    buffer: &'a Arc<Shared<Message<S>>>,
    options: Options,
    puller: Puller<Message<S>, S::Receipt>,
    calls: FuturesUnordered<BoxFuture<'a, Answer<S::Receipt>>>,
    arrivals: (mpsc::UnboundedSender<Arrived<S>>, mpsc::UnboundedReceiver<Arrived<S>>),
    reports: (Reports, mpsc::UnboundedReceiver<(Ticket, Instant, Progress)>),
    stopping: watch::Sender<bool>,
    /// The one message that the buffer is making wait.
    offer: Option<(Ticket, Send<'a, Message<S>>)>,
    pushback: Option<BoxFuture<'a, ()>>,
    next_offer: Nanos,
    next_backlog: Nanos,
    /// When a shutdown stops waiting for handlers, and then for the broker.
    abort_at: Nanos,
    give_up_at: Nanos,
    alarm: Pin<Box<Sleep>>,
    fatal: Option<SourceError>,
    /// Verdicts that had been given up when the shutdown began.
    lost_before_stop: u64,
}

impl<'a, S: Source> Driver<'a, S> {
    pub(super) fn new(
        source: &'a S,
        buffer: &'a Arc<Shared<Message<S>>>,
        options: Options,
    ) -> Self {
        let room = buffer.with(|engine| engine.room_settings());
        let rules = Rules {
            terms: options.terms,
            retry: options.retry,
            discarded: options.discarded,
            keyed: options.keyed,
        };
        Self {
            source,
            buffer,
            options,
            puller: Puller::new(rules, room),
            calls: FuturesUnordered::new(),
            arrivals: mpsc::unbounded_channel(),
            reports: mpsc::unbounded_channel(),
            stopping: watch::Sender::new(false),
            offer: None,
            pushback: None,
            next_offer: 0,
            next_backlog: 0,
            abort_at: NEVER,
            give_up_at: NEVER,
            alarm: Box::pin(sleep(Duration::ZERO)),
            fatal: None,
            lost_before_stop: 0,
        }
    }

    pub(super) async fn run(mut self, stop: impl Future) -> Result<(), SourceError> {
        let (source, buffer) = (self.source, self.buffer);
        let (stop, closed) = (pin!(stop), pin!(buffer.reached(Phase::Closed)));
        let asked = pin!(async {
            match buffer.asked_to_close() {
                Some(request) => request.notified().await,
                None => pending().await,
            }
        });
        let mut ending = select(stop, select(closed, asked));
        let is_settled = poll_fn(|cx| {
            if !self.is_stopping() && ending.poll_unpin(cx).is_ready() {
                self.stop();
            }
            self.poll(cx)
        })
        .await;
        drop((self.calls, self.offer));
        let stats = self.puller.give_up(buffer.timer.now());
        let lost = stats.settlement_errors() - self.lost_before_stop;
        buffer.with(|engine| engine.set_source_stats(stats));
        let unanswered = || SourceError::transient("the broker did not answer in time at shutdown");
        let flushed = match is_settled {
            true => timeout(FLUSH_TIME, source.close()).await.unwrap_or_else(|_| Err(unanswered())),
            false => Err(unanswered()),
        };
        self.fatal.map_or(flushed, Err)?;
        if lost > 0 {
            let text = format!("the broker did not take {lost} of the verdicts at shutdown");
            return Err(SourceError::transient(text));
        }
        Ok(())
    }

    /// Ready with whether everything was settled.
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<bool> {
        loop {
            self.hear(cx);
            let now = self.buffer.timer.now();
            if now >= self.abort_at {
                self.abort_at = NEVER;
                self.give_up_at = now.saturating_add(nanos(FLUSH_TIME));
                drop(self.buffer.timed(|engine| engine.abort()));
            }
            if self.puller.stop_offering() {
                self.buffer.timed(|engine| engine.close());
            }
            self.recall(now);
            self.make_offers(now, cx);
            let called = self.make_calls(now);
            let stats = self.puller.stats(now);
            self.buffer.with(|engine| engine.set_source_stats(stats));
            if self.puller.is_done() || now >= self.give_up_at {
                return Poll::Ready(self.puller.is_done());
            }
            if !called && !self.is_due(now, cx) {
                return Poll::Pending;
            }
            if !tokio::task::coop::has_budget_remaining() {
                cx.waker().wake_by_ref();
                return Poll::Pending;
            }
        }
    }

    fn is_due(&mut self, now: Nanos, cx: &mut Context<'_>) -> bool {
        let own = [self.next_offer, self.next_backlog, self.abort_at, self.give_up_at];
        let next = (own.into_iter().filter(|&at| at > now))
            .fold(self.puller.next_deadline(now), Nanos::min);
        let Some(deadline) = self.buffer.timer.instant(next) else {
            return false;
        };
        if deadline != self.alarm.deadline() {
            self.alarm.as_mut().reset(deadline);
        }
        self.alarm.as_mut().poll(cx).is_ready()
    }

    fn is_stopping(&self) -> bool {
        *self.stopping.borrow()
    }

    fn stop(&mut self) {
        if !self.stopping.send_replace(true) {
            let now = self.buffer.timer.now();
            self.abort_at = now.saturating_add(nanos(self.options.grace));
            self.lost_before_stop = self.puller.stats(now).settlement_errors();
            self.puller.stop_fetching();
        }
    }

    fn hear(&mut self, cx: &mut Context<'_>) {
        while let Poll::Ready(Some((ticket, at, progress))) = self.reports.1.poll_recv(cx) {
            let at = self.buffer.timer.at(at);
            match progress {
                Progress::Started => self.puller.started(at, ticket),
                Progress::Ended(ending) => self.puller.ended(at, ticket, ending),
            }
        }
        while let Poll::Ready(Some(answer)) = self.calls.poll_next_unpin(cx) {
            // A fetch's deliveries come before its end.
            while let Ok(arrival) = self.arrivals.1.try_recv() {
                self.take_in(arrival);
            }
            self.take_answer(answer);
        }
        while let Poll::Ready(Some(arrival)) = self.arrivals.1.poll_recv(cx) {
            self.take_in(arrival);
        }
    }

    fn take_in(&mut self, arrival: Arrived<S>) {
        let (fetch, at, delivery) = match arrival {
            Arrival::Delivery { fetch, at, delivery } => (fetch, at, delivery),
            Arrival::RoundTrip(round_trip) => {
                return self.puller.state_round_trip(nanos(round_trip));
            }
        };
        let age = delivery.origin.map(|origin| origin.elapsed().unwrap_or_default());
        let message = Pulled {
            message: delivery.message,
            delivered: at,
            age_at_delivery: age.unwrap_or_default(),
            claim: None,
        };
        let incoming = Incoming {
            key: self.options.keyed.then(|| self.buffer.tagger.tags(&message).key).flatten(),
            message,
            receipt: delivery.receipt,
            age: age.map(nanos),
            attempt: delivery.attempt,
        };
        self.puller.delivered(self.buffer.timer.at(at), fetch, incoming);
    }

    fn take_answer(&mut self, answer: Answer<S::Receipt>) {
        let now = self.buffer.timer.now();
        let result = match answer {
            Answer::Fetched(fetch, result) => {
                self.puller.fetch_ended(now, fetch, result.is_err());
                result
            }
            Answer::Called(call, result) => {
                match &result {
                    Ok(()) => self.puller.call_succeeded(call),
                    Err(error) => self.puller.call_failed(now, call, error.is_fatal()),
                }
                result
            }
            Answer::Backlog(backlog) => {
                self.puller.set_backlog(now, backlog);
                self.next_backlog = now + SECOND;
                // The buffer's own timer sleeps while no message comes.
                return self.buffer.timer.export(&**self.buffer, false);
            }
        };
        let Err(error) = result else { return };
        if let Some(hook) = &self.options.on_error {
            shielded(|| hook(&error));
        }
        if error.is_fatal() {
            self.fatal.get_or_insert(error);
            self.stop();
        }
    }

    /// Takes back what cannot start in time. Dropping a message hands it back.
    fn recall(&mut self, now: Nanos) {
        self.puller.set_room(self.buffer.with(|engine| engine.room_settings()));
        let recalled = self.puller.sweep(now, |receipt| self.source.is_revoked(receipt));
        if recalled.is_empty() {
            return;
        }
        drop(self.offer.take_if(|(ticket, _)| recalled.contains(ticket)));
        let is_recalled =
            |pulled: &Message<S>| pulled.ticket().is_some_and(|ticket| recalled.contains(&ticket));
        drop(self.buffer.timed(|engine| engine.withdraw(is_recalled)));
    }

    fn make_offers(&mut self, now: Nanos, cx: &mut Context<'_>) {
        while now >= self.next_offer || self.offer.is_some() {
            self.pushback.take_if(|pause| pause.poll_unpin(cx).is_ready());
            if self.pushback.is_some() {
                return;
            }
            let Some((ticket, mut send)) = self.offer.take().or_else(|| self.next_send()) else {
                return;
            };
            match send.poll_unpin(cx) {
                Poll::Pending => return self.offer = Some((ticket, send)),
                Poll::Ready(Ok(sent)) if sent.pushback().is_zero() => {}
                Poll::Ready(Ok(sent)) => {
                    self.pushback = Some(Box::pin(Arc::clone(self.buffer).pause(sent.pushback())));
                }
                Poll::Ready(Err(error)) if error.reason() == Refusal::Full => {
                    let wait = error.retry_after().map_or(REOFFER_AFTER, nanos);
                    self.next_offer = now + wait.clamp(MILLISECOND, REOFFER_AFTER);
                    let mut pulled = error.into_inner();
                    pulled.claim.take().into_iter().for_each(Claim::revoke);
                    self.puller.put_back(ticket, pulled);
                }
                // The buffer has closed, and dropping the message hands it back.
                Poll::Ready(Err(_)) => {}
            }
        }
    }

    fn next_send(&mut self) -> Option<(Ticket, Send<'a, Message<S>>)> {
        let (ticket, mut pulled) = self.puller.next_offer()?;
        if self.puller.wants_copies()
            && let Some(message) = self.source.copy(&pulled.message)
        {
            self.puller.keep_copy(ticket, Pulled { message, claim: None, ..pulled });
        }
        pulled.claim = Some(Claim::new(ticket, &self.reports.0));
        Some((ticket, Send::new(self.buffer, pulled, Refusals::DiscardedIfTooLarge)))
    }

    /// Whether any was made, and so has yet to be polled.
    fn make_calls(&mut self, now: Nanos) -> bool {
        let (source, before) = (self.source, self.calls.len());
        if let Some(call) = self.puller.next_call(now, |receipt| source.is_revoked(receipt)) {
            self.calls.push(Box::pin(async move {
                let result = match &call {
                    Call::Settle(batch) => source.settle(batch).await,
                    Call::Extend(receipts) => source.extend(receipts).await,
                };
                Answer::Called(call, result)
            }));
        }
        while let Some(request) = self.puller.next_fetch(now) {
            let fetch = Fetch {
                id: request.id,
                credit: request.credit.into(),
                window: request.unsettled,
                arrivals: self.arrivals.0.clone(),
                stop: self.stopping.subscribe(),
            };
            (self.calls).push(Box::pin(async move {
                Answer::Fetched(fetch.id, source.fetch(&fetch).await)
            }));
        }
        if now >= self.next_backlog && !self.is_stopping() {
            self.next_backlog = NEVER;
            self.calls.push(Box::pin(source.backlog().map(Answer::Backlog)));
        }
        self.calls.len() > before
    }
}
