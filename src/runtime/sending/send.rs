//! One send, from its first offer to its end. Every way of sending goes through it.

use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use tokio::task::coop;

use crate::Refusal;
use crate::engine::{Offer, Tags, Waiter, WaiterId};
use crate::runtime::error::SendError;
use crate::runtime::shared::{Core, Shared};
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

pub(crate) type SendResult<T> = Result<Sent, SendError<T>>;

/// Who gets an item that is refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Refusals {
    Returned,
    /// The discard hook, so that a stream can go on; but the sender if the stream must end.
    DiscardedWhileOpen,
    Discarded,
}

impl Refusals {
    fn redirect<T>(self, offer: Offer<T>, engine: &mut Core<T>) -> Offer<T> {
        let discards = |refusal| match self {
            Self::Returned => false,
            Self::DiscardedWhileOpen => !matches!(refusal, Refusal::Closed | Refusal::Overflowed),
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
pub(crate) struct Sending<T> {
    item: Option<T>,
    pub(super) waiter_id: Option<WaiterId>,
    refusals: Refusals,
    /// Where the item went, once it is admitted.
    pub(super) place: Option<crate::engine::QueuedId>,
}

impl<T> Sending<T> {
    #[inline]
    pub(crate) fn new(item: T, refusals: Refusals) -> Self {
        Self { item: Some(item), waiter_id: None, refusals, place: None }
    }

    /// `wait` is `None` for a sender that will not, and then the result is never pending.
    #[inline]
    pub(crate) fn poll(
        &mut self,
        shared: &Shared<T>,
        wait: Option<(Waiter, &Waker)>,
    ) -> Poll<SendResult<T>> {
        if self.try_untimed(shared) {
            return Poll::Ready(Ok(Sent::PLAIN));
        }
        self.poll_general(shared, wait)
    }

    #[inline]
    fn try_untimed(&mut self, shared: &Shared<T>) -> bool {
        if self.waiter_id.is_some() || shared.has_tags() || !shared.may_skip_clock() {
            return false;
        }
        let Some(item) = self.item.take() else { return false };
        self.item = shared.with(|engine| engine.offer_untimed(item)).err();
        self.item.is_none()
    }

    #[inline(never)]
    fn poll_general(
        &mut self,
        shared: &Shared<T>,
        wait: Option<(Waiter, &Waker)>,
    ) -> Poll<SendResult<T>> {
        let first = self.item.as_ref().filter(|_| self.waiter_id.is_none());
        let tags = first.map(|item| shared.hooks.tagger.tags(item));
        let item = self.item.take().expect("a send was polled after it ended");
        let untimed = match tags {
            Some(tags)
                if shared.may_skip_clock() && shared.has_tags() && !shared.carries_spans() =>
            {
                shared.with(|engine| engine.offer_untimed_tagged(item, tags))
            }
            _ => Err(item),
        };
        let offer =
            untimed.map_or_else(|item| self.offer_timed(shared, item, tags, wait), Offer::Admitted);
        self.place = offer.place();
        let (item, waiter_id) = match resolve(shared, offer) {
            Ok(result) => return Poll::Ready(result),
            Err(waiting) => waiting,
        };
        self.item = Some(item);
        let waiter_id = self.waiter_id.insert(waiter_id);
        if let Some((_, waker)) = wait {
            park(shared, waiter_id, waker);
        }
        Poll::Pending
    }

    /// `tags` is `None` for a sender that has been waiting.
    #[inline(always)]
    fn offer_timed(
        &mut self,
        shared: &Shared<T>,
        item: T,
        tags: Option<Tags>,
        wait: Option<(Waiter, &Waker)>,
    ) -> Offer<T> {
        shared.offering(|engine| {
            let offer = match self.waiter_id.take() {
                Some(waiter_id) => engine.retry(item, waiter_id),
                None => engine.offer(item, tags.unwrap_or_default(), wait.map(|wait| wait.0)),
            };
            self.refusals.redirect(offer, engine)
        })
    }

    #[inline]
    pub(crate) fn poll_task(
        &mut self,
        shared: &Shared<T>,
        cx: &mut Context<'_>,
    ) -> Poll<SendResult<T>> {
        let budget = ready!(coop::poll_proceed(cx));
        if self.try_untimed(shared) {
            budget.made_progress();
            return Poll::Ready(Ok(Sent::PLAIN));
        }
        let result = ready!(self.poll_general(shared, Some((Waiter::Future, cx.waker()))));
        budget.made_progress();
        Poll::Ready(result)
    }

    /// Tries once more, and otherwise takes the item back.
    pub(crate) fn time_out(&mut self, shared: &Shared<T>) -> SendResult<T> {
        if let Poll::Ready(result) = self.poll(shared, Some((Waiter::Future, Waker::noop()))) {
            return result;
        }
        let Some((item, waiter_id)) = self.item.take().zip(self.waiter_id.take()) else {
            unreachable!("a pending send has its item and its place in the line");
        };
        let refused = shared.timed(|engine| engine.time_out(waiter_id));
        Err(SendError::new(item, refused, &shared.name))
    }

    #[inline]
    pub(crate) fn cancel(&mut self, shared: &Shared<T>) {
        if let Some(item) = self.item.take() {
            cancel(shared, item, self.waiter_id.take());
        }
    }
}

#[cold]
fn cancel<T>(shared: &Shared<T>, item: T, waiter_id: Option<WaiterId>) {
    shared.timed(|engine| engine.cancel(Some(item), waiter_id));
}

/// The result of an offer, unless the sender must wait.
pub(super) fn resolve<T>(
    shared: &Shared<T>,
    offer: Offer<T>,
) -> Result<SendResult<T>, (T, WaiterId)> {
    let (admitted, pushback) = match offer {
        Offer::Admitted(admitted) => (true, nanos(admitted.pushback)),
        Offer::Discarded => (false, 0),
        Offer::Refused(item, refused) => {
            return Ok(Err(SendError::new(item, refused, &shared.name)));
        }
        Offer::Wait(item, waiter_id) => return Err((item, waiter_id)),
    };
    Ok(Ok(Sent { admitted, pushback }))
}

pub(super) fn park<T>(shared: &Shared<T>, waiter_id: &WaiterId, waker: &Waker) {
    shared.ensure_timer();
    let waker = waker.clone();
    shared.with(|engine| engine.park_sender(waiter_id, waker));
}

/// A send that gives its item to the discard hook if it is dropped unfinished.
pub(crate) struct SendFuture<'a, T> {
    pub(crate) shared: &'a Shared<T>,
    pub(crate) sending: Sending<T>,
}

impl<'a, T> SendFuture<'a, T> {
    #[inline]
    pub(crate) fn new(shared: &'a Shared<T>, item: T, refusals: Refusals) -> Self {
        let sending = Sending::new(item, refusals);
        Self { shared, sending }
    }
}

/// The item is only ever moved.
impl<T> Unpin for SendFuture<'_, T> {}

impl<T> Future for SendFuture<'_, T> {
    type Output = SendResult<T>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let Self { shared, sending } = self.get_mut();
        sending.poll_task(shared, cx)
    }
}

impl<T> Drop for SendFuture<'_, T> {
    #[inline]
    fn drop(&mut self) {
        self.sending.cancel(self.shared);
    }
}
