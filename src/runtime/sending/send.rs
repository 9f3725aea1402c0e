//! One send, from its first offer to its end. Every way of sending goes through it.

use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use tokio::task::coop;

use crate::engine::{
    Command, Entry, Refused, Request, Reservation, Step, Tags, Ticket, Waiter, WaiterId,
};
use crate::runtime::error::SendError;
use crate::runtime::shared::{Kept, Luggage, Shared, Stock, Tagged};
use crate::time::{Nanos, duration};
use crate::{DiscardReason, Refusal};

/// The buffer has taken the item.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sent {
    admitted: bool,
    pushback: Nanos,
}

impl Sent {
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
    fn are_discarded(self, refusal: Refusal) -> bool {
        match self {
            Self::Returned => false,
            Self::DiscardedWhileOpen => !matches!(refusal, Refusal::Closed | Refusal::Overflowed),
            Self::Discarded => true,
        }
    }
}

/// The sender keeps its item while it waits. Whoever owns this must `cancel` it when dropped.
pub(crate) struct Sending<T> {
    item: Option<T>,
    pub(crate) luggage: Option<Box<Luggage>>,
    waiter_id: Option<WaiterId>,
    refusals: Refusals,
    /// Names the item, once it is admitted.
    pub(crate) ticket: Option<Ticket>,
}

impl<T> Sending<T> {
    #[inline]
    pub(crate) fn new(item: T, refusals: Refusals) -> Self {
        Self { item: Some(item), luggage: None, waiter_id: None, refusals, ticket: None }
    }

    /// `wait` is `None` for a sender that will not, and then the result is never pending.
    #[inline]
    pub(crate) fn poll(
        &mut self,
        shared: &Shared<T>,
        wait: Option<(Waiter, &Waker)>,
    ) -> Poll<SendResult<T>> {
        let tags;
        let request = match self.waiter_id.take() {
            Some(waiter_id) => Request::Again(waiter_id),
            None => {
                tags = self.read(shared);
                Request::Item(&tags)
            }
        };
        let locked = shared.lock_for(matches!(request, Request::Item(_)).then_some(Step::Offer));
        let entry = locked.run(|stock| self.enter(stock, request, wait.map(|(waiter, _)| waiter)));
        self.resolve(shared, entry, wait.map(|(_, waker)| waker))
    }

    /// Sends into a place that was reserved.
    pub(super) fn redeem(
        &mut self,
        shared: &Shared<T>,
        reservation: &mut Option<Reservation>,
    ) -> SendResult<T> {
        let tags = self.read(shared);
        let request = Request::Redeem(reservation.take().unwrap_or(Reservation::Unreserved), &tags);
        let entry = shared.timed(|stock| self.enter(stock, request, None));
        let Poll::Ready(result) = self.resolve(shared, entry, None) else {
            unreachable!("a permit never waits")
        };
        result
    }

    /// Runs the builder's closures, before the first offer.
    #[inline]
    pub(crate) fn read(&mut self, shared: &Shared<T>) -> Tags {
        let Tagged { tags, luggage } =
            shared.tag(self.item.as_ref().expect("a send was polled after it ended"));
        self.luggage = luggage;
        tags
    }

    #[inline]
    pub(super) fn enter(
        &mut self,
        stock: &mut Stock<T>,
        request: Request<'_>,
        waiter: Option<Waiter>,
    ) -> Entry {
        stock.prepare(self.luggage.as_deref());
        let entry = stock.core.enter(request, waiter);
        self.stow(stock, entry)
    }

    /// Moves an item that has been admitted into the buffer, under the lock that admitted it.
    #[inline]
    pub(crate) fn stow(&mut self, stock: &mut Stock<T>, entry: Entry) -> Entry {
        match entry {
            Entry::Admitted { ticket, .. } => {
                stock.put(
                    ticket.token,
                    Kept { item: self.item.take(), luggage: self.luggage.take() },
                );
                self.ticket = Some(ticket);
                entry
            }
            Entry::Refused(Refused { refusal, .. }) if self.refusals.are_discarded(refusal) => {
                Entry::Discarded(stock.core.discard_refused(refusal))
            }
            _ => entry,
        }
    }

    #[inline]
    pub(crate) fn resolve(
        &mut self,
        shared: &Shared<T>,
        entry: Entry,
        waker: Option<&Waker>,
    ) -> Poll<SendResult<T>> {
        match entry {
            Entry::Admitted { pushback, .. } => Poll::Ready(Ok(Sent { admitted: true, pushback })),
            Entry::Wait(waiter_id) => {
                let waiter_id = self.waiter_id.insert(waiter_id);
                waker.into_iter().for_each(|waker| park(shared, waiter_id, waker));
                Poll::Pending
            }
            Entry::Discarded(reason) => {
                shared.discard(self.take_item(), reason);
                Poll::Ready(Ok(Sent { admitted: false, pushback: 0 }))
            }
            Entry::Refused(refused) => {
                Poll::Ready(Err(SendError::new(self.take_item(), refused, &shared.name)))
            }
            Entry::Granted(_) => unreachable!("a send asks for no place"),
        }
    }

    fn take_item(&mut self) -> T {
        self.item
            .take()
            .unwrap_or_else(|| unreachable!("an item that was not admitted stays with its sender"))
    }

    #[inline]
    pub(crate) fn poll_task(
        &mut self,
        shared: &Shared<T>,
        cx: &mut Context<'_>,
    ) -> Poll<SendResult<T>> {
        let budget = ready!(coop::poll_proceed(cx));
        let result = ready!(self.poll(shared, Some((Waiter::Future, cx.waker()))));
        budget.made_progress();
        Poll::Ready(result)
    }

    /// Tries once more, and otherwise takes the item back.
    pub(crate) fn time_out(&mut self, shared: &Shared<T>) -> SendResult<T> {
        if let Poll::Ready(result) = self.poll(shared, Some((Waiter::Future, Waker::noop()))) {
            return result;
        }
        let retry_after = shared.timed(|stock| {
            self.waiter_id
                .take()
                .into_iter()
                .for_each(|it| _ = stock.core.command(Command::TimeOut(it)));
            stock.core.view().retry_after(&Tags::NONE)
        });
        Err(SendError::new(
            self.take_item(),
            Refused { refusal: Refusal::TimedOut, retry_after },
            &shared.name,
        ))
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
    shared.command(Command::Cancel { waiter_id, has_item: true });
    shared.discard(item, DiscardReason::Cancelled);
}

pub(super) fn park<T>(shared: &Shared<T>, waiter_id: &WaiterId, waker: &Waker) {
    shared.ensure_timer();
    let waker = waker.clone();
    shared.with(|stock| stock.core.command(Command::ParkSender(waiter_id, waker)));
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
