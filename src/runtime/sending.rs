//! One send, from its first offer to its end. Every way of sending goes through it.

use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use tokio::task::coop;

use super::SendError;
use super::shared::{Core, Shared};
use crate::Refusal;
use crate::engine::{Offer, Ticket, Waiter};
use crate::time::{Nanos, duration, nanos};

/// The buffer has taken the item.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sent {
    admitted: bool,
    pushback: Nanos,
}

impl Sent {
    const PLAIN: Self = Self { admitted: true, pushback: 0 };

    /// False if the item went straight to the discard hook.
    pub fn is_admitted(&self) -> bool {
        self.admitted
    }

    /// How long the buffer's [`Pushback`](crate::policy::Pushback) rule asks this producer to
    /// pause. Zero if there is no rule.
    pub fn pushback(&self) -> Duration {
        duration(self.pushback)
    }
}

pub(super) type SendResult<T> = Result<Sent, SendError<T>>;

/// Who gets an item that is refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Refusals {
    Returned,
    /// The sender, unless trying again could never help.
    DiscardedIfTooLarge,
    /// The discard hook, so that a stream can go on; but the sender if the stream must end.
    DiscardedWhileOpen,
    Discarded,
}

impl Refusals {
    fn redirect<T>(self, offer: Offer<T>, engine: &mut Core<T>) -> Offer<T> {
        let discards = |refusal| match self {
            Self::Returned => false,
            Self::DiscardedWhileOpen => !matches!(refusal, Refusal::Closed | Refusal::Overflowed),
            Self::DiscardedIfTooLarge => refusal == Refusal::TooLarge,
            Self::Discarded => true,
        };
        match offer {
            Offer::Refused(item, refused) if discards(refused.refusal) => {
                engine.discard_refused(item, refused.refusal);
                Offer::Discarded
            }
            other => other,
        }
    }
}

/// The sender keeps its item while it waits. Whoever owns this must `cancel` it when dropped.
pub(super) struct Sending<T> {
    item: Option<T>,
    ticket: Option<Ticket>,
    refusals: Refusals,
}

impl<T> Sending<T> {
    #[inline]
    pub(super) fn new(item: T, refusals: Refusals) -> Self {
        Self { item: Some(item), ticket: None, refusals }
    }

    /// `wait` is `None` for a sender that will not, and then the result is never pending.
    #[inline]
    pub(super) fn poll(
        &mut self,
        shared: &Shared<T>,
        wait: Option<(Waiter, &Waker)>,
    ) -> Poll<SendResult<T>> {
        if self.try_express(shared) {
            return Poll::Ready(Ok(Sent::PLAIN));
        }
        self.poll_general(shared, wait)
    }

    #[inline]
    fn try_express(&mut self, shared: &Shared<T>) -> bool {
        if self.ticket.is_some() || !shared.tagger.is_empty() || !shared.may_be_express() {
            return false;
        }
        let Some(item) = self.item.take() else { return false };
        self.item = shared.with(|engine| engine.offer_express(item)).err();
        self.item.is_none()
    }

    #[inline(never)]
    fn poll_general(
        &mut self,
        shared: &Shared<T>,
        wait: Option<(Waiter, &Waker)>,
    ) -> Poll<SendResult<T>> {
        let first = self.item.as_ref().filter(|_| self.ticket.is_none());
        let tags = first.map(|item| shared.tagger.tags(item));
        let item = self.item.take().expect("a send was polled after it ended");
        let offer = shared.timed(|engine| {
            let offer = match (self.ticket.take(), tags) {
                (Some(ticket), _) => engine.retry(item, ticket),
                (None, tags) => {
                    engine.offer(item, tags.unwrap_or_default(), wait.map(|wait| wait.0))
                }
            };
            self.refusals.redirect(offer, engine)
        });
        let (item, ticket) = match shared.resolve(offer) {
            Ok(result) => return Poll::Ready(result),
            Err(waiting) => waiting,
        };
        self.item = Some(item);
        let ticket = self.ticket.insert(ticket);
        if let Some((_, waker)) = wait {
            shared.park_sender(ticket, waker);
        }
        Poll::Pending
    }

    #[inline]
    pub(super) fn poll_task(
        &mut self,
        shared: &Shared<T>,
        cx: &mut Context<'_>,
    ) -> Poll<SendResult<T>> {
        let budget = ready!(coop::poll_proceed(cx));
        if self.try_express(shared) {
            budget.made_progress();
            return Poll::Ready(Ok(Sent::PLAIN));
        }
        let result = ready!(self.poll_general(shared, Some((Waiter::Future, cx.waker()))));
        budget.made_progress();
        Poll::Ready(result)
    }

    /// Tries once more, and otherwise takes the item back.
    pub(super) fn time_out(&mut self, shared: &Shared<T>) -> SendResult<T> {
        if let Poll::Ready(result) = self.poll(shared, Some((Waiter::Future, Waker::noop()))) {
            return result;
        }
        let Some((item, ticket)) = self.item.take().zip(self.ticket.take()) else {
            unreachable!("a pending send has its item and its ticket");
        };
        let refused = shared.timed(|engine| engine.time_out(ticket));
        Err(SendError::new(item, refused, &shared.name))
    }

    #[inline]
    pub(super) fn cancel(&mut self, shared: &Shared<T>) {
        if let Some(item) = self.item.take() {
            shared.cancel_send(item, self.ticket.take());
        }
    }
}

impl<T> Shared<T> {
    #[cold]
    fn cancel_send(&self, item: T, ticket: Option<Ticket>) {
        self.timed(|engine| engine.cancel(Some(item), ticket));
    }

    /// The result of an offer, unless the sender must wait.
    pub(super) fn resolve(&self, offer: Offer<T>) -> Result<SendResult<T>, (T, Ticket)> {
        let (admitted, pushback) = match offer {
            Offer::Admitted(admitted) => (true, nanos(admitted.pushback)),
            Offer::Discarded => (false, 0),
            Offer::Refused(item, refused) => {
                return Ok(Err(SendError::new(item, refused, &self.name)));
            }
            Offer::Wait(item, ticket) => return Err((item, ticket)),
        };
        Ok(Ok(Sent { admitted, pushback }))
    }

    pub(super) fn park_sender(&self, ticket: &Ticket, waker: &Waker) {
        self.ensure_timer();
        let waker = waker.clone();
        self.with(|engine| engine.park_sender(ticket, waker));
    }
}

/// A send that gives its item to the discard hook if it is dropped unfinished.
pub(super) struct Send<'a, T> {
    pub(super) shared: &'a Shared<T>,
    pub(super) sending: Sending<T>,
}

impl<'a, T> Send<'a, T> {
    #[inline]
    pub(super) fn new(shared: &'a Shared<T>, item: T, refusals: Refusals) -> Self {
        let sending = Sending::new(item, refusals);
        Self { shared, sending }
    }
}

/// The item is only ever moved.
impl<T> Unpin for Send<'_, T> {}

impl<T> Future for Send<'_, T> {
    type Output = SendResult<T>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let Self { shared, sending } = self.get_mut();
        sending.poll_task(shared, cx)
    }
}

impl<T> Drop for Send<'_, T> {
    #[inline]
    fn drop(&mut self) {
        self.sending.cancel(self.shared);
    }
}
